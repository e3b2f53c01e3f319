"""Learning from charges: capacity from the charge between two known states, and resistance from voltage steps."""

import math

from twin.cell.curves import RELAXATION_V
from twin.cell.discharge import end_discharge, initialize_hypotheses, update_weights
from twin.cell.estimator import (
    CURVE_ERROR_SOC,
    OCV_SPAN_V,
    OHM_AMP_HOURS,
    RATED_CAPACITY_ERROR_RATIO,
    TYPICAL_RATE_C,
    CellEstimator,
    Estimate,
)
from twin.cell.state import CoulombCounter
from twin.spec import HOUR_S

MIN_SOC_GAIN = 0.3  # with a smaller gain, the OCV curve's error would dominate the measurement
MAX_FULL_CURRENT_RATIO = 0.4  # a charge that stops below this current at the float voltage has filled the cell
MAX_TAPER_S = 2 * HOUR_S  # current after this time in CV may be a load's
MIN_REST_S = 280  # after a charge, before the voltage approximates the OCV
# The change allowed across a gap, for a cell at rest and for a depleted cell.
MAX_GAP_DRIFT_V, MAX_GAP_REBOUND_V = 0.15, 0.7
MAX_UNCERTAINTY_RATIO = 0.2  # of the counted charge
FADE_VARIANCE = 0.012**2  # of the change in capacity over one cycle
INITIAL_MEASUREMENT_COUNT = 3  # these measurements define the initial capacity
MAX_RATED_CAPACITY_MEASUREMENTS = 5  # after this many, the board's rated capacity no longer affects the family weights
MAX_DIP_V = 0.06  # a radio's 250 mA through a healthy cell and its leads
OUTLIER_LOG_RATIO = 0.25  # a capacity that is higher by this much in two consecutive measurements is another cell's
MIN_STEP_RATIO = 0.08  # of the set current; the step at the end of a taper


def count_charge(estimator: CellEstimator, previous_rest_v: float, previous_current_a: float) -> bool:
    """Integrate the current of a charge or a metered discharge. Return True if its total indicates another cell."""
    cell, timing = estimator.cell, estimator.signals.timing
    counter, current_a, is_replaced = cell.counter, cell.current_a, False
    if current_a * previous_current_a > 0:
        if counter is not None:
            _integrate_current(estimator, counter, previous_current_a)
        cell.counter = None if timing.has_gap else counter
        return False
    is_full = previous_current_a > 0 and _detect_full_charge(estimator)
    if counter is not None and counter.charge_mah > 0 and (is_full or not timing.has_gap):
        # The current started or stopped at an unknown time between the two samples.
        mah = (previous_current_a + max(current_a, 0.0)) * timing.observed_s / 7.2
        counter.charge_mah, counter.uncertainty_mah = counter.charge_mah + mah, counter.uncertainty_mah + mah / 2
        counter.paused_s = 0.0 if current_a or previous_current_a else counter.paused_s + timing.elapsed_s
        if not is_full and current_a >= 0 and counter.paused_s < MIN_REST_S:
            return False  # the charge may only have paused, and the voltage has not settled
        end_v = previous_rest_v if current_a else (cell.rest_v or previous_rest_v) + max(cell.sag_v, 0.0)
        is_replaced = _measure_capacity(estimator, counter, None if is_full else end_v)
    cell.counter = _start_counter(estimator, previous_rest_v, is_full=is_full) if current_a else None
    return is_replaced


def _start_counter(estimator: CellEstimator, previous_rest_v: float, *, is_full: bool) -> CoulombCounter | None:
    cell, timing, sag_v = estimator.cell, estimator.signals.timing, max(estimator.cell.sag_v, 0.0)
    if cell.current_a > 0:
        end_discharge(estimator, previous_rest_v)
    start_soc = 1.0 if is_full else cell.depleted_soc
    mah = cell.current_a * timing.observed_s / 7.2
    cell.depleted_soc = None
    has_changed_in_gap = timing.has_gap and abs((cell.rest_v or 0.0) - previous_rest_v) > (
        MAX_GAP_DRIFT_V if start_soc is None else MAX_GAP_REBOUND_V
    )
    return (
        None
        if has_changed_in_gap
        else CoulombCounter(previous_rest_v + sag_v, sag_v / 2, start_soc, mah, 0.0, abs(mah) / 2)
    )


