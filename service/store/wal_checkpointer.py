"""Checkpoints SQLite's write-ahead log (WAL) in a background thread, so that alerts do not wait for a checkpoint.

The WAL is reset only when a write finds it fully checkpointed, so the writer checkpoints the last few pages itself.
"""

import contextlib
import logging
from concurrent.futures import Future, ThreadPoolExecutor

from sqlalchemy import Connection, Engine

log = logging.getLogger("chargetwin")

# Seconds of write transactions between checkpoints. A longer interval costs less in total, because a page is copied
# once however often it changed.
CHECKPOINT_INTERVAL_S = 1.5
_MAX_WAL_PAGES = 32_000  # above this WAL size, the writer runs the checkpoint itself
_MIN_PAGES_PER_PASS, _MAX_PASSES = 300, 4


class WalCheckpointer:
    def __init__(self, engine: Engine, interval_s: float) -> None:
        self._engine, self._interval_s = engine, interval_s
        self._executor = ThreadPoolExecutor(1, "checkpointer")
        self._future: Future[None] | None = None
        self._next_checkpoint_s = interval_s

    def on_commit(self, writer: Connection, busy_s: float) -> None:
        """Start a checkpoint if one is due. After it ends, make this commit checkpoint the remaining pages."""
        page_threshold = _MAX_WAL_PAGES
        if self._future is None:
            if busy_s >= self._next_checkpoint_s:
                self._future = self._executor.submit(self._run_checkpoint)
        elif self._future.done():
            self._future, self._next_checkpoint_s, page_threshold = None, busy_s + self._interval_s, 1
        writer.connection.cursor().execute(f"PRAGMA wal_autocheckpoint = {page_threshold}")

    def close(self) -> None:
        self._executor.shutdown()

    def _run_checkpoint(self) -> None:
        """Each pass copies the pages written during the previous one. After a failure, the writer copies the rest."""
        try:
            page_count = 0
            for _ in range(_MAX_PASSES):
                previous_count, page_count = page_count, self._run_pass()
                if page_count - previous_count < _MIN_PAGES_PER_PASS:
                    return
        except Exception as error:
            log.warning("The background checkpoint of SQLite's write-ahead log failed: %s", error)

    def _run_pass(self) -> int:
        """Run a passive checkpoint, and return the number of checkpointed pages in the WAL.

        Before SQLite 3.51.3, a checkpoint that races with a WAL reset can corrupt the file. An open read transaction
        prevents that: it either uses the WAL, which blocks the reset, or uses only the file, which blocks the copy.
        """
        with self._engine.begin() as reader, contextlib.closing(self._engine.raw_connection()) as checkpoint_connection:
            reader.exec_driver_sql("SELECT count(*) FROM sqlite_master").all()
            cursor = checkpoint_connection.cursor()
            cursor.execute("PRAGMA wal_checkpoint(PASSIVE)")
            return int(cursor.fetchall()[0][2])
