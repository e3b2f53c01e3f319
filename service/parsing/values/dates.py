"""Parsers for dates, times of day, durations and epoch timestamps in their common formats."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from schemas.errors import InputError, quote_value

DateOrder = Literal["dmy", "mdy", "ymd"]

# 1990 to 2100. The ranges for s, ms, µs and ns do not overlap, so the magnitude determines the unit.
EPOCH_RANGE_S = (631_152_000, 4_102_444_800)
# Dates such as 01.02.24 and 01-Feb-24 always have the day first.
DAY_FIRST_PATTERN = re.compile(r"\d\d?(?:\. ?\d\d?\.|[- ][^\W\d])")
_MONTHS = {
    name: number
    for number, names in enumerate(
        ["jan", "feb", "mar mär mrz", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez"], 1
    )
    for name in names.split()
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?")
_TIME = re.compile(
    r"(?<![\d:])(\d\d?):(\d\d|\d(?=:\d))(?::(\d\d?)(?:[.,:](\d+))?)?(?: ?([AP])\.?M\b\.?)?"
    r" ?((?:UTC|GMT)? ?[-+]\d\d?(?::?\d\d)?(?!\d)|(?!(?:JAN|FEB|MAR|APR|MAY|JU[NL]|AUG|SEP|OCT|NOV|DEC))[A-Z]{1,5}\b)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T_ -]?(\d\d)(\d\d)(\d\d)(Z?)")
_FILE_NAME_STYLE = re.compile(r"(\d{4}-\d\d-\d\d)[T_ ](\d\d)[-.](\d\d)[-.](\d\d)")
_DOTTED_TIME = re.compile(r"(?<=\d{4}) (\d\d?)\.(\d\d)\.(\d\d)$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_DATE_NOISE = re.compile(r"\b(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|\(.*\)|(?<=\d)(?:ST|ND|RD|TH|T)\b|\bAT\b")
_DURATION = re.compile(
    r"(?:(\d+) ?(?:d|days?|\.|-|:(?=\d+:\d+:)),? *)?(\d+):(\d\d?)(?::(\d\d?))?([.,]\d+)?(?: ?([ap])m)?", re.I
)


class UnknownZoneError(ValueError):
    """A time has an ambiguous zone abbreviation such as IST or CST."""


def to_epoch_seconds(number: float) -> float | None:
    """Convert an epoch timestamp in s, ms, µs or ns to seconds. Return None if it is outside `EPOCH_RANGE_S`."""
    for divisor in (1, 1e3, 1e6, 1e9):
        if EPOCH_RANGE_S[0] <= number / divisor <= EPOCH_RANGE_S[1]:
            return number / divisor
    return None


def parse_timezone(text: str) -> tzinfo:
    """Parse an IANA time zone name or a UTC offset."""
    if text.strip().upper() in ("Z", "UTC", "GMT"):
        return UTC
    try:
        if offset := _OFFSET.fullmatch(text.strip().upper()):
            utc_offset = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(-utc_offset if offset[1] == "-" else utc_offset)
        return ZoneInfo(text.strip())
    except ValueError, KeyError, OSError:
        raise InputError(f"Unknown time zone {quote_value(text)}; give one such as Europe/Berlin or +05:30.") from None


def parse_datetime(text: str, order: DateOrder, *, has_timezone: bool = False) -> datetime:
    """Parse a date with an optional time and zone, or raise ValueError.

    A four-digit year or a month name overrides `order`.
    """
    if _ISO.match(text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    if len(text) > 80:
        raise ValueError(text)
    text = " ".join(text.upper().split())
    if parts := _COMPACT.fullmatch(text) or _FILE_NAME_STYLE.fullmatch(text):
        text = parts.expand(r"\1-\2-\3 \4:\5:\6\7" if parts.re is _COMPACT else r"\1 \2:\3:\4")
    text = _DOTTED_TIME.sub(r" \1:\2:\3", text)
    match = _TIME.search(text)
    if match is None:
        return datetime.combine(_parse_date(text, order), time())
    hour = _to_24_hour(int(match[1]), match[5])
    microsecond = int((match[4] or "").ljust(6, "0")[:6])
    day = _parse_date(f"{text[: match.start()]} {text[match.end() :]}", order)
    time_of_day = time(hour, int(match[2]), int(match[3] or 0), microsecond)
    return datetime.combine(day, time_of_day, _parse_zone_suffix(match[6], has_timezone) if match[6] else None)


def parse_unambiguous_datetime(text: str) -> datetime:
    """Parse a date with a time. Raise ValueError if it is invalid or the order of day and month is ambiguous."""
    candidates = set()
    for order in ("dmy",) if DAY_FIRST_PATTERN.match(text) else get_args(DateOrder):
        with suppress(ValueError, OverflowError):
            candidates.add(parse_datetime(text, order))
    if len(candidates) != 1 or ":" not in text:
        raise ValueError(text)
    return candidates.pop()


def parse_duration(text: str, *, two_parts_are_minutes: bool = False) -> float:
    """Return the seconds in a duration or time of day, or raise ValueError.

    Examples: `25:00:02.5`, `1d 02:03:04`, `3:56 PM`.
    """
    match = _DURATION.fullmatch(text) if len(text) < 40 else None
    if match is None:
        raise ValueError(text)
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups()[:4])
    if match[4] is None and (match[5] or two_parts_are_minutes):
        hours, minutes, seconds = 0, hours, minutes
    fraction = float((match[5] or "0").replace(",", "."))
    return ((days * 24 + _to_24_hour(hours, match[6])) * 60 + minutes) * 60 + seconds + fraction


def _to_24_hour(hour: int, meridiem: str | None) -> int:
    return hour if meridiem is None else hour % 12 + (12 if meridiem in "Pp" else 0)


def _parse_zone_suffix(text: str, has_timezone: bool) -> tzinfo | None:
    if not text.isalpha() or text in ("Z", "UTC", "GMT"):
        return parse_timezone(text)
    if not has_timezone:
        raise UnknownZoneError(text)
    return None


@lru_cache(maxsize=64)
def _parse_date(text: str, order: DateOrder) -> date:
    parts = re.findall(r"\d+|[^\W\d_]+", _DATE_NOISE.sub(" ", text).translate(dict.fromkeys(map(ord, "年月日"), " ")))
    if len(parts) != 3:
        raise ValueError(text)
    part_order = "ymd" if len(parts[0]) == 4 and parts[0].isdigit() else order
    if part_order == "ymd" and len(parts[2]) == 4:
        raise ValueError(text)
    if not parts[0].isdigit():
        part_order = "mdy"
    elif not parts[1].isdigit() and part_order == "mdy":
        part_order = "dmy"
    year, month, day = (parts[part_order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2 or (month.isdigit() and len(month) > 2):
        raise ValueError(text)
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    return date(century + int(year), _MONTHS.get(month[:3].lower()) or int(month), int(day))
