"""Deletes and archives old samples and builds rollups, in short, spaced transactions that let the ingest continue.

Each shard's owner processes that shard's devices, with the same writer thread and epoch as its ingest.
"""

import asyncio
import copy
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import batched, islice

from sqlalchemy import Connection, bindparam, case, func, select, text

from service.parsing.values.times import DAY_S
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.store.database import Database, format_error_cause, is_outage
from service.store.host_clock import get_trusted_time, update_trusted_time
from service.store.retry import retry_with_warning
from service.store.samples.retention import (
    RetentionCutoffs,
    RetentionTask,
    apply_retention_step,
    delete_expired_notifications,
    find_retention_tasks,
    has_archive,
)
from service.store.shards import ShardClaim, WriterFencedError
from service.store.tables import checkpoints, devices, twins
from twin import MIN_TS

log = logging.getLogger("chargetwin")

_SCAN_BATCH_SIZE, _MAX_STEP_BATCH_SIZE = 200, 32  # numbers of devices
_STEP_BUDGET_S = 0.02  # the delay that one transaction may add to an alert
# A longer step was blocked by something else, so it does not lengthen the pause.
_MAX_COUNTED_STEP_S = 2.0
# Fractions of the writer's time. The ingest's load is judged by its lag and not by the writer's utilization, because
# small batches fill any available time.
_NORMAL_DUTY_CYCLE, _LAGGING_DUTY_CYCLE, _OVERDUE_DUTY_CYCLE = 1 / 3, 1 / 16, 1 / 2
_LAG_WINDOW_S = 0.5  # longer than a full batch takes
# Processing a device costs about the same for one sample as for sixty, so passes are spaced to take this fraction of
# the time.
_PASS_TIME_FRACTION = 0.01
_MIN_PASS_INTERVAL_S, _MAX_PASS_INTERVAL_S = 60.0, 3600.0
_OVERDUE_AFTER_S = 6 * 3600.0
_RETRY_INTERVAL_S = 5.0
_MAX_WARNINGS = 5
_NOTIFICATION_TTL_S = 7 * DAY_S

_IS_IN_SHARD = devices.c.shard == bindparam("shard")
_SHARD_DEVICE_IDS = select(devices.c.id).where(_IS_IN_SHARD).order_by(devices.c.id)
# Restoring a twin needs the samples after its snapshot, and a pending revision needs those after its checkpoint.
_revision_start = select(func.coalesce(func.max(checkpoints.c.ts), MIN_TS)).where(
    checkpoints.c.device == twins.c.device, checkpoints.c.ts < twins.c.revise_from
)
_needed_after = case((twins.c.revise_from.is_(None), twins.c.ts), else_=_revision_start.scalar_subquery())
# The row lock prevents another shard from taking over a device during the step.
_NEEDED_AFTER = (
    select(twins.c.device, _needed_after)
    .join(devices, devices.c.id == twins.c.device)
    .where(twins.c.device.in_(bindparam("ids", expanding=True)), _IS_IN_SHARD)
    .order_by(devices.c.id)
    .with_for_update(read=True, of=devices)
)
# PostgreSQL misestimates a device's number of expired rows, and would read and sort them all to get the first few.
_DISABLE_BITMAP_SCAN_AND_JIT = text(
    "SELECT set_config('enable_bitmapscan', 'off', true), set_config('jit', 'off', true)"
)


