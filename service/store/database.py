"""Access to SQLite or PostgreSQL. A query is a function of a connection, and runs in a thread off the event loop."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, Concatenate, Protocol

import msgspec
from sqlalchemy import CTE, URL, Connection, Engine, Row, Select, Table, create_engine, event, make_url
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError, IntegrityError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from schemas.errors import InputError
from service.store.bulk_insert import insert_rows, wait_for_stream
from service.store.wal_checkpointer import CHECKPOINT_INTERVAL_S, WalCheckpointer

MAX_IN_LIST = 1000
"""The maximum number of values to bind in one IN clause."""
_READER_COUNT = 4
# In a long history, each device's new samples go to a separate index page. The writer's cache holds those pages for
# 10,000 devices.
_READER_CACHE_KB, _WRITER_CACHE_KB = 2048, 49152
# SQLSTATE classes caused by a row and not by the server: invalid data, a constraint violation, an exception in a
# trigger, and an exceeded size limit.
_DATA_ERROR_SQLSTATES = ("22", "23", "P0", "54")
# These settings detect a server that is gone without closing the connection within about 20 seconds.
_POSTGRES_DEFAULTS = {
    "application_name": "chargetwin",
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "3",
    "keepalives_count": "3",
    "tcp_user_timeout": "20000",
}
# PostgreSQL compresses each twin snapshot, and its default method takes longer than the rest of the write.
_ENABLE_LZ4_COMPRESSION = (
    "SELECT set_config(name, 'lz4', false) FROM pg_settings "
    "WHERE name = 'default_toast_compression' AND 'lz4' = ANY(enumvals) AND source = 'default'"
)


def parse_url(text: str) -> URL:
    """Parse and normalize a database URL. Accepts any driver suffix, `postgres://`, and the path of a SQLite file."""
    hint = "The database must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST:PORT/NAME."
    if "://" not in text and text.endswith((".db", ".sqlite", ".sqlite3")):
        text = f"sqlite:///{text}"
    try:
        url = make_url(text)
    except ArgumentError, ValueError:
        raise InputError(hint) from None
    scheme = url.drivername.partition("+")[0].lower()
    if scheme in ("postgres", "postgresql"):
        if "@" in (url.host or ""):
            raise InputError("The database password contains @, which must be written as %40 in the URL.")
        return url.set(drivername="postgresql+psycopg", query={**_POSTGRES_DEFAULTS, **url.query})
    if scheme not in ("sqlite", "sqlite3") or url.host:
        raise InputError(hint)
    if url.database in (None, "", ":memory:"):
        raise InputError("SQLite needs a file, such as sqlite:///chargetwin.db. An in-memory database loses all data.")
    return URL.create("sqlite", database=str(Path(str(url.database)).expanduser().resolve()))


class TransactionRunner(Protocol):
    """The interface of `Database` and of its wrappers."""

    async def read[**P, T](
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T: ...

    async def write[**P, T](
        self, change: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T: ...


class Database:
    """Runs writes serially on one thread, and reads concurrently, each on a consistent snapshot."""

    def __init__(self, url: str, *, checkpoint_interval_s: float = CHECKPOINT_INTERVAL_S) -> None:
        self.url = parse_url(url)
        self.file = Path(str(self.url.database)) if self.url.drivername == "sqlite" else None
        self.engine = _create_engine(self.url, _READER_COUNT + 1, _READER_CACHE_KB)
        self._read_engine = self.engine.execution_options(
            **({} if self.file else {"isolation_level": "REPEATABLE READ"})
        )
        # The writer uses a single connection, because SQLite discards a connection's page cache after another one
        # writes.
        self._write_engine = _create_engine(self.url, 1, _WRITER_CACHE_KB).execution_options(writes=True)
        self._write_executor = ThreadPoolExecutor(1, "writer")
        self._read_executor = ThreadPoolExecutor(_READER_COUNT, "reader")
        self._busy_s = 0.0  # total duration of write transactions
        self._checkpointer = WalCheckpointer(self.engine, checkpoint_interval_s)
        if self.file:
            event.listen(
                self._write_engine, "commit", lambda writer: self._checkpointer.on_commit(writer, self._busy_s)
            )

    def __str__(self) -> str:
        """Return the file path, or the URL without credentials."""
        url = self.url
        return str(self.file or f"postgresql://{url.host or ''}{f':{url.port}' if url.port else ''}/{url.database}")

    async def read[**P, T](
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return await self._run_transaction(
            self._read_executor, self._read_engine, lambda connection: query(connection, *args, **kwargs)
        )

    async def write[**P, T](
        self, change: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `change` in one transaction, and return its result after the commit is durable."""
        return await self._run_transaction(
            self._write_executor, self._write_engine, lambda connection: change(connection, *args, **kwargs)
        )

    async def _run_transaction[T](
        self, executor: ThreadPoolExecutor, engine: Engine, operation: Callable[[Connection], T]
    ) -> T:
        def run_operation() -> T:
            start_time = time.monotonic()
            try:
                with engine.begin() as connection:
                    return operation(connection)
            finally:
                if executor is self._write_executor:
                    self._busy_s += time.monotonic() - start_time

        return await asyncio.get_running_loop().run_in_executor(executor, run_operation)

    def close(self) -> None:
        self._write_executor.shutdown(cancel_futures=True)
        self._read_executor.shutdown(cancel_futures=True)
        self._checkpointer.close()
        self.engine.dispose()
        self._write_engine.dispose()


