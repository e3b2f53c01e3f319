"""Recurring faults. A cause such as frost each morning gives one alert, which stays active between occurrences."""

from schemas.sample import to_utc_datetime
from twin.faults.twin_state import RecurrenceHistory
from twin.spec import DAY_S, HOUR_S

PATTERN_EXPIRY_S = 3 * DAY_S  # without an occurrence; one or two mild days do not end the pattern
MIN_OCCURRENCE_INTERVAL_S = 8 * HOUR_S  # an earlier return is part of the same intermittent occurrence
TIME_OF_DAY_TOLERANCE_S = 4 * HOUR_S
HISTORY_DAYS = 10


def record_occurrence(history: RecurrenceHistory | None, ts: float, *, at_any_hour: bool) -> RecurrenceHistory:
    """Record an occurrence that starts at `ts`.

    The fault is recurring if it starts at the same time of day as on an earlier day, or at any time if `at_any_hour` is
    true.
    """
    if history is None or ts - history.last_ts > PATTERN_EXPIRY_S:
        return RecurrenceHistory(ts, ts)
    day_index, time_of_day_s = _split_day_and_time(history, ts)
    is_same_time_of_day = (
        day_index > 0
        and history.earliest_s - TIME_OF_DAY_TOLERANCE_S < time_of_day_s < history.earliest_s + TIME_OF_DAY_TOLERANCE_S
    )
    if is_same_time_of_day or (at_any_hour and ts - history.first_ts > MIN_OCCURRENCE_INTERVAL_S):
        history.is_recurring = True
    elif day_index > 0 and not history.is_recurring:
        return RecurrenceHistory(ts, ts)
    record_presence(history, ts)
    history.began_ts = ts
    return history


def record_presence(history: RecurrenceHistory, ts: float) -> None:
    day_index, time_of_day_s = _split_day_and_time(history, ts)
    history.day_bits = (
        history.day_bits << min(max(day_index - _split_day_and_time(history, history.last_ts)[0], 0), HISTORY_DAYS) | 1
    ) % 2**HISTORY_DAYS
    history.earliest_s, history.latest_s = min(history.earliest_s, time_of_day_s), max(history.latest_s, time_of_day_s)
    history.last_ts = max(history.last_ts, ts)


def _split_day_and_time(history: RecurrenceHistory, ts: float) -> tuple[int, float]:
    """Return the day index and the time of day of `ts`, both relative to the first occurrence.

    A day starts `MIN_OCCURRENCE_INTERVAL_S` before the first occurrence's time, so that no occurrence is split.
    """
    day_index, seconds = divmod(ts - history.first_ts + MIN_OCCURRENCE_INTERVAL_S, DAY_S)
    return int(day_index), seconds - MIN_OCCURRENCE_INTERVAL_S


def describe_pattern(history: RecurrenceHistory, ts: float) -> str:
    """Return text such as "9 of the last 10 days, 05:00 to 08:30 UTC". The device's time zone is unknown."""
    current_day, last_day = _split_day_and_time(history, ts)[0], _split_day_and_time(history, history.last_ts)[0]
    missed_day_count = max(current_day - last_day - 1, 0)  # today's occurrence may still come
    description = (
        f"{((history.day_bits << min(missed_day_count, HISTORY_DAYS)) % 2**HISTORY_DAYS).bit_count()} of the last "
    )
    description += f"{min(last_day + missed_day_count + 1, HISTORY_DAYS)} days"
    if history.latest_s - history.earliest_s > DAY_S / 2:
        return description
    start_ts = (history.first_ts + history.earliest_s) // 1800 * 1800
    end_ts = -((history.first_ts + history.latest_s) // -1800) * 1800
    return f"{description}, {to_utc_datetime(start_ts):%H:%M} to {to_utc_datetime(end_ts):%H:%M} UTC"
