"""The common interface of all log formats: numbered rows of text cells under named columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

from service.parsing.logs.diagnostics import ProblemCallback

NumberedRow = tuple[int, list[str]]
"""A line number and its cells. There may be fewer cells than headers."""

# More than any logger writes. It bounds the memory taken by a file whose keys never repeat.
MAX_COLUMNS = 1000


class LogTable(ABC):
    """Base class of the log formats. `headers` grows as rows add names, so it is complete only after one pass."""

    description: str
    """The file's format, as shown to the user."""
    has_partial_rows = False
    """Whether one sample's values may be in several rows with nearly equal times."""
    carries_values_forward = False
    """Whether a value is written only when it changes, and stays valid until then."""

    def __init__(self) -> None:
        self.headers: list[str] = []
        self._column_indexes: dict[str, int] = {}

    @abstractmethod
    def iter_rows(self, report_problem: ProblemCallback) -> Iterator[NumberedRow]:
        """Yield every row, starting from the beginning of the file."""

    def build_row(self, named_cells: Iterable[tuple[str, str]], base_row: Sequence[str] = ()) -> list[str]:
        """Return `base_row` updated with `named_cells`, in header order.

        Names are case-insensitive; new ones are added.
        """
        cells = [*base_row, *[""] * (len(self.headers) - len(base_row))]
        for name, cell in named_cells:
            index = self._column_indexes.get(name.lower())
            if index is not None:
                cells[index] = cell or cells[index]
            elif len(cells) < MAX_COLUMNS:
                self._column_indexes[name.lower()] = len(cells)
                self.headers.append(name)
                cells.append(cell)
        return cells
