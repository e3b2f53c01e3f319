"""Rewrites a device's stored events and alerts to match the events of a replay.

An event is immutable: it keeps its id if the replay produces it again, and is deleted otherwise. An alert is mutable:
it keeps its id if the replay finds the same fault at about the same time, and is retracted otherwise. Its
acknowledgement, shelving and verdict result from applying the operators' actions again, in order with the new events.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import batched

import msgspec
from sqlalchemy import Connection, bindparam, delete, select

from schemas.api import Alert
from schemas.events import AlertCleared, AlertEvent, AlertRaised, AlertShelved, Event, Fault, HistoryChanged
from schemas.sample import to_utc_datetime
from service.ingest.revision.actions import MATCH_TOLERANCE_S, ReplayStep, TimeSpan, build_steps
from service.parsing.messages.inputs import AlertActionEvent
from service.store import replay_inputs
from service.store.alert_projection import (
    AlertProjection,
    AppliedEvent,
    insert_events,
    is_more_severe,
    parse_alert_row,
    save_alerts,
)
from service.store.database import MAX_IN_LIST
from service.store.replay_inputs import OperatorChange, ReplayedEvent
from service.store.tables import alerts, events

_SELECT_RECENT_ALERTS = select(alerts).where(
    alerts.c.device == bindparam("device_id"),
    alerts.c.fault != "device_offline",
    alerts.c.cleared_at.is_(None) | (alerts.c.cleared_at >= bindparam("cleared_since")),
)


class _AlertHistory(msgspec.Struct):
    """An alert as the replay produced it, with the twin events and operator actions that were applied to it."""

    alert: Alert
    events: list[ReplayedEvent] = []
    actions: list[ReplayedEvent] = []


class RewriteResult(msgspec.Struct):
    """The added `events`, each changed alert before and after in `alerts`, and the changes to notify."""

    events: list[Event] = []
    alerts: list[tuple[Alert | None, Alert]] = []
    notifiable_entries: list[AppliedEvent] = []


def load_alerts_as_of(
    connection: Connection, device: str, ts: float, operator_changes: Sequence[OperatorChange], cleared_since: float
) -> dict[Fault, Alert]:
    """Return each fault's latest alert as it was before the sample at `ts`.

    An alert that was finally cleared before `cleared_since` is omitted.
    """
    rows = {
        row.id: row
        for row in connection.execute(_SELECT_RECENT_ALERTS, {"device_id": device, "cleared_since": cleared_since})
        if not row.retracted
    }
    twin_events: dict[int, list[ReplayedEvent]] = defaultdict(list)
    actions: dict[int, list[ReplayedEvent]] = defaultdict(list)
    for events_by_alert, read_events in (
        (twin_events, replay_inputs.read_alert_events),
        (actions, replay_inputs.read_actions),
    ):
        for replayed in read_events(connection, rows, operator_changes):
            if isinstance(replayed.event, AlertEvent) and replayed.event.alert_id and replayed.after_ts < ts:
                events_by_alert[replayed.event.alert_id].append(replayed)
    latest_alerts: dict[Fault, Alert] = {}
    for alert_id, alert_events in sorted(twin_events.items(), key=lambda item: item[1][-1].after_ts):
        steps = build_steps((), alert_events, actions[alert_id], {alert_id: (-math.inf, math.inf)}, math.inf)
        for history in _apply_steps((), steps, math.inf):
            history.alert.id, latest_alerts[history.alert.fault] = alert_id, history.alert
    return latest_alerts


def _apply_steps(earlier_alerts: Sequence[Alert], steps: Iterable[ReplayStep], repeat_s: float) -> list[_AlertHistory]:
    """Return the alerts that result from `steps`, `earlier_alerts` included."""
    projection, histories = (
        AlertProjection(earlier_alerts, repeat_s),
        {id(alert): _AlertHistory(alert) for alert in earlier_alerts},
    )
    for step in steps:
        event, alert = step.replayed.event, step.occurrence.alert
        if isinstance(event, AlertActionEvent):
            # Use a projection of this alert alone, because it may have no id yet and need not be the latest.
            if alert:
                AlertProjection([alert], repeat_s).apply_event(AppliedEvent(_strip_ids(event)))
                histories[id(alert)].actions.append(step.replayed)
        elif alert := projection.apply_event(AppliedEvent(_strip_ids(event))):
            step.occurrence.alert = alert
            histories.setdefault(id(alert), _AlertHistory(alert)).events.append(step.replayed)
    return list(histories.values())


def rewrite_history(
    connection: Connection,
    device: str,
    boundary: float,
    new_events: list[ReplayedEvent],
    operator_changes: Sequence[OperatorChange],
    repeat_s: float,
    now: float,
) -> RewriteResult:
    """Replace the stored twin events from the sample at `boundary` on with `new_events`."""
    stored_events = replay_inputs.read_twin_events(connection, device, boundary, operator_changes)
    matches = _match_stored_events(stored_events, new_events)
    if len(matches) == len(stored_events) == len(new_events):
        return RewriteResult()
    kept_ids = {event.id for event in matches.values()}
    changed_events = [replayed.event for replayed in stored_events if replayed.event.id not in kept_ids] + [
        replayed.event for replayed in new_events if id(replayed) not in matches
    ]
    faults = {event.fault for event in changed_events if isinstance(event, AlertEvent)}
    result = RewriteResult()
    rebuilder = _AlertRebuilder(connection, device, faults, result)
    retractions = rebuilder.rebuild_alerts(boundary, stored_events, new_events, operator_changes, repeat_s, now)

    # An event that now belongs to another alert is no longer a match.
    for replayed in new_events:
        event, stored_event = replayed.event, matches.get(id(replayed))
        if not (isinstance(event, AlertEvent) and isinstance(stored_event, AlertEvent)):
            continue
        if event.fault in faults and event.alert_id != stored_event.alert_id:
            kept_ids.remove(matches.pop(id(replayed)).id)
    added_events = [replayed for replayed in new_events if id(replayed) not in matches] + rebuilder.moved_actions
    removed_events = [
        replayed for replayed in stored_events if replayed.event.id not in kept_ids
    ] + rebuilder.moved_actions
    for id_chunk in batched((replayed.event.id for replayed in removed_events), MAX_IN_LIST):
        connection.execute(delete(events).where(events.c.id.in_(id_chunk)))
    since = to_utc_datetime(min(replayed.after_ts for replayed in (*added_events, *removed_events)))
    counts = {"added": len(added_events), "removed": len(removed_events), "retracted": len(retractions)}
    result.events = [
        replayed.event
        for replayed in sorted(added_events, key=lambda replayed: (replayed.after_ts, *replayed.get_sort_key()))
    ]
    for event in result.events:
        event.id = None
    result.events += [*retractions, HistoryChanged(device=device, ts=to_utc_datetime(now), since=since, **counts)]
    insert_events(connection, result.events)
    return result


def _match_stored_events(stored_events: list[ReplayedEvent], new_events: list[ReplayedEvent]) -> dict[int, Event]:
    """Map the `id()` of each of `new_events` to the equal stored event. A sample's events must match in order."""
    unmatched_by_ts: dict[float, list[Event]] = defaultdict(list)
    for replayed in reversed(stored_events):
        unmatched_by_ts[replayed.after_ts].append(replayed.event)
    matches: dict[int, Event] = {}
    for replayed in new_events:
        if (candidates := unmatched_by_ts.get(replayed.after_ts)) and _strip_ids(candidates[-1]) == replayed.event:
            matches[id(replayed)] = candidates.pop()
        elif candidates:
            candidates.clear()
    return matches


