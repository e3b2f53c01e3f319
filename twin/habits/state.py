"""The state of the usage stage, which later stages read. Voltages are the cell's rest voltages."""

import msgspec
from msgspec import field

from schemas.board import Supply


class DayWindow(msgspec.Struct, omit_defaults=True, gc=False):
    """The current 24-hour window."""

    start_ts: float = field(name="ts")
    started_at: float = field(name="at")
    low_v: float
    hour_ts: float
    hour_v: float
    rise_v: float = 0.0  # the largest rise above `low_v`
    max_hourly_rise_v: float = field(name="climb_v", default=0.0)
    max_hourly_rise_ts: float = field(name="climb_ts", default=0.0)
    powered_s: float = field(name="fed_s", default=0.0)  # the time with a supply, if the signals show the supply
    unpowered_s: float = field(name="unfed_s", default=0.0)
    has_charged: bool = field(name="charged", default=False)
    # A current started abruptly, which a solar panel does not do at dawn.
    has_current_step: bool = field(name="plugged", default=False)


class VoltageDecline(msgspec.Struct, gc=False):
    """The consecutive days over which the daily minimum voltage has been falling."""

    start_v: float
    start_ts: float
    lowest_v: float
    lowest_ts: float


class TerminationStats(msgspec.Struct, omit_defaults=True, gc=False):
    """Statistics of how this device's charges end."""

    taper_s: float | None = None  # from the knee to termination
    # The charge delivered during the taper, as the integral of the current ratio.
    taper_ratio_integral_s: float = field(name="taper_level_s", default=0.0)
    end_count: int = field(name="ends", default=0)
    end_ts: float = 0.0
    end_ratio: float = field(name="level", default=0.0)  # the mean of the last observed current ratio
    end_ratio_deviation: float = field(name="level_spread", default=0.0)
    drop_v: float = 0.0  # the mean drop of V_BAT at termination
    drop_deviation_v: float = field(name="spread_v", default=0.0)
    max_abnormal_drop_v: float = field(name="worst_v", default=0.0)  # among the recent terminations
    # One bit for each recent termination: its current was higher than usual.
    early_end_bits: int = field(name="early", default=0)
    # The same: its current was normal, but V_BAT dropped much further.
    high_resistance_bits: int = field(name="stiff", default=0)


class UsageState(msgspec.Struct, omit_defaults=True, gc=False):
    """The usage pattern of one device."""

    supply: Supply | None = None
    # From recent days, for each of `SUPPLIES`.
    supply_votes: tuple[float, ...] = field(name="votes", default=(0.0, 0.0, 0.0))
    # The time of the fastest rise, on the last day on which the voltage rose.
    max_hourly_rise_ts: float = field(name="climb_ts", default=0.0)
    updated_at: float = field(name="looked_at", default=-1e9)
    day: DayWindow | None = None
    daily_lows_v: tuple[float, ...] = field(name="lows", default=())  # of the last few days, oldest first
    decline: VoltageDecline | None = None
    terminations: TerminationStats = field(name="charges", default_factory=TerminationStats)
    swap_score: float = field(name="swaps", default=0.0)  # a decaying count of recent cell replacements
    swap_ts: float = 0.0
    is_dock: bool = field(name="dock", default=False)
