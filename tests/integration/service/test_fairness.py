"""One sender's load is processed in bounded steps, between which other devices' messages commit."""

import asyncio
import json
import time
from itertools import pairwise

import msgspec
import pytest
from sqlalchemy import event

from schemas.sample import Sample
from service.app import Service
from service.ingest.job import Job
from service.ingest.pipeline import Pipeline
from service.ingest.tuning import IngestTuning
from service.parsing.messages.inputs import ImportSamples
from service.parsing.messages.mapping import TopicMapping
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background
from service.store.migrate import open_database
from tests.support.history.expected import filter_twin_events, read_stored_samples, replay_samples
from tests.support.service import run_sql
from twin.charger import Twin

START_TS = time.time() // 1 - 30 * 86_400
PARTIAL_MAPPING = TopicMapping(topic="parts/{device}", partial=True)


class FairnessHarness:
    """A pipeline that records, for each commit, the stored sample count by device and the `Twin.observe` calls."""

    def __init__(self, db):
        self.db, self.commits, self.acknowledged, self.observed_count = db, [], [], 0
        self.service = Service(
            Settings(db=db, twin_broker="none", dialect=["tasmota", "senml"], mapping=[PARTIAL_MAPPING])
        )

    async def open_pipeline(self, **tuning):
        """Replace the pipeline with a new one. `tuning` has fields of `IngestTuning`."""
        service = self.service
        config = msgspec.structs.replace(service.rules, tuning=IngestTuning(**tuning))
        await open_database(service.database)
        self.pipeline = Pipeline(service.database, config, service.health, service.metrics, self._record_commit)
        self.pipeline.acknowledge = self.acknowledged.extend
        await self.pipeline.open()

    def _record_commit(self, _result):
        counts = dict(run_sql(self.db, "SELECT device, count(*) FROM samples GROUP BY device"))
        self.commits.append(counts | {"observed": self.observed_count})
        self.observed_count = 0

    def enqueue_messages(self, topic, documents):
        jobs = [Job(topic, json.dumps(document).encode(), time.time()) for document in documents]
        self.pipeline.enqueue_jobs(jobs)
        return jobs

    async def run_until(self, condition):
        """Run the pipeline, and cancel it, as a kill would, once `condition` holds."""
        async with asyncio.timeout(60), run_in_background(self.pipeline.run()):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.005)
        await self.service.database.write(lambda _: None)  # waits for a transaction that was in progress

    def is_finished(self, message_count):
        return (
            len(self.acknowledged) == message_count
            and not run_sql(self.db, "SELECT count(revise_from) FROM twins")[0][0]
        )


@pytest.fixture
async def harness(tmp_path, monkeypatch):
    harness, observe = FairnessHarness(f"sqlite:///{tmp_path}/test.db"), Twin.observe

    def count_observation(twin, sample):
        harness.observed_count += 1
        return observe(twin, sample)

    monkeypatch.setattr(Twin, "observe", count_observation)
    await harness.open_pipeline()
    yield harness
    harness.service.database.close()


def build_rows(count, get_stamp=lambda index: START_TS + 60 * index):
    return [{"ts": get_stamp(index), "v_bat": 3.6 + index % 900 / 1000, "chrg": 0} for index in range(count)]


async def test_a_message_overtakes_another_devices_flood_but_is_acknowledged_after_it(harness):
    rows = build_rows(5000, lambda index: START_TS)
    jobs = harness.enqueue_messages("chargers/flood/telemetry", rows)
    jobs += harness.enqueue_messages("chargers/quiet/telemetry", build_rows(1))
    await harness.run_until(lambda: harness.is_finished(len(jobs)))
    assert harness.commits[0]["quiet"] == 1
    assert harness.commits[0]["flood"] < 2000
    assert harness.acknowledged == jobs
    assert [sample.v_bat for sample in read_stored_samples(harness.db, "flood")] == [row["v_bat"] for row in rows]


async def test_a_batch_over_its_time_budget_leaves_the_rest_queued(harness):
    await harness.open_pipeline(batch_budget_s=0)
    jobs = harness.enqueue_messages("chargers/a/telemetry", build_rows(3))
    jobs += harness.enqueue_messages("chargers/b/telemetry", build_rows(1))
    await harness.run_until(lambda: harness.is_finished(4))
    assert [(counts["a"], counts.get("b", 0)) for counts in harness.commits[:4]] == [(1, 0), (1, 1), (2, 1), (3, 1)]
    assert harness.acknowledged == jobs


DIALECTS = {
    "other names": ("chargers/big/telemetry", lambda row: {"TS": row["ts"], "V_BAT": row["v_bat"]}),
    "tasmota": ("tele/big/SENSOR", lambda row: row),
    "senml": ("chargers/big/senml", lambda row: {"n": "v_bat", "t": row["ts"], "v": row["v_bat"]}),
}


