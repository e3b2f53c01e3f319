"""The cell is nearly empty. Where another alert says why, that one speaks for both, and more urgently."""

import msgspec

from schemas.events import Fault
from schemas.sample import to_utc_datetime
from twin.cell.estimator import CellEstimator
from twin.faults.rule import (
    INCONCLUSIVE,
    CheckResult,
    FaultFinding,
    FaultRule,
    build_below_evidence,
    build_reading_evidence,
    format_duration,
)
from twin.faults.twin_state import TwinState
from twin.habits.outlook import time_to_empty
from twin.sensing.screening import MIN_JUMP_V, has_signal_fault
from twin.sensing.timing import MAX_INTERVAL_COUNT
from twin.spec import DAY_S, DEEP_DISCHARGE_V, HOUR_S, BoardSpec

RECOVERED = 0.1  # of the charge, over the limit; more than a rebound or a dull day brings
SHORT_OF = 0.5  # a cell that holds more has time for its supply to come back, however heavy the load
CAUSES: tuple[Fault, ...] = (
    "input_lost",
    "input_reversed",
    "input_overvoltage",
    "ntc_out_of_range",
    "output_protection",
    "battery_draining",
)


class BatteryLow(FaultRule):
    """Under `low_charge_percent`, or under `critical_hours_left` on a supply that should keep up."""

    fault = "battery_low"
    severity = "warning"
    raise_delay_s = 300  # outlasts a burst of load
    advice = "Charge the cell or replace it before the device goes dark."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        cell, signals, alert = state.cell, state.signals, state.alerts.get(self.fault)
        wild = signals.screening.signal_faults and has_signal_fault(signals.screening, "v_bat", "wild")
        if wild or (alert is None and abs(signals.screening.last_change_v) > 2 * MIN_JUMP_V):
            return None  # it may not be a cell at all
        if cell.rest_v is None or state.charger.phase == "unknown":
            return INCONCLUSIVE
        if state.habits.is_dock or (state.alerts and explained(state, (*CAUSES, "precharge_stalled"))):
            return None
        if alert is None:
            if cell.is_charging and (not spec.is_solar or signals.has_current):
                return None  # it is filling
            too_soon = (
                signals.screening.erratic_score
                or len(signals.timing.intervals) < MAX_INTERVAL_COUNT
                or (state.debounces and any(it in CAUSES for it in state.debounces))
            )
            if too_soon or cell.rest_v < DEEP_DISCHARGE_V:
                return None
        urgent = alert is not None and alert.severity == "critical"
        finding = _low(state, state.build_estimator(spec), low=alert is not None, urgent=urgent)
        if finding is not None and spec.supply == "usb":
            finding.severity = "info"
        return finding

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return "one cell that stays" if state.habits.is_dock else super().find_missing_input(state, spec)


def explained(state: TwinState, causes: tuple[Fault, ...]) -> bool:
    """Whether one of these faults holds now."""
    return not state.alerts.keys().isdisjoint(causes) and any(
        fault in causes and not alert.is_dormant for fault, alert in state.alerts.items()
    )


def _low(state: TwinState, estimator: CellEstimator, *, low: bool, urgent: bool) -> FaultFinding | None:
    """It takes more to stop being `low` or `urgent` than it took to become so, or a cell would worsen every night."""
    cell, board, fed = state.cell, estimator.spec.board, estimator.spec.is_mains or estimator.spec.is_solar
    limit = board.low_charge_percent / 100 + RECOVERED * low
    most = SHORT_OF if fed and limit < SHORT_OF else limit
    if cell.rest_v is None or (
        cell.depleted_soc is None and estimator.estimate_soc_from_ocv(cell.rest_v) > most + RECOVERED
    ):
        return None
    if (held := estimator.estimate_soc()) is None or held.value > most:
        return None
    percent, left = round(100 * held.value), time_to_empty(state.habits, state.charger, estimator)
    urgent = fed and left is not None and left.value < board.critical_hours_left * HOUR_S * (2 if urgent else 1)
    if percent >= 100 * limit and not urgent:
        return None
    under = percent < board.low_charge_percent
    charge = (
        build_below_evidence("charge", percent, board.low_charge_percent, "%")
        if under
        else build_reading_evidence("charge", percent, "%")
    )
    status_text = ", and is charging" if cell.is_charging else f", at {cell.rest_v:.2f} V"
    hours = () if left is None else (build_reading_evidence("time left", round(left.value / HOUR_S, 1), "h"),)
    return FaultFinding(
        message=f"The cell holds about {percent} %{status_text}.{'' if left is None else lasting(state, left.value)}",
        evidence=(build_reading_evidence("v_bat", cell.rest_v), charge, *hours),
        severity="critical" if urgent else None,
        settled_by=() if held.value + 2 * held.error < board.low_charge_percent / 100 + RECOVERED else ("i_bat",),
        metric=float(max(percent, 2) if left is None else max(left.value, HOUR_S)),
    )


def lasting(state: TwinState, seconds: float) -> str:
    """With a date, which stays true if the device falls silent."""
    if seconds < 600:
        return " At this rate the device is about to go dark."
    until = to_utc_datetime(min(state.signals.sample.ts + seconds, 2.5e11))
    when = until.date() if seconds > 48 * HOUR_S else f"{until.date()} {until.hour:02}:{until.minute:02} UTC"
    return f" At this rate the cell lasts about {format_duration(seconds)} more, until {when}."


def with_time_left(state: TwinState, spec: BoardSpec, fault: Fault, cause: FaultFinding) -> FaultFinding:
    """The finding of a fault that keeps the cell from being charged, with what that means for the cell."""
    if state.habits.is_dock:
        return cause
    critical = fault in state.alerts and state.alerts[fault].severity == "critical"
    estimator = state.build_estimator(spec)
    if (low := _low(state, estimator, low=critical, urgent=critical)) is not None:
        both = {"message": f"{cause.message} {low.message}", "evidence": cause.evidence + low.evidence[1:]}
        severity = cause.severity if spec.supply == "usb" else "critical"
        return msgspec.structs.replace(cause, **both, severity=severity, metric=low.metric)
    left = time_to_empty(state.habits, state.charger, estimator)
    if left is None:
        return cause
    evidence = (*cause.evidence, build_reading_evidence("time left", round(left.value / DAY_S, 1), "days"))
    message = cause.message + lasting(state, left.value)
    return msgspec.structs.replace(cause, message=message, evidence=evidence, metric=left.value)
