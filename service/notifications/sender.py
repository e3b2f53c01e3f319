"""Sends one route's notices. Each route has its own sender, so an endpoint that is down delays no other route.

Each attempt sends one message with the most urgent notices. A failure may be caused by the endpoint or by the message.
If the message may be the cause, the attempt continues with progressively smaller parts, and a notice that fails even on
its own gets a lower priority than the others. Only failed notices wait for the retry backoff; new ones do not.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence

from schemas.errors import InputError
from service.notifications.endpoint import NotificationEndpoint, SendResult
from service.notifications.notice_queue import NoticeBacklog, format_failure_warning, read_backlog, record_send_results
from service.notifications.notices import FAILED_TOPIC, get_queue_name
from service.notifications.reports import build_reports
from service.notifications.splitting import generate_parts
from service.runtime.health import Health
from service.runtime.metrics import Metrics
from service.runtime.settings import Route
from service.store.database import Database
from service.store.outbox import OutboxMessage
from service.store.retry import retry_with_warning

_POLL_INTERVAL_S = 0.5
_MAX_BACKOFF_S = 300.0
# The longest time after a failed attempt for which new notices wait too.
_MAX_NEW_NOTICE_DELAY_S = 10.0
# Some services answer an oversized message as if they were down, so every nth attempt tries the smaller parts whatever
# the status.
_FORCED_SPLIT_INTERVAL = 3


def create_endpoints(routes: Sequence[Route]) -> list[NotificationEndpoint]:
    endpoints = [NotificationEndpoint(route) for route in routes]
    if len({endpoint.name for endpoint in endpoints}) < len(endpoints):
        raise InputError("Notification route names must be unique. Give a `name` to each route that shares a URL.")
    return endpoints


async def run_delivery_loop(
    endpoint: NotificationEndpoint, database: Database, health: Health, metrics: Metrics, public_url: str | None
) -> None:
    """Send the notices of `endpoint` as they become due, until cancelled."""
    sender = NotificationSender(endpoint, database, health, metrics, public_url)
    health_key, warning = f"database/{get_queue_name(endpoint.route)}", "Notifications are not being sent"
    try:
        while True:
            await asyncio.sleep(_POLL_INTERVAL_S)
            await retry_with_warning(lambda: sender.send_due_notices(time.time()), health, health_key, warning)
    finally:
        health.clear_component(get_queue_name(endpoint.route))


class NotificationSender:
    def __init__(
        self,
        endpoint: NotificationEndpoint,
        database: Database,
        health: Health,
        metrics: Metrics,
        public_url: str | None,
    ) -> None:
        self._endpoint, self._database, self._health, self._metrics = endpoint, database, health, metrics
        self._public_url, self._queue_name = public_url, get_queue_name(endpoint.route)
        self._failed_attempts, self._failed_at = 0, 0.0
        self._solo_failure_counts: Counter[int] = Counter()
        # These are kept during a database outage, so that a notice that was sent is not sent again.
        self._finished_rows: list[OutboxMessage] = []
        self._failed_rows: list[OutboxMessage] = []

    async def send_due_notices(self, now: float) -> None:
        """Send one message if any notice is due at `now` and the backoff has elapsed."""
        await self._save_results()
        backoff_s = (
            min(_POLL_INTERVAL_S * 2 ** min(self._failed_attempts, 16), _MAX_BACKOFF_S)
            if self._failed_attempts
            else 0.0
        )
        elapsed_s = abs(now - self._failed_at)  # a clock that is set back must not lengthen the wait
        if elapsed_s < min(backoff_s, _MAX_NEW_NOTICE_DELAY_S):
            return
        backlog = await self._database.read(read_backlog, self._endpoint.route, now, retry=elapsed_s >= backoff_s)
        if backlog is None:
            return
        self._finished_rows = backlog.obsolete
        if backlog.pending and not (result := await self._send_message(backlog)).is_sent:
            self._failed_attempts, self._failed_at = self._failed_attempts + 1, now
            self._failed_rows = [row for row, _ in backlog.pending if row.topic != FAILED_TOPIC]
            self._health.report_warning(self._queue_name, format_failure_warning(self._endpoint.route, result.status))
        else:
            self._failed_attempts = 0
            finished_ids = {row.id for row in self._finished_rows}
            if all(row.topic != FAILED_TOPIC or row.id in finished_ids for row, _ in backlog.pending):
                self._solo_failure_counts.clear()
                self._health.mark_recovered(self._queue_name)
        await self._save_results()

    async def _send_message(self, backlog: NoticeBacklog) -> SendResult:
        """Try progressively smaller messages for `backlog` until one is sent or the endpoint appears to be down."""
        reports = build_reports(notice for _, notice in backlog.pending)
        new_alert_ids = {notice.alert.id for row, notice in backlog.pending if row.topic != FAILED_TOPIC}
        failure_counts = {
            report.id: 0 if report.id in new_alert_ids else 1 + self._solo_failure_counts[report.id]
            for report in reports
        }
        force_split = (self._failed_attempts + 1) % _FORCED_SPLIT_INTERVAL == 0
        candidates, last_report = (
            generate_parts(reports, failure_counts, self._endpoint.max_bytes, self._public_url),
            reports[0],
        )
        # Formatting a whole fleet's summary would block the event loop.
        while part := await asyncio.to_thread(next, candidates, None):
            result = await self._endpoint.send_in_thread(part.message)
            self._metrics.notifications.labels(self._endpoint.name, "sent" if result.is_sent else "failed").inc()
            included_ids, last_report = {report.id for report in part.reports}, part.reports[0]
            if result.is_sent:
                self._finished_rows += [row for row, notice in backlog.pending if notice.alert.id in included_ids]
                return result
            can_retry_new_notices_alone = new_alert_ids and not included_ids <= new_alert_ids
            if not (result.is_message_error or force_split or can_retry_new_notices_alone):
                return result
        self._solo_failure_counts[last_report.id] += 1
        return result

    async def _save_results(self) -> None:
        if self._finished_rows or self._failed_rows:
            await self._database.write(record_send_results, self._finished_rows, self._failed_rows)
            self._finished_rows, self._failed_rows = [], []
