"""Detection of the CV phase with an ADC whose error may be 0.1 V.

The voltage is too inaccurate to locate the knee (the change from CC to CV), so the shape of the curves is used. In CV
the current falls while V_BAT is constant. Under a cloud, V_BAT falls with the current. With a resistive supply, the
current falls only while V_BAT rises.
"""

from twin.phases.state import ChargerState, Taper
from twin.sensing.signals import is_current_ratio_calibrated, is_supply_sagging
from twin.sensing.state import FilteredSignals
from twin.sensing.trends import MovingAverage
from twin.spec import MAX_ADC_ERROR_V, BoardSpec

FULL_CURRENT_RATIO = 0.85  # V_PROG is at least 0.9 V in CC, and an inaccurate ADC reads 3 % less
KNEE_DROP_RATIO = 0.025  # of the current; a chip in CC varies by less
CLEAR_DROP_RATIO = 0.15  # required when another cause of the drop is likely
ABRUPT_DROP_RATIO = 0.3  # between two samples; a rise of V_BAT is then ignored, because the knee was between them
DROPOUT_PER_V = 4  # a supply 0.25 V above the cell loses this fraction of its current for each volt that V_BAT rises
WIRING_DROP_V = 0.12  # at the set current, between the chip and the point where V_BAT is measured
PLATEAU_BAND_V = 0.025  # a chip in CV regulates V_BAT to within this tolerance
STALL_TIMEOUT_S = 420  # a taper falls measurably in this time; a current limited by heat or by the supply does not
MAX_TAPER_TIME_CONSTANT_S = 5000  # of a large, old cell
MIN_RELIABLE_CURRENT_RATIO = 0.2  # a lower current is near the ADC's floor, so its shape is unreliable
SETTLING_TIME_S = 1800  # at any useful current, V_BAT of a nearly full cell rises by one step in this time


def is_in_cv(charger: ChargerState, signals: FilteredSignals, spec: BoardSpec) -> bool:
    """Return True if a charge that is past the trickle phase is in CV."""
    voltage, current_ratio = signals.voltage, signals.current_ratio
    taper = charger.cycle.taper if charger.cycle is not None else None
    if voltage is None:
        return current_ratio is not None and not spec.is_solar and _is_cv_by_current(signals, current_ratio, taper)
    if voltage.value < spec.float_v - max(MAX_ADC_ERROR_V, spec.float_v - spec.min_plateau_v):
        return False
    if current_ratio is None:
        return _is_cv_by_voltage(signals, spec, voltage, taper)
    if taper is not None:
        return _is_still_in_cv(signals, spec, voltage, current_ratio, taper)
    if charger.phase != "cc":
        return _has_started_in_cv(signals, spec, voltage, current_ratio)
    return _has_passed_knee(charger, signals, spec, voltage, current_ratio)


def _is_plausible_plateau(signals: FilteredSignals, spec: BoardSpec, voltage: MovingAverage) -> bool:
    """Return True if `voltage` is high enough to be this device's CV plateau."""
    plateau_v = signals.calibration.plateau_v
    return voltage.value + 2 * voltage.noise > (spec.min_plateau_v if plateau_v is None else plateau_v - PLATEAU_BAND_V)


def _has_started_in_cv(
    signals: FilteredSignals, spec: BoardSpec, voltage: MovingAverage, current_ratio: MovingAverage
) -> bool:
    """Detect a charge whose first observed sample is in CV: a recharge, or a charge whose start was missed."""
    if spec.is_solar and is_supply_sagging(signals, spec) is not False:
        return (
            signals.last_phase == "unknown"
            and voltage.raw > spec.float_v - 0.01
            and current_ratio.raw < FULL_CURRENT_RATIO
        )
    plateau_v = signals.calibration.plateau_v
    min_plateau_v = spec.min_plateau_v if plateau_v is None else plateau_v - PLATEAU_BAND_V
    if not is_current_ratio_calibrated(signals, spec):
        return voltage.raw > (plateau_v or spec.float_v) - PLATEAU_BAND_V
    return current_ratio.raw < FULL_CURRENT_RATIO and voltage.raw + 2 * voltage.raw_noise > min_plateau_v


def _has_passed_knee(
    charger: ChargerState,
    signals: FilteredSignals,
    spec: BoardSpec,
    voltage: MovingAverage,
    current_ratio: MovingAverage,
) -> bool:
    drop_ratio = 1 - current_ratio.value / max(current_ratio.slow_value, 0.01)
    if drop_ratio < KNEE_DROP_RATIO and current_ratio.value > FULL_CURRENT_RATIO:
        return False
    is_plausible, is_sagging = _is_plausible_plateau(signals, spec, voltage), is_supply_sagging(signals, spec)
    may_be_cloud = spec.is_solar and is_sagging is not False
    if may_be_cloud and (is_sagging or not is_plausible or current_ratio.slow_value < MIN_RELIABLE_CURRENT_RATIO):
        return False
    if (
        is_plausible
        and not may_be_cloud
        and current_ratio.value < FULL_CURRENT_RATIO
        and _has_settled(charger, signals, voltage)
    ):
        return True
    rise_v = voltage.value - voltage.slow_value
    if rise_v < -0.002 - 2 * voltage.noise:
        return False
    if not is_plausible or is_sagging or may_be_cloud:
        # Another cause is more likely, so the current must be falling both now and at the previous sample.
        interval_s = signals.timing.smoothing_interval_s
        is_falling = current_ratio.value < current_ratio.previous_value * (
            1 - interval_s / (interval_s + MAX_TAPER_TIME_CONSTANT_S)
        )
        required_drop_ratio = (
            CLEAR_DROP_RATIO
            if is_falling and current_ratio.previous_value < (1 - KNEE_DROP_RATIO) * current_ratio.slow_value
            else 1.0
        )
    elif drop_ratio > ABRUPT_DROP_RATIO:
        return True
    else:
        required_drop_ratio = KNEE_DROP_RATIO
    dropout_ratio = rise_v * (DROPOUT_PER_V / 2 if current_ratio.slow_value > FULL_CURRENT_RATIO else DROPOUT_PER_V)
    return drop_ratio > max(
        required_drop_ratio + 3 * current_ratio.noise / max(current_ratio.slow_value, 0.01), dropout_ratio
    )


