"""100,000 devices against 10,000: CPU, memory and a restart. Then the queries of the larger fleet, and of 100
devices, with a long history."""

import statistics
import time

from bench import history
from bench.environment import Cost, Environment, create_environment, get_memory_mb, print_result
from bench.load import LoadFleet
from tests.support.service import ServiceProcess

BASELINE, SMALL, LARGE = 100, 10_000, 100_000
_WARM_UP, _MEASURED = 4, 5  # samples of each device, so that both fleets are at the same point of their stories
_SMALL_RUNS = 3  # one takes only a few seconds
_ROUNDS = 60


def run(databases: list[str]) -> None:
    for database in databases:
        _measure_tiny_fleet(database)
        runs = []
        while len(runs) < _SMALL_RUNS:
            fleet = LoadFleet(SMALL, _ROUNDS)
            with create_environment(database) as environment, environment.start_service(fleet) as service:
                runs.append(_measure_fleet(environment, service, fleet, database))
        small_cpu = statistics.median(cost.cpu_us for cost, _ in runs)
        small_memory = statistics.median(memory for _, memory in runs)

        fleet = LoadFleet(LARGE, _ROUNDS)
        with create_environment(database) as environment, environment.start_service(fleet) as service:
            large, large_memory = _measure_fleet(environment, service, fleet, database)
            ratio, kb_per_device = large.cpu_us / small_cpu, 1000 * (large_memory - small_memory) / (LARGE - SMALL)
            print_result("  CPU against the small fleet's median", f"{ratio:.2f} times", "1.3", ratio <= 1.3)
            print_result("  memory for each device more", f"{kb_per_device:.2f} KB", "5 KB", kb_per_device <= 5)

            service.kill()
            start_time = time.monotonic()
            service.start()
            startup_s = time.monotonic() - start_time
            print_result("  ready after kill -9", f"{startup_s:.1f} s", "30 s", startup_s <= 30)
            print_result(
                "  first sample of each, which restores its twin", environment.feed_messages(service, fleet, LARGE)
            )
            history.add_history(environment, service, fleet)
            environment.feed_messages(service, fleet, LARGE)
            history.time_queries(service, fleet)
            history.time_queries_after_blackout(environment, service, fleet)


def _measure_tiny_fleet(database: str) -> None:
    """With few devices the same history is a month for each, which leads to other query plans."""
    fleet = LoadFleet(BASELINE, 2 * _ROUNDS)
    with create_environment(database) as environment, environment.start_service(fleet) as service:
        print_result(f"{BASELINE} devices on {database}", "")
        environment.feed_messages(service, fleet, _ROUNDS * BASELINE)
        history.add_history(environment, service, fleet)
        environment.feed_messages(service, fleet, _ROUNDS * BASELINE)
        history.time_queries(service, fleet)


def _measure_fleet(
    environment: Environment, service: ServiceProcess, fleet: LoadFleet, database: str
) -> tuple[Cost, float]:
    environment.feed_messages(service, fleet, _WARM_UP * fleet.size)
    cost, memory = environment.feed_messages(service, fleet, _MEASURED * fleet.size), get_memory_mb(service)
    print_result(f"{fleet.size:,} devices on {database}", f"{cost}, {memory:.0f} MB")
    return cost, memory
