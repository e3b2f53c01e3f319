"""The running totals of the current calendar day, in UTC."""

import msgspec

from schemas.events import Phase
from twin.sensing.state import FilteredSignals
from twin.spec import DAY_S, HOUR_S


class DailyTotals(msgspec.Struct, array_like=True, gc=False):
    """`epoch_day` counts days from 1970.

    The mean voltage is over the processed samples, which are evenly spaced enough.
    """

    epoch_day: int
    phase_seconds: dict[Phase, float] = {}
    reading_count: int = 0
    v_sum: float = 0.0
    v_min: float = 0.0
    v_max: float = 0.0
    charged_mah: float | None = None


def to_epoch_day(ts: float) -> int:
    return int(ts // DAY_S)


def add_sample(totals: DailyTotals, signals: FilteredSignals, previous_current_a: float, current_a: float) -> None:
    """Add the time since the previous sample to that sample's phase. Both currents are into the cell."""
    seconds, v_bat = signals.timing.observed_s, signals.sample.v_bat
    if seconds:
        totals.phase_seconds[signals.last_phase] = totals.phase_seconds.get(signals.last_phase, 0.0) + seconds
    if signals.current_a is not None:
        charge_a = (
            (0.0 if previous_current_a < 0.0 else previous_current_a) + (0.0 if current_a < 0.0 else current_a)
        ) / 2
        totals.charged_mah = (totals.charged_mah or 0.0) + 1000 * charge_a * seconds / HOUR_S
    if v_bat is not None:
        if v_bat < totals.v_min or not totals.reading_count:
            totals.v_min = v_bat
        if v_bat > totals.v_max or not totals.reading_count:
            totals.v_max = v_bat
        totals.reading_count, totals.v_sum = totals.reading_count + 1, totals.v_sum + v_bat
