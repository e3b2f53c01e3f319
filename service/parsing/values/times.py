"""Parses absolute and relative times in command-line arguments and query strings."""

import re
import time
from datetime import UTC, datetime

from schemas.errors import InputError, quote_value

DAY_S = 86_400
_SECONDS_BY_UNIT = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        DAY_S: "d day days",
        7 * DAY_S: "w week weeks",
    }.items()
    for name in names.split()
}
_DURATION_PART = r"(\d{1,9}(?:\.\d{1,9})?) ?([a-z]+) ?"
_RELATIVE_TIME = re.compile(rf"(in |now[-+ ]|[-+])?((?:{_DURATION_PART}){{1,5}}?)(?:ago)?")
_EPOCH = re.compile(r"\d{9,13}(\.\d+)?|0")
# This is the year 5138 in seconds and 1973 in milliseconds, so it separates plausible times in the two units.
MIN_EPOCH_MS = 1e11
_MAX_EPOCH_S = 253_402_214_400  # the last day that a datetime can hold


def parse_time(text: str | float, *, is_future: bool = False, now: float | None = None) -> float:
    """Return epoch seconds for an absolute time (UTC by default) or a duration relative to `now`.

    An unsigned duration is in the past, unless `is_future` is set.
    """
    now = time.time() if now is None else now
    normalized = str(text).strip().lower()
    midnight = now - now % DAY_S
    named_times = {"now": now, "today": midnight, "yesterday": midnight - DAY_S, "tomorrow": midnight + DAY_S}
    ts = named_times.get(normalized)
    if _EPOCH.fullmatch(normalized):
        ts = float(normalized) / (1000 if float(normalized) >= MIN_EPOCH_MS else 1)
    elif (offset_s := _parse_relative_time(normalized, is_future)) is not None:
        ts = max(0.0, now + offset_s)
    elif ts is None:
        ts = _parse_iso_time(normalized)
    if ts is None or not 0 <= ts <= _MAX_EPOCH_S:
        raise InputError(f"Cannot read {quote_value(text)} as a time; try 2h, 3d, yesterday or 2026-06-01T12:00Z.")
    return ts


def _parse_relative_time(normalized: str, is_future: bool) -> float | None:
    """Return the offset from now in seconds (negative for the past), or None if the text is not a duration."""
    match = _RELATIVE_TIME.fullmatch(normalized)
    parts = re.findall(_DURATION_PART, match[2]) if match else []
    if not match or any(unit not in _SECONDS_BY_UNIT for _, unit in parts):
        return None
    is_forward = not normalized.endswith("ago") and (not match[1].endswith("-") if match[1] else is_future)
    return (1 if is_forward else -1) * sum(float(number) * _SECONDS_BY_UNIT[unit] for number, unit in parts)


def _parse_iso_time(normalized: str) -> float | None:
    # An unescaped "+" in a query string arrives as a space.
    normalized = re.sub(r"(\d:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", normalized)
    try:
        parsed = datetime.fromisoformat(normalized.upper())
        return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()
    except ValueError, OverflowError:
        return None
