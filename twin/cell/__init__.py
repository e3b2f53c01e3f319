"""Stage 2: the cell model. It uses the filtered signals, and no fault state.

It works like a fuel gauge. Where the current is known, it counts charge from a point at which the cell was at rest or
empty, and combines the count with the estimate from the voltage. No single open-circuit voltage (OCV) curve fits every
cell, so it keeps a weighted hypothesis for each cell family, and updates the weights from the device's discharges and
charges.

- `curves` has the OCV curve of each family.
- `discharge` learns the load, the family and the cell's own curve from discharges.
- `charging` learns the capacity and the resistance from charges.
- `replacement` detects that the cell was replaced.
- `estimator` computes the estimates and their uncertainties.
"""

import math

from twin.cell.charging import count_charge, measure_resistance
from twin.cell.discharge import end_discharge, update_discharge
from twin.cell.estimator import OHM_AMP_HOURS, CellEstimator
from twin.cell.replacement import confirm_replacement, detect_supply_rail, is_unexplained_jump
from twin.sensing.state import FilteredSignals
from twin.sensing.trends import MAX_TREND_STEPS
from twin.spec import HOUR_S, NO_CELL_V

# The fraction of a residual that is applied to the rest voltage when residuals are only noise.
MIN_SMOOTHING_GAIN = 0.06
MIN_OVERLOAD_DROP_V = 0.08
MIN_SAG_V = 0.005


def update_model(estimator: CellEstimator) -> str | None:
    """Update the cell model from the current validated sample.

    If the sample shows that the cell was replaced, return a message with the evidence. The caller must then discard the
    model.
    """
    cell = estimator.cell
    signals = estimator.signals
    voltage = estimator.signals.voltage
    current_ratio = estimator.signals.current_ratio
    if voltage is None or signals.last_phase == "no_battery" or voltage.raw < NO_CELL_V:
        if cell.rest_v is not None and voltage is not None:
            cell.pre_jump_v = cell.rest_v
        cell.rest_v = cell.counter = cell.discharge = None
        return None
    if estimator.spec.is_solar and detect_supply_rail(estimator, voltage.raw):
        if cell.discharge is not None:
            cell.discharge.start_ts = signals.sample.ts  # the panel is connected, even if its current is unknown
        return None
    previous_rest_v = cell.rest_v
    previous_current_a = cell.current_a
    was_charging = cell.is_charging
    replacement_reason = None
    reported_charging = signals.sample.chrg if signals.has_current is None else signals.has_current
    cell.is_charging = signals.last_phase in ("trickle", "cc", "cv") if reported_charging is None else reported_charging
    cell.current_a = 0.0
    if current_ratio is not None and (signals.has_current or current_ratio.raw < -0.01):
        cell.current_a = current_ratio.raw if signals.current_a is None else signals.current_a
    if cell.is_charging and _does_load_exceed_charge(signals):
        cell.is_charging, cell.current_a = False, 0.0
    rest_v = (
        voltage.raw - estimator.estimate_ir_drop_v() if cell.current_a or cell.is_charging else voltage.raw + cell.dip_v
    )
    if previous_rest_v is None:
        cell.rest_v, cell.jump_at, cell.post_jump_v = rest_v, signals.timing.clock, rest_v
    else:
        if cell.pre_jump_v is not None:
            replacement_reason = confirm_replacement(estimator, cell.pre_jump_v, rest_v)
        elif not was_charging and is_unexplained_jump(estimator, voltage.raw):
            cell.pre_jump_v, cell.jump_at, cell.post_jump_v = previous_rest_v, signals.timing.clock, rest_v
        rest_v = cell.rest_v = _smooth_rest_voltage(estimator, previous_rest_v, rest_v, voltage.raw_noise)
        if bool(cell.current_a) != bool(previous_current_a) and cell.pre_jump_v is None:
            measure_resistance(estimator, voltage.raw - cell.last_v, previous_current_a)
        if (
            (cell.current_a or previous_current_a or cell.counter)
            and not replacement_reason
            and count_charge(estimator, previous_rest_v, previous_current_a)
        ):
            replacement_reason = "The cell takes in much more charge than it did."
        cell.sag_v = _estimate_sag_v(estimator, previous_rest_v, rest_v)
    if not cell.is_charging:
        update_discharge(estimator, rest_v)
    elif cell.discharge is not None:
        end_discharge(estimator, previous_rest_v or rest_v)
        cell.depleted_soc = None
    cell.last_v, cell.supply_rail_s = voltage.raw, 0.0
    return replacement_reason


def _does_load_exceed_charge(signals: FilteredSignals) -> bool:
    """Return True if V_BAT keeps falling at a steady charge current, because a load draws more than the chip gives."""
    trend, current_ratio = signals.trend, signals.current_ratio
    is_falling = (
        trend is not None
        and trend.step_count == -MAX_TREND_STEPS
        and trend.first_step_v - trend.step_v > MIN_OVERLOAD_DROP_V
    )
    return (
        is_falling
        and signals.sample.i_bat is None
        and (current_ratio is None or current_ratio.value > 0.9 * current_ratio.slow_value)
    )


def _smooth_rest_voltage(estimator: CellEstimator, previous_rest_v: float, rest_v: float, noise_v: float) -> float:
    """Apply Trigg and Leach's adaptive smoothing: the gain is high while the residuals have one sign, else low."""
    cell, residual_v = estimator.cell, rest_v - previous_rest_v
    cell.mean_residual_v = 0.8 * cell.mean_residual_v + 0.2 * residual_v
    cell.mean_abs_residual_v = 0.8 * cell.mean_abs_residual_v + 0.2 * abs(residual_v)
    gain = (
        MIN_SMOOTHING_GAIN + (1 - MIN_SMOOTHING_GAIN) * (cell.mean_residual_v / (cell.mean_abs_residual_v + 1e-9)) ** 2
    )
    return rest_v if abs(residual_v) > 5 * noise_v else previous_rest_v + residual_v * gain


def _estimate_sag_v(estimator: CellEstimator, previous_rest_v: float, rest_v: float) -> float:
    """Estimate the voltage sag of an unmeasured current. That current also moves the true OCV toward the reading."""
    cell, timing = estimator.cell, estimator.signals.timing
    sag_v = cell.sag_v + (previous_rest_v - rest_v) / 2
    if cell.current_a or timing.has_gap or abs(sag_v) < MIN_SAG_V or timing.elapsed_s <= 0:
        return 0.0
    soc_per_v = (estimator.estimate_soc_from_ocv(rest_v + sag_v) - estimator.estimate_soc_from_ocv(rest_v)) / sag_v
    time_constant_count = timing.elapsed_s / (HOUR_S * OHM_AMP_HOURS * min(max(soc_per_v, 0.3), 3.0))
    return (
        cell.sag_v * math.exp(-time_constant_count)
        - (previous_rest_v - rest_v) * math.expm1(-time_constant_count) / time_constant_count
    )
