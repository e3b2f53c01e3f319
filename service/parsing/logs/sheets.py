"""Converts a workbook's sheet of readings to tab-separated text for the log reader."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import IO

from schemas.errors import InputError, build_unknown_name_error, quote_value
from schemas.sample import SIGNALS
from service.parsing.documents.workbooks import SheetRow, iter_sheet_rows
from service.parsing.logs.tables.layout import is_data_row
from service.parsing.values.names import NameConfidence, parse_column_name

# The same search depth as in a text log.
_MAX_HEADER_SEARCH_ROWS = 600
# A sheet of settings names a voltage too, but has only a value or two under it.
_MIN_DATA_ROWS = 3
_SEPARATORS_TO_SPACES = str.maketrans("\t\r\n", "   ")


@dataclass
class _Sheet:
    """A sheet's position in the spool file. `data_row_count` counts the numeric rows below its header."""

    name: str
    start_offset: int
    end_offset: int = 0
    width: int = 1
    row_count: int = 0
    has_header: bool = False
    data_row_count: int = 0


def copy_sheet(workbook: IO[bytes], name: str, requested_sheet: str | None, output: IO[bytes]) -> str:
    """Write `requested_sheet`, or else the best sheet, to `output`. Return a description of it for the user."""
    with tempfile.TemporaryFile() as spool:
        rows = iter_sheet_rows(workbook, name)
        sheets = [
            _spool_sheet(title, sheet_rows_group, spool)
            for title, sheet_rows_group in groupby(rows, attrgetter("sheet"))
        ]
        if not sheets:
            raise InputError(f"{name} is empty.")
        sheet = _find_sheet(requested_sheet, sheets) if requested_sheet else max(sheets, key=_score_sheet)
        spool.seek(sheet.start_offset)
        while spool.tell() < sheet.end_offset:  # a row whose last cells are empty must not look truncated
            line = spool.readline()[:-1]
            missing_cell_count = sheet.width - 1 - line.count(b"\t") if line else 0
            output.write(line + b"\t" * missing_cell_count + b"\n")
    other_names = [
        quote_value(other.name) for other in sheets if other is not sheet and _is_log(other) and not requested_sheet
    ]
    hint = f" (--sheet picks another, such as {' or '.join(other_names[:3])})" if other_names else ""
    return f"sheet {quote_value(sheet.name)}{hint}"


def _spool_sheet(title: str, rows: Iterable[SheetRow], spool: IO[bytes]) -> _Sheet:
    sheet, next_number = _Sheet(title, spool.tell()), 1
    for _, number, cells, repeat_count in rows:
        line = "\t".join(cell.translate(_SEPARATORS_TO_SPACES) for cell in cells)
        if len(cells) > 1:  # one cell may hold a whole line that was pasted in, with its own quoting
            line = line.replace('"', "'")
        spool.write(b"\n" * (number - next_number))
        spool.writelines(line.encode(errors="replace") + b"\n" for _ in range(repeat_count))
        if sheet.has_header:
            sheet.data_row_count += repeat_count * any(cell.lstrip(" -")[:1].isdigit() for cell in cells)
        elif sheet.row_count < _MAX_HEADER_SEARCH_ROWS:
            sheet.has_header = any(map(_is_signal_header, cells)) and 2 * sum(
                is_data_row([cell]) for cell in cells
            ) < len(cells)
        sheet.width, sheet.row_count, next_number = (
            max(sheet.width, len(cells)),
            sheet.row_count + repeat_count,
            number + repeat_count,
        )
    sheet.end_offset = spool.tell()
    return sheet


def _is_signal_header(cell: str) -> bool:
    parsed_name = parse_column_name(cell[:100])
    return parsed_name.field == "v_bat" or (
        parsed_name.field in SIGNALS and parsed_name.confidence > NameConfidence.POSSIBLE
    )


def _is_log(sheet: _Sheet) -> bool:
    return sheet.data_row_count >= max(1, min(_MIN_DATA_ROWS, sheet.row_count - 1))


def _score_sheet(sheet: _Sheet) -> tuple[int, int]:
    """Return a sort key that prefers the most data rows under a signal header, and then the most rows."""
    return sheet.data_row_count if _is_log(sheet) else 0, sheet.row_count


def _find_sheet(requested_sheet: str, sheets: list[_Sheet]) -> _Sheet:
    for normalize in (str, lambda name: name.strip().lower()):
        for sheet in sheets:
            if normalize(sheet.name) == normalize(requested_sheet):
                return sheet
    raise build_unknown_name_error("sheet", requested_sheet, (sheet.name for sheet in sheets))
