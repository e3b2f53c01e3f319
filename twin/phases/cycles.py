"""The record of the charge in progress, and the classification of how it ended."""

import math

from schemas.events import CycleEndReason, CycleFinished, Phase
from schemas.sample import to_utc_datetime
from twin.phases.state import ChargeEnd, CycleState, LimitedCurrentSegment, PhaseInputs, Taper
from twin.sensing.calibration import learn_plateau
from twin.sensing.screening import MIN_TAPER_TIME_CONSTANT_S
from twin.sensing.signals import (
    CLEAR_CURRENT_RATIO,
    has_status_signal,
    is_current_ratio_calibrated,
    is_supply_sagging,
    needs_charge,
)
from twin.sensing.state import FilteredSignals
from twin.sensing.trends import LinearFit
from twin.spec import BoardSpec

MIN_VOLTAGE_GAIN_V = 0.025  # above the smoothed noise of an inaccurate ADC
TAPERED_RATIO = 0.6  # of the taper's initial current; nothing else reduces the current this far at a constant voltage
TAPER_PROGRESS_RATIO = 0.92  # a new minimum is at most this fraction of the previous one
SUDDEN_DROP_RATIO = 0.15
# After this time without a new minimum, the current is a load's and ends when the load does.
TAPER_STALL_TIMEOUT_S = 900
# Of the set current, above the datasheet's maximum; allows for clones and for the ADC's floor.
EARLY_TERMINATION_MARGIN_RATIO = 0.08
MAX_RISE_V_PER_S = 0.0003  # near the end of CC at 1.5C
PLATEAU_MARGIN_V = 0.1  # allows for an ADC error above the board's `v_bat_error`
TYPICAL_IR_DROP_V = 0.15  # by which the set current raises V_BAT
MAX_BURST_RATIO = 0.6  # of the set current
# A cell that drops by this much at termination has a high resistance, and therefore a slow taper.
HIGH_RESISTANCE_SAG_V = 0.04
SLOW_TAPER_TIME_CONSTANT_S = 600
LIMITED_PROG_RATIO = 0.83  # V_PROG in CC is at least 0.9 V, less 3 % for ADC error, less the ADC's noise
LIMITED_I_BAT_RATIO = 0.7  # a clone's current may be a quarter below the formula, and a load takes part of it
LIMIT_HYSTERESIS_RATIO = 0.05  # added to either threshold, so that a current at the threshold does not toggle the state
BASELINE_WINDOW_S = 120  # the baseline voltage is the maximum over this time, because the first reading may be a glitch
MIN_CYCLE_SAMPLES = 3  # without a clear current, CHRG asserted in fewer samples may be a glitch
MIN_CYCLE_GAIN_V = 0.05  # with only V_BAT, a smaller net rise is not evidence of a charge
FALLING_CURRENT_RATIO = 0.93  # a current below this fraction of its slow average is still falling, possibly in a taper


def begin_cycle(inputs: PhaseInputs) -> None:
    """Start the cycle record at the first sample that shows a charge."""
    signals, charger = inputs.signals, inputs.charger
    is_start_unobserved = charger.phase == "unknown" or signals.timing.has_gap
    rest_v = None if is_start_unobserved or charger.phase == "no_battery" else charger.rest_v
    charger.cycle = CycleState(
        signals.sample.ts,
        signals.sample.v_bat if rest_v is None else rest_v,
        is_start_unobserved,
        current_a=signals.current_a,
    )
    # With only V_BAT, the charge is detected some time after the rise began.
    if not has_status_signal(signals) and signals.trend is not None:
        charger.cycle.start_ts -= signals.timing.clock - signals.trend.first_step_at
        charger.cycle.v_start = signals.trend.first_step_v
        charger.cycle.phase_seconds[inputs.phase] = signals.timing.clock - signals.trend.first_step_at
    charger.cycle.began_with_low_current = (
        inputs.phase == "cc" and signals.current_ratio is not None and signals.current_ratio.raw < CLEAR_CURRENT_RATIO
    )
    charger.last_end = None
    if signals.current_ratio is not None:
        signals.current_ratio.reset_history()
    if signals.voltage is not None:
        signals.voltage.reset_history()


