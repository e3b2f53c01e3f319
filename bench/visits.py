"""Times the first page of each fleet query at 100,000 devices, also when all of them are offline.

The service runs a small fleet, whose rows are then copied in SQL, since feeding them all is slow.
"""

import time

from bench import history
from bench.environment import Environment, create_environment, print_result
from bench.history import time_queries
from bench.load import LoadFleet
from service.store.tables import metadata
from tests.support.servers import wait_until
from tests.support.service import ServiceProcess

_DEVICES, _LIVE_DEVICE_COUNT, _ROUNDS = 100_000, 2000, 12

QUERIES = """
    /visits /visits?site=site-7 /visits?tag=site-7 /visits?q=abc /visits?fault=device_offline /sites /sites?site=site-7
    /correlations /alerts/verdicts /fleet /fleet?site=site-7 /fleet?q=abc /fleet?chip=tp4056 /fleet?severity=warning
    /devices?site=site-7 /devices?sort=urgency /devices?sort=name /devices?sort=site /devices?sort=phase
    /devices?sort=charge /devices?sort=left /devices?sort=health /devices?sort=heard&order=desc /devices?sort=v_bat
    /alerts?q=abc /alerts?q=nothing /alerts?site=site-7 /alerts/counts?site=site-7 /devices/{id}/days
    /visits?chip=tp4056 /devices?sort=name&site=site-7 /devices?sort=left&order=desc /fleet?fault=device_offline
    /visits?limit=300 /devices?fault=device_offline /devices?fault=capacity_fade /fleet?tag=site-7 /fleet?online=false
""".split()  # noqa: SIM905
QUERIES += [query for query in history.QUERIES if query.startswith("/alerts/counts")]


def run(databases: list[str]) -> None:
    for database in databases:
        _measure_large_fleet(database)


def _measure_large_fleet(database: str) -> None:
    fleet, start_time = LoadFleet(_LIVE_DEVICE_COUNT, _ROUNDS), time.monotonic()
    with create_environment(database) as environment, environment.start_service(fleet) as service:
        environment.feed_messages(service, fleet, _ROUNDS * _LIVE_DEVICE_COUNT)
        service.kill()  # which leaves samples after each snapshot, as a running fleet has
        _copy_rows(environment, "devices", "twins", "boards", "device_tags", "samples", "alerts")
        history.insert_alerts(environment, _DEVICES)
        history.restart_after_inserts(environment, service)
        print_result(
            f"{_DEVICES:,} devices on {database}",
            f"{_describe_active_alerts(service)}, set up in {time.monotonic() - start_time:.0f} s",
        )
        time_queries(service, fleet, QUERIES)
        start_time = time.monotonic()
        changed = service.call("PATCH", "/boards", {"capacity_mah": 1500}, site="site-7")["done"]
        print_result(f"  a field of {changed} boards", f"{time.monotonic() - start_time:.1f} s")
        _simulate_blackout(environment, service)
        print_result("  after a blackout", _describe_active_alerts(service))
        time_queries(service, fleet, QUERIES)
        service.call("PUT", "/maintenance", {"site": "site-3", "until": "1h"})
        print_result("  and with a site in maintenance", "")
        time_queries(service, fleet, [query for query in QUERIES if "visits" in query or "urgency" in query])


def _describe_active_alerts(service: ServiceProcess) -> str:
    return f"{service.get('/alerts/counts', state='active')['total']:,} active alerts"


def _simulate_blackout(environment: Environment, service: ServiceProcess) -> None:
    execute, is_live_sql = environment.connection.exec_driver_sql, "length({}) = 12"
    service.stop()
    newest = environment.query_int("SELECT max(id) FROM alerts")
    execute(f"UPDATE twins SET patience = 1 WHERE {is_live_sql.format('device')}")
    service.start()
    online = f"SELECT count(*) FROM devices WHERE online AND {is_live_sql.format('id')}"
    wait_until(lambda: not environment.query_int(online), 300, "a blackout")
    service.stop()
    execute(f"DELETE FROM devices WHERE NOT {is_live_sql.format('id')}")
    execute(f"DELETE FROM twins WHERE NOT {is_live_sql.format('device')}")
    execute("DELETE FROM site_findings")
    _copy_rows(environment, "devices", "twins")
    _copy_rows(environment, "alerts", where=f"id > {newest}")
    history.restart_after_inserts(environment, service)
    wait_until(lambda: service.get("/sites")["items"][0]["findings"], 300, "the sites to be compared")


def _copy_rows(environment: Environment, *tables: str, where: str = "true") -> None:
    """Copy each row under new device ids. Offline timeouts are cleared, so that no device goes offline meanwhile."""
    environment.connection.exec_driver_sql("UPDATE twins SET patience = NULL WHERE patience IS NOT NULL")
    for table in tables:
        key = "id" if table == "devices" else "device"
        other_columns = ", ".join(name for name in metadata.tables[table].c.keys() if name not in ("id", key))  # noqa: SIM118
        environment.connection.exec_driver_sql(f"""{history.build_series_cte(_DEVICES // _LIVE_DEVICE_COUNT - 1)}
            INSERT INTO {table} ({key}, {other_columns})
            SELECT n || '-' || {key}, {other_columns} FROM steps CROSS JOIN {table} WHERE {where}""")
