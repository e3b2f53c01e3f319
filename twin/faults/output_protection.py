"""A TP410x has cut its output pin, BP, off from the cell."""

from twin.faults.rule import CheckResult, FaultFinding, build_below_evidence, build_reading_evidence
from twin.faults.stopped import StopsCharge
from twin.faults.twin_state import TwinState
from twin.spec import NO_CELL_V, BoardSpec

CUT_V = 0.7  # under V_BAT; the closed switch drops 0.2 V at the most current that it allows


class OutputProtection(StopsCharge):
    """BP far under BAT; or a charge that stops on a cell low enough for a load to have outrun it."""

    fault = "output_protection"
    severity = "warning"
    raise_delay_s = 15  # longer than one retry
    recurrence_mode = "same hours"
    cause = "the chip's output protection, tripped by a load that outruns the charge"
    shown_by = "v_bp"
    advice = "Take the load off BP, and look for a short or an overload. The chip reconnects by itself."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        v_bp, v_bat, guard = state.signals.sample.v_bp, state.signals.sample.v_bat, spec.chip.output_guard
        if v_bp is None:
            return self.suspect(state, spec) if state.charger.phase == "idle" else None
        if (
            guard is None
            or v_bat is None
            or v_bat < NO_CELL_V
            or v_bp > v_bat - CUT_V
            or state.charger.phase == "no_battery"
        ):
            return None
        if v_bat < guard.undervoltage_v.max + spec.adc_error_v:
            why = f"The cell is low, and the chip cuts off at {guard.undervoltage_v.max:g} V or under."
        elif v_bat > spec.float_v + guard.over_float_v.min:
            why = (
                f"The cell may be over float by the {1000 * guard.over_float_v.typ:.0f} mV at which the chip cuts off."
            )
        else:
            why = f"That means a short, a load over about {guard.overcurrent_a.typ:g} A, or an overheated chip."
        return FaultFinding(
            message=f"The chip has cut its output: BP is at {v_bp:z.2f} V with the cell at {v_bat:.2f} V. {why}",
            evidence=(build_below_evidence("v_bp", v_bp, v_bat - CUT_V), build_reading_evidence("v_bat", v_bat)),
        )

    def rank(self, state: TwinState, spec: BoardSpec) -> float:
        sample, guard = state.signals.sample, spec.chip.output_guard
        if guard is None or sample.v_bat is None or state.signals.has_supply is False:
            return 0
        if sample.v_bp is not None:
            return 7 if sample.v_bp <= sample.v_bat - CUT_V and sample.v_bat < spec.max_trickle_threshold_v else 0
        return 4 if sample.v_bat < guard.overload_below_v + spec.adc_error_v + 0.1 else 0

    def is_applicable(self, spec: BoardSpec) -> bool:
        return spec.chip.output_guard is not None

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return "v_bp" if state.signals.sample.v_bp is None else super().find_missing_input(state, spec)
