"""Reads and updates a route's notices in the outbox. Failures are marked there, so every instance can report them."""

import logging
from collections.abc import Collection, Sequence
from itertools import batched
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, bindparam, exists, select, update

from service.notifications.notices import (
    DELAYED_TOPIC,
    FAILED_TOPIC,
    MAX_OFFLINE_DELAY_S,
    Notice,
    get_queue_name,
    get_route_name,
)
from service.runtime.settings import Route
from service.store import outbox
from service.store.alert_projection import parse_alert_row
from service.store.database import MAX_IN_LIST
from service.store.outbox import OutboxMessage
from service.store.tables import alerts, devices, maintenance, reminders
from service.store.tables import outbox as outbox_table

log = logging.getLogger("chargetwin")

_MAX_READ_ROWS = 100_000
_HAS_FAILED = outbox_table.c.topic == FAILED_TOPIC
_SELECT_CURRENT_ALERTS = select(
    alerts,
    exists()
    .where(
        devices.c.id == alerts.c.device, maintenance.c.site == devices.c.site, maintenance.c.until > bindparam("now")
    )
    .label("in_maintenance"),
    exists().where(reminders.c.alert_id == alerts.c.id).label("has_reminder"),
)


class NoticeBacklog(NamedTuple):
    """`pending` has the rows to send, each with its decoded notice. `obsolete` has the rows to delete unsent."""

    pending: list[tuple[OutboxMessage, Notice]]
    obsolete: list[OutboxMessage]


def read_backlog(connection: Connection, route: Route, now: float, *, retry: bool) -> NoticeBacklog | None:
    """Return the notices of `route` that are due at `now`.

    Notices that failed earlier are included with new ones. If only failed notices exist and `retry` is false, return
    None.
    """
    queue_name, max_due_ts = get_queue_name(route), now + route.gather_seconds + 2 * MAX_OFFLINE_DELAY_S
    # A row that is due this far in the future was written before the host's clock was set back.
    is_far_future = (outbox_table.c.due > max_due_ts) & (outbox_table.c.topic != DELAYED_TOPIC)
    is_due = _HAS_FAILED | (outbox_table.c.due <= now) | is_far_future
    due_topics = set(
        connection.scalars(select(outbox_table.c.topic).where(outbox_table.c.lane == queue_name, is_due).distinct())
    )
    if due_topics == {FAILED_TOPIC} and not retry:
        return None
    rows = (
        outbox.load_messages(
            connection, queue_name, _MAX_READ_ROWS, is_due | outbox_table.c.topic.in_(due_topics - {DELAYED_TOPIC})
        )
        if due_topics
        else []
    )
    notices = [_decode_notice(row) for row in rows]
    alert_rows = {
        row.id: row
        for ids in batched({notice.alert.id for notice in notices if notice}, MAX_IN_LIST)
        for row in connection.execute(_SELECT_CURRENT_ALERTS.where(alerts.c.id.in_(ids)), {"now": now})
    }
    backlog = NoticeBacklog([], [])
    for row, notice in zip(rows, notices, strict=True):
        alert_row = alert_rows.get(notice.alert.id) if notice else None
        if not (notice and alert_row and notice.is_relevant(parse_alert_row(alert_row), now)):
            backlog.obsolete.append(row)
        elif notice.is_danger or not (alert_row.in_maintenance or alert_row.has_reminder):
            backlog.pending.append((row, notice))
        elif alert_row.has_reminder or alert_row.state != "active":
            backlog.obsolete.append(row)
        # Otherwise the row stays until its alert has a reminder, since the maintenance may end before that.
    return backlog


def discard_notices(connection: Connection, route: Route, alert_ids: Collection[int]) -> None:
    """Delete the pending notices of `route` that concern `alert_ids`, except those of dangers."""
    rows = outbox.load_messages(connection, get_queue_name(route), _MAX_READ_ROWS, ~outbox_table.c.retain)
    outbox.delete_messages(
        connection, [row for row in rows if (notice := _decode_notice(row)) and notice.alert.id in alert_ids]
    )


def _decode_notice(row: OutboxMessage) -> Notice | None:
    try:
        return msgspec.json.decode(row.payload, type=Notice)
    except ValueError as error:
        log.error("Dropped a notice in queue %s that cannot be decoded: %s.", row.queue, error)
        return None


def record_send_results(
    connection: Connection, finished_rows: Sequence[OutboxMessage], failed_rows: Collection[OutboxMessage]
) -> None:
    """Delete `finished_rows` from the outbox, and mark `failed_rows` for a retry."""
    outbox.delete_messages(connection, finished_rows)
    for ids in batched((row.id for row in failed_rows), MAX_IN_LIST):
        connection.execute(update(outbox_table).where(outbox_table.c.id.in_(ids)).values(topic=FAILED_TOPIC))


def format_failure_warning(route: Route, status: int | None = None) -> str:
    """Return the health warning for a `route` whose notices cannot be sent. `status` is the last HTTP status."""
    status_clause = f", which answers with status {status}" if status else ""
    return (
        f"Could not notify {get_route_name(route)}{status_clause}; "
        "dangers are retried until sent, other notices for a week."
    )


def find_failing_routes(connection: Connection, routes: Sequence[Route]) -> dict[str, str]:
    """Return a warning, by queue name, for each of `routes` that has failed notices, whichever instance sends them."""
    failed_query = select(outbox_table.c.id).where(_HAS_FAILED).limit(1)
    return {
        get_queue_name(route): format_failure_warning(route)
        for route in routes
        if connection.scalar(failed_query.where(outbox_table.c.lane == get_queue_name(route))) is not None
    }
