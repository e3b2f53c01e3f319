"""Estimates of charge, capacity and load from the cell model, with uncertainties. It does not modify the model."""

import math
from bisect import bisect_right
from typing import final

import msgspec

from schemas.board import Chemistry
from twin.cell.curves import FamilySet
from twin.cell.state import CellState, CoulombCounter
from twin.sensing.state import FilteredSignals
from twin.spec import HOUR_S, BoardSpec

# Resistance times capacity, including leads and slow polarisation; nearly independent of cell size.
OHM_AMP_HOURS = 0.25
DISCHARGE_STEP_V = 0.04  # well above the noise that remains in the rest voltage
OCV_SPAN_V = 0.8  # by which the OCV rises over a full charge
TYPICAL_RATE_C = 0.6  # the assumed C rate of the set current if the capacity is unknown
MAX_LIGHT_LOAD_SOC_PER_S = 0.1 / HOUR_S  # a heavier load means that the device is in active use
CURVE_ERROR_SOC = 0.025  # the standard deviation of a cell's SOC from its family's curve
CALIBRATED_ERROR_V = 0.02  # the remaining error of the ADC and the chip, once the float voltage has been observed
RATED_CAPACITY_ERROR_RATIO = 0.2  # of the capacity configured on the board
MAX_CAPACITY_MAH = 5000
MIN_SOC = 0.002  # keeps a logarithm finite
MIN_STEP_SOC = 0.02
MIN_CONSUMED_SOC = 0.03  # before the load is estimated
MIN_CONSUMPTION_S = 300  # a faster drop is a load that switched on
TYPICAL_LOAD_LOG_ERROR = 0.5  # of the logarithm of a load that is estimated from earlier, shallow discharges
SIMILAR_LOAD_FACTOR = 1.6  # a discharge whose rate is within this factor of the learned one follows the learned curve


@final
class Estimate(msgspec.Struct, gc=False):
    """A value and its standard deviation. For a duration, `error` is the standard deviation of its logarithm."""

    value: float
    error: float


