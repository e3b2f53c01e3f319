"""A charge that never ends. A load, or a leak in the cell, keeps the current over the termination threshold."""

from schemas.events import Evidence
from twin.faults.rule import (
    INCONCLUSIVE,
    CheckResult,
    FaultFinding,
    FaultRule,
    build_above_evidence,
    build_reading_evidence,
    format_duration,
)
from twin.faults.twin_state import TwinState
from twin.habits.charges import USUAL_ENDS
from twin.phases.cycles import TAPERED_RATIO
from twin.phases.state import CycleState, Taper
from twin.sensing.signals import compute_chip_current_a, has_status_signal, is_supply_sagging
from twin.spec import DAY_S, HOUR_S, MAX_DAYLIGHT_S, BoardSpec

LEVEL_S = 2700  # the slowest real taper, of a large cell on a small charger, loses a quarter in this time
ENDLESS_S = 4 * HOUR_S  # and is over in this
BRISK_V = 0.3  # a charge that has climbed so far is taken to come from more than a panel


class TerminationBlocked(FaultRule):
    """Current levels off in CV above the threshold, or flows for a day with no gain. It is the load's."""

    fault = "termination_blocked"
    severity = "warning"
    phases = ("cc", "cv")
    clear_delay_s = 600  # a burst of load can take the chip back to CC for a while
    recurrence_mode = "any hour"
    advice = (
        "Feed the load from the supply while charging (a power path), let it sleep, or raise the charge current. "
        "A cell held at float ages fast. With no load fitted, the cell is leaking: replace it."
    )

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        signals, cycle, usual = state.signals, state.charger.cycle, state.habits.terminations
        if cycle is None or not has_status_signal(signals):
            return None
        taper, clock = cycle.taper, signals.timing.clock
        if taper is None:
            return (
                _no_gain(state, spec, clock - cycle.peak_at) if cycle.peak_v and clock - cycle.peak_at > DAY_S else None
            )
        if (
            clock - taper.began_at < LEVEL_S
            or usual.high_resistance_bits.bit_count() > 1
            or "premature_termination" in state.alerts
        ):
            return INCONCLUSIVE
        if _may_be_the_sky(state, spec, cycle) and signals.sample.ts - cycle.start_ts < MAX_DAYLIGHT_S:
            return INCONCLUSIVE
        if (
            signals.current_ratio is not None
            and signals.has_current
            and signals.current_ratio.slow_value > spec.chip.termination_ratio.min
        ):
            # Where charges used to end, a current that was low from the start is likelier a contact's resistance.
            resistive = (
                usual.end_count >= USUAL_ENDS and taper.first_ratio < 0.6 and taper.low_ratio > 0.4 * taper.first_ratio
            )
            level_s = clock - taper.low_at
            return (
                INCONCLUSIVE
                if level_s < (ENDLESS_S if resistive else LEVEL_S)
                else _levelled(state, spec, taper, level_s)
            )
        held_s = clock - (taper.began_at if signals.current_ratio is None else taper.low_at)
        if not signals.sample.chrg or held_s < ENDLESS_S * (1 if signals.current_ratio is None else 3):
            return INCONCLUSIVE
        return FaultFinding(
            message=f"CHRG has stayed on for {format_duration(held_s)} at float. "
            "A load is probably keeping the charge going.",
            evidence=(build_above_evidence("time in cv", held_s / HOUR_S, ENDLESS_S / HOUR_S, "h"),),
            alternatives=("sensor_fault",),
            settled_by=("v_prog",) if signals.sample.v_prog is None else ("v_cc",),
            age_s=held_s,
        )

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        sample = state.signals.sample  # `i_bat` does not include the load
        if spec.is_solar and sample.v_cc is None:
            return "v_cc"
        return super().find_missing_input(state, spec) or (
            "v_prog or chrg" if sample.v_prog is None and sample.chrg is None else None
        )


def _may_be_the_sky(state: TwinState, spec: BoardSpec, cycle: CycleState) -> bool:
    """A dull sky also holds a charge level, for as long as the day lasts."""
    if spec.is_solar:
        return is_supply_sagging(state.signals, spec) is not False
    if state.signals.current_ratio is None:  # CHRG and V_BAT say too little of a supply to go by what was learned
        return not spec.board.supply_given and (cycle.v_last or 0.0) - (cycle.v_start or spec.float_v) < BRISK_V
    return spec.supply is None and (cycle.began_with_low_current or not cycle.has_reached_set_current)


def _levelled(state: TwinState, spec: BoardSpec, taper: Taper, level_s: float) -> CheckResult:
    signals, threshold = state.signals, spec.chip.termination_ratio
    if signals.current_ratio is None or signals.voltage is None:
        return INCONCLUSIVE
    current_ratio, volts = signals.current_ratio.slow_value, signals.voltage.value
    load = (
        compute_chip_current_a(signals, spec, signals.sample)
        if spec.set_current_a or signals.sample.v_prog is None
        else None
    )
    size = "" if load is None else f" (about {1000 * load:.0f} mA)"
    ends_at = threshold.typ if current_ratio > threshold.typ else threshold.min
    evidence = [build_above_evidence("current", 100 * current_ratio, 100 * ends_at, "% of set")]
    evidence += [] if load is None else [Evidence("load", round(1000 * load), "mA")]
    # A current that never tapered, at a reading that only the ADC's error makes float, may be held back.
    at_float = signals.calibration.plateau_v is not None or volts > spec.min_plateau_v + spec.adc_error_v
    doubted = not at_float and taper.low_ratio > TAPERED_RATIO * taper.first_ratio
    return FaultFinding(
        message=f"A load {'seems to keep' if doubted else 'keeps'} the charge from ending. At {volts:.2f} V, the chip "
        f"has given {current_ratio:.0%} of the full current{size} for {format_duration(level_s)}, "
        f"and it stops only under {ends_at:.0%}.",
        alternatives=("thermal_limit", "input_weak") if doubted else (),
        settled_by=("i_bat",) if doubted else (),
        evidence=tuple(evidence),
        age_s=level_s,
    )


def _no_gain(state: TwinState, spec: BoardSpec, seconds: float) -> CheckResult:
    """No cell is so large, and no day so long."""
    signals = state.signals
    if signals.voltage is None or any(fault in state.alerts for fault in ("input_weak", "thermal_limit")):
        return INCONCLUSIVE
    return FaultFinding(
        message=f"The charge has gone on for {format_duration(seconds)}, "
        f"and the cell is still at {signals.voltage.value:.2f} V. "
        "A load or a leak in the cell takes all of it, or the reading is wrong.",
        evidence=(
            build_reading_evidence("v_bat", signals.voltage.value),
            build_above_evidence("time with no gain", seconds // HOUR_S, 24, "h"),
        ),
        alternatives=("sensor_fault",) if signals.has_current else ("input_lost", "sensor_fault"),
        settled_by=("v_bat",) if signals.has_current else ("v_prog",),
        age_s=seconds,
    )
