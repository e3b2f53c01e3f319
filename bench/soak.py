"""Twenty minutes of steady load with the web page open in Chromium, to see that memory stays flat."""

import shutil
import statistics

from playwright.sync_api import sync_playwright

from bench.environment import create_environment, get_memory_mb, print_result
from bench.load import LoadFleet

_DEVICES, _RATE, _MINUTES = 5000, 1000, 20
_WARM_UP_MINUTES = 5  # minutes in which caches fill and every twin's windows do
_READINGS = 5  # of the heap each minute, since one that falls within a redraw has that redraw's garbage in it
_MAX_GROWTH = 0.05


def run(databases: list[str]) -> None:
    fleet = LoadFleet(_DEVICES, _MINUTES * 60 * _RATE // _DEVICES + 1)
    with (
        create_environment(databases[0]) as environment,
        environment.start_service(fleet) as service,
        sync_playwright() as playwright,
    ):
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(service.url)
        devtools = page.context.new_cdp_session(page)
        memory: dict[str, list[float]] = {"the service": [], "the page's heap": []}
        for _ in range(_MINUTES):
            heaps = []
            for _ in range(_READINGS):
                environment.publisher.send_at_rate(fleet.samples, _RATE, 60 / _READINGS)
                devtools.send("HeapProfiler.collectGarbage")
                heaps.append(devtools.send("Runtime.getHeapUsage")["usedSize"] / 1e6)
            memory["the service"].append(get_memory_mb(service))
            memory["the page's heap"].append(statistics.median(heaps))
        print_result(f"soak on {databases[0]}", f"{environment.count_samples():,} samples in {_MINUTES} minutes")
    for subject, minutes in memory.items():
        initial_value, final_value = (
            statistics.mean(minutes[_WARM_UP_MINUTES : 2 * _WARM_UP_MINUTES]),
            statistics.mean(minutes[-_WARM_UP_MINUTES:]),
        )
        print_result(f"  MB of {subject}, each minute", " ".join(f"{value:.1f}" for value in minutes))
        print_result(
            "    last five minutes against the second five",
            f"{final_value / initial_value - 1:+.1%}",
            "5 %",
            final_value / initial_value < 1 + _MAX_GROWTH,
        )
