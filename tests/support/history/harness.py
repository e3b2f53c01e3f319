"""Runs an ingest pipeline in the test's process, without a broker."""

import asyncio
import contextlib
import json
import time

import msgspec

from service.app import Service
from service.ingest.job import Job
from service.ingest.pipeline import Pipeline
from service.ingest.tuning import IngestTuning
from service.runtime.catalog import Catalog
from service.runtime.settings import Settings
from service.store.devices import load_device_states
from service.store.migrate import open_database
from service.store.samples.retention_worker import RetentionWorker
from tests.support.history.expected import read_stored_samples
from tests.support.service import run_sql

POLL_INTERVAL_S = 0.01
# Messages are dated this far back on the monotonic clock, so that the debounce of a revision has already expired.
MESSAGE_BACKDATE_S = 60


async def skip_sleep(_seconds):
    pass


class PipelineHarness:
    """The test chooses each message's arrival time, and can advance the pipeline's clock. `now` is wall-clock time."""

    def __init__(self, db, **settings):
        self.db, self.now = db, time.time() // 1
        self._arrival_monotonic_s, self._clock_offset_s = time.monotonic() - MESSAGE_BACKDATE_S, 0.0
        self._service, self._unacknowledged_count = Service(Settings(db=db, twin_broker="none", **settings)), 0
        self.health = self._service.health

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        await self.kill()
        self._service.database.close()

    async def start(self):
        service = self._service
        await open_database(service.database)
        config = msgspec.structs.replace(service.rules, tuning=IngestTuning(tick_interval_s=2 * POLL_INTERVAL_S))
        self._pipeline = Pipeline(
            service.database, config, service.health, service.metrics, lambda _: None, clock=self._get_monotonic_time
        )
        self._pipeline.acknowledge, self._pipeline.is_listening = self._count_acknowledgements, True
        await self._pipeline.open()
        self._task = asyncio.create_task(self._pipeline.run())

    async def kill(self):
        """Cancel the pipeline without a checkpoint, once it has acknowledged every message."""
        await self.wait_for_commit()
        self._task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._task

    async def stop(self):
        """Shut the pipeline down as the service does on SIGTERM."""
        self._pipeline.stop()
        await self._task
        await self._pipeline.save_twins()

    async def restart(self):
        await self.kill()
        await self.start()

    def advance_clock(self, seconds):
        self.now += seconds
        self._arrival_monotonic_s += seconds
        self._clock_offset_s += seconds

    def send(self, message, *, age_s=0.0, device="shed", subtopic="telemetry"):
        """Enqueue `message` as if it had arrived `age_s` before `now`."""
        self._unacknowledged_count += 1
        topic, payload = f"chargers/{device}/{subtopic}", json.dumps(message).encode()
        self._pipeline.enqueue_job(Job(topic, payload, self.now - age_s, monotonic_s=self._arrival_monotonic_s - age_s))

    async def submit(self, *commands):
        for command in commands:
            await self._pipeline.submit_command(command)

    async def read(self, query, *arguments):
        return await self._service.database.read(query, *arguments)

    async def run_retention(self, **settings):
        worker = RetentionWorker(self._service.database, Settings(**settings), self.health, sleep=skip_sleep)
        await worker.run_pass(self._pipeline.claim)
        assert "upkeep" not in self.health.warnings

    async def wait_until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                assert not self._task.done(), self._task.result()
                await asyncio.sleep(POLL_INTERVAL_S)

    async def wait_for_commit(self):
        await self.wait_until(lambda: not self._unacknowledged_count)

    async def wait_for_revisions(self):
        await self.wait_for_commit()
        await self.wait_until(lambda: not run_sql(self.db, "SELECT 1 FROM twins WHERE revise_from IS NOT NULL"))
        assert not run_sql(self.db, "SELECT reason FROM rejected")

    async def read_final_samples(self):
        """Return the stored samples of "shed", once all messages are committed and all revisions have finished."""
        await self.wait_for_revisions()
        return read_stored_samples(self.db, "shed")

    def read_faults(self):
        return [fault for (fault,) in run_sql(self.db, "SELECT fault FROM alerts WHERE NOT retracted ORDER BY ts")]

    async def read_warnings(self):
        (state,) = await self.read(load_device_states, Catalog.from_settings(Settings()), ["shed"])
        return " ".join(state.warnings)

    def _get_monotonic_time(self):
        return time.monotonic() + self._clock_offset_s

    def _count_acknowledgements(self, jobs):
        self._unacknowledged_count -= len(jobs)
