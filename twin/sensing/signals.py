"""Quantities derived from validated readings: the current, the supply state and the trend of V_BAT."""

import math

from schemas.sample import Sample
from twin.sensing.load import suppress_current_burst, suppress_voltage_dip
from twin.sensing.state import FilteredSignals
from twin.sensing.trends import MovingAverage, VoltageTrend
from twin.spec import NO_CELL_V, BoardSpec

MAX_ADC_FLOOR_V = 0.14  # an ESP32 reads about 0.1 V for any lower input
ADC_FLOOR_MARGIN_V = 0.04  # four times the noise of such an ADC
ZERO_PROG_V = 0.03  # a lower reading means that the ADC has no floor and that no current flows
CLEAR_CURRENT_RATIO = 0.3  # of the set current; above any trickle current, termination current or ADC floor
# Of the set current; covers a shunt's offset, and is below the lowest termination current in use.
ZERO_CURRENT_RATIO = 0.01
ZERO_CURRENT_A = 0.002
MIN_RESTART_RATIO = 0.05  # after termination, a chip restarts with a higher current than this
TYPICAL_SUPPLY_V = 5.0
GROUNDED_RATIO = 0.05  # TEMP tied to ground disables the chip's temperature check
SUPPLY_ERROR_RATIO = 0.03  # of v_cc, when an inaccurate ADC reads it through a divider
# USB allows 4.75 V, less the cable's drop; chips begin to reduce their current at up to 4.5 V.
MIN_ADEQUATE_SUPPLY_V = 4.6
ZERO_CELSIUS_K = 273.15

VOLTAGE_TIME_CONSTANT_S = 45.0  # smooths a fast, noisy ADC, and still detects the knee within a minute
CURRENT_TIME_CONSTANT_S = 15.0
VOLTAGE_STEP_V = 0.06  # a larger change is not noise, so it is not smoothed
CURRENT_STEP_RATIO = 0.06


def update_signals(signals: FilteredSignals, spec: BoardSpec, sample: Sample) -> None:
    """Update the averages, the trend, the current and the supply state from a validated `sample`."""
    timing = signals.timing
    seconds, has_chrg_turned_on = timing.smoothing_interval_s, sample.chrg and signals.sample.chrg is False
    signals.sample = sample = suppress_voltage_dip(signals, sample)
    signals.has_supply = (
        sample.powered if sample.v_cc is None else _is_supply_sufficient(spec, sample.v_cc, sample.v_bat or 0.0)
    )

    if sample.v_bat is None:
        signals.voltage = signals.trend = None
    elif signals.voltage is None or signals.trend is None:
        signals.voltage = MovingAverage.from_reading(sample.v_bat, spec.min_trend_step_v / 2)
        signals.trend = VoltageTrend(sample.v_bat, timing.clock)
    else:
        voltage = signals.voltage
        voltage.add_reading(sample.v_bat, seconds, VOLTAGE_TIME_CONSTANT_S, VOLTAGE_STEP_V)
        if abs(voltage.value - signals.trend.step_v) > spec.min_trend_step_v:
            signals.trend.add_reading(voltage, max(spec.min_trend_step_v, 4 * voltage.noise), timing)
        if has_chrg_turned_on:  # the earlier trend does not apply to this charge
            signals.trend = VoltageTrend(voltage.value, timing.clock)

    current_ratio, signals.has_current = _measure_current_ratio(signals, spec, sample)
    signals.current_a = compute_cell_current_a(signals, spec, sample)
    if current_ratio is None:
        signals.current_ratio = None
    elif signals.current_ratio is None:
        signals.current_ratio = MovingAverage.from_reading(current_ratio, 0.005)
    else:
        signals.current_ratio.add_reading(
            suppress_current_burst(signals, signals.current_ratio, current_ratio),
            seconds,
            CURRENT_TIME_CONSTANT_S,
            CURRENT_STEP_RATIO,
        )


