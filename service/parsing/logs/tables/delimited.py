"""Reads CSV and other delimiter-separated tables."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from schemas.errors import quote_value
from service.parsing.logs.diagnostics import ProblemCallback
from service.parsing.logs.source import MAX_LINE_LENGTH, LogSource
from service.parsing.logs.tables.layout import (
    SEPARATORS,
    TableLayout,
    count_named_fields,
    is_data_row,
    parse_header_names,
    split_line,
    split_lines,
)
from service.parsing.logs.tables.table import LogTable, NumberedRow

_match_number_lines = re.compile(r"-?[0-9][0-9.:]*(?:\n-?[0-9][0-9.:]*)*").fullmatch


class DelimitedTable(LogTable):
    """A delimited table. A repeated header is skipped, and a different one (as in concatenated logs) takes effect."""

    def __init__(self, source: LogSource, layout: TableLayout) -> None:
        super().__init__()
        self._source = source
        self._layout = layout
        self._names = _build_unique_names(layout.names, layout.units)
        self.build_row((name, "") for name in self._names)
        header = f"header on line {layout.header_line}" if layout.header_line else "no header"
        self.description = f"cells separated by {SEPARATORS[layout.separator]}, {header}"

    def iter_rows(self, report_problem: ProblemCallback) -> Iterator[NumberedRow]:
        separator, widths, names = self._layout.separator, self._layout.widths, self._names
        find_numeric_cell = re.compile(rf'(?:^|[{separator}])[ "]*-?[0-9][0-9.,:]*"?(?:$|[{separator}])').search
        previous_cells: list[str] = []
        for first_number, batch in self._iter_logical_lines(report_problem):
            if len(batch) > 1 and names is self._names:
                rows = split_lines(batch, separator)
                # Fast path: in nearly all batches, every line is a data row of a valid width.
                if widths.issuperset(map(len, rows)) and (
                    _has_numeric_column(rows) or all(map(find_numeric_cell, batch))
                ):
                    yield from enumerate(rows, first_number)
                    previous_cells = rows[-1]
                    continue
            for number, line in enumerate(batch, first_number):
                cells = split_line(line, separator)
                if not find_numeric_cell(line) and not is_data_row(cells):
                    new_header = parse_header_names(line, separator)
                    if new_header and new_header == self._layout.names:
                        widths, names = self._layout.widths, self._names
                        continue
                    if new_header and separator in line and count_named_fields(new_header) >= 2:
                        widths, names = frozenset({len(new_header)}), _build_unique_names(new_header, [])
                        continue
                    if not line.strip(f' \t\n"{separator}'):
                        continue
                    if len(cells) not in widths or len(cells) == 1:
                        report_problem(number, f"Skipped {quote_value(line.strip())}, which is not a row.")
                        continue
                if len(cells) not in widths and (len(cells) < len(names) or "".join(cells[len(names) :]).strip()):
                    report_problem(number, f"Skipped a row of {len(cells)} cells, where {len(names)} were expected.")
                    continue
                if not line.endswith("\n") and _is_truncated(cells, previous_cells):
                    report_problem(
                        number, f"Left out the last cell, {quote_value(cells.pop())}, which seems to be truncated."
                    )
                previous_cells, cells = cells, cells[: len(names)]
                yield number, cells if names is self._names else self.build_row(zip(names, cells, strict=False))

    def _iter_logical_lines(self, report_problem: ProblemCallback) -> Iterator[tuple[int, list[str]]]:
        """Yield batches of lines from the first data row on.

        Lines are joined where a quoted cell contains a line break.
        """
        separator, first_row, width = self._layout.separator, self._layout.first_data_line, len(self._names)
        pending_text, pending_number, oversized_number = "", 0, 0
        for first_number, batch in self._source.iter_batches(report_problem):
            if (
                len(batch) > 1
                and first_number >= first_row
                and first_number != oversized_number
                and not pending_text
                and '"' not in "".join(batch)
            ):
                yield first_number, batch
                continue
            for number, line in enumerate(batch, first_number):
                if number < first_row or number == oversized_number:
                    self._report_row_before_header(number, line, report_problem)
                    continue
                if len(line) >= MAX_LINE_LENGTH:
                    oversized_number = number
                    report_problem(number, "Skipped a line that is too long to be a row.")
                    continue
                if pending_text and (
                    len(line.split(separator)) >= width > 1 or len(pending_text) > MAX_LINE_LENGTH / 2
                ):
                    # An unbalanced quote must not consume the following rows.
                    yield pending_number, [pending_text]
                elif pending_text:
                    number, line = pending_number, pending_text + line
                pending_text = ""
                if '"' in line and line.count('"') % 2 and len(split_line(line, separator)) < width:
                    pending_text, pending_number = line, number
                else:
                    yield number, [line]
        if pending_text:
            yield pending_number, [pending_text]

    def _report_row_before_header(self, number: int, line: str, report_problem: ProblemCallback) -> None:
        """Report a data row above the header, as in a capture that started midway. Title lines are not reported."""
        if number < self._layout.header_line:
            cells = split_line(line, self._layout.separator)
            if len(cells) == len(self._names) > 1 and 2 * sum(is_data_row([cell]) for cell in cells) > len(cells):
                report_problem(number, "Skipped a row that comes before the header.")


def _has_numeric_column(rows: list[list[str]]) -> bool:
    """Return True if some column has a plain number in every row. This is much faster than checking each row."""
    return any(_match_number_lines("\n".join(column)) for column in zip(*rows, strict=False))


def _build_unique_names(names: Sequence[str], units: Sequence[str]) -> list[str]:
    """Return a unique name for each column, including its unit. A missing or repeated name gets the column number."""
    unique_names: dict[str, str] = {}
    for column_number, (name, unit) in enumerate(zip_longest(names, units[: len(names)], fillvalue=""), 1):
        name = f"{name} ({unit})".lstrip() if unit else name or str(column_number)
        while name.lower() in unique_names:
            name = f"{name} #{column_number}"
        unique_names[name.lower()] = name
    return list(unique_names.values())


def _is_truncated(cells: list[str], previous_cells: list[str]) -> bool:
    """Return True if a final line without a line ending is truncated, as `41` or `4.` is below `4123` or `4.123`.

    Missing decimals do not count: they do no harm, and many writers omit trailing zeros.
    """
    if len(cells) != len(previous_cells):
        return len(cells) < len(previous_cells)
    last_cell, previous_cell = cells[-1].strip(), previous_cells[-1].strip()
    return last_cell.endswith((".", "-")) or (
        last_cell.isdigit() and last_cell != "0" and len(last_cell) < len(previous_cell)
    )
