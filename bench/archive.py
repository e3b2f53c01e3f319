"""Measures the size of a packed sample, and the time for a 30-day chart before and after packing."""

import time

import msgspec

from bench.environment import Environment, create_environment, print_result, wait_until_idle
from bench.history import build_rollups, time_queries
from bench.load import LoadFleet
from simulator.scenarios import SCENARIOS, simulate
from tests.support.servers import wait_until
from tests.support.service import ServiceProcess

_DAY = 86_400
_CHARTED_DEVICE_COUNT, _SAMPLES_PER_MONTH = 5, 86_400  # devices, and the samples of each
_ROUNDS = 60


def run(databases: list[str]) -> None:
    for database in databases:
        print_result(f"the archive on {database}", "")
        _measure_bytes(database)
        _measure_chart(database)


def _measure_bytes(database: str) -> None:
    with create_environment(database) as environment, environment.start_service(LoadFleet(0, 0)) as service:
        for name in SCENARIOS:
            samples = simulate(name, device=name, seed=1, start=time.time() // 1 - 60 * _DAY, signals="core").samples
            for offset in range(0, len(samples), 5000):
                service.call("POST", f"/devices/{name}/samples", msgspec.to_builtins(samples[offset : offset + 5000]))
        _pack_all(environment, service)
        count = environment.count_samples()
        sizes = {table: get_table_bytes(environment, table) / count for table in ("archive", "outlines", "checkpoints")}
        breakdown, total = ", ".join(f"{size:.2f} in {table}" for table, size in sizes.items()), sum(sizes.values())
        print_result(
            f"  bytes for each of {count:,} four-signal samples", f"{total:.2f}: {breakdown}", "12", total <= 12
        )


def get_table_bytes(environment: Environment, table: str) -> int:
    """Return the size of the pages of `table` and its indexes, including unused space."""
    if environment.connection.dialect.name == "postgresql":
        return environment.query_int(f"SELECT pg_total_relation_size('{table}')")
    return environment.query_int(
        f"SELECT sum(pgsize) FROM dbstat JOIN sqlite_master USING (name) WHERE tbl_name = '{table}'"
    )


def _pack_all(environment: Environment, service: ServiceProcess) -> None:
    service.stop()
    environment.connection.exec_driver_sql(f"UPDATE samples SET received = received - {31 * _DAY}")
    service.start()
    wait_until(
        lambda: not environment.query_int("SELECT count(*) FROM (SELECT 1 FROM samples LIMIT 1) AS one"), 600, "packing"
    )
    wait_until_idle(service)
    service.stop()
    if environment.connection.dialect.name == "postgresql":  # deleted checkpoints leave reusable free space
        environment.connection.exec_driver_sql("VACUUM FULL checkpoints")


def _measure_chart(database: str) -> None:
    fleet, queries = LoadFleet(_CHARTED_DEVICE_COUNT, _ROUNDS), ["/devices/{id}/chart?since=30d"]
    with create_environment(database) as environment, environment.start_service(fleet) as service:
        environment.feed_messages(service, fleet, _ROUNDS * _CHARTED_DEVICE_COUNT)
        service.stop()
        insert_samples(environment, _CHARTED_DEVICE_COUNT, _SAMPLES_PER_MONTH, time.time() - 3600, time.time())
        build_rollups(environment)
        print_result(f"  a month of {_SAMPLES_PER_MONTH:,} samples", "")
        time_queries(service.start(), fleet, queries)
        _pack_all(environment, service)
        _checkpoint_database(environment)
        print_result("  the same, packed", "")
        time_queries(service.start(), fleet, queries)


def insert_samples(
    environment: Environment, devices: int, samples_per_device: int, until: float, received: float, device_step: int = 1
) -> None:
    """Insert samples for every `device_step`-th of the first `devices` devices, interleaved as live samples are."""
    environment.connection.exec_driver_sql(f"""
        WITH RECURSIVE steps(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM steps WHERE n < {samples_per_device}),
        numbered AS (SELECT id, row_number() OVER (ORDER BY id) AS k FROM devices)
        INSERT INTO samples (device, ts, v_bat, v_prog, chrg, stdby, ts_from_arrival, received)
        SELECT id, {int(until)} - 30 * n, (3700 + n / 10 - n / 4000 * 400 + n * 7 - n * 7 / 11 * 11) / 1000.0,
            (990 + n * 5 - n * 5 / 17 * 17) / 1000.0, true, false, false, {received}
        FROM steps
        CROSS JOIN (SELECT id FROM numbered WHERE k <= {devices} AND k / {device_step} * {device_step} = k) AS chosen
        ORDER BY n DESC, substr(id, 7)""")
    _checkpoint_database(environment)


def _checkpoint_database(environment: Environment) -> None:
    """Run the checkpoint and vacuum that the database would eventually run by itself."""
    is_sqlite = environment.connection.dialect.name == "sqlite"
    for statement in ["PRAGMA wal_checkpoint(TRUNCATE)"] if is_sqlite else ["VACUUM ANALYZE", "CHECKPOINT"]:
        environment.connection.exec_driver_sql(statement)
