"""Corrects notes and `device_offline` alerts that the host dated while its clock was ahead.

A revision dates a twin's events from their samples. These have no sample, so they are shifted here.
"""

from datetime import datetime, timedelta

import msgspec
from sqlalchemy import Connection, select, update

from schemas.api import Alert
from schemas.sample import to_utc_datetime
from service.parsing.messages.timestamps import MAX_CLOCK_LEAD_S
from service.store.alert_projection import parse_alert_row, parse_event_row, save_alerts
from service.store.tables import alerts, events

_TIME_FIELDS = ("ts", "since", "cleared_at")
_OFFLINE_EVENT_TYPES = ("alert_raised", "alert_updated", "alert_cleared")


def shift_future_records(
    connection: Connection, device: str, shift_s: float, now: float
) -> list[tuple[Alert | None, Alert]]:
    """Shift the device's timestamps that are after `now` back by `shift_s`.

    Return each changed alert before and after.
    """
    max_ts = now + MAX_CLOCK_LEAD_S

    def shift_times[T: msgspec.Struct](record: T) -> T:
        times = {name: getattr(record, name, None) for name in _TIME_FIELDS}
        shifted_times = {
            name: min(time - timedelta(seconds=shift_s), to_utc_datetime(now))
            for name, time in times.items()
            if isinstance(time, datetime) and time.timestamp() > max_ts
        }
        return msgspec.structs.replace(record, **shifted_times)

    is_offline = (alerts.c.device == device) & (alerts.c.fault == "device_offline")
    is_offline_event = events.c.type.in_(_OFFLINE_EVENT_TYPES) & events.c.alert_id.in_(
        select(alerts.c.id).where(is_offline)
    )
    future_events = select(events).where(events.c.device == device, events.c.ts > max_ts)
    for row in connection.execute(future_events.where((events.c.type == "alert_noted") | is_offline_event)).all():
        event = shift_times(parse_event_row(row))
        connection.execute(update(events).where(events.c.id == row.id).values(ts=event.ts.timestamp(), body=event))
    future_alerts = select(alerts).where(is_offline, (alerts.c.ts > max_ts) | (alerts.c.cleared_at > max_ts))
    old_alerts = [parse_alert_row(row) for row in connection.execute(future_alerts)]
    new_alerts = [shift_times(alert) for alert in old_alerts]
    save_alerts(connection, new_alerts)
    return list(zip(old_alerts, new_alerts, strict=True))
