"""Compares the CPU cost of devices whose messages are slightly out of order with the same devices in order."""

from bench.environment import Consumer, Cost, create_environment, print_result
from bench.load import LoadFleet
from tests.support.servers import wait_until

DEVICES = 250
# A device's first few revisions are not rate limited, so the warm-up must include them.
_WARM_UP, _MEASURED = 320, 480


def run(databases: list[str]) -> None:
    for database in databases:
        in_order, out_of_order = _measure_cost(database, 1), _measure_cost(database, 4)
        print_result(f"in order, on {database}", in_order)
        print_result("  each up to three reports early or late", out_of_order)
        ratio = out_of_order.cpu_us / in_order.cpu_us
        print_result("  CPU against that in order", f"{ratio:.2f} times", "2", ratio <= 2)


def _measure_cost(database: str, shuffle_window: int) -> Cost:
    """Measure until every revision has finished and the outbox is empty."""
    fleet = LoadFleet(DEVICES, _WARM_UP + _MEASURED, shuffle_window)
    with create_environment(database) as environment, environment.start_service(fleet) as service:

        def wait_for_revisions() -> None:
            pending = "SELECT count(*) FROM twins WHERE revise_from IS NOT NULL"
            wait_until(lambda: not environment.query_int(pending), 600, "the revisions")
            environment.wait_for_outbox()

        consumer = Consumer(
            service.process.pid, environment.publisher, fleet, environment.count_samples, wait_for_revisions
        )
        consumer.feed_messages(_WARM_UP * DEVICES)
        return consumer.feed_messages(_MEASURED * DEVICES)
