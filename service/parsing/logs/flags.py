"""Parses the log-reading options that the `replay` and `import` commands and `chargetwin.replay` share."""

import math
from datetime import UTC, tzinfo
from typing import get_args

from schemas.errors import InputError, build_unknown_name_error, quote_value
from schemas.sample import check_device_id
from service.parsing.logs.options import CurrentDirection, ReadOptions, parse_field_pairs
from service.parsing.values.dates import EPOCH_RANGE_S, DateOrder, parse_timezone
from service.parsing.values.numbers import DecimalMark
lazy from service.parsing.logs.time_sources import CalendarTimeSource


def parse_read_options(
    column: list[str] | None = None,
    unit: list[str] | None = None,
    device: str | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
    start: str | None = None,
    period: float | None = None,
    restart_gap: float | None = None,
    decimal: DecimalMark | None = None,
    positive_current: CurrentDirection | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> ReadOptions:
    """Validate the option values and return them as `ReadOptions`. Each parameter is the flag of the same name."""
    for flag, seconds in (("--period", period), ("--restart-gap", restart_gap)):
        if seconds is not None and not 1e-3 <= seconds <= 1e7:
            raise InputError(f"{flag} must be from 0.001 to 10,000,000 seconds, not {seconds:g}.")
    for flag, value, literal_type in (
        ("--date-order", date_order, DateOrder),
        ("--decimal", decimal, DecimalMark),
        ("--positive-current", positive_current, CurrentDirection),
    ):
        if value is not None and value not in get_args(literal_type):
            raise build_unknown_name_error(f"{flag} value", str(value), get_args(literal_type))
    zone = parse_timezone(timezone) if timezone else None
    return ReadOptions(
        columns=parse_field_pairs("--column", "v_bat=Voltage", column or ()),
        units=parse_field_pairs("--unit", "v_bat=mV", unit or ()),
        device=None if device is None else check_device_id(device),
        date_order=date_order,
        timezone=zone,
        start=None if start is None else _parse_start_time(start.strip(), zone),
        period=period,
        restart_gap=restart_gap,
        decimal=decimal,
        positive_current=positive_current,
        encoding=encoding,
        sheet=sheet,
    )


def _parse_start_time(text: str, zone: tzinfo | None) -> float:
    try:
        seconds = (
            CalendarTimeSource(columns=[], description="", zone=zone or UTC).parse_seconds(text)
            if text[:4].isdigit()
            else math.nan
        )
    except ValueError, OverflowError:
        seconds = math.nan
    if not EPOCH_RANGE_S[0] <= seconds <= EPOCH_RANGE_S[1]:
        raise InputError(f"--start takes a time such as 2026-06-01T12:00 or epoch seconds, not {quote_value(text)}.")
    return seconds
