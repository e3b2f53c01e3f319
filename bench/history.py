"""Measures ingest and each query's first page in a database with ten million samples and a million alerts."""

import statistics
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from bench.environment import (
    Consumer,
    Environment,
    create_environment,
    measure_alternating,
    print_result,
    wait_until_idle,
)
from bench.load import LoadFleet
from schemas.events import FAULTS
from service.store.database import Database
from service.store.samples import rollups
from tests.support.servers import wait_until
from tests.support.service import ServiceProcess

_SAMPLES, _ALERTS = 10_000_000, 1_000_000
_MESSAGES = 200_000
_DEVICES, _ROUNDS, _WARM_UP = 10_000, 60, 9
_DAY, _YEAR = 86_400, 365 * 86_400
_REPEATS = 5
_TARGET_MS = 100

# Common and rare values, and ones that match nothing, which is the hardest case for a list.
QUERIES = """
    /fleet /rejected /devices /devices?phase=cv /devices?phase=no_battery&severity=info /devices?severity=critical
    /devices?fault=thermal_limit /devices?fault=capacity_fade /devices?tag=site-7 /devices?chip=tp4100
    /devices?online=false /devices?q=abc /devices?q=nothing
    /devices/{id} /devices/{id}/board /devices/{id}/samples /devices/{id}/samples?order=desc&since=2h
    /devices/{id}/events /devices/{id}/cycles /devices/{id}/chart /devices/{id}/chart?since=30d
    /alerts /alerts?state=active /alerts?state=cleared /alerts?acknowledged=true /alerts?acknowledged=false
    /alerts?shelved=true /alerts?fault=input_lost /alerts?fault=input_lost&fault=thermal_limit
    /alerts?severity=critical /alerts?severity=info /alerts?device={id} /alerts?tag=site-7
    /alerts?chip=tp4100 /alerts?since=2h /alerts?since=200d&until=190d
    /alerts?state=active&acknowledged=false&severity=critical /alerts?state=active&tag=site-7&fault=input_lost
    /alerts?state=cleared&fault=input_lost&severity=info /alerts?device={id}&state=cleared&severity=warning
    /alerts/1 /alerts/1/history
    /alerts/counts /alerts/counts?state=active /alerts/counts?state=cleared /alerts/counts?chip=tp4056&severity=warning
    /alerts/counts?since=1d /alerts/counts?tag=site-7 /alerts/counts?shelved=true /alerts/counts?device={id}
    /alerts/counts?since=2h /alerts/counts?since=7d /alerts/counts?since=30d /alerts/counts?since=400d
    /alerts/counts?since=300d&until=9d /alerts/counts?since=30d&state=cleared&severity=critical&acknowledged=false
""".split()  # noqa: SIM905


def run(databases: list[str]) -> None:
    """Send the same messages to two new databases, so that the twins have the same age and cost in both."""
    for database in databases:
        print_result(f"{_DEVICES:,} devices on {database}", "")
        with (
            _prepare_database(database, with_history=True) as old,
            _prepare_database(database, with_history=False) as new,
        ):
            loads = [(_restart_consumer(*prepared), _MESSAGES) for prepared in (old, new)]
            cost_with_history, cost_without_history = measure_alternating(*loads)
            print_result("  ingest with it", cost_with_history)
            print_result("  ingest without a history", cost_without_history)
            ratio = cost_with_history.rate / cost_without_history.rate
            print_result("  its rate with that history, against without", f"{ratio:.2f} times", "0.9", ratio >= 0.9)
            new[1].kill()
            time_queries(*old[1:])


@contextmanager
def _prepare_database(database: str, *, with_history: bool) -> Iterator[tuple[Environment, ServiceProcess, LoadFleet]]:
    """The service is yielded stopped, since it would otherwise mark the whole fleet offline."""
    fleet = LoadFleet(_DEVICES, _ROUNDS)
    with create_environment(database) as environment, environment.start_service(fleet) as service:
        environment.feed_messages(service, fleet, _WARM_UP * fleet.size)
        if with_history:
            add_history(environment, service, fleet)
        else:
            service.stop()
            restart_after_inserts(environment, service)
        service.stop()
        yield environment, service, fleet


def _restart_consumer(environment: Environment, service: ServiceProcess, fleet: LoadFleet) -> Consumer:
    wait_until_idle(service.start())
    environment.feed_messages(service, fleet, fleet.size)
    return environment.create_consumer(service, fleet)


def add_history(environment: Environment, service: ServiceProcess, fleet: LoadFleet) -> None:
    service.stop()  # filling takes minutes, in which it would find the whole fleet offline
    _insert_samples(environment, fleet.size)
    insert_alerts(environment, fleet.size)
    stored = (f"{environment.query_int(f'SELECT count(*) FROM {table}'):,} {table}" for table in ("samples", "alerts"))
    print_result("  with a history of", " and ".join(stored))
    build_rollups(environment)
    restart_after_inserts(environment, service)