class RetentionWorker:
    """A process has one worker, so that its shards share one budget of the writer's time."""

    def __init__(
        self,
        database: Database,
        settings: Settings,
        health: Health,
        *,
        step_budget_s: float = _STEP_BUDGET_S,
        overdue_after_s: float = _OVERDUE_AFTER_S,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        self._database, self._settings, self._health = database, settings, health
        self._step_budget_s, self._overdue_after_s, self._sleep = step_budget_s, overdue_after_s, sleep
        self._lock = asyncio.Lock()

    async def run(self, claim: ShardClaim, shard_count: int = 1) -> None:
        """Run passes over the shard of `claim` until the claim is lost. `shard_count` scales the interval."""
        max_interval_s = min(
            _MAX_PASS_INTERVAL_S, max(1.0, self._settings.get_row_days() * DAY_S or _MAX_PASS_INTERVAL_S)
        )
        run_pass, failure_message = partial(self.run_pass, claim), "Old samples are not being pruned or packed"
        try:
            while True:
                start_time = time.monotonic()
                work_s = await retry_with_warning(
                    run_pass, self._health, _get_component_name(claim), failure_message, _RETRY_INTERVAL_S
                )
                interval_s = min(max(_MIN_PASS_INTERVAL_S, work_s * shard_count / _PASS_TIME_FRACTION), max_interval_s)
                await self._sleep(start_time + interval_s - time.monotonic())
        finally:
            self._health.clear_component(_get_component_name(claim))

    async def run_pass(self, claim: ShardClaim) -> float:
        """Do all pending work of the shard, and return the seconds spent working."""
        current_pass = _RetentionPass(claim)
        for device_ids in batched(await self._database.read(current_pass.load_device_ids), _SCAN_BATCH_SIZE):
            async with self._lock:
                await self._database.read(current_pass.scan_devices, device_ids, self._settings)
                await self._pause(current_pass)
            while current_pass.pending_tasks:
                async with self._lock:
                    await self._run_step(current_pass)
                    await self._pause(current_pass)
        if not current_pass.warnings:
            self._health.mark_recovered(current_pass.component)
        return current_pass.work_s

    async def _run_step(self, current_pass: _RetentionPass) -> None:
        current_pass.step_tasks = []
        try:
            await self._database.write(current_pass.run_step, self._step_budget_s)
        except Exception as error:
            if isinstance(error, WriterFencedError) or not current_pass.step_tasks:
                raise
            # A damaged page or a slow statement looks like an outage, but this write succeeds unless it is one.
            if is_outage(error):
                await self._database.write(current_pass.claim.subtract_samples, 0)
            device = current_pass.skip_failed_task()
            message = f"The old samples of {device} cannot be packed or pruned: {format_error_cause(error)}."
            self._add_warning(current_pass, message)

    async def _pause(self, current_pass: _RetentionPass) -> None:
        work_s = min(current_pass.last_step_s, _MAX_COUNTED_STEP_S)
        current_pass.work_s += work_s
        lag_window_start = time.monotonic() - current_pass.last_step_s - _LAG_WINDOW_S
        if time.monotonic() - current_pass.start_time > self._overdue_after_s:
            self._add_warning(
                current_pass, "Pruning and packing have fallen behind, and now take up to half of the ingest's time."
            )
            await self._sleep(work_s / _OVERDUE_DUTY_CYCLE - work_s)
            return
        await self._sleep(work_s / _NORMAL_DUTY_CYCLE - work_s)
        # Checked after the pause, when the samples that this step delayed have been stored.
        if self._health.last_lag_time > lag_window_start:
            await self._sleep(work_s / _LAGGING_DUTY_CYCLE - work_s / _NORMAL_DUTY_CYCLE)

    def _add_warning(self, current_pass: _RetentionPass, message: str) -> None:
        if message not in current_pass.warnings and len(current_pass.warnings) < _MAX_WARNINGS:
            current_pass.warnings.append(message)
            self._health.report_warning(current_pass.component, " ".join(current_pass.warnings))


def _get_component_name(claim: ShardClaim) -> str:
    return f"upkeep/{claim.shard}" if claim.shard else "upkeep"


class _RetentionPass:
    """One pass over a shard's devices. `last_step_s` is the duration of its latest scan or step."""

    def __init__(self, claim: ShardClaim) -> None:
        self.claim, self._shard_parameters = claim, {"shard": claim.shard}
        self.component = _get_component_name(claim)
        self.start_time = time.monotonic()
        self.work_s = self.last_step_s = 0.0
        self.warnings: list[str] = []
        self.pending_tasks: deque[RetentionTask] = deque()
        self.step_tasks: list[RetentionTask] = []

    def load_device_ids(self, connection: Connection) -> list[str]:
        return list(connection.scalars(_SHARD_DEVICE_IDS, self._shard_parameters))

    def scan_devices(self, connection: Connection, device_ids: Sequence[str], settings: Settings) -> None:
        start_time = self._begin_step(connection)
        self._cutoffs = RetentionCutoffs.from_settings(get_trusted_time(connection, time.time()), settings)
        self.pending_tasks.extend(find_retention_tasks(connection, device_ids, self._cutoffs))
        self.last_step_s = time.monotonic() - start_time

    def run_step(self, connection: Connection, budget_s: float) -> None:
        start_time, deleted_count = self._begin_step(connection), 0
        ids = [task.device for task in islice(self.pending_tasks, _MAX_STEP_BATCH_SIZE)]
        needed_after = dict(connection.execute(_NEEDED_AFTER, self._shard_parameters | {"ids": ids}).all())
        while self.pending_tasks and self.pending_tasks[0].device in ids:
            task = self.pending_tasks.popleft()
            self.step_tasks.append(copy.copy(task))
            if task.device in needed_after:
                deleted_count += apply_retention_step(connection, task, needed_after[task.device], self._cutoffs)
                if not task.is_done:
                    self.pending_tasks.appendleft(task)
            if time.monotonic() - start_time >= budget_s:
                break
        self.claim.subtract_samples(connection, deleted_count)
        connection.commit()  # explicit, so that `last_step_s` includes it
        self.last_step_s = time.monotonic() - start_time

    def _begin_step(self, connection: Connection) -> float:
        start_time = time.monotonic()
        if connection.dialect.name == "postgresql":
            connection.execute(_DISABLE_BITMAP_SCAN_AND_JIT)
        return start_time

    def skip_failed_task(self) -> str:
        """After a rollback, drop the task that failed and requeue the step's other tasks. Return the failed device."""
        failed_device = self.step_tasks[-1].device
        original_tasks = {task.device: task for task in reversed(self.step_tasks) if task.device != failed_device}
        self.pending_tasks = deque(
            [*original_tasks.values(), *(task for task in self.pending_tasks if task.device != failed_device)]
        )
        return failed_device


async def update_trusted_time_periodically(database: Database, settings: Settings, health: Health) -> None:
    """Periodically store the trusted time and delete expired notifications. One instance runs this for all."""
    last_update_time = time.monotonic()
    is_archive_checked = settings.get_archive_days() is not None or not settings.get_row_days()

    async def run_update() -> None:
        nonlocal last_update_time, is_archive_checked
        start_time = time.monotonic()
        now = await database.write(update_trusted_time, time.time(), start_time - last_update_time)
        last_update_time = start_time
        if deleted_count := await database.write(delete_expired_notifications, now - _NOTIFICATION_TTL_S):
            log.error("Deleted %d notifications that could not be sent for a week.", deleted_count)
        if not is_archive_checked and await database.read(has_archive):
            log.warning(
                "The database has an archive, but retention_days is set and archive_days is not set. The archive "
                "stays as it is, and samples that pass retention_days are deleted. Set archive_days = 0 to keep them."
            )
        is_archive_checked = True

    while True:
        await retry_with_warning(
            run_update,
            health,
            "database/time",
            "The trusted time for deleting old data is not being updated",
            _RETRY_INTERVAL_S,
        )
        await asyncio.sleep(_MIN_PASS_INTERVAL_S)
