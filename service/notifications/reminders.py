"""Notifies the alerts that are still active and unacknowledged when their device's maintenance ends.

A maintenance ends for a device when it expires, when an operator ends it, or when the device leaves the site. One
comparison covers all three: the `reminders` table lists the active alerts that were last seen in maintenance, and
each row that no longer applies becomes a notice.
"""

import asyncio
import time
from collections.abc import Collection, Sequence
from itertools import batched

from sqlalchemy import Connection, Select, delete, select

from service.notifications.notice_queue import discard_notices
from service.notifications.notices import IMMEDIATE_TOPIC, Notice
from service.runtime.health import Health
from service.runtime.settings import Route
from service.store.alert_projection import parse_alert_row
from service.store.database import MAX_IN_LIST, Database, upsert
from service.store.devices import parse_stored_board
from service.store.outbox import enqueue_messages
from service.store.retry import retry_with_warning
from service.store.tables import alerts, boards, devices, maintenance, reminders

_POLL_INTERVAL_S = 1.0


async def run_reminder_loop(routes: Sequence[Route], database: Database, health: Health) -> None:
    """Keep `reminders` up to date until cancelled. Only one instance may run this."""

    async def poll_reminders() -> None:
        if any(await database.read(_find_changes, time.time())):
            await database.write(update_reminders, routes, time.time())

    while True:
        await retry_with_warning(
            poll_reminders, health, "database/reminders", "Alerts are not being notified after maintenance"
        )
        await asyncio.sleep(_POLL_INTERVAL_S)


def update_reminders(connection: Connection, routes: Sequence[Route], now: float) -> None:
    """Add a row for each active alert in maintenance, and replace each row that has ended with its notices."""
    added_sites, ended_ids = _find_changes(connection, now)
    for alert_ids in batched(ended_ids, MAX_IN_LIST):
        connection.execute(delete(reminders).where(reminders.c.alert_id.in_(alert_ids)))
    upsert(connection, reminders, [{"alert_id": alert_id, "site": site} for alert_id, site in added_sites.items()])
    notices = _build_notices(connection, ended_ids, now)
    for route in routes:
        if matching_notices := [notice for notice in notices if notice.matches_route(route)]:
            discard_notices(connection, route, {notice.alert.id for notice in matching_notices})
            enqueue_messages(connection, [notice.build_row(route, IMMEDIATE_TOPIC, now) for notice in matching_notices])


def _find_changes(connection: Connection, now: float) -> tuple[dict[int, str], list[int]]:
    """Return the rows that `reminders` lacks, as sites by alert id, and the alert ids of its rows that have ended."""
    stored_rows = {(row.alert_id, row.site) for row in connection.execute(select(reminders))}
    sites = connection.scalars(select(maintenance.c.site).where(maintenance.c.until > now)).all()
    expected_rows = {
        (row.id, row.site)
        for chunk in batched(sites, MAX_IN_LIST)
        for row in connection.execute(_select_active_alerts(chunk))
    }
    return dict(expected_rows - stored_rows), sorted(alert_id for alert_id, _ in stored_rows - expected_rows)


def _select_active_alerts(sites: Collection[str]) -> Select[int, str]:
    query = select(alerts.c.id, devices.c.site).join_from(devices, alerts, alerts.c.device == devices.c.id)
    return query.where(devices.c.site.in_(sites), alerts.c.cleared_at.is_(None))


def _build_notices(connection: Connection, alert_ids: Collection[int], now: float) -> list[Notice]:
    query = select(alerts, boards.c.board).join(boards, boards.c.device == alerts.c.device).order_by(alerts.c.id)
    rows = (
        row
        for chunk in batched(alert_ids, MAX_IN_LIST)
        for row in connection.execute(query.where(alerts.c.id.in_(chunk)))
    )
    notices = (Notice.create("reminder", parse_alert_row(row), parse_stored_board(row.board)) for row in rows)
    return [notice for notice in notices if notice.is_relevant(notice.alert, now)]
