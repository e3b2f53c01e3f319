"""A device's days: what kind of supply they show, and whether the cell ends each one lower.

Mains is there all day, and tops a full cell up briskly. A panel comes on gently, at the same hours every day.
A supply that comes and goes is plugged in at once, to a cell that has been run down.
"""

from schemas.board import Supply
from twin.cell.estimator import CellEstimator
from twin.habits.state import DayWindow, UsageState, VoltageDecline
from twin.sensing.signals import CLEAR_CURRENT_RATIO, has_status_signal, is_supply_present
from twin.sensing.state import FilteredSignals
from twin.spec import DAY_S, HOUR_S

SUPPLIES: tuple[Supply, ...] = ("mains", "solar", "usb")
WHOLE_DAY_S = 16 * HOUR_S  # a day watched for less may have missed its night
NIGHT_NOISE_V = 0.015  # one count of a coarse ADC, or a cold night
RECOVERY_V = 0.05
LOWS_KEPT = 4
ALWAYS = 0.85  # of the day, which leaves room for a power cut
LEAST_RISE_V = 0.04  # more than a warm afternoon does to a cell or an ADC
BRISK_V = 0.12  # in an hour; a panel that is sized for its load gives the cell much less
RUN_DOWN = 0.65  # of the charge
SAME_HOUR_S = 2.5 * HOUR_S
KEPT = 0.95  # of a day's vote, for each later one


def follow_day(habits: UsageState, estimator: CellEstimator, rest_v: float, seconds: float) -> None:
    signals = estimator.signals
    ts, clock, day = signals.sample.ts, signals.timing.clock, habits.day
    if day is None or ts - day.start_ts >= DAY_S:
        if day is not None:
            _end_day(habits, estimator, day)
        day = habits.day = DayWindow(ts, clock, rest_v, ts, rest_v)
    if rest_v < day.low_v and estimator.cell.current_a <= 0:  # under a charge, the resting voltage is only worked out
        day.low_v = rest_v
    if rest_v - day.low_v > day.rise_v:
        day.rise_v = rest_v - day.low_v
    climb_v = (rest_v - day.hour_v) * HOUR_S / max(ts - day.hour_ts, HOUR_S)
    if climb_v > day.max_hourly_rise_v:
        day.max_hourly_rise_v, day.max_hourly_rise_ts = climb_v, ts
    if rest_v < day.hour_v or ts - day.hour_ts >= HOUR_S:
        day.hour_ts, day.hour_v = ts, rest_v
    sample = signals.sample
    if sample.stdby is not None or signals.has_supply is not None:
        if is_supply_present(signals) or sample.stdby or sample.chrg:
            day.powered_s += seconds
        else:
            day.unpowered_s += seconds


def note_start(day: DayWindow, signals: FilteredSignals) -> None:
    """A charge has just begun."""
    day.has_charged = True
    if signals.current_ratio is not None and not signals.timing.has_gap and signals.last_phase != "done":
        day.has_current_step |= signals.current_ratio.raw > CLEAR_CURRENT_RATIO


def _end_day(habits: UsageState, estimator: CellEstimator, day: DayWindow) -> None:
    signals = estimator.signals
    whole, low = signals.timing.clock - day.started_at > WHOLE_DAY_S, day.low_v
    if whole and (vote := _infer_supply(habits, estimator, day)):
        votes = habits.supply_votes = tuple(
            KEPT * n + (it == vote) for n, it in zip(habits.supply_votes, SUPPLIES, strict=True)
        )
        if max(votes) > 1.5 * max(sorted(votes)[1], 1.0):  # a fault may pass for another supply, for a while
            habits.supply = SUPPLIES[votes.index(max(votes))]
    if day.rise_v > LEAST_RISE_V:
        habits.max_hourly_rise_ts = day.max_hourly_rise_ts
    habits.daily_lows_v = (
        (*habits.daily_lows_v[1 - LOWS_KEPT :], low) if signals.sample.ts - day.start_ts < 1.5 * DAY_S else ()
    )
    decline = habits.decline
    if decline is None or (whole and low > min(decline.start_v - NIGHT_NOISE_V, decline.lowest_v + RECOVERY_V)):
        # A loss of a few millivolts a day must not drag the start down with it.
        slipping = decline is not None and abs(low - decline.start_v) <= NIGHT_NOISE_V
        habits.decline = VoltageDecline(
            max(low, decline.start_v) if decline and slipping else low, day.start_ts, low, day.start_ts
        )
    elif low < decline.lowest_v - NIGHT_NOISE_V / 3:
        decline.lowest_v, decline.lowest_ts = low, day.start_ts


def _infer_supply(habits: UsageState, estimator: CellEstimator, day: DayWindow) -> Supply | None:
    signals, spec, told_s = estimator.signals, estimator.spec, day.powered_s + day.unpowered_s
    if habits.is_dock or (told_s and day.powered_s > ALWAYS * told_s):
        return "mains"
    top_v = signals.calibration.float_v or spec.float_v
    if not has_status_signal(signals) and day.low_v > top_v - LEAST_RISE_V and day.rise_v < LEAST_RISE_V:
        return "mains"  # something holds the cell full through the night
    gentle = day.max_hourly_rise_v < min(BRISK_V, 0.6 * day.rise_v)
    gained = day.rise_v > LEAST_RISE_V and (
        gentle or day.has_charged or day.low_v + day.rise_v > top_v - spec.adc_error_v
    )
    if not (day.powered_s if told_s else gained):
        return None
    run_down = (
        estimator.estimate_soc_from_ocv(day.low_v) < RUN_DOWN
        and day.low_v < top_v - spec.chip.recharge_drop_v.max - RECOVERY_V
    )
    if told_s and signals.current_ratio is not None:
        return "usb" if day.has_current_step or day.max_hourly_rise_v > 2 * BRISK_V else "solar"
    daily = abs(day.max_hourly_rise_ts - habits.max_hourly_rise_ts - DAY_S) < SAME_HOUR_S
    if gentle or (daily and not (run_down and day.max_hourly_rise_v > BRISK_V)):
        return "solar"
    return "usb" if told_s or run_down else "mains"
