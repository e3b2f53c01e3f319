"""Detects the header line and the separator of a delimited file."""

import csv
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from service.parsing.values.names import NameConfidence, parse_column_name
from service.parsing.values.units import find_unit

# In tie-breaking order: commas often occur inside cells, and spaces even more often.
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
LINE_TIME_HEADER = "line time"

_VALUE = re.compile(r"""[-+−=']?"?\.?\d[\d.,:/ T+Z-]*(?:[eE][-+]?\d+|[ ]?[^\W\d]{1,3})?"?|.*(?<![-+\d])\d+:\d\d.*""")
_MONITOR_TIMESTAMP = re.compile(r"(\d\d:\d\d:\d\d\.\d{3}) -?> |\[([-\d/ T]*\d:\d\d:\d\d(?:\.\d+)?)\] ")
_SPACES = re.compile(r"\s+(?![\s(\[])(?!(?<=[-/.]\d\d )\d\d?:\d\d)(?!(?<=[-/.]\d{4} )\d\d?:\d\d)(?![AP]M\b)")
# Other rows, such as a row of units, may come between a header and its data.
_MAX_HEADER_DATA_DISTANCE = 4
_MAX_CHECKED_ROWS = 30


class TableLayout(NamedTuple):
    """`header_line` is 0 if there is no header. `widths` are the cell counts of complete rows."""

    separator: str
    header_line: int
    names: list[str]
    units: list[str]
    first_data_line: int
    widths: frozenset[int]
    field_count: int


def split_line(line: str, separator: str) -> list[str]:
    """Split `line` into cells. A serial monitor's timestamp at its start becomes the first cell."""
    line = line.rstrip("\n")
    if ("> " in line or line.startswith("[")) and (match := _MONITOR_TIMESTAMP.match(line)):
        return [match[1] or match[2], *split_line(line[match.end() :], separator)]
    if '"' in line:
        return next(csv.reader([line.replace("\n", " ")], delimiter=separator, skipinitialspace=True))
    return _SPACES.split(line.strip()) if separator == " " else line.split(separator)


