"""Assigns operators' actions to the occurrences of a fault that a new diagnosis has found.

An action has a position: the device's latest sample when it was taken. It belongs to the occurrence of its alert that
was the latest at that position, and is applied there, between the twin's events, as if the samples had come in order.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import msgspec

from schemas.api import Alert
from schemas.events import AlertCleared, AlertClosed, AlertEvent, Fault
from service.store.replay_inputs import ReplayedEvent

# Additional samples can move an alert's start and end by a few report periods.
MATCH_TOLERANCE_S = 3600.0

type TimeSpan = tuple[float, float]


class Occurrence(msgspec.Struct):
    """One period in which a fault was active. `alert` is set when its first event has been applied."""

    start: float
    end: float = math.inf
    alert: Alert | None = None


class ReplayStep(msgspec.Struct):
    """An event of the twin or an operator's action, and the sample time at which to apply it to `occurrence`."""

    position: float
    replayed: ReplayedEvent
    occurrence: Occurrence


def build_steps(
    earlier_alerts: Iterable[Alert],
    twin_events: Iterable[ReplayedEvent],
    actions: Iterable[ReplayedEvent],
    spans: Mapping[int, TimeSpan],
    repeat_s: float,
) -> list[ReplayStep]:
    """Return `twin_events` and `actions` in sample order, without the actions for which no occurrence is left.

    `earlier_alerts` began before `twin_events`. `spans` has the stored start and end of each action's alert, by id.
    """
    occurrences: dict[Fault, list[Occurrence]] = defaultdict(list)
    for alert in earlier_alerts:
        occurrences[alert.fault].append(Occurrence(-math.inf, -math.inf if alert.cleared_at else math.inf, alert))
    steps = []
    for replayed in twin_events:
        assert isinstance(replayed.event, AlertEvent)
        fault_occurrences = occurrences[replayed.event.fault]
        if not fault_occurrences or fault_occurrences[-1].end < math.inf:
            fault_occurrences.append(Occurrence(replayed.after_ts))
        if isinstance(replayed.event, AlertCleared):
            fault_occurrences[-1].end = replayed.after_ts
        steps.append(ReplayStep(replayed.after_ts, replayed, fault_occurrences[-1]))
    for replayed in actions:
        assert isinstance(replayed.event, AlertEvent)
        if step := _assign_action(
            replayed, spans[replayed.event.alert_id or 0], occurrences[replayed.event.fault], repeat_s
        ):
            steps.append(step)
    return sorted(steps, key=lambda step: (step.position, *step.replayed.get_sort_key()))


def _assign_action(
    action: ReplayedEvent, span: TimeSpan, occurrences: list[Occurrence], repeat_s: float
) -> ReplayStep | None:
    """Return the step for `action`, whose alert had the stored `span`, or None if no occurrence matches."""
    start, end = span
    position = action.after_ts
    previous = next(
        (occurrence for occurrence in reversed(occurrences) if occurrence.start <= min(position, end)), None
    )
    following = next((occurrence for occurrence in occurrences if occurrence.start > min(position, end)), None)
    if previous and (
        previous.end >= start - MATCH_TOLERANCE_S or (following and following.start - previous.end < repeat_s)
    ):
        is_active_again = any(
            previous.end < occurrence.start <= position < occurrence.end for occurrence in occurrences
        )
        if isinstance(action.event, AlertClosed) and is_active_again:
            # A verdict on a cleared alert must not close a later occurrence that the operator has not seen.
            position = previous.end
        return ReplayStep(position, action, previous)
    if following and following.start <= end + MATCH_TOLERANCE_S:
        return ReplayStep(max(position, following.start), action, following)
    return None
