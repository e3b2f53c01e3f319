"""The alert life cycle: debounces each sample's findings into alerts that are raised, updated and cleared."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Literal

from schemas import api
from schemas.events import (
    PHASES,
    SEVERITIES,
    AlertCleared,
    AlertRaised,
    AlertUpdated,
    Event,
    Fault,
    Phase,
    Severity,
    Verdict,
    is_danger,
)
from schemas.sample import to_utc_datetime
from twin.faults import RULES, patterns
from twin.faults.battery_low import with_time_left
from twin.faults.rule import INCONCLUSIVE, FaultFinding, FaultRule
from twin.faults.rule import CheckResult as Answer
from twin.faults.twin_state import AlertState, DebounceState, RecurrenceHistory, TwinState
from twin.sensing.screening import MAX_FORWARD_FILL_SAMPLES
from twin.spec import DAY_S, HOUR_S, BoardSpec

DEBOUNCE_SAMPLES = 3  # one or two bad samples may be a glitch
SLOW_DEBOUNCE_SAMPLES = 2  # two samples are enough if they are at least SLOW_DEBOUNCE_S apart
SLOW_DEBOUNCE_S = 240
FORWARD_FILLED_WEIGHT = 0.4  # of a sample with a forward-filled reading, so that one reading cannot complete a debounce
FLAPPING_WINDOW_S = 3600  # a fault that returns within this time is one intermittent fault
FLAPPING_CLEAR_S = 900
UPDATE_DEBOUNCE_S = 60
# A larger change is reported after MIN_REPORT_INTERVAL_S; a smaller one after one to three days.
MIN_METRIC_CHANGE_RATIO = 0.3
MIN_REPORT_INTERVAL_S = 2 * HOUR_S

RULES_BY_FAULT = {rule.fault: rule for rule in RULES}
LATCHING_FAULTS = tuple(rule.fault for rule in RULES if rule.is_latching)

RuleChecks = dict[Fault, Callable[[TwinState, BoardSpec], Answer]]
"""The `check_fault` methods of a set of rules, in the order of `RULES`."""


def get_checks_by_phase(spec: BoardSpec) -> dict[Phase, RuleChecks]:
    """Return, for each phase, the checks of the rules that apply to `spec` in that phase."""
    return _group_checks_by_phase(tuple(rule for rule in RULES if rule.is_applicable(spec)))


@lru_cache(maxsize=64)
def _group_checks_by_phase(rules: tuple[FaultRule, ...]) -> dict[Phase, RuleChecks]:
    return {phase: {rule.fault: rule.check_fault for rule in rules if phase in rule.phases} for phase in PHASES}


def update_alerts(state: TwinState, spec: BoardSpec, checks: RuleChecks, device: str, ts: float) -> list[Event]:
    """Run `checks` on the latest sample and return the alert events. A fault that is not in `checks` is absent."""
    events = run_checks(state, spec, checks, device, ts)
    if state.alerts or state.debounces:
        for fault in {**state.alerts, **state.debounces}:
            if fault not in checks:
                events += _handle_fault_absent(state, RULES_BY_FAULT[fault], device, ts)
    return events


def run_checks(state: TwinState, spec: BoardSpec, checks: RuleChecks, device: str, ts: float) -> list[Event]:
    alerts, debounces = state.alerts, state.debounces
    events: list[Event] = []
    for fault, check in checks.items():
        result = check(state, spec)
        if result is None:
            if (debounces or alerts) and (fault in debounces or fault in alerts):
                events += _handle_fault_absent(state, RULES_BY_FAULT[fault], device, ts)
        elif result != INCONCLUSIVE:
            rule = RULES_BY_FAULT[fault]
            finding = with_time_left(state, spec, fault, result) if rule.prevents_charging else result
            events += _handle_fault_present(state, rule, finding, device, ts)
        elif fault in alerts and alerts[fault].is_dormant:
            events += _handle_fault_absent(state, RULES_BY_FAULT[fault], device, ts)
    return events


def _handle_fault_absent(state: TwinState, rule: FaultRule, device: str, ts: float) -> list[Event]:
    fault = rule.fault
    alert, history = state.alerts.get(fault), state.recurrences.get(fault)
    if alert is None or alert.is_dormant or (rule.is_latching and not alert.acknowledged):
        state.debounces.pop(fault, None)
        has_expired = (
            alert is not None
            and alert.is_dormant
            and (history is None or ts - history.last_ts > patterns.PATTERN_EXPIRY_S)
        )
        return [clear_alert(state, fault, device, ts)] if has_expired else []
    if not _debounce_change(state, fault, "clear", FLAPPING_CLEAR_S if alert.is_flapping else rule.clear_delay_s, ts):
        return []
    if history is None or not history.is_recurring:
        return [clear_alert(state, fault, device, ts)]
    alert.is_dormant = True
    del state.debounces[fault]
    return []


def _handle_fault_present(
    state: TwinState, rule: FaultRule, finding: FaultFinding, device: str, ts: float
) -> list[Event]:
    fault = rule.fault
    alert = state.alerts.get(fault)
    if alert is not None and not alert.is_dormant:
        return _update_active_alert(state, rule, finding, alert, device, ts)
    severity = finding.severity or rule.severity
    if state.dismissed and _is_dismissed(state, fault, severity, ts):
        return []

    # A suspected alert that lists this fault as a candidate has already been debounced, and this alert replaces it.
    competing_faults = [
        other_fault
        for other_fault, other_alert in state.alerts.items()
        if other_fault != fault
        and other_alert.confidence == "suspected"
        and (fault in other_alert.candidates or other_fault in finding.alternatives)
    ]
    is_debounced = any(not state.alerts[other_fault].is_dormant for other_fault in competing_faults)
    raise_delay_s = (
        0.0 if is_debounced else rule.raise_delay_s if finding.raise_delay_s is None else finding.raise_delay_s
    )
    if not _debounce_change(state, fault, "raise", raise_delay_s, ts) and not finding.is_debounced:
        return []
    start_ts = min(state.debounces[fault].start_ts, ts - finding.age_s)
    is_dangerous, previous_history = is_danger(fault, severity), state.recurrences.get(fault)
    is_flapping = previous_history is not None and start_ts - previous_history.last_ts < FLAPPING_WINDOW_S
    if rule.recurrence_mode:
        state.recurrences[fault] = patterns.record_occurrence(
            state.recurrences.get(fault), start_ts, at_any_hour=rule.recurrence_mode == "any hour"
        )
    if alert is not None:
        alert.is_dormant = False
        if is_dangerous or finding.danger_level > alert.danger_level:
            alert.is_flapping |= is_dangerous and is_flapping  # it then needs FLAPPING_CLEAR_S to become dormant again
            return [report_alert(state, rule, finding, device, ts, alert.start_ts, recurred=is_dangerous)]
        if ts - alert.reported_ts > patterns.MIN_OCCURRENCE_INTERVAL_S:
            alert.reported_ts = -1e12  # forces a report, so that each occurrence updates the pattern
        return _update_active_alert(state, rule, finding, alert, device, ts)
    events = []
    for other_fault in competing_faults:
        if (
            other_fault in state.recurrences
            and state.recurrences[other_fault].is_recurring
            and finding.settled_by
            and not is_dangerous
        ):
            # The same cause has recurred, with its candidates in another order.
            patterns.record_presence(state.recurrences[other_fault], ts)
            return []
        if state.alerts[other_fault].is_dormant or (
            other_fault in state.debounces and state.debounces[other_fault].change == "clear"
        ):
            start_ts = min(start_ts, state.alerts[other_fault].start_ts)
            events.append(clear_alert(state, other_fault, device, ts))
    return [*events, report_alert(state, rule, finding, device, ts, start_ts)]


def _is_dismissed(state: TwinState, fault: Fault, severity: Severity, ts: float) -> bool:
    """Return True if `fault` was closed as wrong and is still suppressed.

    The suppression ends when the fault has been absent for a day, is more severe, or is a danger.
    """
    dismissed_severity, last_present_ts = state.dismissed.pop(fault, ("info", -1e12))
    if (
        ts - last_present_ts > DAY_S
        or SEVERITIES.index(severity) > SEVERITIES.index(dismissed_severity)
        or is_danger(fault, severity)
    ):
        return False
    state.dismissed[fault] = (dismissed_severity, ts)
    return True


def close_alert(state: TwinState, fault: Fault, verdict: Verdict, device: str, ts: float) -> list[Event]:
    """Clear the active alert of `fault`. If there is none, `verdict` replaces the verdict of the last one.

    A fault that is still present is raised again, unless `verdict` is "wrong" and the fault is not a danger.
    """
    rule, alert, timing = RULES_BY_FAULT[fault], state.alerts.get(fault), state.signals.timing
    last_ts = timing.last_ts or ts
    if verdict == "fixed":
        state.dismissed.pop(fault, None)
    elif alert is not None and rule.phases:
        state.dismissed[fault] = (alert.severity, last_ts)
    elif fault in state.cleared_at:
        state.dismissed.setdefault(fault, (rule.severity, last_ts - (timing.clock - state.cleared_at[fault])))
    if alert is None:
        return []
    state.recurrences.pop(fault, None)
    clear_alert(state, fault, device, ts)
    return [AlertCleared(device=device, ts=to_utc_datetime(ts), fault=fault, verdict=verdict)]


def _update_active_alert(
    state: TwinState, rule: FaultRule, finding: FaultFinding, alert: AlertState, device: str, ts: float
) -> list[Event]:
    fault, history = rule.fault, state.recurrences.get(rule.fault)
    if history is not None:
        patterns.record_presence(history, ts)
    if (alert.confidence, finding.confidence) == ("confirmed", "suspected"):
        # A confirmed alert stays confirmed when its signal is briefly inconclusive.
        finding.alternatives = finding.settled_by = ()
    severity = finding.severity or rule.severity
    if finding.danger_level > alert.danger_level or (severity, finding.confidence) != (
        alert.severity,
        alert.confidence,
    ):
        is_due = _debounce_change(state, fault, "update", UPDATE_DEBOUNCE_S, ts)
    else:
        state.debounces.pop(fault, None)
        previous_metric, metric = alert.metric, finding.metric
        has_metric_changed = previous_metric != metric and (
            previous_metric is None
            or metric is None
            or abs(metric - previous_metric) > MIN_METRIC_CHANGE_RATIO * abs(previous_metric)
        )
        wait_s = (
            MIN_REPORT_INTERVAL_S
            if has_metric_changed or finding.alternatives != alert.candidates[1:]
            else min(max(DAY_S, (ts - alert.start_ts) / 10), 3 * DAY_S)
        )
        message = _format_message(state, fault, finding, ts)
        alert.message, alert.has_unreported_change = message, alert.has_unreported_change or message != alert.message
        is_due = ts - alert.reported_ts >= wait_s and alert.has_unreported_change
    return [report_alert(state, rule, finding, device, ts, alert.start_ts)] if is_due else []


def _debounce_change(
    state: TwinState, fault: Fault, change: Literal["raise", "update", "clear"], min_duration_s: float, ts: float
) -> bool:
    """Count this sample toward `change`, and return True once enough samples and `min_duration_s` have passed."""
    debounce, clock = state.debounces.get(fault), state.signals.timing.clock
    if debounce is None or debounce.change != change:
        debounce = state.debounces[fault] = DebounceState(change, ts, clock)
    fill_count = max(fill_counts.values()) if (fill_counts := state.signals.screening.fill_counts) else 0
    debounce.sample_count += (
        1 if not fill_count else FORWARD_FILLED_WEIGHT if fill_count <= MAX_FORWARD_FILL_SAMPLES else 0
    )
    duration_s = clock - debounce.began_at
    return duration_s >= min_duration_s and debounce.sample_count >= (
        SLOW_DEBOUNCE_SAMPLES if duration_s >= SLOW_DEBOUNCE_S else DEBOUNCE_SAMPLES
    )


def report_alert(
    state: TwinState,
    rule: FaultRule,
    finding: FaultFinding,
    device: str,
    ts: float,
    start_ts: float,
    *,
    recurred: bool = False,
) -> Event:
    """Raise an alert for `finding`, or update the active one, and return the event."""
    fault, active_alert = rule.fault, state.alerts.get(rule.fault)
    worsened = active_alert is not None and finding.danger_level > active_alert.danger_level
    # This is a different danger, so it starts a new recurrence history.
    if worsened and active_alert is not None and not active_alert.danger_level:
        state.recurrences[fault] = RecurrenceHistory(ts, ts)
    pattern, message = _describe_pattern(state, fault, ts), _format_message(state, fault, finding, ts)
    start_ts = min(start_ts, state.recurrences[fault].first_ts) if pattern else start_ts
    alert = AlertState(
        start_ts, finding.severity or rule.severity, finding.confidence, (fault, *finding.alternatives), message
    )
    alert.reported_ts = ts
    alert.metric = finding.metric
    alert.danger_level = max(finding.danger_level, active_alert.danger_level if active_alert else 0)
    if active_alert is None:
        cleared_at = state.cleared_at.pop(fault, None)
        alert.is_flapping = cleared_at is not None and state.signals.timing.clock - cleared_at < FLAPPING_WINDOW_S
    else:
        alert.acknowledged, alert.is_flapping = active_alert.acknowledged, active_alert.is_flapping
    state.alerts[fault] = alert
    state.debounces.pop(fault, None)
    return (AlertRaised if active_alert is None else AlertUpdated)(
        device=device,
        ts=to_utc_datetime(ts),
        fault=fault,
        severity=alert.severity,
        confidence=alert.confidence,
        candidates=alert.candidates,
        since=to_utc_datetime(start_ts),
        evidence=finding.evidence,
        message=message,
        advice=(finding.advice or rule.advice) + _format_confirmation_advice(state, finding),
        settled_by=finding.settled_by,
        pattern=pattern,
        worsened=worsened,
        recurred=recurred,
    )


def _format_message(state: TwinState, fault: Fault, finding: FaultFinding, ts: float) -> str:
    """Return the alert's message. For a recurring fault it is dated, unless this occurrence has lasted a day."""
    if (pattern := _describe_pattern(state, fault, ts)) and ts - state.recurrences[fault].began_ts < DAY_S:
        return f"This keeps coming back: {pattern}. On {to_utc_datetime(ts):%Y-%m-%d at %H:%M} UTC: {finding.message}"
    return finding.message