def accumulate_totals(inputs: PhaseInputs, cycle: CycleState) -> None:
    """Add the time since the previous sample to the previous phase's total, and the charge to `charged_mah`."""
    signals, charger = inputs.signals, inputs.charger
    seconds, previous_current_a = signals.timing.observed_s, cycle.current_a
    cycle.is_partial |= signals.timing.has_gap
    cycle.phase_seconds[charger.phase] = cycle.phase_seconds.get(charger.phase, 0.0) + seconds
    # A charge continues for some time after its last sample, which compensates for the time before its first.
    current_a = cycle.current_a = signals.current_a if inputs.is_charging else previous_current_a
    if previous_current_a is not None and current_a is not None and previous_current_a + current_a >= 0:
        cycle.charged_mah = (cycle.charged_mah or 0.0) + (previous_current_a + current_a) / 2 * seconds / 3.6


def update_cycle(inputs: PhaseInputs, cycle: CycleState) -> None:
    """Update the voltage, taper and current limit records of `cycle`, after the sample's phase is decided."""
    signals, spec = inputs.signals, inputs.spec
    voltage, current_ratio, phase, clock = signals.voltage, signals.current_ratio, inputs.phase, signals.timing.clock
    cycle.sample_count += 1
    cycle.v_last = voltage.value if voltage else None
    cycle.last_ratio = current_ratio.raw if current_ratio and is_current_ratio_calibrated(signals, spec) else None
    is_forward_filled = ("i_bat" if signals.sample.v_prog is None else "v_prog") in signals.screening.fill_counts
    cycle.last_ratio_age_s = cycle.last_ratio_age_s + signals.timing.observed_s if is_forward_filled else 0.0
    if phase == "cv" or voltage is None:
        cycle.peak_v = 0.0
    elif voltage.value > cycle.peak_v + MIN_VOLTAGE_GAIN_V or not cycle.peak_v or phase != signals.last_phase:
        cycle.peak_v, cycle.peak_at = max(voltage.value, 0.001), clock
    if phase == "cv":
        _update_taper(signals, spec, cycle)
    else:
        cycle.taper = None
    if phase == "cc":
        _update_limited_segment(signals, spec, cycle)
    elif phase == "trickle":
        cycle.limited_segment = None


def _update_taper(signals: FilteredSignals, spec: BoardSpec, cycle: CycleState) -> None:
    clock = signals.timing.clock
    v_bat = signals.voltage.value if signals.voltage else 0.0
    current_ratio = signals.current_ratio.value if signals.current_ratio else 1.0
    taper = cycle.taper
    if taper is None:
        knee_ratio = (
            max(signals.current_ratio.slow_value, current_ratio)
            if signals.current_ratio and cycle.sample_count > 1
            else 1.0
        )
        first_v = max(v_bat, signals.voltage.raw) if signals.voltage else 0.0
        knee_ratio = knee_ratio if knee_ratio * 0.98 > current_ratio else 1.0
        began_with_step = (
            signals.current_ratio is not None
            and current_ratio < (1 - SUDDEN_DROP_RATIO) * signals.current_ratio.previous_value
        )
        taper = cycle.taper = Taper(
            clock, knee_ratio, first_v, current_ratio, v_bat, current_ratio, clock, first_v, began_with_step
        )
    if signals.has_current or signals.current_ratio is None:
        taper.plateau_v += (v_bat - taper.plateau_v) * signals.timing.observed_s / (signals.timing.observed_s + 600)
    taper.ratio_integral_s += current_ratio * signals.timing.observed_s
    if current_ratio > spec.chip.termination_ratio.typ:
        taper.duration_s += signals.timing.observed_s
    if current_ratio < TAPER_PROGRESS_RATIO * taper.low_ratio:
        taper.low_ratio, taper.low_at, taper.low_v = current_ratio, clock, v_bat
        taper.began_with_step &= current_ratio > TAPER_PROGRESS_RATIO**3 * taper.first_ratio
    if signals.timing.has_gap and taper.decay_fit.point_count:
        taper.decay_fit = LinearFit()
    if (
        signals.has_current
        and signals.current_ratio is not None
        and signals.current_ratio.raw > 0
        and not cycle.last_ratio_age_s
    ):
        taper.decay_fit.add_point(clock - taper.began_at, math.log(signals.current_ratio.raw))