def is_prog_floating(spec: BoardSpec, v_prog: float | None) -> bool:
    """Return True if PROG is pulled up because R_PROG is open. The chip is then shut down, and no current flows."""
    return v_prog is not None and v_prog > spec.prog_floating_v


def compute_cell_current_a(signals: FilteredSignals, spec: BoardSpec, sample: Sample) -> float | None:
    """Return the current into the cell, from `i_bat` or else from PROG, or None if neither gives it."""
    return compute_chip_current_a(signals, spec, sample) if sample.i_bat is None else sample.i_bat


def compute_chip_current_a(signals: FilteredSignals, spec: BoardSpec, sample: Sample) -> float | None:
    """Return the current through the chip. PROG measures all of it, while `i_bat` excludes the load's part."""
    v_prog, floor_v = sample.v_prog, signals.calibration.floor_v
    if v_prog is None or spec.set_current_a is None:
        return sample.i_bat
    if not 0 < v_prog <= spec.prog_floating_v:
        return 0.0
    is_at_floor = v_prog < (MAX_ADC_FLOOR_V if floor_v is None else floor_v) + ADC_FLOOR_MARGIN_V
    if is_at_floor and not sample.chrg and (sample.chrg is False or floor_v is not None):
        return 0.0
    return v_prog / spec.chip.v_prog_v.typ * spec.set_current_a


def is_current_ratio_calibrated(signals: FilteredSignals, spec: BoardSpec) -> bool:
    """Return True if `current_ratio` is relative to the set current, and not only to the highest current so far."""
    return signals.sample.v_prog is not None or spec.set_current_a is not None or signals.calibration.is_peak_from_cc


def has_status_signal(signals: FilteredSignals) -> bool:
    """Return True if a current or CHRG is available, so that charging need not be inferred from V_BAT."""
    return signals.current_ratio is not None or signals.sample.chrg is not None


def is_supply_present(signals: FilteredSignals) -> bool:
    """Return True if a supply is known to be present. The supply feeds TEMP's divider, so TEMP also shows it."""
    sample = signals.sample
    return bool(signals.has_supply) or (sample.v_cc is None and sample.powered is None and (sample.v_temp or 0.0) > 0.5)


def compute_temp_ratio(signals: FilteredSignals) -> float | None:
    """Return TEMP as a fraction of the supply voltage, or None if there is no supply or TEMP is unused."""
    sample = signals.sample
    if sample.v_temp is None or not is_supply_present(signals):
        return None
    ratio = sample.v_temp / (sample.v_cc or TYPICAL_SUPPLY_V)
    return ratio if ratio > GROUNDED_RATIO else None


def compute_thermistor_c(spec: BoardSpec, sample: Sample) -> float | None:
    """Return the thermistor's temperature. R1 is from V_CC to TEMP; R2 and the thermistor from TEMP to ground."""
    board = spec.board
    if board.ntc_r1 is None or sample.v_temp is None or sample.v_cc is None or not 0.1 < sample.v_temp < sample.v_cc:
        return None
    siemens = (sample.v_cc / sample.v_temp - 1) / board.ntc_r1 - (1 / board.ntc_r2 if board.ntc_r2 else 0.0)
    if siemens <= 0:
        return None
    inverse_kelvin = 1 / (25 + ZERO_CELSIUS_K) - math.log(siemens * board.ntc_r25) / board.ntc_beta
    # Outside -40 to 125 °C, the thermistor is open or shorted.
    return (
        1 / inverse_kelvin - ZERO_CELSIUS_K
        if 1 / (125 + ZERO_CELSIUS_K) < inverse_kelvin < 1 / (-40 + ZERO_CELSIUS_K)
        else None
    )


def is_pack_removed(signals: FilteredSignals, spec: BoardSpec) -> bool:
    """Return True if V_BAT is zero and TEMP shows no thermistor."""
    v_bat, cold_ratio = signals.sample.v_bat, spec.chip.temp_cold_ratio
    return (
        v_bat is not None
        and abs(v_bat) < NO_CELL_V
        and cold_ratio is not None
        and (compute_temp_ratio(signals) or 0.0) > cold_ratio.max
    )


