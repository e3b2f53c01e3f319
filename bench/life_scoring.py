"""Scores a twin's alerts, estimates and learned supply against the ground truth of a simulated life."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from bench.scoring import (
    TIME_TOLERANCE_S,
    DeviceScore,
    get_named_faults,
    score_detection,
    score_false_alerts,
    score_phases,
)
from schemas.events import AlertCleared, Diagnosis, Event, Fault, PhaseChanged
from schemas.state import Estimates
from simulator.lives import Life
from simulator.lives.ground_truth import FIRST_MARK_DELAY_S, GroundTruthMark
from simulator.run import DAY, MINUTE

TIME_ESTIMATES = ("time_to_full_s", "time_to_empty_s")
CURRENT_BASED_ESTIMATES = ("capacity_mah", "resistance_ohm", "load_ma")
ESTIMATES = ("state_of_charge", *CURRENT_BASED_ESTIMATES, *TIME_ESTIMATES)
RANGES = {
    "state_of_charge": "state_of_charge_range",
    "time_to_full_s": "time_to_full_range_s",
    "time_to_empty_s": "time_to_empty_range_s",
}
MIN_TRUE_TIME_S = 15 * MINUTE  # the minimum denominator of a relative time error
MAX_DETECTION_DELAY_S = 7 * DAY  # a new cell may be detectable only from its next charges


@dataclass(slots=True)
class TwinOutput:
    """A twin's events, its estimates at each ground-truth time, and the supply that it had learned by the end."""

    events: list[Event] = field(default_factory=list)
    estimates: list[Estimates] = field(default_factory=list)
    supply: str | None = None


@dataclass(slots=True)
class ErrorStatistics:
    """One estimate's errors over the times at which it was expected. `error_sum` covers those where it was given."""

    expected_count: int = 0
    estimate_count: int = 0
    error_sum: float = 0.0
    range_count: int = 0
    covered_count: int = 0


@dataclass(slots=True)
class LifeScore(DeviceScore):
    """`counts` has the outcomes of supply learning and of cell replacement detection."""

    errors: dict[str, ErrorStatistics] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True, slots=True)
class AlertInterval:
    """One diagnosis event, valid from `start` until the alert was updated or cleared at `end`."""

    alert: Diagnosis
    start: float
    end: float


def score_life_output(life: Life, output: TwinOutput) -> LifeScore:
    score, events = LifeScore(life.fault), output.events
    score_phases(score, life, [event for event in events if isinstance(event, PhaseChanged)])
    intervals = _find_alert_intervals(events)
    _score_false_alerts(score, life, intervals)
    if life.fault and life.visible:
        _score_fault(score, life, intervals)
    if life.sank_at is not None:
        _score_warning(score, life, life.sank_at, intervals)
    for name in ESTIMATES:
        score.errors[name] = _collect_errors(name, life, output.estimates)
    if "supply" not in life.board:
        _score_supply(score, life, output.supply)
    if life.kind != "dock":  # where a twin that knows of the swapping has no need to report each
        _score_replacements(score, life, [event.ts.timestamp() for event in events if event.type == "cell_replaced"])
    return score


def _find_alert_intervals(events: Sequence[Event]) -> list[AlertInterval]:
    intervals: list[AlertInterval] = []
    until: dict[Fault, float] = {}
    for event in reversed(events):
        if isinstance(event, Diagnosis):
            intervals.append(AlertInterval(event, event.ts.timestamp(), until.get(event.fault, math.inf)))
        if isinstance(event, Diagnosis | AlertCleared):
            until[event.fault] = event.ts.timestamp()
    return intervals[::-1]


def _get_true_faults(life: Life, ts: float) -> set[Fault]:
    has_begun = life.fault is not None and life.onset is not None and ts >= life.onset - TIME_TOLERANCE_S
    return life.allowed | life.alike | {life.fault} if has_begun and life.fault else life.allowed


def _score_false_alerts(score: DeviceScore, life: Life, intervals: Sequence[AlertInterval]) -> None:
    false_alerts = [
        interval.alert
        for interval in intervals
        if not get_named_faults(interval.alert) & _get_true_faults(life, interval.start)
    ]
    confirmed = [interval for interval in intervals if interval.alert.confidence == "confirmed"]
    wrongly_confirmed = [
        interval.alert for interval in confirmed if interval.alert.fault not in _get_true_faults(life, interval.start)
    ]
    score_false_alerts(score, false_alerts, wrongly_confirmed, lambda ts: f"on {format_day(life, ts)}")