def _update_limited_segment(signals: FilteredSignals, spec: BoardSpec, cycle: CycleState) -> None:
    voltage, current_ratio, segment = signals.voltage, signals.current_ratio, cycle.limited_segment
    limit_ratio = get_limited_current_threshold(signals, spec)
    if (
        voltage is None
        or current_ratio is None
        or limit_ratio is None
        or current_ratio.value > limit_ratio + (LIMIT_HYSTERESIS_RATIO if segment else 0.0)
    ):
        cycle.limited_segment = None
        cycle.has_reached_set_current |= voltage is not None and limit_ratio is not None
        return
    is_sagging = is_supply_sagging(signals, spec)
    is_falling = current_ratio.value < FALLING_CURRENT_RATIO * current_ratio.slow_value - 3 * current_ratio.noise
    if segment is None or is_falling or (is_sagging is not None and is_sagging != segment.is_supply_sagging):
        clock = signals.timing.clock
        segment = cycle.limited_segment = LimitedCurrentSegment(
            segment.fell_at if segment else clock, clock, max(voltage.value, voltage.previous_value), is_sagging
        )
    elif is_sagging is None and spec.is_solar:
        segment.is_supply_sagging = None
    if signals.timing.clock - segment.steady_at <= BASELINE_WINDOW_S:
        segment.first_v = max(segment.first_v, voltage.value)
    if current_ratio.raw > 0 and not is_falling:
        segment.voltage_fit.add_point(voltage.value, math.log(current_ratio.raw))


def get_limited_current_threshold(signals: FilteredSignals, spec: BoardSpec) -> float | None:
    """Return the current ratio below which a CC charge counts as limited, or None if the set current is unknown."""
    if signals.sample.v_prog is not None:
        return LIMITED_PROG_RATIO
    return LIMITED_I_BAT_RATIO if spec.set_current_a and signals.sample.i_bat is not None else None


def estimate_taper_time_constant_s(taper: Taper | None) -> float | None:
    """Return the time constant of `taper` in seconds, or None until the fitted decay is significant."""
    if taper is None:
        return None
    slope, error = taper.decay_fit.compute_slope()
    return -1 / slope if slope < -4 * error - 1e-6 else None


def has_ended_early(inputs: PhaseInputs) -> bool:
    """Return True if the charge that just stopped cannot have completed its taper, even between two samples."""
    signals, spec, charger = inputs.signals, inputs.spec, inputs.charger
    cycle, voltage, elapsed_s = charger.cycle, signals.voltage, signals.timing.unobserved_s
    if cycle is None or (cycle.sample_count < MIN_CYCLE_SAMPLES and (cycle.last_ratio or 0.0) < CLEAR_CURRENT_RATIO):
        return False  # the charge may have been a glitch
    is_stalled = (
        cycle.taper is not None and signals.timing.clock - cycle.taper.low_at - elapsed_s > TAPER_STALL_TIMEOUT_S
    )
    if is_stalled:
        return False
    has_sagged = (
        voltage is not None and (cycle.v_last or 0.0) - voltage.raw > HIGH_RESISTANCE_SAG_V + 2 * voltage.raw_noise
    )
    if charger.phase != "cv" and cycle.v_last is not None:
        plateau_v = (signals.calibration.plateau_v or spec.min_plateau_v) - (0.02 if has_sagged else PLATEAU_MARGIN_V)
        if cycle.v_last + MAX_RISE_V_PER_S * elapsed_s < plateau_v:
            return True
    if cycle.last_ratio is None:
        return False
    # A taper accelerates at first, so allow 1.5 times the measured decay rate.
    min_time_constant_s = max(
        (estimate_taper_time_constant_s(cycle.taper) or 0.0) / 1.5,
        SLOW_TAPER_TIME_CONSTANT_S if has_sagged else MIN_TAPER_TIME_CONSTANT_S,
    )
    lowest_ratio = cycle.last_ratio if cycle.taper is None else min(cycle.last_ratio, cycle.taper.low_ratio)
    min_final_ratio = (lowest_ratio - _estimate_burst_ratio(inputs)) * math.exp(
        -(elapsed_s + cycle.last_ratio_age_s) / min_time_constant_s
    )
    return min_final_ratio > spec.chip.termination_ratio.max + EARLY_TERMINATION_MARGIN_RATIO