class CellEstimator(msgspec.Struct, gc=False):
    """Computes estimates from a cell's state, signals and board. It caches the SOC, so it is valid for one sample."""

    cell: CellState
    signals: FilteredSignals
    spec: BoardSpec
    families: FamilySet
    voltage_scale: float  # converts a reading to the true voltage
    _cached_soc: Estimate | None = None

    def compute_weighted_mean(self, values: list[float]) -> Estimate:
        """Return the mean and standard deviation of `values`, one for each family, weighted by family probability."""
        hypotheses, mean, mean_square = self.cell.hypotheses or self.families.members, 0.0, 0.0
        for index, value in enumerate(values):
            weighted_value = hypotheses[index].weight * value
            mean, mean_square = mean + weighted_value, mean_square + weighted_value * value
        variance = mean_square - mean * mean
        return Estimate(mean, 0.0 if variance < 0.0 else math.sqrt(variance))

    def estimate_family_socs(self, voltage: float) -> list[float]:
        """Return the SOC that each family gives for the rest `voltage`."""
        voltage *= self.voltage_scale
        segments = self.families.segments[bisect_right(self.families.knots, voltage)]
        return [soc + soc_span * (voltage - start_v) / span_v for start_v, soc, span_v, soc_span in segments]

    def estimate_soc_from_ocv(self, voltage: float) -> float:
        """Return the weighted mean of `estimate_family_socs`.

        It is inlined, as the twin's most frequent computation.
        """
        families, voltage = self.families, voltage * self.voltage_scale
        hypotheses, mean, index = self.cell.hypotheses or families.members, 0.0, 0
        for start_v, soc, span_v, soc_span in families.segments[bisect_right(families.knots, voltage)]:
            mean += hypotheses[index].weight * (soc + soc_span * (voltage - start_v) / span_v)
            index += 1  # noqa: SIM113 - enumerate and zip each add a third
        return mean

    def predict_voltage(self, soc: float) -> float:
        """Return the `v_bat` reading expected at `soc` under the current load."""
        if self.cell.learned_curve is not None and self.compute_runtime_ratio():
            return self.cell.learned_curve.interpolate_voltage(soc)
        return (
            self.compute_weighted_mean(
                [family.curve.interpolate_voltage(soc) for family in self.families.members]
            ).value
            / self.voltage_scale
        )

    def estimate_soc_with_error(self, voltage: float, error_v: float) -> Estimate:
        """Return the SOC at the rest `voltage`. Its error grows where the families differ or their curves are flat."""
        voltage_soc = self.compute_weighted_mean(self.estimate_family_socs(voltage))
        adc_error_v = (
            CALIBRATED_ERROR_V
            if self.signals.calibration.float_v
            else max(self.spec.adc_error_v / 2, CALIBRATED_ERROR_V)
        )
        error_v = math.hypot(error_v, self.cell.mean_abs_residual_v, adc_error_v)
        slope_error = (
            self.estimate_soc_from_ocv(voltage + error_v) - self.estimate_soc_from_ocv(voltage - error_v)
        ) / 2
        # All curves agree at empty and at full.
        curve_error_scale = min(4 * voltage_soc.value * (1 - voltage_soc.value) + 0.3, 1.0)
        return Estimate(
            voltage_soc.value, math.hypot(voltage_soc.error, slope_error, CURVE_ERROR_SOC * curve_error_scale)
        )

    def estimate_start_soc(self, counter: CoulombCounter) -> Estimate:
        known_soc = counter.start_soc
        return (
            self.estimate_soc_with_error(counter.start_v, counter.error_v)
            if known_soc is None
            else Estimate(known_soc, 0.01)
        )

    def estimate_soc(self) -> Estimate | None:
        """Return the SOC, as the inverse-variance weighted mean of the voltage estimate and the coulomb count."""
        self._cached_soc = self._cached_soc or self._compute_soc()
        return self._cached_soc

    def _compute_soc(self) -> Estimate | None:
        cell = self.cell
        if cell.rest_v is None:
            return None
        if not cell.is_charging and cell.depleted_soc is not None:
            return Estimate(cell.depleted_soc, CURVE_ERROR_SOC / 2)
        if cell.learned_curve is not None and self.compute_runtime_ratio():
            voltage_soc = Estimate(cell.learned_curve.interpolate_soc(cell.rest_v), CURVE_ERROR_SOC)
        else:  # a voltage step shows only the fast part of the resistance, so the IR drop may be twice as large
            ir_drop_v = max(abs(self.estimate_ir_drop_v()), abs(self._estimate_typical_ir_drop_v()))
            voltage_soc = self.estimate_soc_with_error(cell.rest_v + cell.sag_v, abs(cell.sag_v) / 2 + ir_drop_v)
        counter = cell.counter
        if (
            counter is None
            or (capacity := self.estimate_capacity_mah()) is None
            or (counter.charge_mah < 0 and not self.get_metered_load_a())
        ):
            return voltage_soc
        start_soc = self.estimate_start_soc(counter)
        soc_gain = counter.charge_mah / capacity.value - self.estimate_unmetered_drain_rate() * counter.duration_s
        variance = (
            start_soc.error**2
            + (soc_gain * capacity.error / capacity.value) ** 2
            + (counter.uncertainty_mah / capacity.value) ** 2
        )
        gain = voltage_soc.error**2 / (voltage_soc.error**2 + variance)
        soc = voltage_soc.value + gain * (start_soc.value + soc_gain - voltage_soc.value)
        return Estimate(min(max(soc, 0.0), 1.0), max(math.sqrt(gain * variance), 0.7 * CURVE_ERROR_SOC))

    def estimate_resistance_ohm(self) -> float | None:
        """Return the resistance of the cell and its leads, or None if the current is unknown or the error too large."""
        ohms = self.cell.resistance_ohm
        return (
            ohms
            if ohms and self.signals.current_a is not None and self.cell.resistance_variance < (ohms / 2) ** 2
            else None
        )

    def estimate_ir_drop_v(self) -> float:
        """Return the difference between V_BAT and the rest voltage that the measured current causes."""
        return (
            self._estimate_typical_ir_drop_v()
            if self.cell.resistance_ohm is None
            else self.cell.current_a * self.cell.resistance_ohm
        )

    def _estimate_typical_ir_drop_v(self) -> float:
        signals, current_a = self.signals, self.cell.current_a
        if not current_a or signals.current_ratio is None:
            return 0.0
        capacity = self.spec.board.capacity_mah if signals.current_a is not None else None
        return OHM_AMP_HOURS * max(
            -1.0, min(1000 * current_a / capacity if capacity else TYPICAL_RATE_C * signals.current_ratio.raw, 1.0)
        )

    def compute_runtime_ratio(self) -> float | None:
        """Return this discharge's duration relative to that of `learned_curve`, or None if they are not similar."""
        cell, discharge, learned_curve = self.cell, self.cell.discharge, self.cell.learned_curve
        if learned_curve is None or discharge is None or not discharge.history or cell.rest_v is None:
            return None
        expected_s = (
            learned_curve.interpolate_soc(discharge.history[0]) - learned_curve.interpolate_soc(cell.rest_v)
        ) * cell.learned_runtime_s
        settling_s = cell.learned_runtime_s / 3
        runtime_ratio = (self.signals.sample.ts - discharge.history[1] + settling_s) / (
            max(expected_s, 0.0) + settling_s
        )
        return runtime_ratio if 1 / SIMILAR_LOAD_FACTOR < runtime_ratio < SIMILAR_LOAD_FACTOR else None

    def estimate_capacity_mah(self) -> Estimate | None:
        """Return the capacity from empty to full: as measured, or else as configured on the board."""
        if not self.cell.measurement_count:
            rated_mah = self.spec.board.capacity_mah
            return (
                Estimate(rated_mah, RATED_CAPACITY_ERROR_RATIO * rated_mah)
                if rated_mah and self.signals.current_a is not None
                else None
            )
        log_capacity = self.compute_weighted_mean([hypothesis.log_capacity_mah for hypothesis in self.cell.hypotheses])
        mah = math.exp(log_capacity.value)
        return Estimate(mah, mah * math.sqrt(self.cell.capacity_variance + log_capacity.error**2))

    def estimate_health(self) -> Estimate | None:
        """Return the capacity as a fraction of the initial one.

        The ratio is taken per family, so curve errors cancel.
        """
        cell = self.cell
        if cell.measurement_count < 2:
            return None
        capacity_ratio = math.exp(
            self.compute_weighted_mean(
                [hypothesis.log_capacity_mah - hypothesis.log_initial_capacity_mah for hypothesis in cell.hypotheses]
            ).value
        )
        return Estimate(
            capacity_ratio,
            math.sqrt(cell.capacity_variance + max(cell.initial_capacity_variance, cell.measurement_variance)),
        )

    def estimate_drain_rate(self) -> float:
        """Return the mean SOC that the load consumes per second, or 0 if that is not yet known."""
        cell = self.cell
        return (
            cell.consumed_soc / cell.consumption_s
            if cell.consumed_soc > MIN_CONSUMED_SOC and cell.consumption_s > MIN_CONSUMPTION_S
            else 0.0
        )

    def estimate_unmetered_drain_rate(self) -> float:
        """Return the drain rate that PROG's current includes. A heavy load is assumed to be off during a charge."""
        return (
            drain_rate
            if self.signals.sample.i_bat is None
            and (drain_rate := self.estimate_drain_rate()) < MAX_LIGHT_LOAD_SOC_PER_S
            else 0.0
        )

    def get_metered_load_a(self) -> float | None:
        """Return the mean load from `i_bat`, or None if the discharge rate contradicts it.

        A device that sleeps measures its current only while it is awake, which overstates the mean.
        """
        cell = self.cell
        if not cell.mean_load_a or cell.discharge is None:
            return None
        capacity = self.estimate_capacity_mah()
        max_drain_rate = 2 * self.estimate_drain_rate() or 6 * MIN_CONSUMED_SOC / max(
            self.signals.sample.ts - cell.discharge.start_ts, 1.0
        )
        return (
            cell.mean_load_a
            if cell.mean_load_a < max_drain_rate * 3.6 * (capacity.value if capacity else MAX_CAPACITY_MAH)
            else None
        )

    def estimate_time_to_empty(self) -> Estimate | None:
        """Return the seconds until the cell is empty if it is not charged."""
        cell, discharge, load_a = self.cell, self.cell.discharge, self.get_metered_load_a()
        if (
            not (load_a or cell.learned_curve or self.estimate_drain_rate())
            or (soc_estimate := self.estimate_soc()) is None
            or cell.rest_v is None
        ):
            return None
        soc = max(soc_estimate.value, MIN_SOC)
        soc_log_error = soc_estimate.error / max(soc_estimate.value, 2 * soc_estimate.error)
        if load_a and (capacity := self.estimate_capacity_mah()) is not None:
            # The load's sag grows near empty, so V_BAT reaches the empty voltage while some charge remains.
            unusable_soc = self.estimate_soc_from_ocv(
                self.spec.board.empty_voltage + 1.5 * load_a * (cell.resistance_ohm or 0.0)
            )
            error = math.hypot(soc_log_error, capacity.error / capacity.value, min(unusable_soc / soc / 2, 1.0), 0.05)
            return Estimate(max(soc - unusable_soc, 0.0) * capacity.value * 3.6 / load_a, error)
        if runtime_ratio := self.compute_runtime_ratio():
            return Estimate(soc * cell.learned_runtime_s * runtime_ratio, soc_log_error)
        if not self.estimate_drain_rate():
            return None
        mean, error = math.log(soc / self.estimate_drain_rate()), math.hypot(soc_log_error, TYPICAL_LOAD_LOG_ERROR)
        if discharge is None:
            return Estimate(math.exp(mean), error)
        if discharge.step_count:
            # A family with a higher SOC also implies a slower discharge, so the time is computed for each family.
            family_socs = zip(cell.hypotheses, self.estimate_family_socs(cell.rest_v + cell.sag_v), strict=True)
            log_runtime = self.compute_weighted_mean(
                [
                    hypothesis.log_runtime_s + math.log(max(family_soc, MIN_SOC))
                    for hypothesis, family_soc in family_socs
                ]
            )
            variance = cell.log_runtime_variance / min(discharge.step_count, 4)
            gain = TYPICAL_LOAD_LOG_ERROR**2 / (TYPICAL_LOAD_LOG_ERROR**2 + variance)
            mean = mean + gain * (log_runtime.value - mean)
            error = math.hypot(log_runtime.error, (gain * variance) ** 0.5, soc_log_error / 2)
        # A step that takes longer than expected is already evidence of a slower discharge.
        step_soc = max(
            self.estimate_soc_from_ocv(discharge.step_v)
            - self.estimate_soc_from_ocv(discharge.step_v - DISCHARGE_STEP_V),
            MIN_STEP_SOC,
        )
        log_delay = max(math.log((self.signals.sample.ts - discharge.step_ts + 1) * soc / step_soc) - mean, 0.0)
        return Estimate(math.exp(mean + max(log_delay / 2, log_delay - 0.5)), error + min(log_delay / 4, 0.5))

    def identify_chemistry(self) -> Chemistry | None:
        """Return the chemistry whose probability is above 0.9, provided that there are several candidates."""
        members, weights = self.families.members, dict[Chemistry, float]()
        for family, hypothesis in zip(members, self.cell.hypotheses, strict=False):
            weights[family.chemistry] = weights.get(family.chemistry, 0.0) + hypothesis.weight
        return next((chemistry for chemistry, weight in weights.items() if weight > 0.9 and len(weights) > 1), None)
