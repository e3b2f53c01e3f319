"""What comes next: the time until the cell is full, or until the device goes dark."""

import math

from twin.cell.estimator import CellEstimator, Estimate
from twin.habits.state import UsageState
from twin.phases.cycles import TAPER_STALL_TIMEOUT_S, estimate_taper_time_constant_s
from twin.phases.state import ChargerState, Taper
from twin.sensing.signals import has_status_signal, is_current_ratio_calibrated, needs_charge
from twin.spec import DAY_S

USUAL_TAPER_S = 1000  # a time constant: a cell's resistance times its capacitance near full
WEATHER = 0.4  # the error of the logarithm of a time that rests on the coming days being like the last
LEAST_LOSS = 0.06  # of the charge; less may be a cold night
DAILY_SWING = 0.25  # of the charge, at most, on a node whose cell is to last through dull days
LONGEST_S = 10 * 365 * DAY_S


def time_to_full(habits: UsageState, charger: ChargerState, estimator: CellEstimator) -> Estimate | None:
    """The rest of the bulk charge at the present current, and then the taper."""
    cell, signals, spec = estimator.cell, estimator.signals, estimator.spec
    cycle, current_ratio, usual = charger.cycle, signals.current_ratio, habits.terminations
    if charger.phase == "done" and not (charger.last_end and charger.last_end.is_early):
        return Estimate(0.0, 0.0)
    if (
        cycle is None
        or current_ratio is None
        or charger.phase == "trickle"
        or not is_current_ratio_calibrated(signals, spec)
    ):
        return None
    ends_at = spec.chip.termination_ratio.typ
    taper_s = usual.taper_s or USUAL_TAPER_S * -math.log(ends_at)
    left = math.log(max(current_ratio.value / ends_at, 1.0)) / -math.log(ends_at)  # of a taper that is exponential
    if cycle.taper is not None:
        if signals.timing.clock - cycle.taper.low_at > 2 * TAPER_STALL_TIMEOUT_S and left:
            return None
        rest = _rest_of_taper(cycle.taper, taper_s, left, ends_at, learned=usual.taper_s is not None)
        return Estimate(rest.value, rest.error + min((signals.timing.period_s or 0.0) / 2 / max(rest.value, 1.0), 0.5))
    held, size = estimator.estimate_soc(), estimator.estimate_capacity_mah()
    if spec.is_solar or held is None or size is None or cell.current_a < 1e-4:
        return None
    rate = cell.current_a / size.value / 3.6 - estimator.estimate_unmetered_drain_rate()
    if rate * DAY_S < 0.1:
        return None
    bulk_s = (1 - held.value) / rate - (usual.taper_ratio_integral_s or USUAL_TAPER_S * (1 - ends_at))
    seconds = max(bulk_s, 0.0) + taper_s * left
    errors = (held.error / rate, max(bulk_s, 0.0) * size.error / size.value, taper_s * (0.05 if usual.taper_s else 0.4))
    return Estimate(seconds, min(math.hypot(*errors, signals.timing.period_s or 0.0) / max(seconds, 1.0), 1.0))


def _rest_of_taper(taper: Taper, whole_s: float, left: float, ends_at: float, *, learned: bool) -> Estimate:
    """A real taper slows as it goes, so the last one is the best guide for as long as this one keeps to it."""
    if learned and left and abs(whole_s - taper.duration_s - whole_s * left) < whole_s / 5:
        return Estimate(max(whole_s - taper.duration_s, whole_s * left / 2), 0.06 + 0.02 / max(left, 0.05))
    if (shown_s := estimate_taper_time_constant_s(taper)) is not None:
        progress = min(max(1 - taper.low_ratio / max(taper.first_ratio, 0.01), 0.0) * 2, 1.0)
        whole_s = 1 / (progress / (shown_s * -math.log(ends_at)) + (1 - progress) / whole_s)
    return Estimate(whole_s * left, 0.35 + 0.03 / max(left, 0.05))


def time_to_empty(habits: UsageState, charger: ChargerState, estimator: CellEstimator) -> Estimate | None:
    """None while the supply keeps up."""
    cell, signals, spec = estimator.cell, estimator.signals, estimator.spec
    if habits.is_dock or cell.rest_v is None:
        return None
    unfed_s = 0.0 if cell.discharge is None else signals.sample.ts - cell.discharge.start_ts
    if spec.is_solar and unfed_s < 1.1 * DAY_S:
        outrun = signals.has_current and not cell.is_charging  # so even the sun does not help
        lasts = _by_daily_balance(habits, estimator) or (estimator.estimate_time_to_empty() if outrun else None)
    elif (
        cell.is_charging
        or charger.phase == "done"
        or not (unfed_s or cell.depleted_soc is not None)
        or (
            spec.is_mains
            and signals.has_supply is not False
            and signals.sample.stdby is None
            and not needs_charge(signals, spec)
        )
    ):
        return None
    else:
        lasts = estimator.estimate_time_to_empty() or _by_daily_balance(habits, estimator)
    return lasts if lasts is None or lasts.value < LONGEST_S else None


def loss(habits: UsageState, estimator: CellEstimator) -> tuple[float, float, float] | None:
    """The lowest reading lately, the share lost since the daily low began to fall, and the seconds that took."""
    cell, signals, spec = estimator.cell, estimator.signals, estimator.spec
    decline, day = habits.decline, habits.day
    if decline is None or day is None or cell.rest_v is None:
        return None
    low_v, low_ts = min((decline.lowest_v, decline.lowest_ts), (day.low_v, day.start_ts))
    top_v = signals.calibration.float_v or spec.float_v
    if (
        day.low_v + day.rise_v > top_v - 0.03
        and cell.rest_v > low_v + 0.05
        and (spec.is_mains or has_status_signal(signals))
    ):
        return None  # it has been filled since, and V_BAT is not just reading a panel
    if low_v > top_v - spec.chip.recharge_drop_v.max - 0.03:
        return None  # a full cell sags to the recharge threshold by design
    lost = estimator.estimate_soc_from_ocv(decline.start_v) - estimator.estimate_soc_from_ocv(low_v)
    return low_v, lost, max(low_ts - decline.start_ts, DAY_S)


def _by_daily_balance(habits: UsageState, estimator: CellEstimator) -> Estimate | None:
    """By the last few days if they have cost much, or else by the whole decline."""
    fallen = loss(habits, estimator)
    if fallen is None or fallen[1] < LEAST_LOSS or habits.day is None:
        return None
    low_v, lost, seconds = fallen
    left, rate = estimator.estimate_soc_from_ocv(low_v), lost / seconds
    today = (
        (estimator.signals.sample.ts - habits.day.start_ts) / DAY_S
        if habits.daily_lows_v and low_v < habits.daily_lows_v[-1]
        else 0.0
    )
    for days, then_v in enumerate(reversed(habits.daily_lows_v)):
        lately = estimator.estimate_soc_from_ocv(then_v) - left
        if days + today >= 1 and lately > 3 * LEAST_LOSS:
            rate = lately / (days + today) / DAY_S
            break
    # The lowest lately is out of date if the cell has since gained more than a day's swing.
    held = estimator.estimate_soc()
    return Estimate(max(left, held.value - DAILY_SWING if held else 0.0) / rate, WEATHER)
