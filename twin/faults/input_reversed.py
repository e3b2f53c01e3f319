"""The supply's polarity is reversed. Some chips block a reversed supply, and the others are destroyed by it."""

import msgspec

from twin.faults.rule import CheckResult, FaultFinding, build_below_evidence, build_reading_evidence
from twin.faults.stopped import StopsCharge, needs_to_see_stop
from twin.faults.twin_state import TwinState
from twin.sensing.signals import has_status_signal, needs_charge
from twin.spec import BoardSpec

REVERSED_V = -0.5  # beyond the −0.3 V rating and any ADC's offset; an unprotected chip clamps at one diode drop


class InputReversed(StopsCharge):
    """`v_cc` is negative, or the charger has never started although the cell needs a charge."""

    fault = "input_reversed"
    severity = "critical"
    phases = ("unknown", "idle")
    raise_delay_s = 0
    cause = "a supply connected backwards"
    shown_by = "v_cc"
    advice = "Check the polarity of the supply at the board, and disconnect it if it is reversed."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        v_cc = state.signals.sample.v_cc
        if v_cc is not None and v_cc < REVERSED_V:
            return FaultFinding(
                message=f"The supply is connected backwards: V_CC is {v_cc:.2f} V. {_describe_damage(spec)}",
                evidence=(build_below_evidence("v_cc", v_cc, REVERSED_V),),
                advice="Disconnect the supply and swap its leads."
                + ("" if spec.chip.survives_reversed_input else " Replace the chip before it charges a cell again."),
            )
        alert = state.alerts.get(self.fault)
        if alert and alert.confidence == "confirmed" and v_cc is not None and v_cc < -REVERSED_V:
            message = (
                "The supply was connected backwards, and has not been seen the right way round. "
                f"{_describe_damage(spec)}"
            )
            # A reversed solar panel reads zero at night.
            return FaultFinding(message=message, evidence=(build_reading_evidence("v_cc", v_cc),))
        finding = self.suspect(state, spec)
        return finding and msgspec.structs.replace(finding, message=f"{finding.message} {_describe_damage(spec)}")

    def rank(self, state: TwinState, spec: BoardSpec) -> float:
        sample = state.signals.sample
        calibration = state.signals.calibration
        if calibration.has_had_supply_since_gap or (sample.v_temp or 0.0) > 0.5 or (sample.v_cc or 0.0) > 0.5:
            return 0  # a supply that was present since the last gap in the reports cannot be reversed
        # Most ADCs read a negative supply as zero, and a missing supply is the more common cause.
        is_supply_measured = sample.v_cc is not None or sample.powered is not None
        has_never_started = (
            has_status_signal(state.signals) and not calibration.has_had_supply and not is_supply_measured
        )
        return 5 if has_never_started and needs_charge(state.signals, spec) else 2

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return (
            None
            if state.signals.sample.v_cc is not None
            else "v_cc"
            if not spec.is_mains
            else needs_to_see_stop(state, spec)
        )


def _describe_damage(spec: BoardSpec) -> str:
    survival_text = "survives" if spec.chip.survives_reversed_input else "does not survive"
    return f"The {spec.chip.label} {survival_text} a reversed supply."
