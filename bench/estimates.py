"""Measures the error of the twin's time to full and charged mAh on recorded charges.

    python -m bench.estimates DIRECTORY   # with samples.csv.gz (ts, device, v_bat, i_bat) and boards.json

A charge counts if its current was measured and seen to taper. It ends where the current first falls to the chip's
typical termination level, or where the charger stopped if that was sooner. The twin's time to full is asked for once
a minute, and compared with the time that was really left. Its mAh are compared with the integral of every sample;
to make that a test, the twin is also given only one sample in five minutes.
"""

import argparse
import csv
import gzip
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from pathlib import Path
from statistics import median

from schemas.board import Board, merge_boards, parse_board_fields
from schemas.events import CycleFinished
from schemas.sample import Sample
from twin.charger import Twin

MIN_CHARGING_RATIO = 0.02  # of the set current
MAX_TAPERED_RATIO = 0.3
ESTIMATE_INTERVAL_S = 60
DOWNSAMPLED_PERIOD_S = 300


def read_devices(directory: Path) -> Iterator[tuple[str, Board, list[Sample]]]:
    """Yield the id, board and samples of each device that has a measured current."""
    samples = defaultdict(list)
    with gzip.open(directory / "samples.csv.gz", "rt") as file:
        for row in csv.DictReader(file):
            if row.get("i_bat") and row["v_bat"]:
                samples[row["device"]].append(Sample(float(row["ts"]), float(row["v_bat"]), i_bat=float(row["i_bat"])))
    boards = json.loads((directory / "boards.json").read_text())
    for device, device_samples in samples.items():
        yield device, merge_boards(parse_board_fields(boards[device])), device_samples


def find_charges(samples: Sequence[Sample], set_current: float) -> Iterator[list[Sample]]:
    """Yield each run of samples in which a charge current flowed and tapered."""
    for is_charging, group in groupby(samples, lambda sample: (sample.i_bat or 0.0) > MIN_CHARGING_RATIO * set_current):
        run = list(group)
        if is_charging and len(run) > 10 and (run[-1].i_bat or 0.0) < MAX_TAPERED_RATIO * set_current:
            yield run


def downsample(seconds: float, samples: Sequence[Sample]) -> list[Sample]:
    return [next(group) for _, group in groupby(samples, lambda sample: sample.ts // seconds)]


def compute_time_errors(
    board: Board, samples: Sequence[Sample], charge: Sequence[Sample]
) -> dict[str, list[float | None]]:
    """Return each estimate's absolute error in minutes, by phase. None stands for a missing estimate."""
    twin = Twin("bench", board)
    termination_current = twin.get_limits().termination_current or 0.0
    tail = [sample for sample in charge if (sample.v_bat or 0.0) > board.float_voltage - 0.1]
    end = next((sample.ts for sample in tail if (sample.i_bat or 0.0) <= termination_current), charge[-1].ts)
    estimate_times = {sample.ts for sample in downsample(ESTIMATE_INTERVAL_S, charge) if sample.ts < end}
    errors: dict[str, list[float | None]] = defaultdict(list)
    for sample in samples:
        twin.observe(sample)
        if sample.ts in estimate_times:
            time_to_full_s = twin.state().estimates.time_to_full_s
            errors[twin.phase].append(None if time_to_full_s is None else abs(time_to_full_s - (end - sample.ts)) / 60)
    return errors


def compute_mah_error(board: Board, samples: Sequence[Sample], charge: Sequence[Sample], true_mah: float) -> str:
    twin = Twin("bench", board)
    events = [
        event
        for sample in samples
        if sample.ts <= charge[-1].ts + 3 * DOWNSAMPLED_PERIOD_S
        for event in twin.observe(sample)
    ]
    records = [event.mah for event in events if isinstance(event, CycleFinished)]
    mah = twin.state().estimates.charged_mah or (records[-1] if records else None)
    return "none" if mah is None else f"{mah / true_mah - 1:+.1%}"


def format_errors(errors: Sequence[float | None]) -> str:
    known_errors = [error for error in errors if error is not None]
    return (
        f"{median(known_errors):.1f} / {max(known_errors):.1f} ({len(known_errors) / len(errors):.0%})"
        if known_errors
        else "none"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    directory = parser.parse_args().directory
    if not (directory / "samples.csv.gz").is_file() or not (directory / "boards.json").is_file():
        parser.error(f"{directory} must hold samples.csv.gz and boards.json.")
    print("Time to full: median / worst error in minutes (share of the time for which there was an estimate).\n")
    print("| Charge | Minutes | mAh | Time to full in CC | In CV | mAh error | At one sample in 5 min |")
    print("|---|---|---|---|---|---|---|")
    for device, board, samples in read_devices(directory):
        set_current = Twin(device, board).get_limits().set_current or max(sample.i_bat or 0.0 for sample in samples)
        for charge in find_charges(samples, set_current):
            mah = sum(((a.i_bat or 0.0) + (b.i_bat or 0.0)) / 2 * (b.ts - a.ts) for a, b in pairwise(charge)) / 3.6
            errors = compute_time_errors(board, samples, charge)
            downsampled_board = merge_boards(
                parse_board_fields({"charge_current": set_current, "v_bat_error": board.v_bat_error})
            )
            cells = [
                device,
                f"{(charge[-1].ts - charge[0].ts) / 60:.0f}",
                f"{mah:.0f}",
                format_errors(errors["cc"]),
                format_errors(errors["cv"]),
                compute_mah_error(board, samples, charge, mah),
                compute_mah_error(downsampled_board, downsample(DOWNSAMPLED_PERIOD_S, samples), charge, mah),
            ]
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
