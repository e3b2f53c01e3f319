"""The chip ends its charges before the taper does, or far under float. A contact that frets or corrodes does that."""

from schemas.events import Evidence
from twin.faults.patterns import PATTERN_EXPIRY_S
from twin.faults.rule import (
    INCONCLUSIVE,
    CheckResult,
    FaultFinding,
    build_above_evidence,
    build_below_evidence,
    build_reading_evidence,
)
from twin.faults.stopped import StopsCharge, needs_to_see_stop
from twin.faults.twin_state import TwinState
from twin.habits.charges import USUAL_ENDS
from twin.phases.state import ChargeEnd
from twin.sensing.blinking import count_recent_bits
from twin.sensing.screening import has_invalid_signal
from twin.sensing.signals import has_status_signal, needs_charge
from twin.spec import MAX_ADC_ERROR_V, BoardSpec

UNSEEN_HOLD_S = 600  # time for a rising voltage to show that the pins are inverted
SLOW_S = 300  # with reports so far apart, a taper shows too little to tell a burst from the cell's current
BEYOND_A_RADIO = 0.48  # of the set current; a last reading under this may be the taper's end plus a burst
_SEEN_DIRECTLY = ("input_overvoltage", "ntc_out_of_range", "output_protection", "input_lost")


class PrematureTermination(StopsCharge):
    """Ended before the taper did, or far under float. A low reading after a complete taper is only calibration."""

    fault = "premature_termination"
    severity = "warning"
    clear_delay_s = 180  # a chip that restarts and gives up again has not recovered
    recurrence_mode = "any hour"
    prevents_charging = False
    cause = "the chip ending the charge early"
    shown_by = "stdby"
    advice = (
        "Check the cell's contacts and leads for resistance, and the capacitors on BAT and PROG. "
        "If they are sound, try another cell, and then another chip."
    )

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        signals = state.signals
        phase = state.charger.phase
        stop = state.charger.last_end
        usual = state.habits.terminations
        if signals.streams and signals.has_duplicate_id:
            return None  # the other device's report is no end of this one's charge
        if (usual.early_end_bits or usual.high_resistance_bits) and (finding := _keeps_ending_short(state, spec)):
            return finding
        if phase == "idle":
            alert = state.alerts.get(self.fault)
            if alert is not None and alert.confidence == "confirmed" and stop is not None and stop.is_early:
                return INCONCLUSIVE  # unplugging it has mended nothing
            if stop is not None and self.rank(state, spec) and _nothing_else_stops_it(state, spec):
                return _seen_to_end(spec, stop)
            return self.suspect(state, spec)
        if phase != "done":
            return None
        if (
            signals.sample.chrg
            or has_invalid_signal(signals.screening)
            or count_recent_bits(signals.screening.blink_bits) > 2
        ):
            return INCONCLUSIVE if self.fault in state.alerts else None
        if stop is not None and _is_beyond_doubt(state, spec, stop):
            return _seen_to_end(spec, stop)
        return self._far_under_float(state, spec) if signals.sample.stdby else None

    def _far_under_float(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        """STDBY is on over a cell that any healthy chip would be recharging."""
        signals, volts, trend = state.signals, state.signals.voltage, state.signals.trend
        if volts is None or trend is None or spec.is_solar or not needs_charge(signals, spec):
            return None
        if state.charger.last_end and volts.value > spec.float_v - MAX_ADC_ERROR_V - spec.chip.recharge_drop_v.typ:
            return None
        if trend.step_count > 0 and signals.current_ratio is None:
            return None
        return FaultFinding(
            message=f"STDBY says that the charge is done, but the cell reads {volts.value:.2f} V of "
            f"{spec.float_v:.2f} V. Either the chip ended early and does not restart, or a reading is wrong.",
            evidence=(build_below_evidence("v_bat", volts.value, spec.min_recharge_v), Evidence("stdby", "on")),
            alternatives=("sensor_fault",),
            settled_by=("v_prog",),
            advice=f"Measure the cell with a meter, and replug the supply to see a whole charge. {self.advice}",
            raise_delay_s=UNSEEN_HOLD_S,
        )

    def rank(self, state: TwinState, spec: BoardSpec) -> float:
        signals, sample, stop = state.signals, state.signals.sample, state.charger.last_end
        if sample.stdby is not None or sample.chrg or stop is None or not stop.is_early or spec.is_solar:
            return 0
        if (
            signals.has_supply is False
            or not has_status_signal(signals)
            or (sample.v_cc is not None and not signals.has_supply)
        ):
            return 0
        measured = sample.v_cc is not None or sample.v_temp is not None
        if measured and any(fault in state.debounces or fault in state.alerts for fault in _SEEN_DIRECTLY):
            return 0
        return 3.5 if stop.phase == "cv" else 2

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return None if state.signals.sample.stdby is not None else needs_to_see_stop(state, spec)


def _is_beyond_doubt(state: TwinState, spec: BoardSpec, stop: ChargeEnd) -> bool:
    """Whether this one end is a fault by itself. One that a load or a fading sky could explain is not."""
    signals, usual = state.signals, state.habits.terminations
    if not stop.is_early or (stop.current_ratio is not None and stop.current_ratio < BEYOND_A_RADIO):
        return False
    if stop.v_bat is not None and stop.v_bat < spec.min_recharge_v:
        return True
    if usual.end_count > USUAL_ENDS:
        return bool(usual.early_end_bits & 1) and stop.drop_v > 2 * usual.drop_v
    return not (signals.dips.amplitude or signals.bursts.amplitude) and (signals.timing.period_s or 0.0) < SLOW_S


def _keeps_ending_short(state: TwinState, spec: BoardSpec) -> FaultFinding | None:
    usual, ohms = state.habits.terminations, state.build_estimator(spec).estimate_resistance_ohm()
    early, short = usual.early_end_bits.bit_count(), (usual.early_end_bits | usual.high_resistance_bits).bit_count()
    if (early < 2 and short < 3) or state.signals.sample.ts - usual.end_ts > PATTERN_EXPIRY_S:
        return None
    why = "ended at too high a current" if early >= 2 else "ended with the cell well under float"
    resistance = "" if ohms is None or early >= 2 else f" The cell and its contacts now show {ohms:.1f} Ω."
    return FaultFinding(
        message=f"{short} of the last 4 charges {why}. "
        f"V_BAT fell by up to {1000 * usual.max_abnormal_drop_v:.0f} mV as they "
        f"stopped, where it used to fall by {1000 * usual.drop_v:.0f} mV.{resistance}",
        evidence=(
            build_above_evidence("fall of v_bat", usual.max_abnormal_drop_v, usual.drop_v),
            *[build_reading_evidence("resistance", ohms or 0, "Ω")] * bool(ohms),
        ),
        settled_by=() if short > 2 and usual.end_count > 1 + USUAL_ENDS else ("i_bat",),
        is_debounced=True,
    )


def _seen_to_end(spec: BoardSpec, stop: ChargeEnd) -> FaultFinding:
    threshold = spec.chip.termination_ratio.max
    signals: list[str] = []
    evidence: list[Evidence] = []
    if stop.current_ratio is not None and stop.current_ratio > threshold:
        signals.append(
            f"at {stop.current_ratio:.0%} of the set current, when it should go on to {threshold:.0%} or less"
        )
        evidence.append(build_above_evidence("current", 100 * stop.current_ratio, 100 * threshold, "% of set"))
    if stop.v_bat is not None and stop.v_bat < spec.float_v and (stop.phase != "cv" or not signals):
        signals.append(f"with the cell at only {stop.v_bat:.2f} V of {spec.float_v:.2f} V")
        evidence.append(build_below_evidence("v_bat", stop.v_bat, spec.float_v))
    sure = stop.phase != "cv" or (stop.current_ratio or 1.0) >= 0.55
    message = f"The chip ended the charge {', '.join(signals) or 'early'}."
    return FaultFinding(message=message, evidence=tuple(evidence), settled_by=() if sure else ("i_bat",))


def _nothing_else_stops_it(state: TwinState, spec: BoardSpec) -> bool:
    sample = state.signals.sample
    enabled = sample.ce or not spec.chip.has_enable
    prog_closed = sample.v_prog is not None and sample.v_prog < 1
    guarded = spec.chip.output_guard is not None and (sample.v_bat or 0.0) < spec.max_trickle_threshold_v
    return sample.v_cc is not None and bool(enabled) and prog_closed and not spec.has_ntc and not guarded
