"""Learning from discharges: the runtime, the cell family, and eventually the cell's own OCV curve.

Under a constant load, the state of charge falls at a constant rate. The best family is therefore the one whose curve
gives the same rate for every voltage step of the discharge, and that rate is the load.
"""

import math
from itertools import pairwise

from twin.cell.curves import OcvCurve
from twin.cell.estimator import DISCHARGE_STEP_V, MAX_LIGHT_LOAD_SOC_PER_S, MIN_STEP_SOC, OHM_AMP_HOURS, CellEstimator
from twin.cell.state import CurveHypothesis, DischargeSegment
from twin.spec import HOUR_S

LOAD_WINDOW_SOC = 0.3  # the load is averaged over about this much of the capacity
MIN_DURATION_VARIANCE = 0.2**2  # of a step's log runtime, because no cell matches its family more closely
EVIDENCE_DECAY = 0.95  # the weight of the existing evidence at each update
MIN_WEIGHT = 0.005  # so that no family is excluded permanently
MAX_HISTORY_POINTS = 10
NEAR_EMPTY_V = 0.35  # above the empty voltage; a discharge that gets this low can be extrapolated to empty
DEPLETED_SOC = 0.07  # below this, the discharge gives a better SOC than the voltage after it
MAX_REBOUND_SOC = 0.3  # the largest apparent SOC that a depleted cell regains at rest


def update_discharge(estimator: CellEstimator, rest_v: float) -> None:
    """Update the discharge record from a sample in which the cell is not charging."""
    cell, signals = estimator.cell, estimator.signals
    discharge = cell.discharge
    if discharge is None or rest_v > discharge.step_v + DISCHARGE_STEP_V + cell.mean_abs_residual_v:
        if discharge is not None:
            end_discharge(estimator, rest_v)
        if cell.depleted_soc is not None and estimator.estimate_soc_from_ocv(rest_v) > MAX_REBOUND_SOC:
            cell.depleted_soc = None
        cell.discharge = DischargeSegment(rest_v, signals.sample.ts, signals.sample.ts)
    elif rest_v < discharge.step_v - DISCHARGE_STEP_V:
        _end_step(estimator, discharge, rest_v)
    if cell.current_a:
        mean_load_a, seconds = cell.mean_load_a or -cell.current_a, signals.timing.observed_s
        cell.mean_load_a = max(mean_load_a - (cell.current_a + mean_load_a) * seconds / (seconds + HOUR_S), 0.0)


def _end_step(estimator: CellEstimator, discharge: DischargeSegment, rest_v: float) -> None:
    cell, signals = estimator.cell, estimator.signals
    ts, sag_v = signals.sample.ts, cell.sag_v
    initialize_hypotheses(estimator)
    start_socs, end_socs = (estimator.estimate_family_socs(voltage + sag_v) for voltage in (discharge.step_v, rest_v))
    soc_drops = [max(start_soc - end_soc, 0.002) for start_soc, end_soc in zip(start_socs, end_socs, strict=True)]
    soc_drop, seconds = estimator.compute_weighted_mean(soc_drops).value, max(ts - discharge.step_ts, 1.0)
    _record_consumption(estimator, discharge, rest_v)
    # The first step also includes the relaxation after a charge, or the sag of a load that switched on.
    if soc_drop >= MIN_STEP_SOC and discharge.history:
        _learn_discharge_rate(
            estimator, discharge, [math.log(seconds / value) for value in soc_drops], soc_drop, soc_drop / seconds
        )
    discharge.step_v = rest_v
    discharge.step_ts = ts
    discharge.history = _downsample_history((*discharge.history, rest_v, ts))
    cell.depleted_soc = None


def _record_consumption(estimator: CellEstimator, discharge: DischargeSegment, end_v: float) -> None:
    """Add a step to `consumed_soc`. A rebound cancels the preceding sag, so only the real consumption accumulates."""
    cell, signals = estimator.cell, estimator.signals
    soc_drop = estimator.estimate_soc_from_ocv(discharge.step_v) - estimator.estimate_soc_from_ocv(end_v)
    if soc_drop > -MAX_REBOUND_SOC and (soc_drop > 0 or discharge.history):
        decay = 1 - min(abs(soc_drop) / LOAD_WINDOW_SOC / 2, 0.5)
        cell.consumed_soc = cell.consumed_soc * decay + soc_drop
        cell.consumption_s = cell.consumption_s * decay + signals.sample.ts - discharge.step_ts


