"""Streams the sheets of .xlsx and .ods workbooks as rows of text, within size limits."""

import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

lazy import openpyxl
lazy from lxml import etree
lazy from odfdo import Cell

from schemas.errors import InputError
from service.parsing.documents.cell_text import format_cell

ZIP_MAGIC = b"PK\x03\x04"
# Enough for several hundred thousand rows of a few columns.
MAX_EXPANDED_BYTES = 256 << 20
# Both formats can describe a billion cells in a few bytes, so the cells and their text are counted too.
MAX_CELLS = 20_000_000
# The maximum sheet size in Excel and LibreOffice.
MAX_ROWS, _MAX_COLUMNS = 1 << 20, 1 << 14
# openpyxl loads every part except the worksheets into memory.
_MAX_IN_MEMORY_BYTES = 64 << 20
_TABLE_NAMESPACE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class SheetRow(NamedTuple):
    """A non-empty row, up to its last non-empty cell. It occurs `repeat_count` times, starting at row `number`."""

    sheet: str
    number: int
    cells: list[str]
    repeat_count: int = 1


class _TooLargeError(Exception):
    """A size limit was exceeded. The message describes the limit."""


def iter_sheet_rows(file: IO[bytes], name: str) -> Iterator[SheetRow]:
    """Yield the rows of each sheet in order. A formula cell gives its cached result."""
    cell_count = text_length = width = height = 0
    sheet = None
    try:
        for row in _iter_archive_rows(file, name):
            if row.sheet != sheet:
                sheet, cell_count, width = row.sheet, cell_count + width * height, 0
            width, height = max(width, len(row.cells)), row.number + row.repeat_count - 1
            text_length += row.repeat_count * sum(map(len, row.cells))
            _check_limit(height, MAX_ROWS, "rows in a sheet")
            _check_limit(cell_count + width * height, MAX_CELLS, "cells")
            _check_limit(text_length >> 20, MAX_EXPANDED_BYTES >> 20, "MiB")
            yield row
    except _TooLargeError as limit:
        raise InputError(
            f"{name} expands past the limit of {limit}; save the sheet as CSV, which has no size limit."
        ) from None
    except InputError:
        raise
    # The libraries raise arbitrary exception types for a damaged file.
    except Exception as error:
        cause = " ".join(str(error).split())[:100].rstrip(".") or type(error).__name__
        raise InputError(f"{name} is a damaged workbook or zip archive ({cause}); save the sheet as CSV.") from None


def _check_limit(count: int, limit: int, unit_name: str) -> None:
    if count > limit:
        raise _TooLargeError(f"{limit:,} {unit_name}")


def _iter_archive_rows(file: IO[bytes], name: str) -> Iterator[SheetRow]:
    with zipfile.ZipFile(file) as archive:
        # zipfile reads no more of a part than the size it states.
        sizes = {part.filename: part.file_size for part in archive.infolist()}
        is_xlsx, is_ods = "xl/workbook.xml" in sizes, "content.xml" in sizes
        if not is_xlsx and not is_ods:
            raise InputError(f"{name} is a zip archive but not an .xlsx or .ods; unpack it, or save the sheet as CSV.")
        _check_limit(sum(part.file_size for part in archive.infolist()) >> 20, MAX_EXPANDED_BYTES >> 20, "MiB")
        if is_xlsx:
            in_memory_bytes = sum(
                size for part, size in sizes.items() if part.endswith(".xml") and "/worksheets/" not in part
            )
            _check_limit(in_memory_bytes >> 20, _MAX_IN_MEMORY_BYTES >> 20, "MiB of texts and styles")
            yield from _iter_xlsx_rows(file)
        else:
            with archive.open("content.xml") as content:
                yield from _iter_ods_rows(content, name)


def _iter_xlsx_rows(file: IO[bytes]) -> Iterator[SheetRow]:
    # openpyxl warns about each feature that saving would lose, but the workbook is never saved.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")
    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    sheets: list[Any] = workbook.worksheets
    cell_count = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # many programs state a wrong size, which would cut rows off
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            _check_limit(number, MAX_ROWS, "rows in a sheet")
            _check_limit(cell_count := cell_count + len(values), MAX_CELLS, "cells")
            if cells := _trim_trailing_blanks([format_cell(value) for value in values]):
                yield SheetRow(sheet.title, number, cells)


def _iter_ods_rows(content: IO[bytes], name: str) -> Iterator[SheetRow]:
    try:
        iterparse, cell_class = etree.iterparse, Cell  # resolves the lazy imports of the optional packages
    except ImportError:
        raise InputError(f"To read {name}, save it as CSV, or run pip install '.[ods]' in the checkout.") from None

    sheet, number = "", 1
    tags = (f"{_TABLE_NAMESPACE}table", f"{_TABLE_NAMESPACE}table-row")
    for event, element in iterparse(content, ("start", "end"), tag=tags, resolve_entities=False):
        if event == "start" and element.tag == tags[0]:
            sheet, number = element.get(f"{_TABLE_NAMESPACE}name", ""), 1
        elif event == "end" and element.tag == tags[1]:
            cells: list[str] = []
            blank_count = 0
            for cell in element.iterchildren(f"{_TABLE_NAMESPACE}table-cell", f"{_TABLE_NAMESPACE}covered-table-cell"):
                repeat_count = _get_repeat_count(cell, "columns")
                if text := format_cell(cell_class(tag_or_elem=cell).value):
                    _check_limit(len(cells) + blank_count + repeat_count, _MAX_COLUMNS, "columns")
                    cells += [""] * blank_count + [text] * repeat_count
                blank_count = 0 if text else blank_count + repeat_count
            repeat_count = _get_repeat_count(element, "rows")
            if _trim_trailing_blanks(cells):
                yield SheetRow(sheet, number, cells, repeat_count)
            number += repeat_count
            element.clear()
            while element.getprevious() is not None:
                del element.getparent()[0]


def _get_repeat_count(element: Any, axis: str) -> int:
    return max(1, int(element.get(f"{_TABLE_NAMESPACE}number-{axis}-repeated", 1)))


def _trim_trailing_blanks(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells
