"""Detection of charging. The evidence, in order of priority, is a measured current, CHRG, and the trend of V_BAT."""

from twin.phases.state import CHARGING_PHASES, PhaseInputs
from twin.sensing.signals import is_prog_floating
from twin.spec import HOUR_S, NO_CELL_V

PLATEAU_TOLERANCE_V = 0.03  # a chip in CV regulates V_BAT to within this tolerance
MIN_TREND_STEPS = 2  # a single step may be a load that switches on
RISE_TIMEOUT_S = 1800  # a charge at C/20 raises V_BAT by one step in this time, even where the OCV curve is flat
STALL_TIMEOUT_S = 900  # a taper near the ADC's floor has ended if it reaches no new minimum in this time
MAX_TAPER_S = 5400  # with only V_BAT, a plateau that lasts longer is a full cell at rest
MIN_RISE_V = 0.05  # more than a cell relaxes after the step at which its load switches off
MIN_RISE_S = 600  # longer than a varying load drifts in one direction
REBOUND_V = 0.45  # above the empty voltage; a depleted cell recovers this far without a charge


def is_charging(inputs: PhaseInputs) -> bool:
    signals, sample = inputs.signals, inputs.signals.sample
    if (
        sample.v_bat is not None
        and sample.v_bat < NO_CELL_V
        and (sample.stdby or not sample.chrg or sample.v_bat < -NO_CELL_V)
    ):
        return False
    # Sensing has already removed a pin that a clear current contradicts.
    if signals.has_current and sample.chrg is not False:
        return True
    if sample.chrg is False or sample.stdby or signals.has_supply is False or sample.ce is False:
        return False
    if is_prog_floating(inputs.spec, sample.v_prog):
        return False
    if sample.chrg:
        return _is_chrg_credible(inputs)
    return _is_voltage_rising(inputs) if signals.current_ratio is None else _is_current_below_adc_floor(inputs)


def _is_chrg_credible(inputs: PhaseInputs) -> bool:
    """Return True if an asserted CHRG means charging although no current is measured.

    The current may be below the ADC's floor, but CHRG also reads low (asserted) when there is no supply.
    """
    signals, spec, phase, cycle = inputs.signals, inputs.spec, inputs.phase, inputs.charger.cycle
    voltage, trend, current_ratio = signals.voltage, signals.trend, signals.current_ratio
    if voltage is None or trend is None:
        return True
    is_full = phase in ("cv", "done") or (phase == "idle" and voltage.value > spec.min_plateau_v)
    if signals.has_current is False and signals.sample.v_prog is not None and is_full:
        return False  # a one-pin chip pulls CHRG down weakly when it is done, which reads as on with a weak pull-up
    if signals.has_supply or (signals.sample.v_cc or 0.0) > voltage.value + 0.05:
        return True
    if cycle is not None and cycle.taper is not None and not spec.is_solar:
        return voltage.value > cycle.taper.plateau_v - PLATEAU_TOLERANCE_V - 3 * voltage.noise
    is_falling = trend.step_count <= -MIN_TREND_STEPS
    if voltage.value < spec.max_trickle_threshold_v:
        # A load can exceed a solar panel's trickle current.
        return spec.is_solar or (signals.has_current is None and not is_falling)
    if current_ratio is None or spec.is_solar or (voltage.value > spec.min_plateau_v and phase in ("unknown", "done")):
        return not is_falling
    # In mid-charge an adequate supply gives the full current, so V_BAT must be rising.
    has_recent_step = not trend.is_stalled(signals.timing.clock, 3, RISE_TIMEOUT_S)
    return trend.step_count > MIN_TREND_STEPS and has_recent_step and (cycle is None or current_ratio.slow_value < 0.2)


def _is_current_below_adc_floor(inputs: PhaseInputs) -> bool:
    """Return True if, without CHRG, a trickle or the end of a taper may be below the ADC floor of PROG."""
    signals, spec, cycle = inputs.signals, inputs.spec, inputs.charger.cycle
    voltage, trend, current_ratio = signals.voltage, signals.trend, signals.current_ratio
    if signals.has_current is False or voltage is None or trend is None or current_ratio is None:
        return False
    if voltage.value < spec.max_trickle_threshold_v:
        return trend.step_count > 0 or (
            spec.is_mains and trend.step_count > -MIN_TREND_STEPS and current_ratio.value > 0.06
        )
    if cycle is not None and (taper := cycle.taper) is not None:
        if signals.calibration.floor_v is None:
            is_at_plateau = voltage.raw > taper.plateau_v - PLATEAU_TOLERANCE_V / 2 - 2 * voltage.raw_noise
            return is_at_plateau and signals.timing.clock - taper.low_at < STALL_TIMEOUT_S
        return (
            current_ratio.raw > spec.chip.termination_ratio.typ
            and current_ratio.value < 0.92 * current_ratio.slow_value
        )
    return spec.is_solar and inputs.phase == "cc" and trend.step_count > 0


def _is_voltage_rising(inputs: PhaseInputs) -> bool:
    """Detect a charge from V_BAT alone. A load that switches off causes one step, and a charge a continuing rise."""
    signals, cycle = inputs.signals, inputs.charger.cycle
    trend, clock = signals.trend, signals.timing.clock
    if trend is None or trend.step_count <= 0:
        return False
    if cycle is not None and cycle.taper is not None:
        return clock - cycle.taper.began_at <= MAX_TAPER_S
    if inputs.phase in CHARGING_PHASES:
        return not trend.is_stalled(clock, 4, RISE_TIMEOUT_S)
    if trend.step_at != clock or trend.step_count < MIN_TREND_STEPS:
        return False
    floor_v = inputs.spec.board.empty_voltage + REBOUND_V * (inputs.spec.float_v > 3.8)
    is_fast_rise = trend.step_duration_s < max(STALL_TIMEOUT_S, 1.5 * min(signals.timing.period_s or 0.0, HOUR_S))
    has_no_load_activity = not signals.dips.amplitude and (inputs.phase != "unknown" or trend.recent_peak_v == 0)
    if is_fast_rise and has_no_load_activity and trend.step_v > max(trend.recent_peak_v, floor_v) + PLATEAU_TOLERANCE_V:
        return True
    return trend.step_v - max(trend.first_step_v, floor_v) > MIN_RISE_V and clock - trend.first_step_at >= MIN_RISE_S
