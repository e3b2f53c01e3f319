"""Bulk inserts that bypass SQLAlchemy's statement builder, which costs more per row than the database does."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import msgspec
from sqlalchemy import JSON, Column, Connection, LargeBinary, Table
from sqlalchemy.dialects import postgresql
from sqlalchemy.exc import DBAPIError

ConflictAction = Literal["fail", "skip", "replace", "add"]
"""The action for a row whose primary key exists. `add` adds the row's other columns to the stored values."""

# Python's SQLite driver releases the GIL twice for each statement, so rows are grouped.
_SQLITE_ROWS_PER_STATEMENT = 50
_encode_json = msgspec.json.Encoder().encode


def insert_rows(
    connection: Connection,
    table: Table,
    column_names: Sequence[str],
    rows: Sequence[Sequence[Any]],
    on_conflict: ConflictAction = "fail",
) -> int:
    """Insert `rows` and return the number written.

    Numbers must be finite. With `replace` or `add`, a primary key must not occur twice in `rows`.
    """
    statements = _bind_statements(connection, table, column_names, rows, on_conflict)
    return sum(connection.exec_driver_sql(*statement).rowcount for statement in statements)


class RowStream:
    """Inserts rows into one table, skipping existing keys.

    On PostgreSQL it uses pipeline mode, so the server stores the rows while the caller continues.
    """

    def __init__(self, connection: Connection, table: Table, column_names: Sequence[str]) -> None:
        self._connection, self._table, self._column_names = connection, table, column_names
        # Psycopg has it with libpq 14 or later.
        pipeline = getattr(connection.dialect.loaded_dbapi, "Pipeline", None)
        self._driver: Any = connection.connection.driver_connection if pipeline and pipeline.is_supported() else None
        self._pipeline = contextlib.ExitStack()
        self._cursors: list[Any] = []
        self.written_count = 0

    def send_rows(self, rows: Sequence[Sequence[Any]]) -> None:
        if self._driver is None:
            self.written_count += insert_rows(self._connection, self._table, self._column_names, rows, "skip")
        elif rows:
            with self._translate_errors():
                if not self._cursors:
                    wait_for_stream(self._connection)
                    self._connection.info[RowStream] = self
                    self._pipeline.enter_context(self._driver.pipeline())
                for statement in _bind_statements(self._connection, self._table, self._column_names, rows, "skip"):
                    self._cursors.append(cursor := self._driver.cursor())
                    cursor.execute(*statement)

    def wait(self) -> None:
        if cursors := self._cursors:
            self._cursors = []
            del self._connection.info[RowStream]
            with self._translate_errors():
                self._pipeline.close()
            self.written_count += sum(cursor.rowcount for cursor in cursors)

    def abort(self) -> None:
        """End the pipeline and ignore its errors, so that the transaction can be rolled back."""
        with contextlib.suppress(DBAPIError):
            self.wait()

    @contextlib.contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Convert the driver's exceptions to SQLAlchemy's DBAPIError."""
        driver_error_type = self._connection.dialect.loaded_dbapi.Error
        try:
            yield
        except driver_error_type as error:
            raise DBAPIError.instance(None, None, error, driver_error_type) from error


def wait_for_stream(connection: Connection, *_statement: object) -> None:
    """Finish any open RowStream. The engine calls this before each statement, which must see the streamed rows."""
    if stream := connection.info.get(RowStream):
        stream.wait()


def _bind_statements(
    connection: Connection,
    table: Table,
    column_names: Sequence[str],
    rows: Sequence[Sequence[Any]],
    on_conflict: ConflictAction,
) -> Iterator[tuple[str, Any]]:
    """Yield each SQL statement with its parameters."""
    if not rows:
        return
    column_names = tuple(column_names)
    if json_indexes := _find_json_indexes(table, column_names):
        rows = [
            [_format_json(value) if index in json_indexes else value for index, value in enumerate(row)] for row in rows
        ]
    if connection.dialect.name != "sqlite":
        yield _build_statement(table, column_names, on_conflict), tuple(map(_format_json, zip(*rows, strict=True)))
        return
    grouped_count = len(rows) - len(rows) % _SQLITE_ROWS_PER_STATEMENT
    for rows_per_statement, chunk in ((_SQLITE_ROWS_PER_STATEMENT, rows[:grouped_count]), (1, rows[grouped_count:])):
        if parameters := [
            _flatten_rows(chunk[index : index + rows_per_statement])
            for index in range(0, len(chunk), rows_per_statement)
        ]:
            yield _build_statement(table, column_names, on_conflict, rows_per_statement), parameters


def _flatten_rows(rows: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
    """Flatten `rows` to one parameter tuple, with None as NaN (which SQLite stores as NULL) and bools as integers.

    The driver looks up an adapter for each None and bool, which takes longer than the insert.
    """
    nan = math.nan
    return tuple(
        [
            nan if value is None else 1 if value is True else 0 if value is False else value
            for row in rows
            for value in row
        ]
    )


def _format_json(document: object) -> str:
    return _encode_json(document).decode()


@functools.cache
def _find_json_indexes(table: Table, column_names: tuple[str, ...]) -> frozenset[int]:
    """Return the indexes of the JSON columns in `column_names`."""
    return frozenset(index for index, name in enumerate(column_names) if isinstance(table.c[name].type, JSON))


@functools.cache
def _build_statement(
    table: Table, column_names: tuple[str, ...], on_conflict: ConflictAction, sqlite_row_count: int = 0
) -> str:
    columns = [table.c[name] for name in column_names]
    # OR FAIL avoids a statement journal, which is not needed because any error rolls back the transaction.
    if sqlite_row_count:
        values = ", ".join([f"({', '.join('?' * len(column_names))})"] * sqlite_row_count)
        statement = f"INSERT OR FAIL INTO {table.name} ({_join_column_names(columns)}) VALUES {values}"
    else:
        expansions = ", ".join(map(_build_array_expansion, columns))
        statement = f"INSERT INTO {table.name} ({_join_column_names(columns)}) SELECT {expansions}"
    if on_conflict == "skip":
        statement += " ON CONFLICT DO NOTHING"
    elif on_conflict != "fail":
        value = 'excluded."{0}"' + f' + {table.name}."{{0}}"' * (on_conflict == "add")
        assignments = ", ".join(f'"{c.name}" = {value.format(c.name)}' for c in table.c if not c.primary_key)
        statement += f" ON CONFLICT ({_join_column_names(list(table.primary_key))}) DO UPDATE SET {assignments}"
    return statement


def _join_column_names(columns: Sequence[Column[Any]]) -> str:
    return ", ".join(f'"{column.name}"' for column in columns)


def _build_array_expansion(column: Column[Any]) -> str:
    """Return the SQL that expands a column's values. PostgreSQL receives each column as one JSON array."""
    values = "json_array_elements_text(%s::json)"
    if isinstance(column.type, LargeBinary):
        return f"decode({values}, 'base64')"
    return f"{values}::{column.type.compile(postgresql.dialect()).partition(' COLLATE')[0]}"  # type: ignore[no-untyped-call]
