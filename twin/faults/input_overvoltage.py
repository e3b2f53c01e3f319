"""The supply voltage is above the chip's cut-off, or above its rating if it has no cut-off."""

from twin.faults.rule import CheckResult, FaultFinding, build_above_evidence
from twin.faults.stopped import StopsCharge
from twin.faults.twin_state import TwinState
from twin.sensing.signals import SUPPLY_ERROR_RATIO
from twin.spec import BoardSpec


class InputOvervoltage(StopsCharge):
    """V_CC exceeds `input_cutoff_v` or `input_rating_v`."""

    fault = "input_overvoltage"
    severity = "critical"
    raise_delay_s = 0
    recurrence_mode = "same hours"
    cause = "a supply over the chip's cut-off"
    shown_by = "v_cc"
    advice = "Measure the supply, and replace it with one of 5 V if it is higher."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        v_cc, chip = state.signals.sample.v_cc, spec.chip
        cutoff = chip.input_cutoff_v
        if v_cc is None:
            return self.suspect(state, spec) if cutoff and state.charger.phase == "idle" else None
        is_active = self.fault in state.alerts
        if v_cc > chip.input_rating_v * (1 - SUPPLY_ERROR_RATIO if is_active and not cutoff else 1):
            return FaultFinding(
                message=f"The supply is at {v_cc:.2f} V, over the {chip.label}'s rating of {chip.input_rating_v:g} V.",
                evidence=(build_above_evidence("v_cc", v_cc, chip.input_rating_v),),
                advice="Disconnect the supply and use one of 5 V. The chip may be damaged, so watch its next charge.",
            )
        if cutoff is None:
            return None
        # A stopped chip corroborates the reading, so the minimum of the cut-off range is then sufficient.
        is_stopped = state.charger.phase == "idle"
        min_cutoff_v = (cutoff.min - (chip.input_cutoff_hysteresis_v if is_active else 0)) * (1 - SUPPLY_ERROR_RATIO)
        if v_cc <= (min_cutoff_v if is_stopped else cutoff.max * (1 + SUPPLY_ERROR_RATIO)):
            return None
        is_suspect = bool(state.signals.has_current)
        return FaultFinding(
            message=f"The supply is at {v_cc:.2f} V, and the {chip.label} cuts off at about {cutoff.typ:g} V."
            + (" It is still charging, so the reading or the board's chip may be wrong." if is_suspect else ""),
            evidence=(
                build_above_evidence("v_cc", v_cc, min(cutoff.typ, min_cutoff_v) if v_cc < cutoff.typ else cutoff.typ),
            ),
            alternatives=("sensor_fault",) if is_suspect else (),
            settled_by=("v_cc",) if is_suspect else (),
        )

    def rank(self, state: TwinState, spec: BoardSpec) -> float:
        sample = state.signals.sample
        is_possible = (
            spec.chip.input_cutoff_v and sample.v_cc is None and sample.powered is not False and not sample.chrg
        )
        return 1.5 if is_possible else 0

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return None if state.signals.sample.v_cc is not None or (spec.chip.input_cutoff_v and spec.is_mains) else "v_cc"
