"""Parses device timestamps and checks their plausibility. `service.ingest.timestamps` assigns the final ones."""

from datetime import UTC, datetime, tzinfo

from schemas.errors import InputError, quote_value
from service.parsing.values.dates import parse_unambiguous_datetime
from service.parsing.values.fields import normalize_value
from service.parsing.values.times import MIN_EPOCH_MS

# 2010-01-01. Clocks that were never set count from 1970, 1980 or 2000, and uptimes from zero.
MIN_TIMESTAMP = 1_262_304_000
MIN_IMPORTED_TIMESTAMP = 946_684_800  # 2000-01-01, since a log may be older than any live device
# Tolerance for clock drift between syncs. A timestamp further ahead would make later, correct ones look late.
MAX_CLOCK_LEAD_S = 300


def normalize_timestamp(number: float) -> float | None:
    """Convert epoch seconds or milliseconds to seconds, rounded to 1 µs. Return None if `number` is out of range."""
    if not 0 <= number < 1e18:
        return None
    return round((number / 1000 if number >= MIN_EPOCH_MS else number) * 1e6) / 1e6


def get_plausible_timestamp(timestamp: float | None, arrival_time: float) -> float | None:
    """Return `timestamp`, or None if it comes from an unset clock, is an uptime, or is in the future."""
    return (
        timestamp if timestamp is not None and MIN_TIMESTAMP <= timestamp <= arrival_time + MAX_CLOCK_LEAD_S else None
    )


def parse_timestamp(value: object, zone: tzinfo | None = UTC) -> float | None:
    """Parse `value` to epoch seconds. A time without a zone is in `zone`, or gives None if `zone` is None."""
    if isinstance(value, str) and (":" in value or isinstance(normalize_value(value), str)):
        try:
            parsed_time = datetime.fromisoformat(value.strip().upper())
        except ValueError:
            parsed_time = _parse_non_iso_time(value)
        if parsed_time.tzinfo is None:
            if zone is None:
                return None
            parsed_time = parsed_time.replace(tzinfo=zone)
        seconds = parsed_time.timestamp()
        return normalize_timestamp(seconds) if seconds < MIN_EPOCH_MS else None
    number = normalize_value(value)
    if number is None:
        return None
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise _build_timestamp_error(value)
    return normalize_timestamp(number)


def _parse_non_iso_time(text: str) -> datetime:
    try:
        return parse_unambiguous_datetime(text.strip())
    except ValueError:
        raise _build_timestamp_error(text) from None


def _build_timestamp_error(value: object) -> InputError:
    return InputError(f"ts must be ISO 8601, or epoch seconds or milliseconds, not {quote_value(value)}.")
