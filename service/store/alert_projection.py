"""Stores events, and applies them to the alerts that they raise, update and clear.

An alert is one fault on one device. If the fault recurs soon after clearing, or as part of a pattern, the same alert is
reopened and its `count` is incremented. An acknowledgement lasts until then, or until the severity rises. Shelving
applies to one alert, and lasts until `shelved_until` or until the alert becomes a danger or a more severe one. An alert
that an operator has closed is never reopened.
"""

import copy
from collections.abc import Iterable, Sequence
from itertools import batched
from typing import Any

import msgspec
from sqlalchemy import Column, ColumnElement, Connection, Row, Select, Table, bindparam, func, insert, select

from schemas.api import Alert
from schemas.events import (
    SEVERITIES,
    AlertAcknowledged,
    AlertCleared,
    AlertClosed,
    AlertEvent,
    AlertShelved,
    AlertUnacknowledged,
    Diagnosis,
    Event,
    Fault,
    is_danger,
)
from schemas.sample import to_utc_datetime
from service.store.database import MAX_IN_LIST, convert_row_to_dict, upsert
from service.store.tables import alerts, events

_TIME_FIELDS = ("ts", "since", "cleared_at", "shelved_until")
_DIAGNOSIS_FIELDS = ("severity", "confidence", "candidates", "since", "evidence", "message", "advice", "settled_by")
_STORED_FIELDS = tuple(name for name in Alert.__struct_fields__ if name in alerts.c and name != "id")
_ACTIVE_ALERTS = select(alerts).where(alerts.c.device == bindparam("device_id"), alerts.c.cleared_at.is_(None))


class AppliedEvent(msgspec.Struct):
    """A stored event, with its alert immediately `before` and `after` the event was applied."""

    event: Event
    old_alert: Alert | None = None
    new_alert: Alert | None = None

    @property
    def is_escalation(self) -> bool:
        if self.old_alert is None or self.new_alert is None:
            return False
        has_worsened = isinstance(self.event, Diagnosis) and self.event.worsened
        return has_worsened or is_more_severe(self.new_alert, self.old_alert)


def is_more_severe(alert: Alert | Diagnosis, previous: Alert) -> bool:
    return SEVERITIES.index(alert.severity) > SEVERITIES.index(previous.severity)


def is_new_danger(diagnosis: Alert | Diagnosis, previous: Alert) -> bool:
    """Return True if `diagnosis` is a danger that a shelving of `previous` does not cover."""
    has_worsened = isinstance(diagnosis, Diagnosis) and diagnosis.worsened
    return is_danger(diagnosis.fault, diagnosis.severity) and (has_worsened or is_more_severe(diagnosis, previous))


def parse_alert_row(row: Row[Any]) -> Alert:
    fields = convert_row_to_dict(row)
    times = {
        name: to_utc_datetime(fields[name])
        for name in (*_TIME_FIELDS, "maintenance_until")
        if fields.get(name) is not None
    }
    return msgspec.convert(fields | times, Alert)


def parse_event_row(row: Row[Any]) -> Event:
    event: Event = msgspec.convert(row.body | {"id": row.id}, Event)
    return event


def record_events(connection: Connection, new_events: Sequence[Event], repeat_seconds: float) -> list[AppliedEvent]:
    """Store `new_events` in order, assign their ids, and update their alerts."""
    projection = AlertProjection(
        _load_affected_alerts(connection, [event for event in new_events if isinstance(event, AlertEvent)]),
        repeat_seconds,
    )
    entries = [AppliedEvent(event) for event in new_events]
    entries_with_alerts = [(entry, alert) for entry in entries if (alert := projection.apply_event(entry))]
    save_alerts(connection, list({id(alert): alert for _, alert in entries_with_alerts}.values()))
    for entry, alert in entries_with_alerts:
        assert isinstance(entry.event, AlertEvent)
        assert entry.new_alert is not None
        entry.event.alert_id = entry.new_alert.id = alert.id
    insert_events(connection, new_events)
    return entries