def _integrate_current(estimator: CellEstimator, counter: CoulombCounter, previous_current_a: float) -> None:
    cell, signals, seconds = estimator.cell, estimator.signals, estimator.signals.timing.elapsed_s
    mah = (cell.current_a + previous_current_a) / 2 * seconds / 3.6
    counter.charge_mah, counter.duration_s = counter.charge_mah + mah, counter.duration_s + seconds
    counter.cv_duration_s += seconds * (signals.last_phase == "cv")
    counter.uncertainty_mah += mah * (counter.cv_duration_s > MAX_TAPER_S)
    # PROG includes the load current. A load that switches on lowers V_BAT in CC, and raises the current in CV.
    has_dropped = (
        signals.voltage is not None and signals.voltage.raw < cell.last_v - 0.02 - 3 * signals.voltage.raw_noise
    )
    if (
        (has_dropped or cell.current_a > 1.15 * previous_current_a)
        and signals.sample.i_bat is None
        and signals.last_phase != "trickle"
    ):
        counter.uncertainty_mah += 0.1 * counter.charge_mah


def _detect_full_charge(estimator: CellEstimator) -> bool:
    """Return True if the current that just stopped had tapered at the float voltage. If so, also update `dip_v`."""
    cell, signals, timing = estimator.cell, estimator.signals, estimator.signals.timing
    if (
        signals.current_ratio is None
        or signals.voltage is None
        or cell.last_v < (signals.calibration.float_v or estimator.spec.min_plateau_v) - 0.04
    ):
        return False
    is_full = signals.current_ratio.previous_value < MAX_FULL_CURRENT_RATIO or (
        bool(signals.sample.stdby) and timing.elapsed_s > MIN_REST_S
    )
    if is_full and not cell.current_a and not timing.has_gap and (signals.sample.stdby or signals.has_supply):
        # The chip powers the radio in CV, and the cell does afterwards. A drop beyond relaxation is the radio's dip.
        dip_v = (
            cell.last_v
            - signals.voltage.raw
            - RELAXATION_V
            - estimator.estimate_drain_rate() * timing.elapsed_s * OCV_SPAN_V
        )
        cell.dip_v = max(cell.dip_v + 0.15 * (min(max(dip_v, -MAX_DIP_V), MAX_DIP_V) - cell.dip_v), 0.0)
    return is_full