def _strip_ids(event: Event) -> Event:
    return msgspec.structs.replace(event, id=None, **({"alert_id": None} if isinstance(event, AlertEvent) else {}))


class _AlertRebuilder:
    """Rebuilds one device's alerts for `faults`, whose events have changed, and adds the changes to `result`."""

    def __init__(self, connection: Connection, device: str, faults: set[Fault], result: RewriteResult) -> None:
        self._connection, self._device, self._faults, self._result = connection, device, faults, result
        self.moved_actions: list[ReplayedEvent] = []  # with the `alert_id` of the alert that they now belong to

    def rebuild_alerts(
        self,
        boundary: float,
        stored_events: list[ReplayedEvent],
        new_events: list[ReplayedEvent],
        operator_changes: Sequence[OperatorChange],
        repeat_s: float,
        now: float,
    ) -> list[Event]:
        """Store the alerts that `new_events` produce, and set each event's `alert_id`. Return the retraction events."""
        if not self._faults:
            return []
        onset_times = [
            replayed.event.since.timestamp() for replayed in new_events if isinstance(replayed.event, AlertRaised)
        ]
        lookback_ts = min([boundary - max(repeat_s, MATCH_TOLERANCE_S), *onset_times])
        rows = self._connection.execute(
            _SELECT_RECENT_ALERTS, {"device_id": self._device, "cleared_since": lookback_ts}
        )
        stored_alerts = {row.id: parse_alert_row(row) for row in rows if row.fault in self._faults}
        earlier_alerts = [
            alert
            for alert in load_alerts_as_of(
                self._connection, self._device, boundary, operator_changes, lookback_ts
            ).values()
            if alert.id in stored_alerts
        ]

        earlier_ids = {alert.id for alert in earlier_alerts}
        spans = self._compute_stored_spans(stored_alerts, stored_events, earlier_alerts)
        actions = replay_inputs.read_actions(self._connection, spans, operator_changes)
        shelved_ids = {_get_alert_id(replayed) for replayed in actions if isinstance(replayed.event, AlertShelved)}
        actions = [
            replayed
            for replayed in actions
            if replayed.after_ts >= boundary or _get_alert_id(replayed) not in earlier_ids
        ]
        for alert in earlier_alerts:
            if alert.id not in shelved_ids:  # a stored alert may have inherited a shelving, which has no event
                alert.shelved_until = stored_alerts[alert.id].shelved_until

        histories = _apply_steps(
            earlier_alerts,
            build_steps(earlier_alerts, self._filter_by_fault(new_events), actions, spans, repeat_s),
            repeat_s,
        )
        unmatched_spans = {alert_id: span for alert_id, span in spans.items() if alert_id not in earlier_ids}
        # The latest alert is matched first, because it is the one that operators are working on.
        for history in reversed(histories):
            if not history.alert.id and (candidates := _find_matching_alerts(history, stored_alerts, unmatched_spans)):
                history.alert.id = candidates[0].id
                del unmatched_spans[history.alert.id]
        merged_ids: set[int] = set()
        # Late samples may have merged two stored alerts. Notifications are then based on the later one.
        for history in histories:
            alert, merged_alerts = (
                history.alert,
                [
                    candidate
                    for candidate in _find_matching_alerts(history, stored_alerts, unmatched_spans)
                    if not candidate.retracted
                ],
            )
            merged_ids |= {candidate.id for candidate in merged_alerts}
            previous = max(
                [*merged_alerts, *([stored_alerts[alert.id]] if alert.id else [])],
                key=lambda candidate: candidate.ts,
                default=None,
            )
            if alert.state == "active":
                alert.verdict = None
            self._add_notification(
                None if previous and previous.retracted else previous,
                alert,
                [replayed.event for replayed in history.events],
            )
        retracted_alerts = [
            _build_retracted_alert(stored_alerts[alert_id], to_utc_datetime(now))
            for alert_id in unmatched_spans
            if not stored_alerts[alert_id].retracted
        ]
        changed_alerts = [
            history.alert for history in histories if history.alert != stored_alerts.get(history.alert.id)
        ]
        self._result.alerts = [(stored_alerts.get(alert.id), alert) for alert in (*changed_alerts, *retracted_alerts)]
        save_alerts(self._connection, [*changed_alerts, *retracted_alerts])

        for history in histories:
            alert = history.alert
            if alert.id in stored_alerts and stored_alerts[alert.id].retracted:
                self._connection.execute(
                    delete(events).where(events.c.alert_id == alert.id, events.c.type == "alert_cleared")
                )
            self.moved_actions += [replayed for replayed in history.actions if _get_alert_id(replayed) != alert.id]
            for replayed in (*history.events, *history.actions):
                assert isinstance(replayed.event, AlertEvent)
                replayed.event.alert_id = alert.id
        retractions: list[Event] = []
        for alert in retracted_alerts:
            fields = {"device": self._device, "ts": to_utc_datetime(now), "fault": alert.fault, "alert_id": alert.id}
            retractions.append(AlertCleared(**fields, retracted=True))  # type: ignore[arg-type]
            self._add_notification(stored_alerts[alert.id], alert, [] if alert.id in merged_ids else retractions[-1:])
        return retractions

    def _filter_by_fault(self, replayed_events: Iterable[ReplayedEvent]) -> list[ReplayedEvent]:
        return [
            replayed
            for replayed in replayed_events
            if isinstance(replayed.event, AlertEvent) and replayed.event.fault in self._faults
        ]

    def _compute_stored_spans(
        self, stored_alerts: dict[int, Alert], stored_events: list[ReplayedEvent], earlier_alerts: list[Alert]
    ) -> dict[int, TimeSpan]:
        """Return the start and end of each stored alert that the replay may match, by id.

        They come from the alert's events, whose positions move with their samples.
        """
        events_by_alert: dict[int, list[ReplayedEvent]] = defaultdict(list)
        for replayed in self._filter_by_fault(stored_events):
            if (alert_id := _get_alert_id(replayed)) in stored_alerts:
                events_by_alert[alert_id].append(replayed)
        spans = {alert_id: _get_span(alert_events) for alert_id, alert_events in events_by_alert.items()}
        for alert in earlier_alerts:
            end = -math.inf if alert.cleared_at else math.inf
            spans[alert.id] = (-math.inf, spans[alert.id][1] if alert.id in spans else end)
        for alert in stored_alerts.values():
            if alert.retracted and alert.cleared_at:
                spans[alert.id] = (alert.since.timestamp(), alert.cleared_at.timestamp())
        return spans

    def _add_notification(self, previous: Alert | None, alert: Alert, alert_events: list[Event]) -> None:
        """Add a notifiable entry if the change from `previous` to `alert` needs one.

        An alert that is found in the past is notified only if it is still active or is critical. The end of an alert
        that was active is notified too.
        """
        if not alert_events:
            return
        is_active, raise_events = (
            alert.state == "active",
            [event for event in alert_events if isinstance(event, AlertRaised)],
        )
        is_notifiable = (is_active or alert.severity == "critical") and not alert.retracted
        has_returned = previous is not None and (
            (is_active or alert.count > previous.count)
            if previous.state == "cleared"
            else is_active and alert.count > previous.count and previous.acknowledged and not alert.acknowledged
        )
        if is_notifiable and raise_events and (previous is None or has_returned):
            self._result.notifiable_entries.append(AppliedEvent(raise_events[-1], None, alert))
        elif previous and (
            (is_notifiable and is_more_severe(alert, previous)) or (previous.state == "active" and not is_active)
        ):
            self._result.notifiable_entries.append(AppliedEvent(alert_events[-1], previous, alert))


