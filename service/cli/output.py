"""Prints tables, JSON and CSV on standard output. Cells are `Text`, so users' text is never parsed as markup."""

import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import msgspec
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from schemas.events import Event
from service.cli.timeline import format_elapsed_time, format_event, format_event_details
from service.parsing.documents.csv_writer import iter_csv_chunks
from service.parsing.values.formatting import escape_unprintable

_PIPE_WIDTH = 100_000  # keeps each row on one line, for grep
_MIN_LAST_COLUMN_WIDTH = 14
DEVICE_ID_WIDTH = 14  # for streamed events, where the longest device id is not known


class PipeConsole(Console):
    def on_broken_pipe(self) -> None:
        """Raise BrokenPipeError without an errno, so that `main` exits with status 0.

        A closed pipe is not a failure, but Rich exits with status 1, and so does Typer if the error has an errno.
        """
        raise BrokenPipeError


console = PipeConsole(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else _PIPE_WIDTH)


def print_table(
    headers: Sequence[str],
    rows: Iterable[Sequence[str | Text]],
    *,
    empty_message: str,
    optional_columns: Sequence[str] = (),
) -> None:
    """Print a table, or `empty_message` if it has no rows.

    Only the last column wraps. If the terminal is too narrow, `optional_columns` are dropped in their order.
    """
    cells = [[cell if isinstance(cell, Text) else Text(escape_unprintable(cell)) for cell in row] for row in rows]
    column_indexes = _select_columns(headers, cells, optional_columns)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index in column_indexes:
        table.add_column(headers[index], no_wrap=index != column_indexes[-1], overflow="fold")
    for row in cells:
        table.add_row(*(row[index] for index in column_indexes))
    with console.capture() as capture:
        console.print(table if table.row_count else empty_message)
    lines = "".join(f"{line.rstrip()}\n" for line in capture.get().split("\n")[:-1])
    write_stdout(lines.encode(console.encoding, "replace"))


def _select_columns(headers: Sequence[str], rows: list[list[Text]], optional_columns: Sequence[str]) -> list[int]:
    """Return the indexes of the columns that fit in the console's width."""
    widths = {index: max([len(header), *(row[index].cell_len for row in rows)]) for index, header in enumerate(headers)}
    widths[len(headers) - 1] = min(widths[len(headers) - 1], _MIN_LAST_COLUMN_WIDTH)
    for header in optional_columns:
        if sum(widths.values()) + 2 * (len(widths) - 1) > console.width:
            del widths[headers.index(header)]
    return list(widths)


def write_stdout(data: bytes) -> None:
    """Write `data` to standard output and flush it."""
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.flush()
    except BrokenPipeError:
        console.on_broken_pipe()


def print_json(value: object) -> None:
    write_stdout(msgspec.json.encode(value) + b"\n")


def print_json_list(items: Iterable[object]) -> None:
    """Stream `items` as one JSON array, with one item on each line."""
    separator = b"["
    for item in items:
        write_stdout(separator + b"\n" + msgspec.json.encode(item))
        separator = b","
    write_stdout(b"[]\n" if separator == b"[" else b"\n]\n")


def print_csv(item_type: type[msgspec.Struct], items: Iterable[msgspec.Struct]) -> None:
    for chunk in iter_csv_chunks(item_type, items):
        write_stdout(chunk)


def print_event(event: Event, *, device_width: int = 0) -> None:
    """Print the event's summary line, followed by its indented details."""
    lines = (Text("    ") + line for line in format_event_details(event))
    console.print(format_event(event, device_width=device_width), *lines, sep="\n", soft_wrap=True)


def warn_if_truncated(row_count: int, limit: int) -> None:
    if row_count == limit:
        print(f"Showing the first {limit}; filter them, or raise --limit.", file=sys.stderr)


def format_age(timestamp: datetime | None) -> str:
    return (
        f"{format_elapsed_time(max(0.0, (datetime.now(UTC) - timestamp).total_seconds()))} ago"
        if timestamp
        else "never"
    )


def format_number(value: float | None, decimals: int = 0, scale: float = 1) -> str:
    return "-" if value is None else f"{value * scale:.{decimals}f}"