def _estimate_burst_ratio(inputs: PhaseInputs) -> float:
    """Return how much of PROG's current ratio may be the device's own load, from PROG bursts or V_BAT dips."""
    signals, ohms = inputs.signals, inputs.cell.resistance_ohm
    if signals.sample.v_prog is None:
        return 0.0
    full_current_drop_v = TYPICAL_IR_DROP_V if ohms is None else ohms * (inputs.spec.set_current_a or 1.0)
    return min(max(signals.bursts.amplitude, signals.dips.amplitude / full_current_drop_v), MAX_BURST_RATIO)


def finish_cycle(inputs: PhaseInputs, cycle: CycleState, device: str) -> CycleFinished | None:
    """Close the cycle record and return its event. Return None for a glitch, such as a charge of one sample."""
    signals, spec, charger, taper = inputs.signals, inputs.spec, inputs.charger, cycle.taper
    v_bat = signals.sample.v_bat
    drop_v = 0.0 if v_bat is None or cycle.v_last is None else cycle.v_last - v_bat
    # V_BAT falls when the current stops. If it rose, the cell was removed, or became full between two samples.
    is_early = has_ended_early(inputs) and (drop_v > -0.05 or needs_charge(signals, spec))
    charger.last_end = ChargeEnd(
        charger.phase, cycle.v_last, cycle.last_ratio, is_early, charger.phase == "cv" and not is_early, drop_v
    )
    charger.cycle = None
    ending = _classify_ending(signals, inputs.phase, is_early)
    # The current also falls smoothly at dusk, so a solar device needs STDBY or a measured supply as confirmation.
    is_confirmed_complete = ending == "complete" and (not spec.is_solar or signals.sample.stdby or signals.has_supply)
    if is_confirmed_complete and taper is not None and taper.low_ratio < TAPERED_RATIO * taper.first_ratio:
        learn_plateau(signals, spec, taper.plateau_v)
    if cycle.sample_count < 2 and ending in ("interrupted", "unknown"):
        return None
    has_no_net_gain = v_bat is not None and cycle.v_start is not None and v_bat < cycle.v_start + MIN_CYCLE_GAIN_V
    if has_no_net_gain and not has_status_signal(signals) and not cycle.charged_mah:
        return None  # the ADC input was temporarily measuring the supply rail
    return CycleFinished(
        device=device,
        ts=to_utc_datetime(signals.sample.ts),
        start=to_utc_datetime(cycle.start_ts),
        seconds={name: round(seconds, 3) for name, seconds in cycle.phase_seconds.items()},
        mah=None if cycle.charged_mah is None else round(cycle.charged_mah, 1),
        ended=ending,
        v_start=None if cycle.v_start is None else round(cycle.v_start, 3),
        v_end=None if cycle.v_last is None else round(cycle.v_last, 3),
        partial=cycle.is_partial,
    )


def _classify_ending(signals: FilteredSignals, phase: Phase, is_early: bool) -> CycleEndReason:
    """Classify the end of a charge. It is complete only if STDBY is on, or it was observed to stop at the end of CV."""
    if phase != "done":
        return "unknown" if phase == "unknown" or not has_status_signal(signals) else "interrupted"
    if is_early:
        return "premature" if has_status_signal(signals) else "unknown"
    return (
        "complete" if signals.sample.stdby or (signals.last_phase == "cv" and has_status_signal(signals)) else "unknown"
    )
