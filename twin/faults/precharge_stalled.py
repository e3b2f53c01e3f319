"""The trickle does not lift the cell. These chips have no safety timer, so they would go on for ever."""

from twin.faults.rule import (
    INCONCLUSIVE,
    CheckResult,
    FaultFinding,
    FaultRule,
    build_above_evidence,
    build_below_evidence,
    format_duration,
)
from twin.faults.twin_state import TwinState
from twin.sensing.signals import has_status_signal
from twin.spec import BoardSpec

STALLED_S = 2400  # the foot of the curve is steep: even C/300 gains a clear step in half this time
STALLED_ON_SOLAR_S = 3 * 3600  # dawn is slow


class PrechargeStalled(FaultRule):
    """Trickle that goes nowhere."""

    fault = "precharge_stalled"
    severity = "critical"
    phases = ("trickle",)
    advice = (
        "Take the load off. If the voltage still does not rise, the cell has an internal short: "
        "stop charging it and replace it."
    )

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        cycle, volts = state.charger.cycle, state.signals.voltage
        if cycle is None or volts is None or not has_status_signal(state.signals):
            return None
        stalled_s = state.signals.timing.clock - cycle.peak_at
        if stalled_s < (STALLED_ON_SOLAR_S if spec.is_solar else STALLED_S):
            return INCONCLUSIVE  # only leaving the trickle ends it
        threshold = spec.chip.trickle_below_v.typ
        # CHRG also reads on with no supply, so something else must show that the trickle is real.
        real = not spec.is_solar and (
            state.signals.has_current or state.signals.has_supply or (spec.is_mains and state.signals.sample.chrg)
        )
        return FaultFinding(
            message=f"The cell has gained nothing in {format_duration(stalled_s)} of trickle charge: it is at "
            f"{volts.value:.2f} V, and the full current starts at {threshold:g} V.",
            evidence=(
                build_below_evidence("v_bat", volts.value, threshold),
                build_above_evidence("time", stalled_s // 60, STALLED_S / 60, "min"),
            ),
            alternatives=("battery_draining",) if spec.is_solar else (),
            settled_by=() if real else ("i_bat",),
            age_s=stalled_s,
        )

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return super().find_missing_input(state, spec) or (
            None if has_status_signal(state.signals) else "chrg, v_prog or i_bat"
        )
