"""Compares the CPU time of `chargetwin replay` with parsing the same CSV, and its memory at two log sizes.

python -m bench.replay [ROWS]
"""

import gzip
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random
from statistics import mean

from bench.environment import print_result
from bench.load import PERIOD
from simulator.scenarios import SCENARIOS, simulate

ROWS = 500_000
DEVICES, FAULTY_COUNT = 20, 3
START = 1_700_000_000
MAX_CPU_RATIO = 15
MAX_MEMORY_GROWTH = 1.15

_BASELINE_SCRIPT = """
import csv, sys
rows = csv.reader(open(sys.argv[1], newline=""))
next(rows)
for device, *cells in rows:
    numbers = [float(cell) for cell in cells if cell]
"""
# A child's peak memory includes that of its parent at the fork, so a small intermediate process starts it.
_METER_SCRIPT = """
import os, resource, subprocess, sys
if sys.platform == "linux":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
"""


def _simulate_rows(seed: int) -> list[str]:
    """Return the CSV cells of a simulated device's four signals, one string for each sample."""
    names = [name for name, scenario in SCENARIOS.items() if bool(scenario.fault) == (seed < FAULTY_COUNT)]
    samples = simulate(Random(seed).choice(names), device="", seed=seed, start=0, period=PERIOD).samples
    rows = (
        (sample.v_bat, sample.v_prog, *(pin if pin is None else 1 - pin for pin in (sample.chrg, sample.stdby)))
        for sample in samples
    )
    return [",".join("" if cell is None else str(cell) for cell in row) for row in rows]


def write_log(path: Path, rows: int, *, newest_first: bool = False) -> Path:
    """Write a log of devices that report in turn, a second apart, each repeating its scenario."""
    device_rows = [_simulate_rows(seed) for seed in range(DEVICES)]
    with gzip.open(path, "wt", compresslevel=1) if path.suffix == ".gz" else path.open("w") as file:
        file.write("device,ts,v_bat,v_prog,chrg,stdby\n")
        for row in reversed(range(rows)) if newest_first else range(rows):
            step, device = divmod(row, DEVICES)
            file.write(
                f"d{device},{START + PERIOD * step + device},{device_rows[device][step % len(device_rows[device])]}\n"
            )
    return path


def measure_process(log: Path, *arguments: str) -> tuple[float, float]:
    """Return the CPU seconds and peak memory in MB of a Python process that has `log` on standard input."""
    with log.open("rb") as source:
        command = [sys.executable, "-c", _METER_SCRIPT, sys.executable, *arguments]
        variables = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        result = subprocess.run(command, stdin=source, capture_output=True, text=True, env=variables)
    if result.returncode:
        raise SystemExit(f"python {' '.join(arguments)} failed:\n{result.stderr}")
    cpu, megabytes = map(float, result.stdout.split())
    return cpu, megabytes


def _measure_replay(log: Path, *flags: str) -> tuple[float, float]:
    return measure_process(
        log, "-m", "chargetwin", "replay", "-" if log.suffix == ".gz" else str(log), "--r-prog", "1200", *flags
    )


def _measure_with_baseline(log: Path, *flags: str) -> tuple[float, float, float]:
    """Return replay's CPU and memory, and the baseline's CPU. They share one core, so its drift affects both."""
    baseline_costs = []
    with ThreadPoolExecutor() as executor:
        replay = executor.submit(_measure_replay, log, *flags)
        while not (baseline_costs and replay.done()):
            baseline_costs.append(measure_process(log, "-c", _BASELINE_SCRIPT, str(log))[0])
    return *replay.result(), mean(baseline_costs)


def _report_memory(label: str, small_log_mb: float, large_log_mb: float) -> None:
    summary = f"{small_log_mb:.0f} MB, then {large_log_mb:.0f} MB"
    print_result(
        f"{label}, then ten times the rows", summary, "no more", large_log_mb < MAX_MEMORY_GROWTH * small_log_mb
    )


def run(databases: list[str], rows: int = ROWS) -> None:
    """It uses no database."""
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        log, short_log = write_log(directory / "log.csv", rows), write_log(directory / "short.csv", rows // 10)
        peaks = []
        for label, flags in (("replay --json", ["--json"]), ("replay", [])):
            cpu, peak, baseline_cpu = _measure_with_baseline(log, *flags)
            ratio, peaks = cpu / baseline_cpu, [*peaks, peak]
            summary = f"{cpu:.1f} s of CPU, {ratio:.1f} times csv's {baseline_cpu:.2f} s"
            print_result(f"{label}, {rows:,} rows", summary, f"{MAX_CPU_RATIO} times", ratio <= MAX_CPU_RATIO)
        _report_memory("replay's memory", _measure_replay(short_log, "--json")[1], peaks[0])
        (_, small_log_mb), (cpu, large_log_mb) = (
            _measure_replay(write_log(directory / "log.gz", count, newest_first=True), "--json")
            for count in (rows // 10, rows)
        )
        print_result("replay --json, from gzip on a pipe, newest first", f"{cpu:.1f} s of CPU")
        _report_memory("its memory", small_log_mb, large_log_mb)


if __name__ == "__main__":
    run([], *map(int, sys.argv[1:2]))