def split_lines(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Split complete `lines` into cells, using plain `str.split` if none of them has quotes or a timestamp prefix."""
    text = "".join(lines)
    if separator == " " or "> " in text or "[" in text or '"' in text:
        return [split_line(line, separator) for line in lines]
    return [line.split(separator) for line in text[:-1].split("\n")]


def is_data_row(cells: Sequence[str]) -> bool:
    """Return True if any of `cells` is a number or a time."""
    return any(_VALUE.fullmatch(cell.strip()) for cell in cells)


def parse_header_names(line: str, separator: str) -> list[str] | None:
    """Return the column names in `line`, or None if it cannot be a header."""
    cells = split_line(line.lstrip("#~% ") if line[:1] in "#~%" else line, separator)
    if _MONITOR_TIMESTAMP.match(line):
        cells[0] = LINE_TIME_HEADER
    names = [" ".join(cell.split()) for cell in cells]
    non_empty_names = [name for name in names if name]
    values = [name for name in non_empty_names if _VALUE.fullmatch(name) or re.search(r"[:=] ?-?\d+\.\d", name)]
    # Channels are sometimes numbered, but no reading or time is a name.
    if not non_empty_names or 2 * len(values) >= len(non_empty_names) or not all(value.isdigit() for value in values):
        return None
    return names


def count_named_fields(names: Sequence[str], requested_headers: Collection[str] = ()) -> int:
    """Return the number of distinct fields in `names`, plus the number of names in `requested_headers`."""
    parsed_names = [parse_column_name(name) for name in names if len(name) < 200]
    fields = {
        parsed_name.field
        for parsed_name in parsed_names
        if parsed_name.field and (parsed_name.confidence > NameConfidence.POSSIBLE or parsed_name.field == "v_bat")
    }
    return len(fields) + sum(name in requested_headers for name in names)


def find_layout(head: Sequence[tuple[int, str]], requested_headers: Collection[str]) -> TableLayout | None:
    """Return the layout whose header has rows of matching width and names the most fields, or else one without a
    header.
    """
    candidates = [
        candidate
        for separator in SEPARATORS
        for candidate in _iter_header_candidates(head, separator, requested_headers)
    ]
    if not candidates:
        return _find_headerless_layout(head)
    (has_matching_rows, field_count, _, has_exact_width), layout = max(candidates, key=lambda candidate: candidate[0])
    return layout if field_count or (has_matching_rows and has_exact_width) else _find_headerless_layout(head) or layout


def _iter_header_candidates(
    head: Sequence[tuple[int, str]], separator: str, requested_headers: Collection[str]
) -> Iterator[tuple[tuple[bool, int, int, bool], TableLayout]]:
    """Yield a rank and a layout for each line that could be the header."""
    rows = [split_line(line, separator) for _, line in head]
    data_indexes = [index for index, cells in enumerate(rows) if is_data_row(cells)]
    for index, (number, line) in enumerate(head):
        names, following_indexes = (
            parse_header_names(line, separator),
            data_indexes[bisect_right(data_indexes, index) :],
        )
        if (
            not names
            or not following_indexes
            or _is_false_header(names, rows[following_indexes[0]], rows[index - 1] if index else [])
        ):
            continue
        field_count = count_named_fields(names, requested_headers)
        if field_count < 2 and (
            following_indexes[0] - index > _MAX_HEADER_DATA_DISTANCE or (len(names) == 1 and not field_count)
        ):
            continue
        widths = _find_row_widths([rows[row_index] for row_index in following_indexes], names)
        matching_count = sum(len(rows[row_index]) in widths for row_index in following_indexes[:_MAX_CHECKED_ROWS])
        if matching_count or field_count > 1:
            units = _find_unit_row(rows[index + 1 : following_indexes[0]], len(names))
            rank = (
                matching_count > 0,
                field_count,
                matching_count if len(names) > 1 else 0,
                len(names) == len(rows[following_indexes[0]]),
            )
            yield rank, TableLayout(separator, number, names, units, head[following_indexes[0]][0], widths, field_count)


def _is_false_header(names: Sequence[str], first_row: Sequence[str], previous_row: Sequence[str]) -> bool:
    """Return True if `names` are labels that every line repeats, were split at the wrong separator, or are a row of
    units.
    """
    if any(name == cell.strip() and count_named_fields([name]) for name, cell in zip(names, first_row, strict=False)):
        return True
    if any(separator in "".join(names) and separator in "".join(first_row) for separator in ";|"):
        return True
    are_units = 2 * sum(bool(find_unit(name)) for name in names) > len(names)
    return are_units and len(previous_row) == len(names) and not is_data_row(previous_row)


def _find_row_widths(rows: Sequence[Sequence[str]], names: Sequence[str]) -> frozenset[int]:
    """Return the valid row widths. Some writers omit trailing empty cells, but a rare width indicates a damaged row."""
    counts = Counter(min(len(cells), len(names)) for cells in rows if not any(map(str.strip, cells[len(names) :])))
    common_widths = {width for width, count in counts.items() if count >= max(3, len(rows) / 10) or count == len(rows)}
    last_named_width = max(index for index, name in enumerate(names, 1) if name)
    return frozenset({width for width in common_widths if width > 1} | set(range(last_named_width, len(names) + 1)))


def _find_unit_row(rows: Sequence[Sequence[str]], width: int) -> list[str]:
    for cells in rows:
        if abs(len(cells) - width) <= 1 and any(map(find_unit, cells)):
            return [cell.strip(" ()[]") if find_unit(cell) else "" for cell in cells]
    return []


def _find_headerless_layout(lines: Sequence[tuple[int, str]]) -> TableLayout | None:
    for separator in SEPARATORS:
        rows = [(number, cells) for number, line in lines if is_data_row(cells := split_line(line, separator))]
        for width, count in Counter(len(cells) for _, cells in rows).most_common(1):
            if count > len(lines) / 2 and (width > 1 or separator == " "):
                first_number = next(number for number, cells in rows if len(cells) == width)
                return TableLayout(separator, 0, [""] * width, [], first_number, frozenset({width}), 0)
    return None
