"""Suppression of the device's own load. It measures with its radio on, so many readings include a current burst.

On battery power, a burst lowers V_BAT. In CV the chip supplies the burst, so it appears on PROG instead.
"""

import msgspec

from schemas.sample import Sample
from twin.sensing.screening import CELL_SLEW_V_PER_S, MAX_STEP_DOWN_V, MIN_JUMP_RATIO, SLOW_REPORT_PERIOD_S
from twin.sensing.state import FilteredSignals
from twin.sensing.trends import MovingAverage

MIN_DIP_V = 0.04  # the moving averages remove smaller dips
MIN_GLITCH_V = 0.25


def suppress_voltage_dip(signals: FilteredSignals, sample: Sample) -> Sample:
    """Return `sample` with the previous V_BAT if V_BAT jumped without a change in the charger's signals."""
    voltage, dips, was_suppressed = signals.voltage, signals.dips, signals.dips.is_suppressing
    if voltage is None or sample.v_bat is None:
        return sample
    rise_v, dips.is_suppressing = sample.v_bat - voltage.raw, False
    if -MIN_DIP_V < rise_v < MIN_DIP_V and dips.baseline is None:
        return sample
    threshold_v, charge_change = max(MIN_DIP_V, 5 * voltage.raw_noise), _detect_charge_change(sample, signals.sample)
    previous_step_v = voltage.value - voltage.previous_value  # a real trend continues in steps of similar size
    continues_trend = abs(previous_step_v) > threshold_v / 2 and 0 < rise_v / previous_step_v < 3
    if charge_change or signals.timing.has_gap or (signals.screening.blink_bits & 0xFF).bit_count() > 2:
        dips.baseline = None
        dips.is_suppressing = not was_suppressed and charge_change < 0 and not -MAX_STEP_DOWN_V < rise_v < MIN_GLITCH_V
    elif dips.baseline is not None and sample.v_bat < dips.baseline + threshold_v:
        dips.is_suppressing = dips.suppress_reading(sample.v_bat, voltage.raw, threshold_v) or (
            rise_v < -MIN_GLITCH_V and not was_suppressed
        )
    elif not continues_trend and (rise_v < 0 or abs(sample.v_bat - voltage.previous_value) > threshold_v / 2):
        slew_v = (
            CELL_SLEW_V_PER_S * min(signals.timing.observed_s, SLOW_REPORT_PERIOD_S)
            if signals.last_phase in ("trickle", "cc")
            else 0
        )
        dips.is_suppressing = dips.suppress_reading(sample.v_bat, voltage.raw, threshold_v) or (
            rise_v > threshold_v + slew_v and not was_suppressed
        )
    return msgspec.structs.replace(sample, v_bat=voltage.raw) if dips.is_suppressing else sample


def suppress_current_burst(signals: FilteredSignals, current_ratio: MovingAverage, reading: float) -> float:
    """Return the previous current ratio if `reading` jumped up in CV, where the cell's current can only fall."""
    if signals.last_phase != "cv" or not signals.has_current or signals.sample.v_prog is None:
        signals.bursts.baseline = None
        return reading
    return (
        current_ratio.raw
        if signals.bursts.suppress_reading(
            -reading, -current_ratio.raw, max(MIN_JUMP_RATIO, 4 * current_ratio.raw_noise)
        )
        else reading
    )


def _detect_charge_change(sample: Sample, previous: Sample) -> int:
    """Return 1 if the charge started or increased, -1 if it stopped or decreased, and 0 otherwise."""
    previous_current, current = previous.v_prog or previous.i_bat or 0.0, sample.v_prog or sample.i_bat or 0.0
    if abs(current - previous_current) > 0.15 * abs(previous_current) + (
        0.01 if sample.v_prog is None else MIN_JUMP_RATIO
    ):
        return 1 if abs(current) > abs(previous_current) else -1
    return (1 if sample.chrg else -1) * (sample.chrg != previous.chrg or sample.stdby != previous.stdby)