def _has_settled(charger: ChargerState, signals: FilteredSignals, voltage: MovingAverage) -> bool:
    """Return True if V_BAT has long been constant at a reduced current, which means that the knee was missed."""
    limited_segment = charger.cycle.limited_segment if charger.cycle is not None else None
    if limited_segment is not None:
        has_risen = voltage.slow_value - limited_segment.first_v > PLATEAU_BAND_V / 2 + voltage.noise
        if has_risen or signals.timing.clock - limited_segment.fell_at < SETTLING_TIME_S:
            return False
    return _is_voltage_constant(signals, SETTLING_TIME_S)


def _is_still_in_cv(
    signals: FilteredSignals, spec: BoardSpec, voltage: MovingAverage, current_ratio: MovingAverage, taper: Taper
) -> bool:
    band_v = PLATEAU_BAND_V + 3 * voltage.noise
    for reference_v, reference_ratio in (
        (taper.first_v, taper.first_ratio),
        (taper.low_v + voltage.noise, taper.low_ratio),
    ):
        if min(voltage.value, voltage.previous_value) > reference_v + band_v + WIRING_DROP_V * max(
            reference_ratio - current_ratio.value, 0.0
        ):
            return False
    if max(voltage.value, voltage.previous_value) < taper.plateau_v - band_v:
        return not signals.has_current  # the charge has ended, and the pins show it one sample later
    is_stalled = (
        signals.timing.clock - taper.low_at > STALL_TIMEOUT_S and current_ratio.value > MIN_RELIABLE_CURRENT_RATIO
    )
    if spec.is_solar and (is_sagging := is_supply_sagging(signals, spec)) is not False:
        has_current_risen = current_ratio.value > taper.low_ratio + 0.03 + 3 * current_ratio.noise
        return not (is_sagging or has_current_risen or is_stalled)
    if is_stalled and (
        taper.began_with_step or not _is_plausible_plateau(signals, spec, voltage) or _is_supply_limited(signals, spec)
    ):
        return False
    return current_ratio.value < taper.knee_ratio * (1 - KNEE_DROP_RATIO / 2)


def _is_supply_limited(signals: FilteredSignals, spec: BoardSpec) -> bool:
    return bool(is_supply_sagging(signals, spec)) and not _is_voltage_constant(signals, STALL_TIMEOUT_S)


def _is_cv_by_voltage(signals: FilteredSignals, spec: BoardSpec, voltage: MovingAverage, taper: Taper | None) -> bool:
    """Detect CV without a current signal: V_BAT has stopped rising."""
    if taper is not None:
        deviation_v = min(abs(voltage.value - taper.first_v), abs(voltage.previous_value - taper.first_v))
        return deviation_v < PLATEAU_BAND_V + 4 * voltage.noise
    if not _is_plausible_plateau(signals, spec, voltage):
        return False
    plateau_v, trend = signals.calibration.float_v, signals.trend
    is_slow_charge = spec.is_solar or (
        spec.supply is None and trend is not None and trend.step_duration_s > SETTLING_TIME_S / 2
    )
    if signals.last_phase != "cc" or is_slow_charge:  # a cloud also stops the rise
        return voltage.raw > (plateau_v or spec.float_v) - PLATEAU_BAND_V
    if spec.adc_error_v <= PLATEAU_BAND_V and abs(voltage.raw - spec.float_v) < 0.005:
        return True
    return trend is not None and trend.is_stalled(signals.timing.clock, 2 if trend.step_count > 0 else 0, 240)


def _is_voltage_constant(signals: FilteredSignals, seconds: float) -> bool:
    return signals.trend is not None and signals.trend.is_stalled(signals.timing.clock, 4, seconds)


def _is_cv_by_current(signals: FilteredSignals, current_ratio: MovingAverage, taper: Taper | None) -> bool:
    """Detect CV without a voltage signal: the current keeps falling."""
    if taper is not None:
        return current_ratio.value < taper.knee_ratio * (1 - KNEE_DROP_RATIO / 2)
    return (
        signals.last_phase == "cc"
        and current_ratio.value < current_ratio.slow_value * (1 - 2 * KNEE_DROP_RATIO) - 3 * current_ratio.noise
    )
