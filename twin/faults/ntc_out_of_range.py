"""The chip suspends the charge while TEMP is outside its window: under it for a hot cell, over it for a cold one."""

from twin.faults.rule import (
    CheckResult,
    FaultFinding,
    build_above_evidence,
    build_below_evidence,
    build_reading_evidence,
)
from twin.faults.stopped import StopsCharge, needs_to_see_stop
from twin.faults.twin_state import TwinState
from twin.sensing.signals import compute_temp_ratio
from twin.spec import HOUR_S, NO_CELL_V, BoardSpec

RATIO_ERROR = 0.04  # of the ratio, from two channels of a poor ADC
ASSUMED_SUPPLY_ERROR = 0.1  # USB's 5 %, and the ADC


class NtcOutOfRange(StopsCharge):
    """Powered and enabled, yet stopped, on a board with an NTC. `v_temp` confirms it and tells hot from cold."""

    fault = "ntc_out_of_range"
    severity = "warning"
    phases = ("idle",)
    raise_delay_s = 0  # the pins and TEMP agree, so there is nothing to wait for
    recurrence_mode = "any hour"
    cause = "a cell too hot or too cold for the NTC window"
    shown_by = "v_temp"
    advice = "Check the cell's temperature, and the thermistor and its wiring."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        sample, hot, cold = state.signals.sample, spec.chip.temp_hot_ratio, spec.chip.temp_cold_ratio
        ratio = compute_temp_ratio(state.signals)
        if ratio is None or hot is None or cold is None:
            return self.suspect(state, spec)
        if (
            sample.ce is False
            or (sample.v_bat is not None and sample.v_bat < NO_CELL_V)
            or "v_bat" in state.signals.screening.signal_faults
        ):
            return None
        if not _may_be_outside(state, spec, ratio):
            return None
        # Near an edge, the stop may have another cause, unless the other signals rule those out.
        error = ASSUMED_SUPPLY_ERROR if sample.v_cc is None else RATIO_ERROR
        outside = ratio * (1 + error) < hot.max or ratio * (1 - error) > cold.min
        wanted = (
            () if outside or (sample.v_cc is not None and sample.ce) else ("v_cc",) if sample.v_cc is None else ("ce",)
        )
        fresh = state.signals.cell_temp_c is not None and sample.ts - state.signals.cell_temp_ts < HOUR_S
        at = f", at {state.signals.cell_temp_c:z.0f} °C" if fresh else ""
        warmth = (build_reading_evidence("cell temperature", round(state.signals.cell_temp_c or 0.0, 1), "°C"),) * fresh
        if ratio < (hot.typ + cold.typ) / 2:
            return FaultFinding(
                message=f"Charging is suspended because the cell is too hot{at}: TEMP is at {ratio:.0%} of the supply, "
                f"and the window begins at {hot.typ:.0%}.",
                evidence=(build_below_evidence("v_temp", 100 * ratio, 100 * hot.typ, "% of v_cc"), *warmth),
                severity="critical",
                advice="Find what heats the cell, and look for swelling. If it is cool, the thermistor is shorted.",
                settled_by=wanted,
                # unsafe_temperature is suppressed while this alert is critical, so its limit escalates this one.
                danger_level=int(fresh and (state.signals.cell_temp_c or 0.0) > spec.board.cell_temp_max_c),
            )
        return FaultFinding(
            message=f"Charging is suspended because the cell is too cold{at}, or the thermistor is open: TEMP is at "
            f"{ratio:.0%} of the supply, and the window ends at {cold.typ:.0%}.",
            evidence=(build_above_evidence("v_temp", 100 * ratio, 100 * cold.typ, "% of v_cc"), *warmth),
            advice="Let the cell warm up. If it is not cold, check the thermistor's lead and connector.",
            settled_by=wanted,
        )

    def rank(self, state: TwinState, spec: BoardSpec) -> float:
        sample = state.signals.sample
        if not spec.has_ntc or sample.v_temp is not None or sample.chrg or state.signals.has_supply is False:
            return 0
        if sample.v_cc is not None and (not state.signals.has_supply or sample.v_cc > _most_supply(spec)):
            return 0
        return 2.5 if sample.t_bat is not None and 10 < sample.t_bat < 35 else 4  # °C, well inside any usual window

    def is_applicable(self, spec: BoardSpec) -> bool:
        return spec.chip.has_temp

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        if state.signals.sample.v_temp is not None:
            return None
        return needs_to_see_stop(state, spec) if spec.has_ntc else "a thermistor on TEMP, and ntc = true"


def _may_be_outside(state: TwinState, spec: BoardSpec, ratio: float) -> bool:
    chip, sample = spec.chip, state.signals.sample
    if chip.temp_hot_ratio is None or chip.temp_cold_ratio is None or (sample.v_cc or 0.0) > _most_supply(spec):
        return False
    error = ASSUMED_SUPPLY_ERROR if sample.v_cc is None else RATIO_ERROR
    return (
        ratio * (1 - error) < chip.temp_hot_ratio.max + chip.temp_hot_hysteresis_ratio
        or ratio * (1 + error) > chip.temp_cold_ratio.min - chip.temp_cold_hysteresis_ratio
    )


def _most_supply(spec: BoardSpec) -> float:
    cutoff = spec.chip.input_cutoff_v
    return cutoff.min if cutoff else spec.chip.input_rating_v