def _measure_capacity(estimator: CellEstimator, counter: CoulombCounter, end_v: float | None) -> bool:
    """Update the capacity from `counter`, which ended at the rest voltage `end_v`, or at full charge if that is None.

    Return True if the measurement indicates another cell.
    """
    cell, signals, spec = estimator.cell, estimator.signals, estimator.spec
    initialize_hypotheses(estimator)
    start_soc = estimator.estimate_start_soc(counter)
    end_soc = Estimate(1.0, 0.005) if end_v is None else estimator.estimate_soc_with_error(end_v, 0.03)
    if counter.uncertainty_mah >= MAX_UNCERTAINTY_RATIO * counter.charge_mah:
        return False
    drained_soc = estimator.estimate_unmetered_drain_rate() * counter.duration_s
    start_socs = estimator.estimate_family_socs(counter.start_v)
    if counter.start_soc is not None:
        start_socs = [counter.start_soc] * len(start_socs)
    soc_gains = [
        last_soc - first_soc
        for first_soc, last_soc in zip(start_socs, estimator.estimate_family_socs(end_v or 9.0), strict=True)
    ]
    log_capacities = [math.log(counter.charge_mah / (max(gain, 0.05) + drained_soc)) for gain in soc_gains]
    if (
        max(soc_gains) > MIN_SOC_GAIN
        and spec.board.capacity_mah
        and signals.current_a is not None
        and cell.measurement_count < MAX_RATED_CAPACITY_MEASUREMENTS
    ):
        # Ratings are optimistic and cells fade, so a deficit counts half.
        log_excesses = [log_capacity - math.log(spec.board.capacity_mah) for log_capacity in log_capacities]
        update_weights(
            estimator,
            [(residual if residual > 0 else residual / 2) ** 2 for residual in log_excesses],
            RATED_CAPACITY_ERROR_RATIO**2,
        )
    if end_soc.value - start_soc.value < MIN_SOC_GAIN:
        return False
    residuals = [
        log_capacity - hypothesis.log_capacity_mah
        for hypothesis, log_capacity in zip(cell.hypotheses, log_capacities, strict=True)
    ]
    # `log_capacities` already reflects the differences between families, so only their shared error is counted.
    shared_variance = (
        min(start_soc.error, 1.5 * CURVE_ERROR_SOC + counter.error_v) ** 2
        + min(end_soc.error, 2 * CURVE_ERROR_SOC) ** 2
    )
    variance = max(
        shared_variance / (end_soc.value - start_soc.value) ** 2 + (counter.uncertainty_mah / counter.charge_mah) ** 2,
        cell.measurement_variance,
    )
    mean_residual = estimator.compute_weighted_mean(residuals).value if cell.measurement_count else 0.0
    if cell.measurement_count:
        # Residuals with the same sign indicate a changing capacity; alternating ones indicate measurement noise.
        is_outlier = abs(mean_residual) > max(OUTLIER_LOG_RATIO, 3 * math.sqrt(variance + cell.capacity_variance))
        if is_outlier and mean_residual * cell.capacity_residual < OUTLIER_LOG_RATIO**2:
            cell.capacity_residual = mean_residual
            return False
        if is_outlier and mean_residual > 0 and cell.measurement_variance < (OUTLIER_LOG_RATIO / 3) ** 2:
            return True  # a cell's capacity can drop suddenly, but cannot increase
        cell.capacity_variance += FADE_VARIANCE + max(mean_residual * cell.capacity_residual, 0.0) / 2
        cell.measurement_variance += 0.12 * (
            min((mean_residual - cell.capacity_residual) ** 2 / 2, OUTLIER_LOG_RATIO**2) - cell.measurement_variance
        )
        update_weights(estimator, [residual**2 for residual in residuals], 2 * (variance + cell.capacity_variance))
    gain = cell.capacity_variance / (cell.capacity_variance + variance) if cell.measurement_count else 1.0
    cell.capacity_variance = gain * variance
    cell.capacity_residual = mean_residual * (1 - gain)
    cell.measurement_count = min(cell.measurement_count + 1, 200)
    is_initial = cell.measurement_count <= INITIAL_MEASUREMENT_COUNT
    cell.initial_capacity_variance = cell.capacity_variance if is_initial else cell.initial_capacity_variance
    for hypothesis, residual in zip(cell.hypotheses, residuals, strict=True):
        hypothesis.log_capacity_mah += gain * residual
        hypothesis.log_initial_capacity_mah = (
            hypothesis.log_capacity_mah if is_initial else hypothesis.log_initial_capacity_mah
        )
    return False


def measure_resistance(estimator: CellEstimator, step_v: float, previous_current_a: float) -> None:
    """Update the resistance from the voltage `step_v` at a current's start or stop, less the OCV's rise meanwhile."""
    cell, signals, spec = estimator.cell, estimator.signals, estimator.spec
    step_a, current_a = cell.current_a - previous_current_a, cell.current_a + previous_current_a
    full_current_a = spec.set_current_a or (signals.current_a is not None and signals.calibration.peak_a) or 1.0
    if (
        signals.voltage is None
        or signals.timing.has_gap
        or signals.dips.is_suppressing
        or abs(step_a) < MIN_STEP_RATIO * full_current_a
    ):
        return
    if estimator.estimate_soc_from_ocv(cell.last_v) < 0.1:
        return  # near empty, the OCV's rise is most of the step
    capacity = estimator.estimate_capacity_mah()
    amp_hours = capacity.value / 1000 if capacity else full_current_a / TYPICAL_RATE_C
    ocv_rise_v = OCV_SPAN_V * current_a * signals.timing.elapsed_s / HOUR_S / amp_hours / 2
    ohms, typical_ohms = (step_v - ocv_rise_v) / step_a, OHM_AMP_HOURS / amp_hours
    variance = (2 * signals.voltage.raw_noise**2 + 0.012**2 + (0.7 * ocv_rise_v) ** 2) / step_a**2
    if ohms < -typical_ohms or variance > 9 * max(typical_ohms, ohms) ** 2:
        return
    if cell.resistance_ohm is None:
        cell.resistance_ohm, cell.resistance_variance = typical_ohms, (2 * typical_ohms) ** 2
    cell.resistance_variance += (0.05 * cell.resistance_ohm) ** 2 + (0.1 * (ohms - cell.resistance_ohm)) ** 2
    gain = cell.resistance_variance / (cell.resistance_variance + variance + (0.15 * cell.resistance_ohm) ** 2)
    cell.resistance_ohm = max(cell.resistance_ohm + gain * (ohms - cell.resistance_ohm), typical_ohms / 8)
    cell.resistance_variance *= 1 - gain
