"""The supply cannot give the set current. On solar that is normal."""

from schemas.events import Evidence
from twin.faults.current_limited import HEAT_SLOPE, HoldsBack
from twin.faults.rule import build_below_evidence
from twin.faults.twin_state import TwinState
from twin.sensing.signals import MIN_ADEQUATE_SUPPLY_V, is_supply_sagging
from twin.spec import BoardSpec


class InputWeak(HoldsBack):
    """Current under its setting below float, while V_CC sags. It is flat, or falls as the cell fills."""

    fault = "input_weak"
    rival = "thermal_limit"
    severity = "warning"
    advice = "Measure V_CC at the chip while it charges. Try a stronger adapter and a shorter, thicker cable."

    def explain(self, state: TwinState, spec: BoardSpec, slope: float | None) -> tuple[str, tuple[Evidence, ...]]:
        sample = state.signals.sample
        if sample.v_cc is not None and is_supply_sagging(state.signals, spec):
            needed = max(
                MIN_ADEQUATE_SUPPLY_V, (sample.v_bat or 0.0) + (spec.set_current_a or 0.5) * spec.chip.r_on_ohm + 0.1
            )
            why = f"The supply has sagged to {sample.v_cc:.2f} V; the full current takes about {needed:.1f} V."
            return why, (build_below_evidence("v_cc", sample.v_cc, needed),)
        load = "" if sample.v_prog is not None else " A load on the cell, or a wrong r_prog, would look the same."
        if slope is None:
            return f"Either the supply is weak, or the chip is too hot.{load}", ()
        flat = build_below_evidence("current against v_bat", 100 * slope, 100 * HEAT_SLOPE, "% per V")
        why = "The supply seems weak: the current does not rise as the cell fills, as it would with heat."
        return why + load, (flat,)

    def is_applicable(self, spec: BoardSpec) -> bool:
        return not spec.is_solar