def _score_fault(score: DeviceScore, life: Life, intervals: Sequence[AlertInterval]) -> None:
    """An alert that was already active at the onset counts, as after a cloudy week or an earlier power cut."""
    assert life.onset is not None
    assert life.due is not None
    true_intervals = [
        interval
        for interval in intervals
        if get_named_faults(interval.alert) & {life.fault, *life.alike} and interval.end > life.onset
    ]
    timely_alerts = [interval.alert for interval in true_intervals if interval.start <= life.due + TIME_TOLERANCE_S]
    late_note = f", raised on {format_day(life, true_intervals[0].start)}" if true_intervals else ""
    score_detection(score, life, timely_alerts, deadline_text=f"{format_day(life, life.due)}{late_note}")


def _score_warning(score: DeviceScore, life: Life, dark_at: float, intervals: Sequence[AlertInterval]) -> None:
    """Only a true alert with a severity above `info` counts as a warning."""
    warnings = [
        s
        for s in intervals
        if s.alert.severity != "info" and get_named_faults(s.alert) & _get_true_faults(life, s.start)
    ]
    missed = [
        ts for ts in (dark_at - DAY, dark_at) if not any(s.start - TIME_TOLERANCE_S <= ts < s.end for s in warnings)
    ]
    score.measures["warned"] = not missed
    if missed:
        score.remarks.append(f"dark on {format_day(life, dark_at)}, with no alert on {format_day(life, missed[0])}")


def is_estimate_expected(name: str, life: Life, mark: GroundTruthMark) -> bool:
    """Return True if `mark` has a true value for `name`, and the device's signals and board allow an estimate."""
    if getattr(mark, name) is None:
        return False
    if name == "time_to_full_s":
        return "i_bat" in life.signals or "v_prog" in life.signals
    if name not in CURRENT_BASED_ESTIMATES:
        return True
    has_current = "i_bat" in life.signals or ("v_prog" in life.signals and "r_prog" in life.board)
    is_cell_known = life.kind != "dock" and not any(0 <= mark.ts - ts < FIRST_MARK_DELAY_S for ts in life.replaced)
    return has_current and is_cell_known


def compute_error(name: str, estimate: float, truth: float) -> float:
    """Return the error in percentage points for the state of charge, and otherwise in percent of `truth`."""
    if name == "state_of_charge":
        return abs(estimate - truth)
    return 100 * abs(estimate - truth) / max(truth, MIN_TRUE_TIME_S if name in TIME_ESTIMATES else 1e-9)


def _collect_errors(name: str, life: Life, estimates: Sequence[Estimates]) -> ErrorStatistics:
    statistics = ErrorStatistics()
    for mark, reported in zip(life.marks, estimates, strict=True):
        if not is_estimate_expected(name, life, mark):
            continue
        truth = getattr(mark, name)
        statistics.expected_count += 1
        if (estimate := getattr(reported, name, None)) is not None:
            statistics.estimate_count += 1
            statistics.error_sum += compute_error(name, estimate, truth)
        if name in RANGES and (bounds := getattr(reported, RANGES[name], None)):
            statistics.range_count += 1
            statistics.covered_count += bounds[0] <= truth <= bounds[1]
    return statistics


def _score_supply(score: LifeScore, life: Life, learned: str | None) -> None:
    outcome = "unlearned" if learned is None else "right" if learned == life.supply else "wrong"
    score.counts[f"supply {outcome}"] += 1
    if outcome != "right":
        score.remarks.append(f"supply learned as {learned}, not {life.supply}")


def _score_replacements(score: LifeScore, life: Life, reported_times: list[float]) -> None:
    """Match each true replacement with at most one reported one."""
    for ts in life.replaced:
        reported_ts = next(
            (
                reported_ts
                for reported_ts in reported_times
                if -TIME_TOLERANCE_S <= reported_ts - ts <= MAX_DETECTION_DELAY_S
            ),
            None,
        )
        score.counts["replaced"] += 1
        if reported_ts is None:
            score.remarks.append(f"new cell on {format_day(life, ts)} not noticed")
        else:
            score.counts["noticed"] += 1
            reported_times.remove(reported_ts)
    score.counts["falsely claimed"] += len(reported_times)
    if reported_times:
        score.remarks.append(f"new cell falsely claimed on {format_day(life, reported_times[0])}")


def format_day(life: Life, ts: float) -> str:
    return f"day {(ts - life.samples[0].ts) / DAY:.2f}"
