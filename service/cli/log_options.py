"""The argument and flags that tell `replay` and `import` how to read a log."""

from typing import Annotated, Any

import typer

from service.parsing.logs.flags import parse_read_options
from service.parsing.logs.options import CurrentDirection, ReadOptions
from service.parsing.values.dates import DateOrder
from service.parsing.values.numbers import DecimalMark


def _build_option(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel="Reading the file", case_sensitive=False)


LogFile = Annotated[
    str, typer.Argument(metavar="FILE", help="CSV, .xlsx, .ods, JSON Lines or a serial log; - for a pipe.")
]


def parse_log_flags(
    column: Annotated[
        list[str] | None, _build_option("FIELD=HEADER", "A field's column, by name or number. Repeat for several.")
    ] = None,
    unit: Annotated[
        list[str] | None, _build_option("FIELD=UNIT", "A column's unit, such as v_bat=mV, or a factor. Repeatable.")
    ] = None,
    device: Annotated[
        str | None, _build_option("ID", "The id for the log's only device, or the device to select from several.")
    ] = None,
    date_order: Annotated[DateOrder | None, _build_option("dmy|mdy|ymd", "The order of day, month and year.")] = None,
    timezone: Annotated[
        str | None, _build_option("ZONE", "The zone of times that have none, such as Europe/Berlin. Default: UTC.")
    ] = None,
    start: Annotated[
        str | None, _build_option("TIME", "When a log without dates begins, such as 2026-06-01T12:00.")
    ] = None,
    period: Annotated[
        float | None, _build_option("SECONDS", "The time between rows, in place of a time column.")
    ] = None,
    restart_gap: Annotated[
        float | None, _build_option("SECONDS", "How long the device was off each time its uptime restarts.")
    ] = None,
    decimal: Annotated[DecimalMark | None, _build_option("point|comma", "The decimal mark.")] = None,
    positive_current: Annotated[
        CurrentDirection | None, _build_option("charge|discharge", "What a positive current means.")
    ] = None,
    encoding: Annotated[
        str | None, _build_option("NAME", "The text encoding, such as cp1251 or gbk. Detected by default.")
    ] = None,
    sheet: Annotated[
        str | None, _build_option("NAME", "The workbook sheet to read. Default: the one with the most readings.")
    ] = None,
) -> ReadOptions:
    """Validate the flags and return them as `ReadOptions`."""
    return parse_read_options(
        column=column,
        unit=unit,
        device=device,
        date_order=date_order,
        timezone=timezone,
        start=start,
        period=period,
        restart_gap=restart_gap,
        decimal=decimal,
        positive_current=positive_current,
        encoding=encoding,
        sheet=sheet,
    )