def _describe_pattern(state: TwinState, fault: Fault, ts: float) -> str:
    history = state.recurrences.get(fault)
    return patterns.describe_pattern(history, ts) if history is not None and history.is_recurring else ""


def _format_confirmation_advice(state: TwinState, finding: FaultFinding) -> str:
    if not finding.settled_by:
        return ""
    missing_signals = [
        signal for signal in finding.settled_by if getattr(state.signals.raw_sample, signal, None) is None
    ]
    if missing_signals:
        return f" Sending {' and '.join(missing_signals)} would settle it."
    return f" Checking {' and '.join(finding.settled_by)} with a meter would settle it."


def set_active_alerts(state: TwinState, stored_alerts: Iterable[api.Alert]) -> None:
    """Replace the active alerts with `stored_alerts`. Those that the next samples do not confirm clear normally."""
    state.alerts = {
        stored_alert.fault: state.alerts.get(stored_alert.fault) or _to_alert_state(stored_alert)
        for stored_alert in stored_alerts
    }


def _to_alert_state(stored_alert: api.Alert) -> AlertState:
    alert = AlertState(
        stored_alert.since.timestamp(),
        stored_alert.severity,
        stored_alert.confidence,
        stored_alert.candidates,
        stored_alert.message,
    )
    alert.reported_ts, alert.acknowledged = stored_alert.ts.timestamp(), stored_alert.acknowledged
    return alert


def clear_alert(state: TwinState, fault: Fault, device: str, ts: float) -> Event:
    """Clear the active alert of `fault`, and return the event."""
    pattern = _describe_pattern(state, fault, ts)
    if pattern:
        del state.recurrences[fault]
    del state.alerts[fault]
    state.debounces.pop(fault, None)
    # The service decides `device_offline`, so it is not recorded for flapping detection.
    if RULES_BY_FAULT[fault].phases:
        state.cleared_at[fault] = state.signals.timing.clock
    return AlertCleared(device=device, ts=to_utc_datetime(ts), fault=fault, pattern=pattern)
