"""Commits batches of jobs for one shard, and handles the errors of a commit.

During a database outage, the same batch is retried until it commits. A batch that fails for any other reason is
bisected until the failing job is isolated. That job is stored as rejected, and the other jobs are committed.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import batched

from schemas.errors import InputError
from schemas.events import AlertRaised
from service.ingest.batch import Batch
from service.ingest.batch_result import BatchResult
from service.ingest.boards_file import find_outdated_boards
from service.ingest.change_set import IngestConfig
from service.ingest.inbox import MAX_BATCH_MESSAGES
from service.ingest.job import Job, build_internal_job
from service.ingest.receipts import ReceiptLog
from service.ingest.registry import DeviceRegistry
from service.parsing.messages.inputs import DeviceInput, Rejection
from service.runtime.health import STALL_TIMEOUT_S, Health
from service.runtime.metrics import Metrics
from service.store.database import Database, format_error_cause, is_outage
from service.store.file_monitor import DatabaseFileMonitor
from service.store.retry import retry_during_outage
from service.store.shards import ShardClaim, WriterFencedError, claim_shard

log = logging.getLogger("chargetwin")


class BatchCommitter:
    """Holds a shard's claim, device registry and receipts, and runs each `Batch` in a transaction.

    Both callbacks run on the event loop: `on_result` after each commit, and `on_waiting` when the writer thread starts
    to wait for the database.
    """

    def __init__(
        self,
        database: Database,
        config: IngestConfig,
        health: Health,
        metrics: Metrics,
        on_result: Callable[[BatchResult], None],
        on_waiting: Callable[[], None],
    ) -> None:
        self._database, self._config, self._health, self._metrics = database, config, health, metrics
        self._on_result, self._on_waiting = on_result, on_waiting
        self._file_monitor = DatabaseFileMonitor(database.file)
        self._health_key = "ingest"
        self.claim = ShardClaim(0, -1)
        self.registry = DeviceRegistry()
        self.receipts = ReceiptLog()
        self.saved_listening_s = 0.0  # `registry.listening_s` at the last commit

    async def open_shard(self, shard: int) -> None:
        """Claim `shard`, load its state, and update the stored boards that differ from the catalog."""
        self._health_key = f"ingest/{shard}" if shard else "ingest"
        with self.monitor_stall():
            self.claim = await self._database.write(claim_shard, shard)
            self.registry = await self._database.read(DeviceRegistry.load, shard, time.time())
            await self._database.read(self.receipts.load, shard)
            board_updates = await self._database.read(find_outdated_boards, self._config.catalog, shard)
        await self.commit_inputs(board_updates)

    @property
    def is_file_missing(self) -> bool:
        """Whether the SQLite file has been deleted or replaced."""
        return bool(self._file_monitor.missing_file)

    def get_problem(self) -> str | None:
        """Return the health message of a current database outage or stall, or None."""
        return self._health.problems.get("database") or self._health.problems.get(self._health_key)

    def monitor_stall(self, dependency: str | None = None) -> contextlib.AbstractContextManager[None]:
        """Report a health problem if the block waits too long for `dependency`, which defaults to the database."""
        dependency = dependency or f"the database {self._database}; check it for a lock or a slow disk"
        return self._health.report_if_stalled(
            self._health_key, f"Readings have waited over {STALL_TIMEOUT_S:.0f} s for {dependency}."
        )

    def format_outage(self, error: BaseException) -> str:
        return f"The database {self._database} takes no writes: {format_error_cause(error)}. Waiting for it."

    async def commit_inputs(self, items: Sequence[DeviceInput]) -> None:
        """Commit inputs that the service generated itself."""
        for chunk in batched(items, MAX_BATCH_MESSAGES):
            await self.commit_with_retry(list(map(build_internal_job, chunk)))

    async def commit_empty_batch(self) -> None:
        """Store the shard's listening time and delete cleared receipts. This also checks the database file."""
        await self.commit_with_retry([], retry_any_error=True)

    async def commit_with_retry(
        self, jobs: list[Job], *, retry_any_error: bool = False, budget_s: float = math.inf
    ) -> int:
        """Commit the leading `jobs` that fit in `budget_s`, and return their count.

        Set `retry_any_error` if `jobs` cannot cause an error, so that every error is treated as a database outage.
        """

        def is_retryable(error: BaseException) -> bool:
            return is_outage(error) or (
                retry_any_error and isinstance(error, Exception) and not isinstance(error, WriterFencedError)
            )

        try:
            batch = await retry_during_outage(
                partial(self.commit_once, jobs, budget_s),
                lambda error: self._health.report_problem("database", self.format_outage(error)),
                is_retryable=is_retryable,
            )
        except WriterFencedError:
            raise
        except Exception as error:
            await self._isolate_failure(jobs, error)
            return len(jobs)
        self._health.mark_recovered("database")
        return batch.job_count

    async def commit_once(self, jobs: list[Job], budget_s: float = math.inf) -> Batch:
        """Run one transaction. If it fails, unload the devices that it may have modified, and raise the error."""
        registry = self.registry
        batch = Batch(self._config, registry, self.receipts, self.claim, time.time(), budget_s)
        started_at, loop = time.monotonic(), asyncio.get_running_loop()
        try:
            self._file_monitor.check_files()
            with self.monitor_stall():
                await self._database.write(batch.run, jobs, partial(loop.call_soon_threadsafe, self._on_waiting))
        except Exception:
            registry.unload_devices(batch.device_ids)
            raise
        self.saved_listening_s = registry.listening_s
        registry.device_count += batch.device_count_delta
        # Offline devices do not count against `limits.devices`, so a full fleet must not keep them in memory.
        if registry.is_fleet_full:
            registry.unload_devices(batch.offline_ids)
        registry.cancel_timers(state.id for state in batch.result.deleted_states)
        self._record_metrics(batch, time.monotonic() - started_at)
        self._on_result(batch.result)
        return batch

    async def _isolate_failure(self, jobs: list[Job], error: Exception) -> None:
        """Commit each half of `jobs` separately. Store a single job as rejected because of `error`."""
        if len(jobs) > 1:
            await self.commit_with_retry(jobs[: len(jobs) // 2])
            await self.commit_with_retry(jobs[len(jobs) // 2 :])
            return
        job = jobs[0]
        reason = f"The message could not be processed or stored: {format_error_cause(error)}."
        log.error("%s: %s", job.topic, reason, exc_info=None if isinstance(error, InputError) else error)
        rejection_job = Job(job.topic, job.payload, job.arrival_ts, items=[Rejection(reason)])
        await self.commit_with_retry([rejection_job], retry_any_error=True)

    def _record_metrics(self, batch: Batch, duration_s: float) -> None:
        self._metrics.commit_seconds.observe(duration_s)
        self._metrics.samples.inc(batch.changes.samples.stored_count)
        self._metrics.rejected.inc(batch.changes.rejections.total())
        for entry in (*batch.result.entries, *batch.result.revised_entries):
            if isinstance(entry.event, AlertRaised):
                self._metrics.raised.labels(entry.event.fault).inc()
