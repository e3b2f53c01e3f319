"""The chip is at its junction limit, and cuts the current to stay there."""

from schemas.events import Evidence
from twin.faults.current_limited import HEAT_SLOPE, HoldsBack
from twin.faults.rule import build_above_evidence
from twin.faults.twin_state import TwinState
from twin.sensing.signals import MIN_ADEQUATE_SUPPLY_V, is_supply_sagging
from twin.spec import BoardSpec


class ThermalLimit(HoldsBack):
    """Current under its setting below float, with a sound supply. It rises as the cell fills."""

    fault = "thermal_limit"
    rival = "input_weak"
    severity = "warning"
    advice = (
        "The chip may burn a finger, so check it with a thermometer. Give it air or more copper, lower the supply "
        "voltage, or fit a larger R_PROG, and keep the cell away from it."
    )

    def explain(self, state: TwinState, spec: BoardSpec, slope: float | None) -> tuple[str, tuple[Evidence, ...]]:
        heat = f"the chip is holding its junction at {spec.chip.junction_limit_c.typ:.0f} °C"
        v_cc = state.signals.sample.v_cc
        if v_cc is not None and is_supply_sagging(state.signals, spec) is False:
            why = f"Heat limits the charge: the supply is sound at {v_cc:.2f} V, so {heat}."
            return why, (build_above_evidence("v_cc", v_cc, MIN_ADEQUATE_SUPPLY_V),)
        if slope is None:
            return f"Either {heat}, or the supply is weak.", ()
        rise = build_above_evidence("current against v_bat", 100 * slope, 100 * HEAT_SLOPE, "% per V")
        return f"The chip seems too hot: the current rises as the cell fills, as it does when {heat}.", (rise,)