def insert_events(connection: Connection, new_events: Sequence[Event]) -> None:
    rows = [
        {
            "device": event.device,
            "ts": event.ts.timestamp(),
            "type": event.type,
            "alert_id": getattr(event, "alert_id", None),
            "body": event,
        }
        for event in new_events
    ]
    for event, event_id in zip(new_events, _insert_returning_ids(connection, events, rows), strict=True):
        event.id = event_id


def save_alerts(connection: Connection, changed_alerts: Sequence[Alert]) -> None:
    """Insert or update `changed_alerts`, and assign an id to each that has none."""
    new_alerts = [alert for alert in changed_alerts if not alert.id]
    upsert(
        connection,
        alerts,
        [
            _build_alert_row(alert) | {"id": alert.id}
            for alert in sorted(changed_alerts, key=lambda alert: alert.id)
            if alert.id
        ],
    )
    for alert, alert_id in zip(
        new_alerts,
        _insert_returning_ids(connection, alerts, [_build_alert_row(alert) for alert in new_alerts]),
        strict=True,
    ):
        alert.id = alert_id


def load_active_alerts(connection: Connection, device: str) -> list[Alert]:
    return [parse_alert_row(row) for row in connection.execute(_ACTIVE_ALERTS, {"device_id": device})]


def load_acknowledged_faults(connection: Connection, devices: Iterable[str]) -> dict[str, list[Fault]]:
    """Return the faults of the acknowledged active alerts of `devices`, by device id."""
    query = select(alerts.c.device, alerts.c.fault).where(alerts.c.cleared_at.is_(None), alerts.c.acknowledged)
    faults_by_device: dict[str, list[Fault]] = {}
    for chunk in batched(devices, MAX_IN_LIST):
        for device, fault in connection.execute(query.where(alerts.c.device.in_(chunk))):
            faults_by_device.setdefault(device, []).append(fault)
    return faults_by_device


def load_active_diagnoses(connection: Connection, devices: Sequence[str]) -> list[Event]:
    """Return the latest `alert_raised` or `alert_updated` event of each active alert of `devices`."""
    active_ids = select(alerts.c.id).where(alerts.c.device.in_(devices), alerts.c.cleared_at.is_(None))
    is_diagnosis = events.c.alert_id.in_(active_ids) & events.c.type.in_(("alert_raised", "alert_updated"))
    latest_ids = select_latest_ids(events, is_diagnosis, events.c.alert_id)
    return [parse_event_row(row) for row in connection.execute(select(events).where(events.c.id.in_(latest_ids)))]


def select_latest_ids(table: Table, condition: ColumnElement[bool], *group_columns: Column[Any]) -> Select[int]:
    """Select the id of the row with the latest `ts` in each group. Late samples mean that it may not be the highest."""
    row_number = func.row_number().over(partition_by=group_columns, order_by=(table.c.ts.desc(), table.c.id.desc()))
    ranked = select(table.c.id, row_number.label("row_number")).where(condition).subquery()
    return select(ranked.c.id).where(ranked.c.row_number == 1)


_MATCHES_DEVICES_AND_FAULTS = (
    alerts.c.device.in_(bindparam("devices")) & alerts.c.fault.in_(bindparam("faults")) & ~alerts.c.retracted
)
_LATEST_ALERT_IDS = select_latest_ids(alerts, _MATCHES_DEVICES_AND_FAULTS, alerts.c.device, alerts.c.fault)
_ALERTS_BY_ID = select(alerts).where(alerts.c.id.in_(bindparam("ids")))


def get_latest_alert(connection: Connection, device: str, fault: Fault) -> Alert | None:
    """Return the most recently raised alert of `fault` on `device`, ignoring retracted ones."""
    query = select(alerts).where(alerts.c.id.in_(_LATEST_ALERT_IDS))
    row = connection.execute(query, {"devices": [device], "faults": [fault]}).first()
    return parse_alert_row(row) if row else None


