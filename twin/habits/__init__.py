"""Stage 4: the device's usage pattern, and forecasts from it. It contains no message text.

- `days` learns the supply type, and whether the daily minimum voltage is falling.
- `charges` learns how charges typically end.
- `daily_totals` accumulates the totals of each calendar day.
- `outlook` estimates the time to full and the time to empty.
"""

from twin.cell.estimator import CellEstimator
from twin.habits.charges import learn_from_end
from twin.habits.days import follow_day, note_start
from twin.habits.state import UsageState
from twin.phases.state import CHARGING_PHASES, ChargerState, Taper
from twin.spec import DAY_S

UPDATE_INTERVAL_S = 280  # daily statistics change slowly, so one sample in five minutes is enough
MIN_DOCK_SWAP_SCORE = 2.2  # about three swaps in a week
SWAP_WINDOW_S = 7 * DAY_S
DOCK_EXPIRY_S = 30 * DAY_S  # a dock that keeps one cell for this long is treated as a normal device


def update_usage(habits: UsageState, charger: ChargerState, estimator: CellEstimator, taper: Taper | None) -> None:
    """Update `habits` after the sample's phase is decided. `taper` is the taper in progress before the sample."""
    cell, signals = estimator.cell, estimator.signals
    if charger.phase != signals.last_phase:
        if charger.phase in CHARGING_PHASES and signals.last_phase not in CHARGING_PHASES and habits.day is not None:
            note_start(habits.day, signals)
        elif charger.phase == "done" and signals.last_phase in CHARGING_PHASES and charger.last_end is not None:
            learn_from_end(habits.terminations, signals, taper, charger.last_end)
    seconds = signals.timing.clock - habits.updated_at
    if seconds >= UPDATE_INTERVAL_S and cell.rest_v is not None:
        habits.updated_at = signals.timing.clock
        follow_day(habits, estimator, cell.rest_v, min(seconds, UPDATE_INTERVAL_S + signals.timing.observed_s))
        habits.is_dock &= signals.sample.ts - habits.swap_ts < DOCK_EXPIRY_S


def record_cell_swap(habits: UsageState, ts: float, *, for_charging: bool) -> None:
    """Record a cell replacement. Frequent replacements for charging mark the device as a dock, which keeps its day."""
    habits.swap_score = for_charging + habits.swap_score * max(1 - (ts - habits.swap_ts) / SWAP_WINDOW_S, 0.0)
    habits.swap_ts = ts
    habits.day = habits.day if habits.is_dock else None
    habits.decline = None
    habits.daily_lows_v = ()
    habits.is_dock |= habits.swap_score > MIN_DOCK_SWAP_SCORE
    habits.terminations.taper_s, habits.terminations.taper_ratio_integral_s = None, 0.0
