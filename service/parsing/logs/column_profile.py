"""The first pass over a log, which samples enough rows to infer its columns, units and date format."""

import random
from collections import deque
from collections.abc import Iterator

from service.parsing.logs.diagnostics import ignore_problem
from service.parsing.logs.tables.table import LogTable, NumberedRow
from service.parsing.values.fields import is_blank

# The first rows show the time step between consecutive rows.
_HEAD_ROW_COUNT = 1000
# A reservoir sample of the file shows each column's range. A value in 1 % of the rows is almost certainly included.
_RESERVOIR_SIZE = 1000
# The last rows have the latest dates, which may be the only ones that distinguish day from month.
_TAIL_ROW_COUNT = 20
# Rows kept for each column, so that a sparse one (such as one entity among many) is still sampled.
_MIN_ROWS_PER_COLUMN = 20


class TableProfile:
    """A bounded, deterministic sample of a table's rows, in file order."""

    def __init__(self, table: LogTable) -> None:
        rows_by_index = dict(self._select_rows(table))
        self.headers = table.headers
        self._rows = [rows_by_index[row_index] for row_index in sorted(rows_by_index)]

    def get_column_values(self, column_index: int) -> list[str]:
        """Return the non-blank sampled cells of the column at `column_index`."""
        return [
            cells[column_index].strip()
            for _, cells in self._rows
            if column_index < len(cells) and not is_blank(cells[column_index])
        ]

    def get_rows(self) -> list[list[str]]:
        """Return the sampled rows, padded to one cell per header."""
        return [cells + [""] * (len(self.headers) - len(cells)) for _, cells in self._rows]

    def get_head_rows(self) -> list[list[str]]:
        """Return the consecutive rows at the start of the file."""
        return self.get_rows()[:_HEAD_ROW_COUNT]

    @staticmethod
    def _select_rows(table: LogTable) -> Iterator[tuple[int, NumberedRow]]:
        next_random = random.Random(0).random
        reservoir: list[tuple[int, NumberedRow]] = []
        remaining_counts: dict[int, int] = {}
        tail_rows: deque[tuple[int, NumberedRow]] = deque(maxlen=_TAIL_ROW_COUNT)
        column_count = 0
        for row_index, row in enumerate(table.iter_rows(ignore_problem)):
            tail_rows.append((row_index, row))
            if len(table.headers) > column_count:
                remaining_counts.update(dict.fromkeys(range(column_count, len(table.headers)), _MIN_ROWS_PER_COLUMN))
                column_count = len(table.headers)
            if (remaining_counts and _decrement_counts(remaining_counts, row[1])) or row_index < _HEAD_ROW_COUNT:
                yield row_index, row
            elif len(reservoir) < _RESERVOIR_SIZE:
                reservoir.append((row_index, row))
            elif (index := int(next_random() * (row_index - _HEAD_ROW_COUNT + 1))) < _RESERVOIR_SIZE:
                reservoir[index] = row_index, row
        yield from reservoir
        yield from tail_rows


def _decrement_counts(remaining_counts: dict[int, int], cells: list[str]) -> bool:
    """Decrement `remaining_counts` for each column that is filled in `cells`. Return True if there was one."""
    filled_indexes = [
        index for index in remaining_counts if index < len(cells) and cells[index] and not is_blank(cells[index])
    ]
    for index in filled_indexes:
        remaining_counts[index] -= 1
        if not remaining_counts[index]:
            del remaining_counts[index]
    return bool(filled_indexes)