@pytest.mark.parametrize("dialect", DIALECTS)
async def test_other_devices_commit_between_the_slices_of_a_large_decode(harness, monkeypatch, dialect):
    await harness.open_pipeline(large_message_bytes=200, batch_budget_s=0)
    monkeypatch.setattr("service.parsing.messages.slicing.SLICE_S", 0)
    topic, convert = DIALECTS[dialect]
    rows = build_rows(11)
    jobs = harness.enqueue_messages(topic, [list(map(convert, rows[:10]))])
    jobs += harness.enqueue_messages("chargers/big/telemetry", rows[10:])
    jobs += harness.enqueue_messages("chargers/quiet/telemetry", rows[:10])
    await harness.run_until(lambda: harness.is_finished(len(jobs)))
    first_commit = next(counts for counts in harness.commits if "big" in counts)
    assert (first_commit["big"], first_commit["quiet"]) == (10, 10)
    assert harness.acknowledged == jobs


@pytest.mark.parametrize("source", ["message", "import"])
async def test_a_long_buffer_is_stored_at_once_and_diagnosed_in_steps_across_a_kill(harness, source):
    rows = build_rows(6000)
    if source == "message":
        harness.enqueue_messages("chargers/big/telemetry", [rows])
        await harness.run_until(lambda: harness.acknowledged)
    else:
        command = ImportSamples("big", [Sample(row["ts"], row["v_bat"], chrg=True) for row in rows])
        await harness.run_until(asyncio.create_task(harness.pipeline.submit_command(command)).done)
    assert harness.commits[0]["big"] == 6000
    await harness.open_pipeline()
    await harness.run_until(lambda: harness.is_finished(len(harness.acknowledged)))
    assert max(counts["observed"] for counts in harness.commits) <= 3000
    events = [json.loads(body) for (body,) in run_sql(harness.db, "SELECT body FROM events ORDER BY ts, id")]
    assert filter_twin_events(events) == replay_samples("big", {}, read_stored_samples(harness.db, "big"))[0] != []


async def test_a_long_buffer_that_reuses_stored_times_is_kept_once(harness):
    rows = build_rows(3100)
    other_rows = [row | {"v_bat": row["v_bat"] - 0.1} for row in rows]
    harness.enqueue_messages("chargers/shed/telemetry", [rows, other_rows, other_rows])
    await harness.run_until(lambda: len(harness.acknowledged) == 3)
    assert [sample.v_bat for sample in read_stored_samples(harness.db, "shed")] == [
        row["v_bat"] for row in rows + other_rows
    ]


async def test_an_array_of_fragments_is_diagnosed_in_steps(harness):
    rows = build_rows(4000)
    harness.enqueue_messages("parts/shed", [rows])
    await harness.run_until(lambda: harness.acknowledged)
    assert harness.commits[0]["observed"] <= 500
    stored_values = [sample.v_bat for sample in read_stored_samples(harness.db, "shed")]
    assert stored_values[:3999] == pytest.approx([row["v_bat"] for row in rows[:3999]])  # the last one is still open


async def test_backlog_is_shifted_back_in_steps_across_a_kill(harness):
    await harness.open_pipeline(shift_step_samples=10)
    rows = build_rows(300, lambda index: 60 * index)
    harness.enqueue_messages("chargers/shed/telemetry", [rows[:20], rows[20:]])
    await harness.run_until(
        lambda: any(b'"shift"' in clock for (clock,) in run_sql(harness.db, "SELECT clock FROM twins"))
    )
    await harness.open_pipeline(shift_step_samples=10)
    await harness.run_until(lambda: harness.is_finished(2))
    samples = read_stored_samples(harness.db, "shed")
    assert [sample.v_bat for sample in samples] == [row["v_bat"] for row in rows]
    assert [later.ts - earlier.ts for earlier, later in pairwise(samples)] == pytest.approx([60] * 299)
    assert samples[-1].ts == pytest.approx(time.time(), abs=120)


@pytest.mark.parametrize("form", ["one buffer", "single messages"])
@pytest.mark.parametrize(
    "get_stamp",
    [lambda index: START_TS, lambda index: START_TS + 60 * min(index, 1000), lambda index: START_TS + 60 * (index % 5)],
    ids=["stuck", "stopping", "cycling"],
)
async def test_faulty_clock_does_not_cause_a_query_per_sample(harness, form, get_stamp):
    statements = []
    event.listen(
        harness.service.database._write_engine, "before_cursor_execute", lambda *call: statements.append(call[2])
    )
    rows = [row | {"v_cc": 5 + index / 10_000} for index, row in enumerate(build_rows(2000, get_stamp))]
    jobs = harness.enqueue_messages("chargers/shed/telemetry", [rows] if form == "one buffer" else rows)
    await harness.run_until(lambda: len(harness.acknowledged) == len(jobs))
    assert harness.commits[-1]["shed"] == 2000
    assert len(statements) < 500