def is_supply_sagging(signals: FilteredSignals, spec: BoardSpec) -> bool | None:
    """Return whether V_CC is low enough to limit the current, or None if `v_cc` is missing or inconclusive."""
    sample = signals.sample
    if sample.v_cc is None or sample.v_bat is None:
        return None
    if sample.v_cc < MIN_ADEQUATE_SUPPLY_V - 0.05:
        return True
    # With the pass transistor fully on, V_CC exceeds V_BAT only by its drop, which is uncertain without a current.
    chip, current_a = spec.chip, compute_chip_current_a(signals, spec, sample)
    headroom_v = sample.v_cc - sample.v_bat - chip.headroom_stop_v.max
    if headroom_v < (current_a or 0.0) * chip.r_on_ohm + 0.05 - spec.adc_error_v / 2:
        return True
    max_current_a = (
        chip.max_current_a * (signals.current_ratio.value if signals.current_ratio else 1.0)
        if current_a is None
        else current_a
    )
    return (
        False
        if sample.v_cc > MIN_ADEQUATE_SUPPLY_V + 0.05
        and headroom_v > max_current_a * chip.r_on_ohm + 0.1 + spec.adc_error_v
        else None
    )


def needs_charge(signals: FilteredSignals, spec: BoardSpec) -> bool:
    """Return True if V_BAT is so low that any healthy chip with a supply would be charging."""
    voltage, plateau_v = signals.voltage, signals.calibration.float_v
    if voltage is None:
        return False
    threshold_v = spec.min_recharge_v if plateau_v is None else plateau_v - spec.chip.recharge_drop_v.max
    return voltage.value < threshold_v - 0.02 - 3 * voltage.noise


def _measure_current_ratio(
    signals: FilteredSignals, spec: BoardSpec, sample: Sample
) -> tuple[float | None, bool | None]:
    """Return the current ratio, and whether it is distinguishable from zero. Each is None if unknown."""
    calibration, v_prog = signals.calibration, sample.v_prog
    if v_prog is not None:
        if not 0 < v_prog <= spec.prog_floating_v:
            return 0.0, False
        current_ratio = v_prog / (calibration.full_scale_v or spec.chip.v_prog_v.typ)
        above_floor_v = v_prog - (MAX_ADC_FLOOR_V if calibration.floor_v is None else calibration.floor_v)
        noise = signals.current_ratio.raw_noise if signals.current_ratio and not signals.has_current else 0.0
        if above_floor_v > ADC_FLOOR_MARGIN_V and above_floor_v > 5 * noise:
            return current_ratio, True
        return current_ratio, False if v_prog < ZERO_PROG_V else None
    if sample.i_bat is not None:
        full_scale_a = spec.set_current_a or max(calibration.peak_a, sample.i_bat, 10 * ZERO_CURRENT_A)
        zero_threshold_a = max(ZERO_CURRENT_RATIO * full_scale_a, min(ZERO_CURRENT_A, full_scale_a / 40))
        if not signals.has_current:  # hysteresis, without which a long taper would end several times
            noise = signals.current_ratio.raw_noise if signals.current_ratio else 0.0
            zero_threshold_a = max(
                2 * zero_threshold_a,
                full_scale_a * max(5 * noise, MIN_RESTART_RATIO if signals.last_phase == "done" else 0.0),
            )
        return sample.i_bat / full_scale_a, sample.i_bat > zero_threshold_a
    return None, None


def _is_supply_sufficient(spec: BoardSpec, v_cc: float, v_bat: float) -> bool | None:
    chip, min_v_cc = spec.chip, v_cc * (1 - SUPPLY_ERROR_RATIO)
    if min_v_cc > chip.uvlo_v.max and min_v_cc > v_bat + chip.headroom_start_v.max:
        return True
    return False if v_cc < chip.uvlo_v.min - chip.uvlo_hysteresis_v.max or v_cc < v_bat - spec.adc_error_v else None