def _learn_discharge_rate(
    estimator: CellEstimator, discharge: DischargeSegment, log_runtimes: list[float], soc_drop: float, rate: float
) -> None:
    cell = estimator.cell
    if discharge.step_count:
        squared_residuals = [
            (log_runtime - hypothesis.log_runtime_s) ** 2
            for hypothesis, log_runtime in zip(cell.hypotheses, log_runtimes, strict=True)
        ]
        # Under a heavier load, the voltage depends more on the load than on the curve.
        if rate < MAX_LIGHT_LOAD_SOC_PER_S:
            update_weights(
                estimator,
                squared_residuals,
                max(cell.log_runtime_variance, MIN_DURATION_VARIANCE) * (1 + 1 / discharge.step_count),
            )
        cell.log_runtime_variance += 0.2 * (
            min(estimator.compute_weighted_mean(squared_residuals).value, 4.0) - cell.log_runtime_variance
        )
    discharge.step_count += 1
    gain = max(1 / discharge.step_count, min(soc_drop / LOAD_WINDOW_SOC, 0.5))
    for hypothesis, log_runtime in zip(cell.hypotheses, log_runtimes, strict=True):
        hypothesis.log_runtime_s += gain * (log_runtime - hypothesis.log_runtime_s)


def initialize_hypotheses(estimator: CellEstimator) -> None:
    cell = estimator.cell
    cell.hypotheses = cell.hypotheses or tuple(CurveHypothesis(family.weight) for family in estimator.families.members)


def update_weights(estimator: CellEstimator, squared_residuals: list[float], variance: float) -> None:
    """Apply Bayes' rule to the family weights. The likelihood is heavy-tailed, so that it tolerates outliers.

    A device repeats its errors, so old evidence decays. Otherwise a small systematic error would accumulate into
    certainty.
    """
    cell = estimator.cell
    weights = [
        hypothesis.weight**EVIDENCE_DECAY
        * family.weight ** (1 - EVIDENCE_DECAY)
        / (1 + squared_residual / variance / 4) ** 2
        for hypothesis, family, squared_residual in zip(
            cell.hypotheses, estimator.families.members, squared_residuals, strict=True
        )
    ]
    weights = [max(value / sum(weights), MIN_WEIGHT) for value in weights]
    for hypothesis, value in zip(cell.hypotheses, weights, strict=True):
        hypothesis.weight = value / sum(weights)


def _downsample_history(history: tuple[float, ...]) -> tuple[float, ...]:
    """If `history` exceeds `MAX_HISTORY_POINTS`, remove the point nearest to the line between its neighbours."""

    def compute_deviation(index: int) -> float:
        v0, t0, v1, t1, v2, t2 = history[index - 2 : index + 4]
        return abs(t0 + (t2 - t0) * (v1 - v0) / (v2 - v0) - t1)

    if len(history) <= 2 * MAX_HISTORY_POINTS:
        return history
    redundant_index = min(range(2, len(history) - 2, 2), key=compute_deviation)
    return history[:redundant_index] + history[redundant_index + 2 :]


def end_discharge(estimator: CellEstimator, end_v: float) -> None:
    """End the discharge, because the load stopped or a charge began. Store a steady one to empty as `learned_curve`."""
    cell, signals, spec = estimator.cell, estimator.signals, estimator.spec
    discharge = cell.discharge
    empty_v = spec.board.empty_voltage + (cell.mean_load_a or 0.0) * (cell.resistance_ohm or 0.0)
    if discharge is None:
        return
    _record_consumption(estimator, discharge, end_v)
    cell.discharge = None
    if not discharge.history or discharge.step_v > empty_v + NEAR_EMPTY_V:
        return
    # The end of the discharge was between two reports.
    remaining_soc = (
        estimator.estimate_soc_from_ocv(discharge.step_v) / 2
        if cell.learned_curve is None
        else cell.learned_curve.interpolate_soc(discharge.step_v)
    )
    if remaining_soc < DEPLETED_SOC:
        cell.depleted_soc = max(remaining_soc - estimator.estimate_drain_rate() * (signals.timing.period_s or 0.0), 0.0)
    knots = [
        (voltage, ts)
        for voltage, ts in zip(discharge.history[::2], discharge.history[1::2], strict=True)
        if voltage > empty_v
    ]
    if len(knots) < MAX_HISTORY_POINTS / 2:
        return
    (v0, t0), (v1, t1) = (
        knots[-2:] if discharge.step_v > empty_v else (knots[-1], (discharge.step_v, discharge.step_ts))
    )
    empty_ts = t0 + (t1 - t0) * (v0 - empty_v) / (v0 - v1)
    if v1 > empty_v:  # the curve gets steeper toward empty, so a linear extrapolation is too late
        empty_ts = (t1 + empty_ts) / 2
    seconds = empty_ts - knots[0][1]
    sag_v = OHM_AMP_HOURS * min(HOUR_S / seconds, 1.0) if signals.sample.i_bat is None else 0.0
    start_soc = estimator.estimate_soc_from_ocv(knots[0][0] + sag_v)
    socs = (0.0, *(start_soc * (empty_ts - ts) / seconds for _, ts in reversed(knots)))
    if (
        start_soc > 0.75
        and socs[1] < 2 * DEPLETED_SOC
        and all(0 < higher - lower < 0.5 for lower, higher in pairwise(socs))
    ):
        cell.learned_curve = OcvCurve((empty_v, *(voltage for voltage, _ in reversed(knots))), socs)
        cell.learned_runtime_s = seconds / start_soc
