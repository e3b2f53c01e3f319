"""Calibration of the device's ADC: the floor and full scale of PROG, and the reading of the float voltage."""

from twin.sensing.signals import ADC_FLOOR_MARGIN_V, MAX_ADC_FLOOR_V, ZERO_PROG_V
from twin.sensing.state import MIN_PEAK_COUNT, AdcCalibration, FilteredSignals
from twin.spec import DAY_S, HOUR_S, BoardSpec

SMOOTHING_GAIN = 0.1  # averages the ADC's noise over about twenty samples
# Of the typical V_PROG: the datasheets' 10 % tolerance plus ADC error.
MIN_FULL_SCALE_RATIO, MAX_FULL_SCALE_RATIO = 0.87, 1.2
FULL_SCALE_THRESHOLD_RATIO = 0.97
PLATEAU_MARGIN_V = 0.1  # more than the combined drift of a chip's float voltage and an ADC
PEAK_BAND_V = 0.02
MIN_REPLUG_GAP_S = 300  # a gap in the reports during which the supply may have been reconnected
MIN_PEAK_INTERVAL_S = 6 * HOUR_S
PEAK_DECAY_V_PER_S = 0.004 / DAY_S  # lets the peak recover from a glitch


def update_calibration(signals: FilteredSignals, spec: BoardSpec) -> None:
    """Update `signals.calibration` from the current validated sample."""
    sample, calibration = signals.sample, signals.calibration
    if sample.v_prog is not None:
        _learn_prog_range(signals, spec, sample.v_prog)
    elif sample.i_bat is not None and signals.has_current:
        _learn_peak_current(signals, spec, sample.i_bat)
    if signals.has_supply or sample.stdby or (signals.has_current and sample.chrg is not False):
        calibration.has_had_supply = calibration.has_had_supply_since_gap = True
    elif signals.timing.missed_s > MIN_REPLUG_GAP_S and (signals.last_phase != "idle" or not spec.is_mains):
        calibration.has_had_supply_since_gap = False
    elif signals.last_phase in ("cc", "no_battery"):
        calibration.has_had_supply = calibration.has_had_supply_since_gap = True
    if (
        signals.voltage is not None
        and spec.float_v - spec.adc_error_v - PEAK_BAND_V < signals.voltage.value < spec.overvoltage_v
    ):
        _learn_peak_voltage(signals, calibration, signals.voltage.value - signals.voltage.noise)


def _learn_prog_range(signals: FilteredSignals, spec: BoardSpec, v_prog: float) -> None:
    sample, calibration = signals.sample, signals.calibration
    if signals.last_phase == "cc":
        min_v, max_v = MIN_FULL_SCALE_RATIO * spec.chip.v_prog_v.typ, MAX_FULL_SCALE_RATIO * spec.chip.v_prog_v.typ
        learned_v = calibration.full_scale_v
        is_steady = (
            signals.current_ratio is not None
            and abs(signals.current_ratio.value - signals.current_ratio.slow_value) < 0.02
        )
        if is_steady and min_v < v_prog < max_v and v_prog > FULL_SCALE_THRESHOLD_RATIO * (learned_v or 0.0):
            calibration.full_scale_v = (
                v_prog if learned_v is None else learned_v + SMOOTHING_GAIN * (v_prog - learned_v)
            )
    elif (
        signals.last_phase not in ("trickle", "cv")
        and not sample.chrg
        and abs(v_prog) < MAX_ADC_FLOOR_V + ADC_FLOOR_MARGIN_V
    ):
        # Without CHRG, a low PROG reading with a flat cell may be the trickle current.
        is_trickle_excluded = (
            sample.chrg is False or v_prog < ZERO_PROG_V or (sample.v_bat or 0.0) > spec.max_trickle_threshold_v
        )
        if is_trickle_excluded:
            learned_v = calibration.floor_v
            calibration.floor_v = (
                abs(v_prog) if learned_v is None else learned_v + SMOOTHING_GAIN * (abs(v_prog) - learned_v)
            )


def _learn_peak_current(signals: FilteredSignals, spec: BoardSpec, i_bat: float) -> None:
    calibration = signals.calibration
    is_mid_charge = spec.max_trickle_threshold_v < (signals.sample.v_bat or 0.0) < spec.min_plateau_v - 0.05
    calibration.is_peak_from_cc |= is_mid_charge
    if i_bat > 1.1 * calibration.peak_a:
        calibration.peak_a = i_bat
    # It also adapts downwards, to recover from a glitch or a changed R_PROG.
    elif is_mid_charge or i_bat > calibration.peak_a:
        calibration.peak_a += (
            SMOOTHING_GAIN * (i_bat - calibration.peak_a) * (not spec.is_solar or i_bat > calibration.peak_a)
        )


def _learn_peak_voltage(signals: FilteredSignals, calibration: AdcCalibration, v_bat: float) -> None:
    has_risen = signals.trend is not None and signals.trend.step_count > 0
    if signals.sample.stdby is not None:  # STDBY is more reliable than the trend
        has_risen = signals.sample.stdby and signals.last_phase in ("cc", "cv")
    if v_bat > calibration.peak_v:
        if v_bat > calibration.peak_v + 3 * PEAK_BAND_V:
            calibration.peak_count = min(calibration.peak_count, 1)
        calibration.peak_v += (v_bat - calibration.peak_v) * (0.5 if calibration.peak_v else 1.0)
    if (
        has_risen
        and v_bat > calibration.peak_v - 2 * PEAK_BAND_V
        and signals.sample.ts - calibration.peak_ts > MIN_PEAK_INTERVAL_S
    ):
        calibration.peak_v -= PEAK_DECAY_V_PER_S * min(signals.sample.ts - calibration.peak_ts, DAY_S)
        calibration.peak_ts, calibration.peak_count = signals.sample.ts, min(calibration.peak_count + 1, MIN_PEAK_COUNT)


def learn_plateau(signals: FilteredSignals, spec: BoardSpec, plateau_v: float) -> None:
    """Learn the float voltage's reading from a complete taper. A `plateau_v` that is an overvoltage is ignored."""
    learned_v = signals.calibration.plateau_v
    if spec.max_trickle_threshold_v < plateau_v <= compute_overvoltage_v(signals, spec):
        signals.calibration.plateau_v = plateau_v if learned_v is None else (learned_v + plateau_v) / 2


def compute_overvoltage_v(signals: FilteredSignals, spec: BoardSpec) -> float:
    """Return the reading above which the cell is overcharged. Calibration can lower this limit, but never raise it."""
    plateau_v = signals.calibration.plateau_v
    if plateau_v is None or spec.is_solar:  # a passing cloud can cause a false plateau
        return spec.overvoltage_v
    return min(spec.overvoltage_v, max(plateau_v + PLATEAU_MARGIN_V, spec.max_float_v))
