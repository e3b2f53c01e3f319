"""Formats a twin's estimates for a terminal."""

from datetime import datetime

from schemas.state import DeviceState, Estimates
from service.parsing.values.times import DAY_S

_HOUR_S = 3600


def format_time_left(state: DeviceState, now: datetime) -> str:
    """Format the time to empty or to full for a table cell.

    The time since the latest sample is subtracted. If that leaves none, the result is "empty?" or "full?".
    """
    if state.ts is None or (forecast := _get_forecast(state.estimates)) is None:
        return "-"
    end_state, seconds, _ = forecast
    seconds -= max(0.0, (now - state.ts).total_seconds())
    if seconds <= 0:
        return f"{end_state}?"
    return _format_approximate_duration(seconds) + " to full" * (end_state == "full")


def format_estimates(estimates: Estimates) -> dict[str, str]:
    """Return the estimates as text, by label, as of the latest sample.

    `cell` omits unknown values, and may be empty.
    """
    charge = health = time_left = "not known"
    if estimates.state_of_charge is not None:
        charge = f"{estimates.state_of_charge:.0f} %"
        if charge_range := estimates.state_of_charge_range:
            charge += f" ({charge_range[0]:.0f} to {charge_range[1]:.0f} %)"
    if estimates.state_of_health is not None:
        health = f"{estimates.state_of_health:.0f} % of its initial capacity"
    if forecast := _get_forecast(estimates):
        end_state, seconds, range_s = forecast
        time_left = f"{_format_approximate_duration(seconds)} to {end_state}" if seconds else "none: the cell is empty"
        if range_s and _format_approximate_duration(range_s[0]) != _format_approximate_duration(range_s[1]):
            time_left += f" ({_format_approximate_duration(range_s[0])} to {_format_approximate_duration(range_s[1])})"
    elif estimates.time_to_full_s == 0:
        time_left = "no forecast: the charge is done"
    cell_estimates = (
        estimates.capacity_mah is not None and f"capacity {estimates.capacity_mah:.0f} mAh",
        estimates.resistance_ohm is not None and f"resistance {1000 * estimates.resistance_ohm:.0f} mΩ",
        estimates.load_ma is not None and f"load {estimates.load_ma:.{0 if estimates.load_ma >= 10 else 2}f} mA",
    )
    return {
        "charge": charge,
        "health": health,
        "time left": time_left,
        "cell": ", ".join(text for text in cell_estimates if text),
    }


def _get_forecast(estimates: Estimates) -> tuple[str, float, tuple[float, float] | None] | None:
    """Return "empty" or "full", the seconds until then, and their range; or None if there is no forecast."""
    if estimates.time_to_empty_s is not None:
        return "empty", estimates.time_to_empty_s, estimates.time_to_empty_range_s
    if estimates.time_to_full_s:
        return "full", estimates.time_to_full_s, estimates.time_to_full_range_s
    return None


def _format_approximate_duration(seconds: float) -> str:
    """Format `seconds` in one unit, since a forecast of several hours is not accurate to the minute."""
    if seconds >= 2 * DAY_S:
        return f"{seconds / DAY_S:.0f} d"
    if seconds >= _HOUR_S:
        return f"{round(seconds / _HOUR_S, 1 if seconds < 3 * _HOUR_S else 0):g} h"
    return f"{max(seconds / 60, 1):.0f} min"
