"""Allows one active instance per database. A second one is rejected on SQLite, and stands by on PostgreSQL."""

import asyncio
import contextlib
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path

from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError

from schemas.errors import InputError
from service.store.database import Database, disable_prepared_statements
from service.store.shards import WriterFencedError

STANDBY_MESSAGE = "Another instance is active on this database; standing by."
_UNKNOWN_MESSAGE = "Cannot check whether another instance is active; waiting for the database."
_LEADER_LOCK_KEY = 0x63_74_77_6C
_RENEW_INTERVAL_S = 1.0
# The server releases the lock of a frozen or disconnected instance, in time for a takeover within 15 s.
_SET_IDLE_TIMEOUT = text("SET LOCAL idle_in_transaction_session_timeout = '10s'")
# A statement that has no parameters and is not prepared holds no snapshot that would block VACUUM or CREATE INDEX.
_TRY_LOCK = text(f"SELECT pg_try_advisory_xact_lock({_LEADER_LOCK_KEY})")
TERMINATE_WRITERS_SQL = """
    SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user
      AND application_name = current_setting('application_name') AND backend_xid IS NOT NULL
"""


def terminate_other_writers(connection: Connection) -> None:
    """Terminate other instances' open write transactions, whose locks would block the new lease holder indefinitely."""
    if connection.dialect.name == "postgresql":
        connection.execute(text(TERMINATE_WRITERS_SQL))


@contextlib.contextmanager
def lock_database_file(file: Path | None) -> Iterator[None]:
    """Hold an exclusive lock on `FILE.lock`. SQLite's locking is portable, and is released when the process exits."""
    if file is None:
        yield
        return
    with contextlib.ExitStack() as stack:
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(contextlib.closing(sqlite3.connect(f"{file}.lock", timeout=0)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError(f"Another chargetwin is using {file}; stop it, or pass a different --db.") from None
            raise InputError(f"Cannot write in the database directory {file.parent}: {error}.") from None
        yield


class Lease:
    """A PostgreSQL advisory lock. On SQLite the lease is always held.

    The lock belongs to an open transaction that writes nothing, because a pooler such as PgBouncer keeps a client on
    one server connection only for the duration of a transaction.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._connection: Connection | None = None

    async def try_acquire(self) -> bool | None:
        """Acquire or renew the lease. Return False if another instance holds it, and None on a database error."""
        return True if self._database.file else await asyncio.to_thread(self._try_lock)

    async def acquire(self, on_waiting: Callable[[str], None]) -> None:
        """Return when the lease is acquired. After each failed attempt, call `on_waiting` with the reason."""
        while not (is_held := await self.try_acquire()):
            on_waiting(_UNKNOWN_MESSAGE if is_held is None else STANDBY_MESSAGE)
            await asyncio.sleep(_RENEW_INTERVAL_S)

    async def renew_forever(self) -> None:
        """Renew until another instance holds the lease. An outage does not end it, as the shard epoch fences writes."""
        while await self.try_acquire() is not False:  # noqa: ASYNC110 (the database sends no notification)
            await asyncio.sleep(_RENEW_INTERVAL_S)
        raise WriterFencedError

    def close(self) -> None:
        if self._connection is not None:
            self._connection.invalidate()
            self._connection.close()
            self._connection = None

    def _try_lock(self) -> bool | None:
        is_renewal = self._connection is not None
        try:
            if self._connection is None:
                self._connection = self._database.engine.connect().execution_options(isolation_level="READ COMMITTED")
                disable_prepared_statements(self._connection.connection.driver_connection)
            if not self._connection.in_transaction():
                self._connection.execute(_SET_IDLE_TIMEOUT)
            if not (is_held := bool(self._connection.scalar(_TRY_LOCK))):
                self._connection.rollback()
            return is_held
        except DBAPIError:
            self.close()
            # Retry immediately, so that an instance that resumes after a takeover detects it before reconnecting to the
            # broker.
            return self._try_lock() if is_renewal else None
