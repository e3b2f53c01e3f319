"""Queries about alerts."""

import time
from collections.abc import Sequence

import msgspec
from sqlalchemy import ColumnElement, Connection, Select, bindparam, func, select

from schemas.api import Alert, Page
from schemas.events import DANGEROUS_FAULTS, Event
from schemas.fleet import Verdicts
from service.store.alert_projection import parse_alert_row, parse_event_row
from service.store.database import build_materialized_cte
from service.store.queries.devices import DeviceFilter, Period
from service.store.queries.name_lookup import NotFoundError
from service.store.queries.paging import Paging
from service.store.tables import alerts, build_state_condition, device_tags, devices, events, maintenance

_SELECTIVE_FRACTION = 0.01  # a smaller fraction of the fleet makes a filter selective

_IN_MAINTENANCE = (maintenance.c.site == devices.c.site) & (maintenance.c.until > bindparam("now", callable_=time.time))
_ALERTS_WITH_DEVICE = (
    select(alerts, devices.c.name, devices.c.site, maintenance.c.until.label("maintenance_until"))
    .outerjoin(devices, devices.c.id == alerts.c.device)
    .outerjoin(maintenance, _IN_MAINTENANCE)
)


class AlertFilter(msgspec.Struct, frozen=True, kw_only=True):
    """An alert must match every field that is set, and any one of a field's values. `period` is the time raised."""

    state: Sequence[str] = ()
    acknowledged: bool | None = None
    shelved: bool | None = None
    retracted: bool | None = None
    fault: Sequence[str] = ()
    severity: Sequence[str] = ()
    device: Sequence[str] = ()
    tag: Sequence[str] = ()
    chip: Sequence[str] = ()
    site: Sequence[str] = ()
    q: str | None = None
    id: Sequence[int] = ()
    verdict: Sequence[str] = ()
    period: Period = Period()
    excludes_dangers: bool = False

    def build_conditions(self) -> list[ColumnElement[bool]]:
        return [*self.build_alert_conditions(), *map(alerts.c.device.in_, self.build_device_subqueries())]

    def build_alert_conditions(self) -> list[ColumnElement[bool]]:
        """Return the conditions on the columns of `alerts`."""
        conditions = self.period.build_conditions(alerts.c.ts)
        for name in ("fault", "severity", "device", "id", "verdict"):
            if values := getattr(self, name):
                conditions.append(alerts.c[name].in_(values))
        if len(states := set(self.state)) == 1:
            conditions.append(build_state_condition(*states))
        for name in ("acknowledged", "retracted"):
            if (value := getattr(self, name)) is not None:
                conditions.append(alerts.c[name] == value)
        if self.excludes_dangers:
            conditions.append((alerts.c.severity != "critical") | alerts.c.fault.not_in(DANGEROUS_FAULTS))
        if self.shelved is not None:
            is_shelved = alerts.c.shelved_until > time.time()
            conditions.append(is_shelved if self.shelved else alerts.c.shelved_until.is_(None) | ~is_shelved)
        return conditions

    def build_device_subqueries(self) -> list[Select[str]]:
        """Return subqueries of device ids. An alert's device must be in each of them."""
        tagged_devices = select(device_tags.c.device).where(device_tags.c.tag.in_(self.tag))
        device_conditions = DeviceFilter(chip=self.chip, site=self.site, q=self.q).build_conditions()
        return [tagged_devices] * bool(self.tag) + [select(devices.c.id).where(*device_conditions)] * bool(
            device_conditions
        )


def list_alerts(connection: Connection, alert_filter: AlertFilter, paging: Paging) -> Page[Alert]:
    """Return a page of alerts, newest first.

    If the filter selects few devices, their alerts are fetched and then sorted. Otherwise a scan in time order soon
    fills the page.
    """
    query, should_materialize = (
        select(alerts.c.ts, alerts.c.id).where(*alert_filter.build_alert_conditions()),
        bool(alert_filter.device or alert_filter.id),
    )
    for device_query in alert_filter.build_device_subqueries():
        if _is_selective(connection, device_query):
            query, should_materialize = query.where(alerts.c.device.in_(device_query)), True
        else:
            query = query.where(device_query.where(device_query.selected_columns[0] == alerts.c.device).exists())
    matching_keys = build_materialized_cte(query) if should_materialize else query.subquery()
    keys, next_cursor = paging.fetch_page(
        connection, select(matching_keys), (matching_keys.c.ts, matching_keys.c.id), descending=True
    )
    page = _ALERTS_WITH_DEVICE.where(alerts.c.id.in_([key.id for key in keys]))
    rows = connection.execute(page.order_by(alerts.c.ts.desc(), alerts.c.id.desc()))
    return Page([parse_alert_row(row) for row in rows], next_cursor)


def _is_selective(connection: Connection, device_query: Select[str]) -> bool:
    device_count = connection.scalar(select(func.count()).select_from(devices)) or 0
    return connection.scalar(device_query.offset(int(_SELECTIVE_FRACTION * device_count)).limit(1)) is None


def find_matching_alerts(connection: Connection, alert_filter: AlertFilter) -> list[Alert]:
    return [parse_alert_row(row) for row in connection.execute(select(alerts).where(*alert_filter.build_conditions()))]


def count_matching_alerts(connection: Connection, alert_filter: AlertFilter) -> int:
    return connection.scalar(select(func.count()).select_from(alerts).where(*alert_filter.build_conditions())) or 0


def count_verdicts(connection: Connection) -> list[Verdicts]:
    """Return the verdict counts of each fault, sorted by the number of `wrong` verdicts, highest first."""
    counts = (func.count().filter(alerts.c.verdict == verdict) for verdict in ("fixed", "wrong"))
    query = select(alerts.c.fault, *counts).where(alerts.c.verdict.is_not(None)).group_by(alerts.c.fault)
    fault_verdicts = [
        Verdicts(fault=fault, fixed=fixed, wrong=wrong) for fault, fixed, wrong in connection.execute(query)
    ]
    return sorted(fault_verdicts, key=lambda item: (-item.wrong, item.fault))


def get_alert(connection: Connection, alert_id: int) -> Alert:
    row = (
        connection.execute(_ALERTS_WITH_DEVICE.where(alerts.c.id == alert_id)).first() if 0 < alert_id < 2**62 else None
    )
    if row is None:
        raise NotFoundError(f"There is no alert {alert_id}.")
    return parse_alert_row(row)


def require_alerts(connection: Connection, alert_ids: Sequence[int]) -> None:
    stored_ids = connection.scalars(select(alerts.c.id).where(alerts.c.id.in_(alert_ids)))
    if missing_ids := set(alert_ids).difference(stored_ids):
        raise NotFoundError(f"There is no alert {min(missing_ids)}.")


def list_alert_events(connection: Connection, alert_id: int, paging: Paging, *, descending: bool) -> Page[Event]:
    """Return a page of an alert's events.

    They are sorted by id, which a wrong device clock cannot affect, or by time if the device's history was revised.
    """
    device = get_alert(connection, alert_id).device
    is_revised = select(events.c.id).where(events.c.device == device, events.c.type == "history_changed").exists()
    key = (events.c.ts, events.c.id) if connection.scalar(select(is_revised)) else (events.c.id,)
    rows, next_cursor = paging.fetch_page(
        connection, select(events).where(events.c.alert_id == alert_id), key, descending=descending
    )
    return Page([parse_event_row(row) for row in rows], next_cursor)