def _get_alert_id(replayed: ReplayedEvent) -> int:
    assert isinstance(replayed.event, AlertEvent)
    assert replayed.event.alert_id
    return replayed.event.alert_id


def _find_matching_alerts(
    history: _AlertHistory, stored_alerts: dict[int, Alert], spans: dict[int, TimeSpan]
) -> list[Alert]:
    """Return the stored alerts in `spans` with the fault and approximate time of `history`, best match first."""
    if not history.events:
        return []
    start, end = _get_span(history.events)
    candidates = [
        (stored_alerts[alert_id].retracted, -min(end, stored_end), alert_id)
        for alert_id, (stored_start, stored_end) in spans.items()
        if stored_alerts[alert_id].fault == history.alert.fault
        and stored_start - MATCH_TOLERANCE_S <= end
        and start <= stored_end + MATCH_TOLERANCE_S
    ]
    return [stored_alerts[alert_id] for *_, alert_id in sorted(candidates)]


def _get_span(alert_events: list[ReplayedEvent]) -> TimeSpan:
    return alert_events[0].after_ts, alert_events[-1].after_ts if isinstance(
        alert_events[-1].event, AlertCleared
    ) else math.inf


def _build_retracted_alert(alert: Alert, now: datetime) -> Alert:
    alert = copy.copy(alert)
    alert.state, alert.retracted, alert.cleared_at = "cleared", True, alert.cleared_at or now
    return alert
