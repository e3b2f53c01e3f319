"""Estimates of quantities that are not measured, rounded to their precision. Each is None without enough data."""

import math

from schemas.state import Estimates, Forecast
from twin.cell.estimator import CellEstimator, Estimate
from twin.faults.battery_low import explained
from twin.faults.twin_state import TwinState
from twin.habits.outlook import time_to_empty, time_to_full
from twin.phases import CHARGING_PHASES
from twin.sensing.signals import compute_chip_current_a
from twin.spec import HOUR_S, BoardSpec

Z_SCORE_90_PERCENT = 1.645  # a two-sided 90 % interval, in standard deviations
FORECAST_POINT_COUNT = 24
MAX_CAPACITY_ERROR_RATIO = 0.2  # a capacity with a larger relative error is not reported
MAX_TEMPERATURE_AGE_S = HOUR_S  # an older temperature is not reported


def build_estimates(state: TwinState, spec: BoardSpec) -> Estimates:
    cell, signals, cycle, estimator = state.cell, state.signals, state.charger.cycle, state.build_estimator(spec)
    soc = estimator.estimate_soc()
    (time_to_full, time_to_empty) = _estimate_times(state, estimator)
    watts = _estimate_dissipation_w(state, spec)
    capacity = estimator.estimate_capacity_mah() if signals.current_a is not None else None
    health = None if state.habits.is_dock else estimator.estimate_health()
    capacity_mah, metered_a = capacity.value if capacity else spec.board.capacity_mah, estimator.get_metered_load_a()
    load_ma = (
        1000 * metered_a if metered_a else capacity_mah and capacity_mah * estimator.estimate_drain_rate() * HOUR_S
    )
    is_temperature_recent = (
        signals.raw_sample is not None and signals.raw_sample.ts - signals.cell_temp_ts < MAX_TEMPERATURE_AGE_S
    )
    return Estimates(
        state_of_charge=soc and min(round(100 * soc.value), 99 if cycle and time_to_full else 100),
        state_of_charge_range=soc and _compute_percent_range(soc),
        time_to_full_s=time_to_full and round(time_to_full.value, 0),
        time_to_full_range_s=time_to_full and _compute_time_range(time_to_full),
        time_to_empty_s=time_to_empty and round(time_to_empty.value, 0),
        time_to_empty_range_s=time_to_empty and _compute_time_range(time_to_empty),
        capacity_mah=round(capacity.value, 0)
        if capacity and cell.measurement_count and capacity.error < MAX_CAPACITY_ERROR_RATIO * capacity.value
        else None,
        state_of_health=min(round(100 * health.value), 100)
        if health and health.error < MAX_CAPACITY_ERROR_RATIO / 2
        else None,
        resistance_ohm=round_optional(estimator.estimate_resistance_ohm()),
        load_ma=round_optional(load_ma or None, 2),
        charged_mah=round_optional(cycle.charged_mah if cycle else None, 1),
        dissipation_w=round_optional(watts, 3),
        junction_temp_c=round_optional(_estimate_junction_temp_c(state, spec, watts), 0),
        cell_temp_c=round_optional(signals.cell_temp_c, 1) if is_temperature_recent else None,
    )


def round_optional(value: float | None, digits: int = 3) -> float | None:
    return None if value is None else round(value, digits)


def _estimate_times(state: TwinState, estimator: CellEstimator) -> tuple[Estimate | None, Estimate | None]:
    stage_states = (state.habits, state.charger, estimator)
    return None if explained(state, ("termination_blocked",)) else time_to_full(*stage_states), time_to_empty(
        *stage_states
    )


def _compute_percent_range(soc: Estimate) -> tuple[float, float]:
    half_width = Z_SCORE_90_PERCENT * soc.error
    return max(math.floor(100 * (soc.value - half_width)), 0), min(math.ceil(100 * (soc.value + half_width)), 100)


def _compute_time_range(duration: Estimate) -> tuple[float, float]:
    factor = math.exp(Z_SCORE_90_PERCENT * min(duration.error, 2.0))
    return round(duration.value / factor, 0), round(duration.value * factor, 0)


def build_forecast(state: TwinState, spec: BoardSpec) -> Forecast | None:
    """Predict V_BAT along the OCV curve, for the estimated remaining time and for both ends of its range."""
    signals, estimator = state.signals, state.build_estimator(spec)
    (time_to_full, time_to_empty), soc = _estimate_times(state, estimator), estimator.estimate_soc()
    duration = time_to_empty or time_to_full
    if duration is None or duration.value < 1 or soc is None or signals.voltage is None:
        return None
    current_soc, target_soc, current_v = soc.value, 0.0 if time_to_empty else 1.0, signals.voltage.value
    offset_v, float_v = current_v - estimator.predict_voltage(current_soc), signals.calibration.float_v or spec.float_v

    def predict_voltage(progress: float) -> float:
        """The empty voltage already includes a load's sag. A charge keeps its IR drop, up to the float voltage."""
        remaining_fraction = max(1 - progress, 0.0)
        rest_v = estimator.predict_voltage(
            target_soc + (current_soc - target_soc) * (remaining_fraction if time_to_empty else remaining_fraction**2)
        )
        return round(
            rest_v + offset_v * remaining_fraction
            if time_to_empty
            else min(rest_v + max(offset_v, 0.0), max(float_v, current_v)),
            3,
        )

    min_duration_s, max_duration_s = (max(seconds, 1.0) for seconds in _compute_time_range(duration))
    offsets_s = sorted(
        {
            min_duration_s,
            duration.value,
            *(max_duration_s * n / FORECAST_POINT_COUNT for n in range(FORECAST_POINT_COUNT + 1)),
        }
    )
    bounds = [
        sorted(predict_voltage(offset_s / seconds) for seconds in (min_duration_s, duration.value, max_duration_s))
        for offset_s in offsets_s
    ]
    low, middle, high = (list(series) for series in zip(*bounds, strict=True))
    ts = [signals.sample.ts + offset_s for offset_s in offsets_s]
    return Forecast(until="empty" if time_to_empty else "full", ts=ts, v_bat=middle, low=low, high=high)


def _estimate_dissipation_w(state: TwinState, spec: BoardSpec) -> float | None:
    sample = state.signals.sample
    if (
        sample.v_cc is None
        or sample.v_bat is None
        or (chip_a := compute_chip_current_a(state.signals, spec, sample)) is None
    ):
        return None
    return max(sample.v_cc - sample.v_bat, 0.0) * max(chip_a, 0.0) if state.charger.phase in CHARGING_PHASES else 0.0


def _estimate_junction_temp_c(state: TwinState, spec: BoardSpec, watts: float | None) -> float | None:
    limit_c = spec.chip.junction_limit_c.typ
    thermal_alert = state.alerts.get("thermal_limit")
    t_amb = state.signals.sample.t_amb
    if (
        thermal_alert is not None
        and thermal_alert.confidence == "confirmed"
        and not thermal_alert.is_dormant
        and state.charger.phase == "cc"
    ):
        return limit_c
    if watts is None or t_amb is None or spec.board.theta_ja is None:
        return None
    return min(t_amb + watts * spec.board.theta_ja, max(limit_c, t_amb))