def _create_engine(url: URL, pool_size: int, cache_kb: int) -> Engine:
    try:
        engine = create_engine(
            url,
            json_serializer=lambda value: msgspec.json.encode(value).decode(),
            json_deserializer=msgspec.json.decode,
            hide_parameters=True,
            pool_size=pool_size,
            pool_pre_ping=url.drivername != "sqlite",
        )
    except ImportError:
        raise InputError(
            "PostgreSQL needs its client library, libpq: install the system's (apt install libpq5), "
            "or on a 64-bit system pip install 'psycopg[binary]'."
        ) from None
    if url.drivername == "sqlite":
        event.listen(engine, "connect", partial(_set_up_sqlite, cache_kb))
        event.listen(engine, "begin", _begin_sqlite)
    else:
        event.listen(engine, "connect", _set_up_postgres, insert=True)
        event.listen(engine, "before_cursor_execute", wait_for_stream)
    return engine


def _set_up_postgres(connection: Any, _record: object) -> None:
    """Configure a new connection. Behind a pooler, which reports a fake backend process id, disable preparation."""
    (backend_pid,) = connection.execute("SELECT pg_backend_pid()").fetchone()
    if backend_pid == connection.info.backend_pid:
        connection.execute(_ENABLE_LZ4_COMPRESSION)
    else:
        # The next transaction may run on a backend that lacks the prepared statement.
        disable_prepared_statements(connection)
    connection.commit()


def disable_prepared_statements(connection: Any) -> None:
    """Make a psycopg connection send the full text of each statement."""
    connection.prepare_threshold = None


def _set_up_sqlite(cache_kb: int, connection: sqlite3.Connection, _record: object) -> None:
    # The driver's implicit transactions do not cover reads or schema changes.
    connection.isolation_level = None
    connection.execute("PRAGMA journal_mode = WAL")
    # A lower level can lose a commit on power failure.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA journal_size_limit = 134217728")
    connection.execute(f"PRAGMA cache_size = -{cache_kb}")


def _begin_sqlite(connection: Connection) -> None:
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")


def is_outage(error: BaseException) -> bool:
    """Return True if `error` comes from the database's condition and not from the data, so a retry may succeed."""
    if isinstance(error, DBAPIError):
        sqlstate = getattr(error.orig, "sqlstate", None) or ""
        is_data_error = type(error.orig).__name__ == "DataError"
        return not (isinstance(error, IntegrityError) or is_data_error or sqlstate.startswith(_DATA_ERROR_SQLSTATES))
    return isinstance(error, PoolTimeoutError)


def format_error_cause(error: BaseException) -> str:
    """Return the driver's error message as one line, without the SQL statement."""
    lines = str(getattr(error, "orig", None) or error).strip().splitlines()
    return " ".join(lines[0].rpartition("failed: ")[2].split()).rstrip(".") if lines else type(error).__name__


def build_dialect_insert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """Return the dialect's INSERT for `table`, which supports ON CONFLICT."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def upsert(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    """Insert rows, replacing those with the same primary key."""
    if rows:
        insert_rows(connection, table, list(rows[0]), list(map(itemgetter(*rows[0]), rows)), "replace")


def build_materialized_cte(query: Select[*tuple[Any, ...]]) -> CTE:
    """Return `query` as a MATERIALIZED CTE, so that an outer sort or grouping cannot change the index that it uses."""
    return query.cte().prefix_with("MATERIALIZED")


class Unindexed(FunctionElement[str]):
    """Wraps a column so that SQLite does not use its index. Without statistics it assumes that every IN is short."""

    inherit_cache = True


@compiles(Unindexed)
def _compile_unindexed(element: Unindexed, compiler: SQLCompiler, **options: Any) -> str:
    return "+" * (compiler.dialect.name == "sqlite") + compiler.process(element.clauses, **options)


def convert_row_to_dict(row: Row[Any]) -> dict[str, Any]:
    """Convert `row` to a dict whose keys are exactly `str`, as msgspec requires."""
    return dict(zip(map(str.__str__, row._fields), row, strict=True))
