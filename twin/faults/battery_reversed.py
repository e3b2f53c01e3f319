"""The cell's polarity is reversed. A chip that survives this stops, with its status pins off or weakly on."""

from twin.faults.battery_missing import nothing_on_bat, reversal_is_likelier
from twin.faults.rule import CheckResult, FaultFinding, FaultRule, build_below_evidence
from twin.faults.twin_state import TwinState
from twin.spec import NO_CELL_V, BoardSpec

REVERSED_V = -0.5  # beyond any ADC's offset; an unprotected chip clamps at one diode drop


class BatteryReversed(FaultRule):
    """`v_bat` is negative, or it is zero (many ADCs cannot read lower) and the chip is not precharging."""

    fault = "battery_reversed"
    severity = "critical"
    phases = ("unknown", "idle")
    advice = "Take the cell out and check its polarity against the board's. Packs differ in how their plugs are wired."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        v_bat = state.signals.sample.v_bat
        if v_bat is None or v_bat > NO_CELL_V:
            return None
        survival_text = "survives" if spec.chip.survives_reversed_cell else "does not survive"
        damage_note = f"The {spec.chip.label} {survival_text} a reversed cell."
        if v_bat < REVERSED_V:
            return FaultFinding(
                message=f"The cell is in backwards: V_BAT is {v_bat:z.2f} V. {damage_note}",
                evidence=(build_below_evidence("v_bat", v_bat, REVERSED_V),),
                raise_delay_s=0,
            )
        if state.habits.is_dock or not nothing_on_bat(state) or not reversal_is_likelier(state, spec):
            return None
        return FaultFinding(
            message=f"V_BAT reads {v_bat:z.2f} V, and the chip is not precharging as it would a flat cell. The cell "
            f"may be in backwards, which most boards read as zero; or it is missing, or V_BAT is not wired. "
            f"{damage_note}",
            evidence=(build_below_evidence("v_bat", v_bat, NO_CELL_V),),
            alternatives=("battery_missing", "sensor_fault"),
            settled_by=("v_bat",),
        )
