"""`chargetwin export`: writes devices' samples or daily summaries as one table, a page at a time."""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from datetime import date, datetime
from pathlib import Path
from typing import IO, Annotated, Any, Literal

import msgspec
import typer

from schemas.api import StoredSample
from schemas.errors import InputError
from schemas.events import PHASES
from schemas.fleet import Day
from schemas.sample import NUMERIC_SIGNALS, SIGNALS, check_device_id, to_utc_datetime
from service.cli import options
from service.cli.filters import require_ids_or_filters
from service.cli.options import SearchOption, SitesOption, TimeOption, TokenOption, UrlOption
from service.cli.output import write_stdout
from service.cli.progress import open_progress_bar
from service.client import Client, Query
from service.parsing.documents.csv_writer import iter_csv_chunks
from service.parsing.documents.parquet import require_pyarrow, write_parquet
from service.parsing.values.formatting import format_count
from service.parsing.values.times import parse_time
from service.runtime.atomic_write import open_atomic

ExportFormat = Literal["csv", "parquet"]

_FORMATS_BY_EXTENSION: dict[str, ExportFormat] = {"": "csv", ".csv": "csv", ".parquet": "parquet", ".pq": "parquet"}
_DAY_METRICS = [name for name in Day.__struct_fields__ if name not in ("day", "hours")]
_SIGNAL_COLUMNS: list[tuple[str, Any]] = [
    (name, float | None if name in NUMERIC_SIGNALS else bool | None) for name in SIGNALS
]
_DAY_COLUMNS: list[tuple[str, Any]] = [
    (name, float | None) for name in (*_DAY_METRICS, *(f"hours_{phase}" for phase in PHASES))
]

_SampleRow = msgspec.defstruct(
    "SampleRow", [("device", str), ("ts", datetime), *_SIGNAL_COLUMNS, ("ts_from_arrival", bool)]
)
_DayRow = msgspec.defstruct("DayRow", [("device", str), ("day", date), *_DAY_COLUMNS])


class _DeviceBoard(msgspec.Struct):
    """The fields of a device's state that the export needs. `board` stays undecoded JSON, to save memory."""

    id: str
    board: msgspec.Raw


def export_table(
    table: Annotated[Literal["samples", "days"], typer.Argument(metavar="samples|days")],
    devices: Annotated[
        list[str] | None, typer.Argument(metavar="[DEVICE]...", help="Default: all that match the filters.")
    ] = None,
    site: SitesOption = None,
    tag: options.TagsOption = None,
    chip: options.ChipsOption = None,
    fault: options.FaultsOption = None,
    search: SearchOption = None,
    since: TimeOption = None,
    until: TimeOption = None,
    output_path: Annotated[
        Path | None, typer.Option("--to", "-o", metavar="FILE", help="Default: standard output.", readable=False)
    ] = None,
    format: Annotated[ExportFormat | None, typer.Option(help="Default: by the file extension, or CSV.")] = None,
    boards: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save their boards, as JSON for `replay --boards`.")
    ] = None,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Export samples or daily summaries as CSV or Parquet."""
    output_path = None if output_path == Path("-") else output_path
    format = _resolve_format(format, output_path)
    if output_path and boards and output_path.resolve() == boards.resolve():
        raise InputError("--to and --boards name the same file.")
    # Resolve a relative time such as 2h once, so that every request uses the same period.
    period = {
        name: to_utc_datetime(parse_time(text)).isoformat()
        for name, text in (("since", since), ("until", until))
        if text
    }
    client = Client(url, token)
    boards_by_device = _select_devices(
        client, devices, {"site": site, "tag": tag, "chip": chip, "fault": fault, "q": search}
    )
    row_type, read_rows = (_SampleRow, _read_sample_rows) if table == "samples" else (_DayRow, _read_day_rows)
    row_count = 0

    def iter_rows() -> Iterator[msgspec.Struct]:
        nonlocal row_count
        for device_index, device in enumerate(boards_by_device):
            if output_path:
                progress_bar.progress("Exporting", device_index / len(boards_by_device))
            for row in read_rows(client, device, period):
                row_count += 1
                yield row

    with open_progress_bar() as progress_bar, ExitStack() as exit_stack:
        if boards:
            exit_stack.enter_context(open_atomic(boards)).write(
                msgspec.json.format(msgspec.json.encode(boards_by_device)) + b"\n"
            )
        _write_table(
            exit_stack.enter_context(open_atomic(output_path)) if output_path else None, format, row_type, iter_rows()
        )
    if output_path or not row_count:
        print(
            f"Exported {format_count(row_count, table[:-1])} of {format_count(len(boards_by_device), 'device')}.",
            file=sys.stderr,
        )


def _resolve_format(requested_format: ExportFormat | None, output_path: Path | None) -> ExportFormat:
    format = requested_format or _FORMATS_BY_EXTENSION.get(output_path.suffix.lower() if output_path else "")
    if format is None:
        raise InputError("Use the file extension .csv or .parquet, or give --format.")
    if format == "parquet":
        require_pyarrow()
        if output_path is None and sys.stdout.isatty():
            raise InputError("Cannot write Parquet to a terminal; give --to FILE, or a pipe.")
    return format


def _select_devices(client: Client, device_ids: list[str] | None, filters: Query) -> dict[str, msgspec.Raw]:
    """Return each selected device's board, by id.

    Devices are requested in name order, since the other orders can change between pages.
    """
    devices: Iterable[_DeviceBoard]
    if device_ids:
        require_ids_or_filters(device_ids, filters, "devices")
        devices = (client.request_json(f"/devices/{check_device_id(device)}", _DeviceBoard) for device in device_ids)
    else:
        devices = client.iter_items("/devices", _DeviceBoard, {**filters, "sort": "name"})
    if not (boards_by_device := {device.id: device.board.copy() for device in devices}):
        raise InputError("No device matches, so there is nothing to export.")
    return dict(sorted(boards_by_device.items()))


def _read_sample_rows(client: Client, device: str, period: Query) -> Iterator[msgspec.Struct]:
    for sample in client.iter_items(f"/devices/{device}/samples", StoredSample, period):
        yield _SampleRow(device, sample.ts, *(getattr(sample, name) for name in SIGNALS), sample.ts_from_arrival)


def _read_day_rows(client: Client, device: str, period: Query) -> Iterator[msgspec.Struct]:
    for day in client.iter_items(f"/devices/{device}/days", Day, period):
        hours = (day.hours.get(phase, 0.0) for phase in PHASES)
        yield _DayRow(device, day.day, *(getattr(day, name) for name in _DAY_METRICS), *hours)


def _write_table(
    file: IO[bytes] | None, format: ExportFormat, row_type: type[msgspec.Struct], rows: Iterable[msgspec.Struct]
) -> None:
    if format == "csv":
        for chunk in iter_csv_chunks(row_type, rows):
            (file.write if file else write_stdout)(chunk)
    elif file:
        write_parquet(file, row_type, rows)
    else:  # spool it, since an interrupted table would still get a footer and appear complete
        with tempfile.TemporaryFile() as spool:
            write_parquet(spool, row_type, rows)
            spool.seek(0)
            while chunk := spool.read(1 << 16):
                write_stdout(chunk)
