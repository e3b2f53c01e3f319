"""Adapts in-memory rows to a `LogSource`, so that they are parsed in the same way as a file."""

import dataclasses
import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

import msgspec

from schemas.errors import InputError, quote_value
from schemas.sample import Sample
from service.parsing.documents.cell_text import format_cell
from service.parsing.logs.diagnostics import ProgressCallback
from service.parsing.logs.source import LogSource
from service.parsing.values.fields import get_signals


class DataFrameLike(Protocol):
    """A pandas or Polars DataFrame."""

    @property
    def columns(self) -> Any: ...


@contextmanager
def open_rows(rows: DataFrameLike | Iterable[object], progress: ProgressCallback) -> Iterator[LogSource]:
    """Write `rows` to a temporary JSON Lines file and yield it as a source. Line numbers equal 1-based row numbers."""
    with tempfile.TemporaryFile() as file:
        for number, row in enumerate(_iter_rows(rows), 1):
            file.write(json.dumps(_format_row(_convert_to_mapping(row, number))).encode() + b"\n")
        yield LogSource("the table", file, "utf-8", progress)


def _iter_rows(table: Any) -> Iterable[object]:
    if hasattr(table, "to_frame"):  # a Series
        table = table.to_frame()
    if hasattr(table, "iter_rows") and hasattr(table, "columns"):  # Polars
        return (dict(zip(table.columns, row, strict=True)) for row in table.iter_rows())
    if hasattr(table, "itertuples"):  # pandas
        return _iter_pandas_rows(table)
    if isinstance(table, Mapping):
        return _transpose_columns(table)
    if not isinstance(table, Iterable) or isinstance(table, bytes) or hasattr(table, "read"):
        raise InputError(f"A log is a file's path, a DataFrame or rows such as dicts, not {quote_value(table)}.")
    return table


def _iter_pandas_rows(frame: Any) -> Iterator[dict[object, object]]:
    """Yield the rows of `frame`. Its index is included as a column only if it is named or holds times."""
    index = frame.index
    default_name = "time" if getattr(index.dtype, "kind", "") in ("M", "m") else None
    names = [name or default_name for name in index.names]
    for labels, *cells in frame.itertuples(name=None):
        levels = zip(names, labels if len(names) > 1 else [labels], strict=True)
        yield {name: label for name, label in levels if name} | dict(zip(frame.columns, cells, strict=True))


def _transpose_columns(columns: Mapping[object, Any]) -> Iterator[dict[object, object]]:
    try:
        if any(isinstance(column, str | Mapping) for column in columns.values()):
            raise TypeError
        for row in zip(*columns.values(), strict=True):
            yield dict(zip(columns, row, strict=True))
    except TypeError, ValueError:
        raise InputError("A dict of columns needs a list of values for each, all equally long.") from None


def _convert_to_mapping(row: Any, number: int) -> Mapping[Any, object]:
    if isinstance(row, Sample):
        return {"ts": row.ts, **get_signals(row)}
    if isinstance(row, msgspec.Struct):
        return msgspec.structs.asdict(row)
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if hasattr(row, "keys"):
        return dict(row)
    if dataclasses.is_dataclass(row) and not isinstance(row, type):
        return dataclasses.asdict(row)
    raise InputError(f"Row {number} is {quote_value(row)}, which does not name its values; give dicts or named tuples.")


def _format_row(row: Mapping[Any, object]) -> dict[str, object]:
    return {
        str(key): _format_row(cell) if isinstance(cell, Mapping) else format_cell(cell) for key, cell in row.items()
    }
