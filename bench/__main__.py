"""`make bench`: the service under load, on real servers.

docs/reference/performance.md has the method and the figures.
"""

import argparse
import os
import platform

import pytest

from bench import archive, disorder, embedded, fairness, history, replay, scale, soak, throughput, upkeep, visits
from bench.environment import DATABASES, print_result

BENCHMARKS = {
    "throughput": throughput,
    "embedded": embedded,
    "replay": replay,
    "disorder": disorder,
    "fairness": fairness,
    "visits": visits,
    "archive": archive,
    "upkeep": upkeep,
    "history": history,
    "scale": scale,
    "soak": soak,
}
_SUITES = {"speed": ["throughput", "replay", "history"], "all": list(BENCHMARKS)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("part", nargs="?", choices=[*BENCHMARKS, *_SUITES], default="speed")
    parser.add_argument("--db", choices=DATABASES, help="only this database")
    options = parser.parse_args()
    print_result("machine", f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    try:
        for name in _SUITES.get(options.part, [options.part]):
            BENCHMARKS[name].run([options.db] if options.db else list(DATABASES))
    except pytest.skip.Exception as lacking:  # how the tests' servers say that they are not installed
        raise SystemExit(str(lacking)) from None
