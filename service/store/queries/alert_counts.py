"""Counts the alerts that match a filter, from the counters where possible and otherwise from the table `alerts`."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from msgspec.structs import replace
from sqlalchemy import ColumnElement, Connection, func, literal, select, union_all

from schemas.api import AlertCounts
from service.parsing.values.times import DAY_S
from service.store.alert_counters import ALL_TIME, NO_TAG, PERIOD_LENGTHS_DAYS
from service.store.database import build_materialized_cte
from service.store.queries.alerts import AlertFilter
from service.store.queries.devices import Period
from service.store.tables import alert_counters, alerts, device_tags, devices

_UNBOUNDED_DAY = 2**30  # a day number beyond any real date
_MAX_PROBED_ALERTS = 20_000  # counting stops here, since more alerts hardly change which midnight is better

_CountRows = Iterator[tuple[str, str, int]]
"""Rows of (dimension, value, alert count). The rows are summed, and a count may be negative."""


def count_alerts(connection: Connection, alert_filter: AlertFilter) -> AlertCounts:
    """Count the alerts that match `alert_filter`. Retracted alerts are counted only if it selects them."""
    totals = Counter[tuple[str, str]]()
    for dimension, name, count in _iterate_counts(
        connection, replace(alert_filter, retracted=bool(alert_filter.retracted))
    ):
        totals[dimension, name] += int(count)
    counts: dict[str, dict[str, int]] = {"fault": {}, "chip": {}, "tag": {}}
    for (dimension, name), count in sorted((+totals).items(), key=lambda item: (-item[1], item[0])):
        counts[dimension][name] = count
    return AlertCounts(total=sum(counts["fault"].values()), **counts)


def _iterate_counts(connection: Connection, alert_filter: AlertFilter) -> _CountRows:
    fields_without_counters = (
        alert_filter.device,
        alert_filter.tag,
        alert_filter.site,
        alert_filter.q,
        alert_filter.id,
        alert_filter.verdict,
        alert_filter.retracted,
    )
    filters_fault_or_chip = alert_filter.fault or alert_filter.chip
    if (
        any(fields_without_counters)
        or alert_filter.shelved is not None
        or (filters_fault_or_chip and alert_filter.period.build_conditions(alerts.c.ts))
    ):
        return _count_from_alerts(connection, alert_filter)
    return (
        _count_from_counters(connection, alert_filter, ALL_TIME)
        if filters_fault_or_chip
        else _count_by_periods(connection, alert_filter)
    )


def _count_by_periods(connection: Connection, alert_filter: AlertFilter) -> _CountRows:
    """Count a period from the longest counter periods that approximate it.

    Each end is rounded to a midnight, and then to a boundary of each longer counter period. The alerts in the interval
    that each rounding adds or removes are subtracted or added.
    """
    since, until, columns = alert_filter.period.since, alert_filter.period.until, alert_counters.c

    def count_seconds(start: float, stop: float) -> _CountRows:
        interval_filter = replace(alert_filter, period=_build_half_open_period(*sorted((start, stop))))
        return _apply_sign(_count_from_alerts(connection, interval_filter), stop - start)

    def count_days(period_days: int, start: int, stop: int) -> _CountRows:
        period_condition = (columns.span == period_days) & columns.first_day.between(
            min(start, stop), max(start, stop) - 1
        )
        return _apply_sign(_count_from_counters(connection, alert_filter, period_condition), stop - start)

    first_day, end_day = -_UNBOUNDED_DAY, _UNBOUNDED_DAY
    if since is not None:
        first_day = _find_nearer_midnight(connection, since)
        yield from count_seconds(since, first_day * DAY_S)
    if until is not None:
        end_day = _find_nearer_midnight(connection, end_ts := math.nextafter(until, math.inf))
        yield from count_seconds(end_day * DAY_S, end_ts)
    for period_days, longer_period_days in pairwise(PERIOD_LENGTHS_DAYS):
        rounded_first_day, rounded_end_day = (
            round(day / longer_period_days) * longer_period_days for day in (first_day, end_day)
        )
        yield from count_days(period_days, first_day, rounded_first_day)
        yield from count_days(period_days, rounded_end_day, end_day)
        first_day, end_day = rounded_first_day, rounded_end_day
    yield from count_days(PERIOD_LENGTHS_DAYS[-1], first_day, end_day)


def _apply_sign(rows: _CountRows, length: float) -> _CountRows:
    """Negate the counts if `length` is negative. If it is zero, do not consume `rows`, so that no query runs."""
    return ((dimension, name, count if length > 0 else -count) for dimension, name, count in (rows if length else ()))


def _build_half_open_period(start: float, end: float) -> Period:
    return Period(start, math.nextafter(end, -math.inf))


def _find_nearer_midnight(connection: Connection, ts: float) -> int:
    """Return the day number of the midnight before or after `ts`, whichever has fewer alerts between it and `ts`.

    This avoids reading a burst of alerts on that day, such as from a power failure.
    """
    day = int(ts // DAY_S)
    periods = (_build_half_open_period(day * DAY_S, ts), _build_half_open_period(ts, (day + 1) * DAY_S))
    queries = (
        select(alerts.c.ts).where(*period.build_conditions(alerts.c.ts)).order_by(alerts.c.ts).limit(_MAX_PROBED_ALERTS)
        for period in periods
    )
    count_before, count_after = (
        connection.scalar(select(func.count()).select_from(rows.subquery())) or 0 for rows in queries
    )
    return day + (count_after < count_before)


def _count_from_counters(
    connection: Connection, alert_filter: AlertFilter, period_condition: ColumnElement[bool]
) -> _CountRows:
    columns = alert_counters.c
    names = ("state", "fault", "severity", "chip")
    conditions = [
        period_condition,
        *(columns[name].in_(values) for name in names if (values := getattr(alert_filter, name))),
    ]
    if alert_filter.acknowledged is not None:
        conditions.append(columns.acknowledged == alert_filter.acknowledged)
    group_columns = (columns.tag, columns.fault, columns.chip)
    query = select(*group_columns, func.sum(columns.alerts)).where(*conditions).group_by(*group_columns)
    for tag, fault, chip, count in connection.execute(query):
        yield from (("chip", chip, count), ("fault", fault, count)) if tag == NO_TAG else (("tag", tag, count),)


def _count_from_alerts(connection: Connection, alert_filter: AlertFilter) -> _CountRows:
    """Count by reading every matching alert. The joins are outer, because SQLite would otherwise scan every tag."""
    matching_alerts = build_materialized_cte(
        select(alerts.c.device, alerts.c.fault).where(*alert_filter.build_conditions())
    )
    device_counts = build_materialized_cte(
        select(matching_alerts.c.device, func.count().label("alert_count")).group_by(matching_alerts.c.device)
    )
    labels = (
        select(literal(label.name), label, func.sum(device_counts.c.alert_count))
        .outerjoin_from(device_counts, device.table, device == device_counts.c.device)
        .group_by(label)
        for label, device in ((devices.c.chip, devices.c.id), (device_tags.c.tag, device_tags.c.device))
    )
    faults = select(literal("fault"), matching_alerts.c.fault, func.count()).group_by(matching_alerts.c.fault)
    yield from (
        (dimension, name, count)
        for dimension, name, count in connection.execute(union_all(faults, *labels))
        if name is not None
    )
