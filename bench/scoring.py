"""Scores a twin's events against the ground truth of a simulated trace."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from schemas.events import AlertCleared, Diagnosis, Event, Fault, Phase, PhaseChanged
from simulator.scenarios import Trace

MAX_CANDIDATES = 3
# A phase change cannot be located to the exact sample, so this margin on each side of it is not scored.
MARGIN_SECONDS = 180.0
MARGIN_SAMPLES = 3
TIME_TOLERANCE_S = 1e-3  # an event's time is rounded

MIN_TARGETS = {"phase": 0.98, "found": 0.95, "worst fault": 0.85, "named first": 0.95, "cleared": 0.95}
MAX_TARGETS = {"false alarm": 0.02, "wrongly confirmed": 0.005}


@dataclass(slots=True)
class DeviceScore:
    """One device's measures, each from 0 to 1 and present only where it applies, and what went wrong in words."""

    fault: str | None
    measures: dict[str, float] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def score_events(trace: Trace, events: Sequence[Event]) -> DeviceScore:
    score = DeviceScore(trace.fault)
    score_phases(score, trace, [event for event in events if isinstance(event, PhaseChanged)])

    alerts = [event for event in events if isinstance(event, Diagnosis)]
    true_alerts = [alert for alert in alerts if _names_true_fault(alert, trace)]
    other_alerts = [alert for alert in alerts if alert.fault != trace.fault and alert.fault not in trace.allowed]
    false_alerts = [
        alert for alert in alerts if alert not in true_alerts and not get_named_faults(alert) & trace.allowed
    ]
    wrongly_confirmed = [alert for alert in other_alerts if alert.confidence == "confirmed"]
    score_false_alerts(score, false_alerts, wrongly_confirmed, lambda ts: f"at {_format_minute(trace, ts)}")
    if trace.fault and trace.visible:
        _score_fault(score, trace, true_alerts, [event for event in events if isinstance(event, AlertCleared)])
    return score


def get_named_faults(alert: Diagnosis) -> set[Fault]:
    """Return the alert's candidate faults, or only its first if there are more than MAX_CANDIDATES."""
    faults = {alert.fault, *alert.candidates}
    return faults if len(faults) <= MAX_CANDIDATES else {alert.fault}


def _names_true_fault(alert: Diagnosis, trace: Trace) -> bool:
    return (
        trace.fault in get_named_faults(alert)
        and trace.onset is not None
        and alert.ts.timestamp() >= trace.onset - TIME_TOLERANCE_S
    )


def score_false_alerts(
    score: DeviceScore,
    false_alerts: Sequence[Diagnosis],
    wrongly_confirmed: Sequence[Diagnosis],
    format_time: Callable[[float], str],
) -> None:
    """Record whether any alert was false or wrongly confirmed."""
    for measure, offending_alerts in (("false alarm", false_alerts), ("wrongly confirmed", wrongly_confirmed)):
        score.measures[measure] = bool(offending_alerts)
        if offending_alerts:
            score.remarks.append(
                f"{measure}: {offending_alerts[0].fault} {format_time(offending_alerts[0].ts.timestamp())}"
            )


def score_detection(
    score: DeviceScore, trace: Trace, timely_alerts: Sequence[Diagnosis], *, deadline_text: str
) -> None:
    """Record whether the fault was found and named first. `deadline_text` is shown if it was not found."""
    score.measures["found"] = bool(timely_alerts)
    if not timely_alerts:
        score.remarks.append(f"not found by {deadline_text}")
    if not trace.ambiguous:
        score.measures["named first"] = any(alert.fault == trace.fault for alert in timely_alerts)
        if timely_alerts and not score.measures["named first"]:
            score.remarks.append(f"named {timely_alerts[-1].fault} first")


def _score_fault(
    score: DeviceScore, trace: Trace, true_alerts: Sequence[Diagnosis], clears: list[AlertCleared]
) -> None:
    assert trace.due is not None
    timely_alerts = [alert for alert in true_alerts if alert.ts.timestamp() <= trace.due + TIME_TOLERANCE_S]
    late_note = f", raised at {_format_minute(trace, true_alerts[0].ts.timestamp())}" if true_alerts else ""
    score_detection(score, trace, timely_alerts, deadline_text=f"{_format_minute(trace, trace.due)}{late_note}")
    if timely_alerts and trace.ends is not None and trace.clear_by is not None:
        raised = {alert.fault for alert in true_alerts}
        times = [clear.ts.timestamp() for clear in clears if clear.fault in raised]
        score.measures["cleared"] = any(trace.ends - TIME_TOLERANCE_S <= ts <= trace.clear_by for ts in times)
        if not score.measures["cleared"]:
            score.remarks.append(
                f"not cleared from {_format_minute(trace, trace.ends)} to {_format_minute(trace, trace.clear_by)}"
            )


def score_phases(score: DeviceScore, trace: Trace, changes: list[PhaseChanged]) -> None:
    change_times = [change.ts.timestamp() - TIME_TOLERANCE_S for change in changes]
    reported_phases: list[Phase] = ["unknown", *(change.phase for change in changes)]
    pairs = Counter((phase, reported_phases[bisect_right(change_times, ts)]) for ts, phase in get_scored_phases(trace))
    if not pairs:
        return
    mismatches = Counter({pair: count for pair, count in pairs.items() if pair[0] != pair[1]})
    score.measures["phase"] = accuracy = 1 - mismatches.total() / pairs.total()
    if accuracy < 0.95:
        (true_phase, reported_phase), _ = mismatches.most_common(1)[0]
        score.remarks.append(f"phase {accuracy:.0%}, mostly {reported_phase} for {true_phase}")


def get_scored_phases(trace: Trace) -> list[tuple[float, Phase]]:
    """The time and phase of each labelled sample that is clear of the trace's start and of every change."""
    times, labels = [sample.ts for sample in trace.samples], list(trace.phases)
    for index, phase in enumerate(trace.phases):
        if index == 0 or phase != trace.phases[index - 1]:
            first = max(min(index - MARGIN_SAMPLES, bisect_left(times, times[index] - MARGIN_SECONDS)), 0)
            last = min(max(index + MARGIN_SAMPLES, bisect_left(times, times[index] + MARGIN_SECONDS)), len(times))
            labels[first:last] = [None] * (last - first)
    return [(ts, phase) for ts, phase in zip(times, labels, strict=True) if phase]


def summarise_scores(scores: Iterable[DeviceScore], min_devices: int = 1) -> dict[str, float]:
    """Each measure's mean over the devices that it applies to, and the share found of the least found fault.

    A fault on fewer than `min_devices` devices is left out of the lowest detection rate.
    """
    values: dict[str, list[float]] = {}
    detections: dict[str | None, list[float]] = {}
    for score in scores:
        for measure, value in score.measures.items():
            values.setdefault(measure, []).append(value)
        if "found" in score.measures:
            detections.setdefault(score.fault, []).append(score.measures["found"])
    means = {measure: sum(device_values) / len(device_values) for measure, device_values in values.items()}
    if detection_rates := [
        sum(device_values) / len(device_values)
        for device_values in detections.values()
        if len(device_values) >= min_devices
    ]:
        means["worst fault"] = min(detection_rates)
    return means


def find_missed_targets(means: dict[str, float]) -> list[str]:
    """Return the names of the measures that miss their targets."""
    return [name for name, value in means.items() if not MIN_TARGETS.get(name, 0) <= value <= MAX_TARGETS.get(name, 1)]


def _format_minute(trace: Trace, ts: float) -> str:
    return f"{(ts - trace.samples[0].ts) / 60:.0f} min"
