"""Decides which alert events are notified, to which routes, and when.

A new or escalated alert is notified immediately, and so is its end. A fault that returns is notified only if it stays
active for a hold time, which doubles with each return. An alert for a recurring pattern stays active between its
occurrences, and clears without a notification days after the last one. When a site fails, its devices go offline one by
one over a report period, so the first offline notice is delayed by that period to include the others.

A danger has none of these delays: each occurrence is notified, and its notice never expires.
"""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import msgspec

from schemas.api import Alert
from schemas.board import Board
from schemas.events import SEVERITIES, AlertCleared, AlertRaised, AlertShelved, Diagnosis, is_danger
from schemas.state import DeviceState
from service.ingest.batch_result import BatchResult
from service.parsing.values.times import DAY_S
from service.runtime.settings import Route
from service.store.alert_projection import AppliedEvent
from service.store.outbox import OutboxMessage

NoticeType = Literal["raised", "worse", "cleared", "returned", "unshelved", "reminder"]

# The values of `outbox.topic` for notices. They are stored, so they must not change. When an immediate or offline
# notice is due, all others with its topic are sent with it. A notice gets the failed topic after a failed send.
IMMEDIATE_TOPIC = "prompt"
OFFLINE_TOPIC = "offline"
DELAYED_TOPIC = "held"
FAILED_TOPIC = "refused"
_FIRST_HOLD_S = 3600
MAX_OFFLINE_DELAY_S = 900


class Notice(msgspec.Struct, kw_only=True):
    """A snapshot of an alert to notify, stored as JSON in the outbox.

    An `imported` notice is sent only while its alert is active.
    """

    notice_type: NoticeType = msgspec.field(name="kind")
    alert: Alert
    name: str | None
    tags: tuple[str, ...]
    site: str | None = None
    imported: bool = False

    @classmethod
    def create(cls, notice_type: NoticeType, alert: Alert, board: Board, *, imported: bool = False) -> Notice:
        return cls(
            notice_type=notice_type, alert=alert, name=board.name, tags=board.tags, site=board.site, imported=imported
        )

    @property
    def is_danger(self) -> bool:
        return is_danger(self.alert.fault, self.alert.severity)

    def build_row(self, route: Route, topic: str, due_at: float) -> OutboxMessage:
        return OutboxMessage(get_queue_name(route), topic, msgspec.json.encode(self), retain=self.is_danger, due=due_at)

    def matches_route(self, route: Route) -> bool:
        return (
            SEVERITIES.index(self.alert.severity) >= SEVERITIES.index(route.severity)
            and (route.cleared or self.notice_type != "cleared")
            and (not route.faults or self.alert.fault in route.faults)
            and (not route.tags or not _normalize_tags(route.tags).isdisjoint(_normalize_tags(self.tags)))
        )

    def is_relevant(self, alert: Alert | None, now: float) -> bool:
        """Return True if the notice should still be sent, given the current state of its `alert`."""
        if alert is None or _is_shelved(alert, now) or alert.retracted != self.alert.retracted:
            return False
        if self.imported and alert.state != "active":  # a later part of the import has cleared it
            return False
        needs_attention = alert.state == "active" and not alert.acknowledged
        if self.notice_type == "reminder":
            return needs_attention
        if self.notice_type == "returned" and not self.is_danger:
            return needs_attention and alert.count == self.alert.count
        if self.notice_type == "unshelved":
            return needs_attention and alert.shelved_until == self.alert.shelved_until
        return True


def get_route_name(route: Route) -> str:
    """Return a name that is safe to display, unlike the URL, which contains credentials."""
    scheme = match[1] if (match := re.match(r"(\w{1,20})://", route.url)) else "route"
    return route.name or f"{scheme}-{hashlib.sha256(route.url.encode()).hexdigest()[:6]}"


def get_queue_name(route: Route) -> str:
    """Return the name of the outbox queue of `route`. It is stored in `outbox.lane`, so it must not change."""
    return f"notify/{get_route_name(route)}"


def build_notice_rows(routes: Sequence[Route], result: BatchResult) -> Iterator[OutboxMessage]:
    """Yield an outbox row for each notifiable alert change in `result` and each of `routes` that it matches."""
    for entry in result.get_notifiable_entries():
        if (alert := entry.new_alert) is None or (notice_type := _classify_entry(entry, result.now)) is None:
            continue
        state = result.states[alert.device]
        notice = Notice.create(notice_type, alert, state.board, imported=result.is_import)
        for route in filter(notice.matches_route, routes):
            yield notice.build_row(route, *_schedule_notice(route, notice, state, result.now))


def _classify_entry(entry: AppliedEvent, now: float) -> NoticeType | None:
    event, alert = entry.event, entry.new_alert
    assert alert is not None
    if isinstance(event, AlertShelved):
        return "unshelved" if alert.shelved_until else None
    if _is_shelved(alert, now):
        return "unshelved" if entry.is_escalation else None  # the new severity may match more routes
    if entry.is_escalation:
        return "worse"
    if isinstance(event, Diagnosis) and event.recurred:
        return "returned"
    if isinstance(event, AlertRaised):
        return "raised" if alert.count == 1 or entry.old_alert is None else "returned"
    if (
        isinstance(event, AlertCleared)
        and not event.pattern
        and (event.ts - alert.ts).total_seconds() >= _get_hold_time_s(alert)
    ):
        return "cleared"
    return None


def _get_hold_time_s(alert: Alert) -> float:
    """Return the seconds for which `alert` must stay active before it is notified."""
    if alert.count == 1 or is_danger(alert.fault, alert.severity):
        return float("-inf")
    return min(DAY_S, _FIRST_HOLD_S << min(alert.count - 2, 10))


def _schedule_notice(route: Route, notice: Notice, state: DeviceState, now: float) -> tuple[str, float]:
    """Return the outbox topic of `notice`, and the time at which it is due."""
    notice_type, alert = notice.notice_type, notice.alert
    if notice_type == "returned" and not notice.is_danger:
        return DELAYED_TOPIC, now + _get_hold_time_s(alert)
    if notice_type == "unshelved" and alert.shelved_until:
        return DELAYED_TOPIC, alert.shelved_until.timestamp()
    if alert.fault == "device_offline":
        period_s = state.board.report_period or state.learned.report_period or 0.0
        return OFFLINE_TOPIC, now + route.gather_seconds + min(period_s, MAX_OFFLINE_DELAY_S)
    return IMMEDIATE_TOPIC, now + route.gather_seconds


def _normalize_tags(tags: Iterable[str]) -> set[str]:
    """Normalize `tags`, so that letter case, surrounding spaces and the encoding of accents do not matter."""
    return {unicodedata.normalize("NFKC", tag).strip().casefold() for tag in tags}


def _is_shelved(alert: Alert, now: float) -> bool:
    return alert.shelved_until is not None and alert.shelved_until.timestamp() > now