def restart_after_inserts(environment: Environment, service: ServiceProcess) -> None:
    """Let the service recount the alerts that were inserted in SQL, then vacuum the database and restart."""
    alerts = environment.query_int("SELECT count(*) FROM alerts WHERE NOT retracted")
    service.start()
    wait_until(lambda: service.get("/alerts/counts")["total"] >= alerts, 600, "the recount")
    service.stop()  # the recount fragments the process's memory, which normal ingest would not
    if environment.connection.dialect.name == "postgresql":
        environment.connection.exec_driver_sql("VACUUM ANALYZE")
        environment.connection.exec_driver_sql("CHECKPOINT")
    service.start()


def build_rollups(environment: Environment) -> None:
    """Build the rollups of samples that were inserted in SQL, as the retention worker would have done."""
    with closing(Database(environment.db)) as database, database.engine.begin() as connection:
        for device, snapshot_ts in connection.exec_driver_sql("SELECT device, ts FROM twins").all():
            while rollups.append_rollup(connection, device, snapshot_ts):
                pass


def time_queries_after_blackout(environment: Environment, service: ServiceProcess, fleet: LoadFleet) -> None:
    """Time the same queries when every device is offline and so has an active alert."""
    wait_until(
        lambda: not environment.query_int("SELECT count(*) FROM devices WHERE online"), 900, "the fleet to be offline"
    )
    environment.wait_for_outbox()
    print_result("  after a blackout", f"{sum(service.get('/fleet')['faults'].values()):,} active alerts")
    time_queries(service, fleet)


def _insert_samples(environment: Environment, devices: int) -> None:
    """Insert older samples for every device in SQL, since sending them would take half an hour."""
    half_day_ago = int(time.time()) - _DAY // 2
    environment.connection.exec_driver_sql(f"""{build_series_cte(_SAMPLES // devices)}
        INSERT INTO samples (device, ts, v_bat, v_prog, chrg, stdby, ts_from_arrival, received)
        SELECT id, {half_day_ago} - 30 * n, 3.9, 1.0, true, false, false, {half_day_ago}
        FROM devices CROSS JOIN steps""")


def insert_alerts(environment: Environment, devices: int) -> None:
    """Insert a year of cleared alerts, ending a day ago."""
    fault = " ".join(f"WHEN {index} THEN '{name}'" for index, name in enumerate(FAULTS))
    numbered = "(SELECT id, row_number() OVER (ORDER BY id) AS k FROM devices) AS d"
    statement = f"""{build_series_cte(_ALERTS // devices)},
        made AS (SELECT d.id AS device, (k * 7 + n * 3) % {len(FAULTS)} AS kind, k + n AS mix,
            {int(time.time()) - _DAY} - (k * 104729 + CAST(n AS BIGINT) * 2750159) % {_YEAR} AS ts
            FROM {numbered} CROSS JOIN steps),
        model AS (SELECT * FROM alerts ORDER BY id LIMIT 1)
        INSERT INTO alerts (device, state, acknowledged, fault, severity, confidence, ts, since, cleared_at, count,
            candidates, settled_by, evidence, message, advice)
        SELECT made.device, 'cleared', mix % 3 = 0, CASE kind {fault} END,
            CASE WHEN kind = 15 THEN 'info' WHEN kind % 3 = 0 THEN 'critical' ELSE 'warning' END, confidence,
            made.ts, made.ts, made.ts + 600, 1, candidates, settled_by, evidence, message, advice
        FROM made CROSS JOIN model ORDER BY made.ts"""
    if environment.connection.dialect.name == "postgresql":
        environment.connection.exec_driver_sql(statement.replace("%", "%%"))
    else:
        environment.connection.exec_driver_sql("PRAGMA cache_size = -500000")
        environment.connection.exec_driver_sql(statement)
        environment.connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")


def build_series_cte(last: int) -> str:
    return f"WITH RECURSIVE steps(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM steps WHERE n < {last})"


def time_queries(service: ServiceProcess, fleet: LoadFleet, queries: list[str] = QUERIES) -> None:
    """Print the median time of a few HTTP requests for each query."""
    times = {}
    for query in queries:
        runs = []
        for device in fleet.ids[:_REPEATS]:
            start_time = time.perf_counter()
            service.http.get("/api/v1" + query.format(id=device)).raise_for_status()
            runs.append(1000 * (time.perf_counter() - start_time))
        times[query] = statistics.median(runs)
    slowest = sorted(times, key=times.__getitem__, reverse=True)
    slow_count = sum(ms >= _TARGET_MS for ms in times.values())
    summary = f"median {statistics.median(times.values()):.0f} ms, slowest {times[slowest[0]]:.0f} ms"
    print_result(f"  first page of {len(times)} queries", summary, f"{_TARGET_MS} ms", not slow_count)
    for query in slowest[: slow_count + 3]:
        print_result(f"    {times[query]:6.0f} ms", query)
