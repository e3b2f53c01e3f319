"""Formats a typed value from a workbook or a program as the text of a CSV cell."""

from datetime import datetime, timedelta


def format_cell(value: object) -> str:
    """Return `value` as text. Midnight is formatted as a date only, because date columns are read as datetimes."""
    if value is None:
        return ""
    if isinstance(value, timedelta):
        minutes, microseconds = divmod(round(abs(value.total_seconds()) * 1e6), 60_000_000)
        seconds = f"{microseconds / 1e6:09.6f}".removesuffix(".000000")
        return f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}:{seconds}"
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime) else str(value)
