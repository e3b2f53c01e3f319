"""The ingest loop: select a batch of queued messages, commit it, and only then acknowledge it.

During a database outage the inbox fills to its limit, and further messages wait at the broker.

A batch has a time budget, and at most one other step runs between two batches: operator commands, a large message, or
a revision. A message therefore waits for little more than one step, whatever else is queued.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Sequence

from sqlalchemy.exc import DBAPIError

from service.ingest.batch_result import BatchResult
from service.ingest.change_set import IngestConfig
from service.ingest.command_queue import CommandQueue
from service.ingest.committer import BatchCommitter
from service.ingest.inbox import MAX_BATCH_MESSAGES, InboxEntry, IngestInbox
from service.ingest.job import Job, build_internal_job
from service.ingest.registry import list_shard_devices
from service.parsing.messages.inputs import Command, DecodedInput, SaveCheckpoint, Telemetry
from service.runtime.health import Health, UnavailableError
from service.runtime.metrics import Metrics
from service.store.database import Database
from service.store.host_clock import ClockJumpMonitor
from service.store.shards import ShardClaim

# A commit costs as much as many messages. So a batch is delayed while each poll finds new messages, up to a limit.
_BATCH_POLL_INTERVAL_S = 0.004
_MAX_BATCH_DELAY_S = 0.04
# A tick adds to the listening time only if the inbox lags by less than this, and adds no more than the maximum step.
_MAX_LISTENING_LAG_S = 1.0
_MAX_LISTENING_STEP_S = 2.0
# An idle pipeline saves its listening time at an interval proportional to its uptime: often after a start, in case the
# service is restarting repeatedly, and rarely later.
_IDLE_SAVE_UPTIME_FRACTION = 0.05
_MIN_IDLE_SAVE_INTERVAL_S = 1.0
_MAX_IDLE_SAVE_INTERVAL_S = 60.0
_STOPPING_MESSAGE = "The service is stopping."


class Pipeline:
    """The only writer of a shard. A message source enqueues jobs, sets `is_listening`, and provides the callbacks.

    - `acknowledge` receives committed jobs in arrival order.
    - `on_commit` receives the same jobs without delay, in commit order.
    - `decode_unmatched_message` receives each job that decoded to no samples, with its decoded items, and returns the
      items to apply instead.

    `clock` returns the monotonic time, on the same scale as `Job.monotonic_s`.
    """

    # Limits routine state messages in favour of telemetry. With more than 6,000 reporting devices, each device's state
    # is published less often than once a minute.
    max_refreshes_per_s = 100

    def __init__(
        self,
        database: Database,
        config: IngestConfig,
        health: Health,
        metrics: Metrics,
        on_result: Callable[[BatchResult], None],
        *,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._database, self._config, self._health, self._metrics = database, config, health, metrics
        self._clock = clock
        self._decoder = config.settings.create_decoder()
        self.acknowledge: Callable[[Sequence[Job]], None] = lambda jobs: None
        self.on_commit: Callable[[Sequence[Job]], None] = lambda jobs: None
        self.decode_unmatched_message: Callable[[Job, list[DecodedInput]], list[DecodedInput]] = lambda job, decoded: (
            decoded
        )
        self.is_listening = False
        self._inbox = IngestInbox(self._decoder.find_sender, self._decode_job, config.tuning.large_message_bytes)
        self._committer = BatchCommitter(database, config, health, metrics, on_result, self._inbox.decode_ahead)
        self._commands = CommandQueue(self._committer)
        self.receipts = self._committer.receipts
        self._steps_in_rotation = deque((self._commands.run_step, self._run_large_message, self._run_revision))
        self._wakeup_event = asyncio.Event()
        self._is_stopping = self._is_republish_requested = False
        self._last_tick_at = clock()
        self._clock_step_monitor = ClockJumpMonitor(health)

    async def open(self, shard: int = 0) -> None:
        """Claim `shard`, which fences its previous writer, and load its state."""
        await self._committer.open_shard(shard)

    def monitor_stall(self, dependency: str | None = None) -> contextlib.AbstractContextManager[None]:
        """Report a health problem if the block waits too long for `dependency`, which defaults to the database."""
        return self._committer.monitor_stall(dependency)

    @property
    def claim(self) -> ShardClaim:
        return self._committer.claim

    @property
    def is_full(self) -> bool:
        return self._inbox.is_full

    def enqueue_job(self, job: Job) -> None:
        self.enqueue_jobs([job])

    def enqueue_jobs(self, jobs: Sequence[Job]) -> None:
        self._inbox.add_jobs(jobs)
        self._wakeup_event.set()

    async def submit_command(self, command: Command) -> int:
        """Commit an operator's `command`, and return the number of new samples that it stored."""
        problem = self._committer.get_problem()
        if self._is_stopping or problem:
            raise UnavailableError(problem or _STOPPING_MESSAGE)
        future = self._commands.add_command(command)
        self._wakeup_event.set()
        return await future

    def republish_all(self) -> None:
        """Schedule every device's retained messages to be published again, at a few hundred devices per second."""
        self._is_republish_requested = self._committer.registry.device_count > 0

    def stop(self) -> None:
        """Make `run` return once it has committed the queued messages."""
        self._is_stopping = True
        self._wakeup_event.set()

    async def run(self) -> None:
        try:
            while self._inbox or not self._is_stopping:
                await self._wait_for_work()
                if entries := self._inbox.select_batch():
                    await self._commit_messages(entries)
                if self._get_time_to_tick_s() <= 0:
                    await self._run_tick()
                await self._run_next_step()
        finally:
            self._inbox.cancel_decodes()
            self._is_stopping = True
            self._commands.fail_pending(_STOPPING_MESSAGE)

    async def save_twins(self) -> None:
        """Save every modified twin, so that the next start, possibly of a newer release, replays no samples."""
        devices = self._committer.registry.devices.values()
        await self._committer.commit_inputs(
            [SaveCheckpoint(device.id) for device in devices if device.has_unsaved_samples]
        )
        await self._committer.commit_empty_batch()

    def _get_time_to_tick_s(self) -> float:
        return self._last_tick_at + self._config.tuning.tick_interval_s - self._clock()

    async def _wait_for_work(self) -> None:
        """Wait until there is work or a tick is due. Then wait briefly while more messages keep arriving."""
        inbox = self._inbox
        if not (inbox or self._commands or self._committer.registry.revisions.has_queued_revision):
            self._wakeup_event.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._get_time_to_tick_s()):
                    await self._wakeup_event.wait()
        previous_count = 0
        while previous_count < len(inbox) < MAX_BATCH_MESSAGES and inbox.get_lag_s(self._clock()) < _MAX_BATCH_DELAY_S:
            previous_count = len(inbox)
            await asyncio.sleep(_BATCH_POLL_INTERVAL_S)

    def _decode_job(self, job: Job) -> None:
        decoded = self._decoder.decode(job.topic, job.payload, job.arrival_ts, job.retained)
        job.items = (
            decoded if decoded and type(decoded[0]) is Telemetry else self.decode_unmatched_message(job, decoded)
        )

    async def _commit_messages(self, entries: list[InboxEntry]) -> None:
        """Commit and acknowledge as many of `entries` as fit the time budget. The rest stay queued."""
        jobs = [entry.job for entry in entries]
        # Publishing a full second's state refreshes at once would delay alerts, so each batch includes those now due.
        refreshes = self._committer.registry.pop_due_refreshes(jobs[-1].monotonic_s, self.max_refreshes_per_s)
        job_count = await self._committer.commit_with_retry(
            [*map(build_internal_job, refreshes), *jobs], budget_s=self._config.tuning.batch_budget_s
        )
        self._metrics.lag_seconds.observe(lag_s := self._inbox.get_lag_s(self._clock()))
        self._health.record_lag(lag_s)
        committed_count = job_count - len(refreshes)
        self.on_commit(jobs[:committed_count])
        if committed_jobs := self._inbox.mark_committed(entries[:committed_count]):
            self.acknowledge(committed_jobs)
            self._metrics.messages.inc(len(committed_jobs))

    async def _run_next_step(self) -> None:
        """Run the first step in the rotation that has work. Each step returns whether it had any."""
        for _ in range(len(self._steps_in_rotation)):
            self._steps_in_rotation.rotate(-1)
            if await self._steps_in_rotation[-1]():
                return

    async def _run_large_message(self) -> bool:
        if not self._inbox.has_large_message:
            return False
        if entry := self._inbox.advance_large_message():
            await self._commit_messages([entry])
        else:
            await asyncio.sleep(_BATCH_POLL_INTERVAL_S)  # lets the sources read their sockets between two slices
        return True

    async def _run_revision(self) -> bool:
        revisions = self._committer.registry.revisions
        if self._is_stopping or not revisions.has_queued_revision:
            return False
        await self._committer.commit_inputs(revisions.pop_steps())
        return True

    async def _run_tick(self) -> None:
        """Advance the listening time, update the health warnings, and commit the timed inputs that are due."""
        committer, registry, now = self._committer, self._committer.registry, self._clock()
        elapsed_s, self._last_tick_at = now - self._last_tick_at, now
        lag_s = self._inbox.get_lag_s(now)
        if self.is_listening and lag_s < _MAX_LISTENING_LAG_S:
            registry.listening_s += min(elapsed_s, _MAX_LISTENING_STEP_S)
        self._clock_step_monitor.check_clock()
        self._check_device_limit()
        if committer.is_file_missing or self._is_idle_save_due() or self.receipts.has_unsaved_clear:
            await committer.commit_empty_batch()
        if self._is_republish_requested:
            with contextlib.suppress(DBAPIError), committer.monitor_stall():
                registry.ids_to_republish = await self._database.read(list_shard_devices, self.claim.shard)
                self._is_republish_requested = False
        await committer.commit_inputs(
            registry.pop_due_inputs(time.time() - lag_s, now - lag_s, self.max_refreshes_per_s)
        )

    def _is_idle_save_due(self) -> bool:
        registry = self._committer.registry
        interval_s = _IDLE_SAVE_UPTIME_FRACTION * (registry.listening_s - registry.initial_listening_s)
        interval_s = min(max(interval_s, _MIN_IDLE_SAVE_INTERVAL_S), _MAX_IDLE_SAVE_INTERVAL_S)
        return (
            bool(registry.offline_deadlines) and registry.listening_s - self._committer.saved_listening_s > interval_s
        )

    def _check_device_limit(self) -> None:
        registry, max_devices = self._committer.registry, self._config.settings.limits.devices
        was_full, registry.is_fleet_full = registry.is_fleet_full, registry.device_count >= max_devices
        if registry.is_fleet_full:
            self._health.report_warning(
                "fleet",
                f"The fleet has reached limits.devices, {max_devices:,}, so a new device id is rejected unless a "
                "device is offline. Raise the limit, or find a device whose id changes at each boot and delete its "
                "old ids.",
            )
        elif was_full:
            self._health.mark_recovered("fleet")