def _load_affected_alerts(connection: Connection, alert_events: list[AlertEvent]) -> list[Alert]:
    """Load the stored alerts that `alert_events` refer to by id, or may update or reopen."""
    alerts_by_id: dict[int, Alert] = {}
    for chunk in batched(alert_events, MAX_IN_LIST):
        parameters = {
            "devices": list({event.device for event in chunk}),
            "faults": list({event.fault for event in chunk}),
        }
        if ids := [
            *connection.scalars(_LATEST_ALERT_IDS, parameters),
            *(event.alert_id for event in chunk if event.alert_id),
        ]:
            alerts_by_id |= {row.id: parse_alert_row(row) for row in connection.execute(_ALERTS_BY_ID, {"ids": ids})}
    return list(alerts_by_id.values())


class AlertProjection:
    """Applies events to alerts in memory, with no database access."""

    def __init__(self, stored_alerts: Iterable[Alert], repeat_seconds: float) -> None:
        self._repeat_seconds = repeat_seconds
        self._alerts_by_id = {
            alert.id: alert for alert in sorted(stored_alerts, key=lambda alert: (alert.ts, alert.id))
        }
        self._latest_alerts = {
            (alert.device, alert.fault): alert for alert in self._alerts_by_id.values() if not alert.retracted
        }

    def apply_event(self, entry: AppliedEvent) -> Alert | None:
        """Apply `entry.event` to its alert and return that alert, or None if the event has none."""
        event = entry.event
        if not isinstance(event, AlertEvent):
            return None
        alert = (
            self._alerts_by_id.get(event.alert_id)
            if event.alert_id
            else self._latest_alerts.get((event.device, event.fault))
        )
        if isinstance(event, Diagnosis) and (alert is None or self._needs_new_alert(alert, event)):
            alert = self._open_alert(event)
            entry.new_alert = copy.copy(alert)
            return alert
        if alert is None:
            return None
        entry.old_alert = copy.copy(alert)
        if isinstance(event, Diagnosis):
            _update_alert(alert, event)
        elif isinstance(event, AlertCleared):
            alert.state, alert.cleared_at = "cleared", event.ts
            alert.verdict = event.verdict or alert.verdict
        elif isinstance(event, AlertAcknowledged | AlertUnacknowledged):
            alert.acknowledged = isinstance(event, AlertAcknowledged)
        elif isinstance(event, AlertClosed):
            alert.verdict = event.verdict
        elif isinstance(event, AlertShelved):
            alert.shelved_until = event.until if event.until > event.ts else None
        entry.new_alert = copy.copy(alert)
        return alert

    def _needs_new_alert(self, alert: Alert, event: Diagnosis) -> bool:
        """Return True if `event` must open a new alert, because `alert` was closed or cleared too long ago."""
        if alert.cleared_at is not None and alert.verdict:
            return True
        if alert.cleared_at is None or (event.pattern and event.since <= alert.cleared_at):
            return False
        return (event.ts - alert.cleared_at).total_seconds() >= self._repeat_seconds

    def _open_alert(self, event: Diagnosis) -> Alert:
        alert = self._latest_alerts[event.device, event.fault] = Alert(
            id=0,
            device=event.device,
            fault=event.fault,
            state="active",
            acknowledged=False,
            shelved_until=None,
            ts=event.ts,
            cleared_at=None,
            count=1,
            **{name: getattr(event, name) for name in _DIAGNOSIS_FIELDS},
        )
        return alert


def _update_alert(alert: Alert, event: Diagnosis) -> None:
    if is_new_danger(event, alert):
        alert.shelved_until = None
    if alert.state == "cleared":
        alert.state, alert.cleared_at, alert.ts, alert.acknowledged = "active", None, event.ts, False
        alert.count += 1
    elif event.worsened or event.recurred or is_more_severe(event, alert):
        alert.acknowledged = False
    for name in _DIAGNOSIS_FIELDS:
        setattr(alert, name, getattr(event, name))


def _build_alert_row(alert: Alert) -> dict[str, Any]:
    row = {name: getattr(alert, name) for name in _STORED_FIELDS}
    return row | {name: row[name].timestamp() for name in _TIME_FIELDS if row[name] is not None}


def _insert_returning_ids(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> Sequence[int]:
    """Insert `rows`, and return their ids in the same order."""
    if not rows:
        return ()
    return connection.scalars(insert(table).returning(table.c.id, sort_by_parameter_order=True), rows).all()
