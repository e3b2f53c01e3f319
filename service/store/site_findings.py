"""Findings from comparing the devices of a site. One instance computes them, and all read them from a table."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import batched
from statistics import median
from typing import Any

import msgspec
from sqlalchemy import Connection, delete, func, insert, select

from schemas.events import Fault
from schemas.fleet import SiteFinding, SiteFindingCause
from schemas.sample import to_utc_datetime
from service.parsing.values.times import DAY_S
from service.runtime.health import Health
from service.store.database import MAX_IN_LIST, Database, convert_row_to_dict
from service.store.retry import retry_with_warning
from service.store.tables import alerts, build_state_condition, days, devices, events, shards, site_findings

_MIN_AFFECTED_DEVICES = 3
_MIN_AFFECTED_FRACTION = 0.5
# For each fault that can affect a whole site: the supply type of the affected devices (None for any), the maximum
# seconds between a device's onset and the median onset, the cause, and the message text. Devices go offline within
# their report periods, but discharge over days.
_SITE_FAULTS: dict[Fault, tuple[str | None, float, SiteFindingCause, str]] = {
    "input_lost": ("mains", 3600, "power_cut", "lost their supply together. The site's power has probably failed."),
    "device_offline": (
        None,
        2 * 3600,
        "dead_gateway",
        "went silent together. The site's gateway, its network or its power has probably failed.",
    ),
    "battery_draining": (
        "solar",
        7 * DAY_S,
        "dull_spell",
        "are running down together, as in a dull spell or under snow.",
    ),
    "battery_low": ("solar", 7 * DAY_S, "dull_spell", "have run low together, as in a dull spell or under snow."),
}
# A device is an outlier if its daily mean voltage has fallen, and by over a tenth of a cell's range more than its
# neighbours'.
_WINDOW_DAYS, _MIN_DAYS, _MIN_NEIGHBOURS = 7, 3, 3
_MIN_DROP_V, _MIN_DEVIATION_V, _MIN_DEVIATION_MADS = 0.05, 0.08, 4.0
_MIN_INTERVAL_S, _DEVICES_PER_SECOND = 2.0, 2000
_RETRY_INTERVAL_S = 5.0


def load_site_findings(connection: Connection, sites: Collection[str]) -> list[SiteFinding]:
    query = select(site_findings).order_by(*site_findings.primary_key)
    rows = (
        row
        for chunk in batched(sites, MAX_IN_LIST)
        for row in connection.execute(query.where(site_findings.c.site.in_(chunk)))
    )
    return [
        msgspec.convert(convert_row_to_dict(row) | {"since": to_utc_datetime(row.since)}, SiteFinding) for row in rows
    ]


async def update_findings_periodically(database: Database, health: Health) -> None:
    """Recompute the findings whenever the data has changed. The interval grows with the number of devices."""
    last_version, stored_findings = (0, 0, -1), None

    async def update_findings() -> None:
        nonlocal last_version, stored_findings
        if (version := await database.read(_get_data_version)) != last_version:
            if (findings := await database.read(_compute_findings)) != stored_findings:
                await database.write(_save_findings, findings)
            last_version, stored_findings = version, findings

    while True:
        await retry_with_warning(
            update_findings, health, "database/sites", "The devices of a site are not being compared", _RETRY_INTERVAL_S
        )
        await asyncio.sleep(max(_MIN_INTERVAL_S, last_version[-1] / _DEVICES_PER_SECOND))


def _get_data_version(connection: Connection) -> tuple[int, int, int]:
    """Return the last event id, the sample count, and the number of devices that have a site."""
    counts = (func.max(events.c.id), func.sum(shards.c.samples), func.count(devices.c.site))
    last_event_id, sample_count, device_count = (int(connection.scalar(select(count)) or 0) for count in counts)
    return last_event_id, sample_count, device_count


def _save_findings(connection: Connection, findings: list[SiteFinding]) -> None:
    connection.execute(delete(site_findings))
    if findings:
        rows = [msgspec.structs.asdict(finding) | {"since": finding.since.timestamp()} for finding in findings]
        connection.execute(insert(site_findings), rows)


def _compute_findings(connection: Connection) -> list[SiteFinding]:
    return [*_find_shared_faults(connection), *_find_solar_outliers(connection)]


def _find_shared_faults(connection: Connection) -> Iterator[SiteFinding]:
    has_site = devices.c.site.is_not(None)
    device_counts: dict[tuple[str, str | None], int] = defaultdict(int)
    group_columns = (devices.c.site, devices.c.supply)
    for site, supply, count in connection.execute(
        select(*group_columns, func.count()).where(has_site).group_by(*group_columns)
    ):
        device_counts[site, supply or "usb"] += count
        device_counts[site, None] += count
    alerts_by_group: dict[tuple[str, Fault], list[Any]] = defaultdict(list)
    query = (
        select(*group_columns, devices.c.id, devices.c.visit_fault, alerts.c.fault, alerts.c.since)
        .join(alerts, alerts.c.device == devices.c.id)
        .where(has_site, build_state_condition("active"), alerts.c.fault.in_(_SITE_FAULTS))
        .order_by(devices.c.visit_tier, devices.c.visit_at, devices.c.id)
    )
    for row in connection.execute(query):
        alerts_by_group[row.site, row.fault].append(row)
    reported_causes: set[tuple[str, SiteFindingCause]] = set()
    for (site, fault), rows in sorted(alerts_by_group.items()):
        supply, max_offset_s, site_cause, description = _SITE_FAULTS[fault]
        onset = median(row.since for row in rows)
        simultaneous_rows = [
            row for row in rows if abs(row.since - onset) <= max_offset_s and supply in (None, row.supply)
        ]
        if (
            len(simultaneous_rows) >= max(_MIN_AFFECTED_DEVICES, _MIN_AFFECTED_FRACTION * device_counts[site, supply])
            and (site, site_cause) not in reported_causes
        ):
            reported_causes.add((site, site_cause))
            primary_row = next((row for row in rows if row.visit_fault == fault), rows[0])
            subject = f"{supply} devices" if supply else "devices"
            message = f"{len(simultaneous_rows)} of the site's {device_counts[site, supply]} {subject} {description}"
            if other_count := len(rows) - len(simultaneous_rows):
                message += f" Another {other_count} had the same fault at another time."
            fields = {"site": site, "device": primary_row.id, "devices": len(rows)}
            yield SiteFinding(**fields, cause=site_cause, fault=fault, since=to_utc_datetime(onset), message=message)


def _find_solar_outliers(connection: Connection) -> Iterator[SiteFinding]:
    solar_conditions = (devices.c.supply == "solar", devices.c.site.is_not(None))
    sites = select(devices.c.site, func.max(devices.c.heard)).where(*solar_conditions).group_by(devices.c.site)
    for site, last_sample_ts in connection.execute(sites.having(func.count() > _MIN_NEIGHBOURS)).all():
        today = int((last_sample_ts or 0) // DAY_S)
        is_in_window = days.c.day.between(today - _WINDOW_DAYS - 1, today - 1)
        daily_means: dict[int, dict[str, float]] = defaultdict(dict)
        query = select(days.c.day, days.c.device, days.c.v_mean).join(devices, devices.c.id == days.c.device)
        for day, device, volts in connection.execute(
            query.where(*solar_conditions, devices.c.site == site, is_in_window)
        ):
            if volts is not None:
                daily_means[day][device] = volts
        # Compare only days on which most devices have data, which may exclude the earliest days.
        complete_days = [
            day
            for day, device_means in daily_means.items()
            if 2 * len(device_means) > max(map(len, daily_means.values()))
        ]
        if complete_days and max(complete_days) - min(complete_days) >= _MIN_DAYS:
            first_means, last_means = daily_means[min(complete_days)], daily_means[max(complete_days)]
            changes = {
                device: last_means[device] - first_means[device]
                for device in sorted(first_means.keys() & last_means.keys())
            }
            yield from _find_site_outliers(site, changes, min(complete_days), max(complete_days))


def _find_site_outliers(site: str, changes: dict[str, float], first_day: int, last_day: int) -> Iterator[SiteFinding]:
    if len(changes) <= _MIN_NEIGHBOURS:
        return
    median_change = median(changes.values())
    median_deviation = median(abs(change - median_change) for change in changes.values())
    trend_text = (
        f"{'risen' if median_change > 0 else 'fallen'} by {abs(median_change):.2f} V"
        if round(median_change, 2)
        else "held steady"
    )
    threshold_v = max(_MIN_DEVIATION_V, _MIN_DEVIATION_MADS * median_deviation)
    for device, change in changes.items():
        if change < -_MIN_DROP_V and median_change - change > threshold_v:
            message = (
                f"{device} has fallen by {-change:.2f} V in {last_day - first_day} days, and its "
                f"{len(changes) - 1} neighbours under the same sky have {trend_text}. "
                "Look for shade, dirt or a higher load."
            )
            fields: dict[str, Any] = {"site": site, "device": device, "devices": 1}
            yield SiteFinding(
                **fields, cause="falling_behind", fault=None, since=to_utc_datetime(first_day * DAY_S), message=message
            )
