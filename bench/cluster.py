"""Measures the distribution of work among a cluster's workers, on RabbitMQ and PostgreSQL: `python -m bench.cluster`.

It shows each worker's share and CPU. All run on this machine, so it shows no rate.
"""

import argparse
import contextlib
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from pathlib import Path

import psutil
import sqlalchemy

from bench.environment import Environment, print_result
from bench.load import LoadFleet, LoadPublisher
from service.store.database import parse_url
from tests.support.cluster.rabbitmq import RabbitMQ
from tests.support.cluster.workers import list_claimed_shards
from tests.support.servers import Postgres, wait_until
from tests.support.service import ServiceProcess

_WARM_UP_ROUNDS = 5
_TOTALS = {
    "samples table with its indexes, bytes": "SELECT pg_total_relation_size('samples')",
    "write-ahead log, bytes": "SELECT pg_current_wal_lsn() - '0/0'",
    "events": "SELECT count(*) FROM events",
}
# The publisher connects anonymously. This broker listens only on loopback.
_ANONYMOUS = "mqtt.allow_anonymous = true\nmqtt.default_user = {user}\nmqtt.default_pass = {password}"


@contextlib.contextmanager
def _create_environment() -> Iterator[tuple[Environment, RabbitMQ, Postgres]]:
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="chargetwin-bench-")))
        rabbit, postgres = stack.enter_context(RabbitMQ(_ANONYMOUS)), stack.enter_context(Postgres())
        db = postgres.create_database()
        engine = sqlalchemy.create_engine(parse_url(db), isolation_level="AUTOCOMMIT")
        stack.callback(engine.dispose)
        publisher = stack.enter_context(contextlib.closing(LoadPublisher(rabbit.port)))
        yield Environment(directory, rabbit, publisher, db, stack.enter_context(engine.connect())), rabbit, postgres


@contextlib.contextmanager
def _start_workers(
    environment: Environment, rabbit: RabbitMQ, count: int, shards: int
) -> Iterator[list[ServiceProcess]]:
    """Start `count` workers, each preferring an equal number of the shards."""
    shares = [list(range(first, shards, count)) for first in range(count)]
    workers = [
        rabbit.create_worker(
            environment.directory, environment.db, shards=shards, prefer_shards=",".join(map(str, share))
        )
        for share in shares
    ]
    try:
        with ThreadPoolExecutor() as pool:
            list(pool.map(ServiceProcess.start, workers))
        wait_until(
            lambda: all({*s} <= {*list_claimed_shards(w)} for w, s in zip(workers, shares, strict=True)),
            description="even shares",
        )
        yield workers
    finally:
        for worker in workers:
            if worker.process:
                worker.kill()


def _get_cpu_seconds(pid: int) -> float:
    """Return the CPU seconds of a process and its children, including those that have exited."""
    seconds, parent = 0.0, psutil.Process(pid)
    for process in (parent, *parent.children()):
        with contextlib.suppress(psutil.NoSuchProcess):
            seconds += sum(process.cpu_times()[:4])
    return seconds


def _read_counter(worker: ServiceProcess, counter: str) -> float:
    return float(re.findall(rf"^chargetwin_{counter}_total (\S+)", worker.http.get("/metrics").text, re.MULTILINE)[0])


def _report_shares(
    label: str, counter: str, workers: list[ServiceProcess], servers: dict[str, int], operation: Callable[[], None]
) -> None:
    """Run `operation`, and print each worker's share of `counter` and the CPU time of each process."""
    pids = [*(worker.process.pid for worker in workers), *servers.values()]
    counts, cpu = [_read_counter(worker, counter) for worker in workers], [_get_cpu_seconds(pid) for pid in pids]
    operation()
    cpu = [_get_cpu_seconds(pid) - initial for pid, initial in zip(pids, cpu, strict=True)]
    counts = [_read_counter(worker, counter) - initial for worker, initial in zip(workers, counts, strict=True)]
    total = sum(counts)
    print_result(f"  {label}", f"{total:,.0f} messages")
    for number, (count, seconds) in enumerate(zip(counts, cpu, strict=False), 1):
        cost_per_message = f"{seconds / count * 1e6:,.0f} µs each" if count else "idle"
        print_result(f"    worker {number}", f"{count / total:4.0%}, {seconds:4.1f} s of CPU, {cost_per_message}")
    for name, seconds in zip(servers, cpu[len(workers) :], strict=True):
        print_result(f"    {name}", f"{seconds / total * 1e6:,.0f} µs each")


def _measure_cluster(count: int, devices: int, rounds: int, shards: int) -> None:
    fleet, messages = LoadFleet(devices, _WARM_UP_ROUNDS + rounds), devices * rounds
    with (
        _create_environment() as (environment, rabbit, postgres),
        _start_workers(environment, rabbit, count, shards) as workers,
    ):

        def wait_for_outbox() -> None:
            wait_until(
                lambda: not environment.query_int("SELECT (EXISTS (SELECT FROM outbox))::int"), 600, "the outbox"
            )

        def send_telemetry(total: int = messages) -> None:
            environment.publisher.saturate(fleet.samples, total, environment.count_samples)
            wait_for_outbox()

        def count_processed() -> float:
            time.sleep(0.5)  # each poll costs the workers CPU time
            return sum(_read_counter(worker, "messages") for worker in workers)

        def send_statuses() -> None:
            """Send status messages that change nothing, and wait until the shards have processed them."""
            online = ((f"chargers/{device}/status", b"online") for device in cycle(fleet.ids))
            expected_count = count_processed() + messages // 2
            environment.publisher.send(islice(online, messages // 2))
            wait_until(lambda: count_processed() >= expected_count, 600, "the statuses")

        def send_states() -> None:
            environment.query_int(f"""
                INSERT INTO outbox (lane, topic, payload, retain, due)
                SELECT 'mqtt/' || shard, 'twins/' || id || '/state', repeat('x', 1500)::bytea, true, 0
                FROM devices, generate_series(1, {rounds // 2}) RETURNING 1
            """)
            wait_for_outbox()

        print(f"Workers: {count}, with {shards} shards and {devices:,} devices")
        environment.publisher.send(fleet.generate_boards())
        wait_until(lambda: environment.query_int("SELECT count(*) FROM devices") == devices, 600, "the boards")
        send_telemetry(_WARM_UP_ROUNDS * devices)
        postmaster = int((postgres.directory / "data" / "postmaster.pid").read_text().split()[0])
        servers = {"RabbitMQ": rabbit.process.pid, "PostgreSQL": postmaster}
        initial = {name: environment.query_int(query) for name, query in _TOTALS.items()}
        _report_shares("telemetry", "samples", workers, servers, send_telemetry)
        for name, query in _TOTALS.items():
            print_result(f"    each: {name}", f"{(environment.query_int(query) - initial[name]) / messages:.3g}")
        _report_shares("statuses, relayed and taken", "relayed", workers, servers, send_statuses)
        _report_shares("retained states out of the outbox", "lane_sent", workers, servers, send_states)


def run(workers: list[int], devices: int, rounds: int, shards: int) -> None:
    for count in workers:
        _measure_cluster(count, devices, rounds, shards)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 4], help="a run with each number of workers")
    parser.add_argument("--devices", type=int, default=1200)
    parser.add_argument("--rounds", type=int, default=12, help="samples measured for each device")
    parser.add_argument("--shards", type=int, default=16)
    run(**vars(parser.parse_args()))
