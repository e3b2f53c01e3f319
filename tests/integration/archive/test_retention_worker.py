"""Passes of the retention worker on a database, without a running service."""

import random
import time
from contextlib import closing
from itertools import count

import msgspec
import pytest
from sqlalchemy import event, insert, select, update

from schemas.sample import Sample
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.store import tables
from service.store.database import Database
from service.store.migrate import open_database
from service.store.samples import archive, reader, retention_worker, rollups
from service.store.samples.writer import SampleStore
from service.store.shards import WriterFencedError, claim_shard
from tests.support.history.harness import skip_sleep

DAY = 86_400
NOW = time.time() // 1
START = NOW - 100 * DAY


class StoreHarness:
    def __init__(self, database, claim):
        self.database, self.claim, self.health, self.expected_samples = database, claim, Health(), {}

    def run_transaction(self, operation, *arguments, **keyword_arguments):
        with self.database.engine.begin() as connection:
            return operation(connection, *arguments, **keyword_arguments)

    def fetch_rows(self, query):
        return self.run_transaction(lambda connection: [tuple(row) for row in connection.exec_driver_sql(query)])

    def add_samples(self, timestamps, *, days_ago, device="shed", shard=0):
        """Store samples at `timestamps` that arrived `days_ago`. The twin's snapshot covers those up to NOW."""
        expected_samples = self.expected_samples.setdefault(device, {})

        def insert_samples(connection):
            if not expected_samples:
                default_columns = {"search": "", "chip": "", "phase": "", "rank": 3, "online": True}
                connection.execute(insert(tables.devices), {"id": device, "shard": shard, **default_columns})
                connection.execute(insert(tables.twins), {"device": device, "ts": NOW, "snapshot": b""})
            store = SampleStore(connection)
            for ts in timestamps:
                rng = random.Random(ts)
                expected_samples[ts] = Sample(
                    ts, round(rng.uniform(3, 4), 3), rng.choice([None, 0.5]), rng.random() < 0.5
                )
                store.add_sample(device, NOW - days_ago * DAY, expected_samples[ts])
                store.mark_changed(device, ts)
            store.flush()
            self.claim.subtract_samples(connection, -store.stored_count)

        self.run_transaction(insert_samples)

    def create_worker(self, settings, sleep=skip_sleep, **options):
        return retention_worker.RetentionWorker(self.database, settings, self.health, sleep=sleep, **options)

    async def run_retention_pass(self, **settings):
        await self.create_worker(Settings(**settings)).run_pass(self.claim)

    def assert_samples_intact(self, device="shed"):
        assert self.run_transaction(reader.read_samples, device, limit=10**6) == [
            sample for _, sample in sorted(self.expected_samples[device].items())
        ]
        assert self.fetch_rows("SELECT sum(samples) FROM shards") == [(sum(map(len, self.expected_samples.values())),)]

    def count_rows(self, table):
        return self.fetch_rows(f"SELECT count(*) FROM {table}")[0][0]


@pytest.fixture
async def store(db):
    with closing(Database(db)) as database:
        await open_database(database)
        await database.write(retention_worker.update_trusted_time, NOW, 0)
        yield StoreHarness(database, await database.write(claim_shard, 0))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(archive, "MAX_BLOCK_SAMPLES", 16)


async def test_range_reads_are_independent_of_arrival_order_and_archiving(store, small_blocks):
    rng = random.Random(1)
    times = [START + 60.5 * index for index in range(400)]
    pending_times = times[:200] + rng.sample(times[200:], 200)
    for size, days_ago in [(3, 40), (100, 40), (4, 40), (150, 40), (30, 1), (90, 40), (23, 1)]:
        store.add_samples(pending_times[:size], days_ago=days_ago)
        del pending_times[:size]
        await store.run_retention_pass(archive_days=0)
        store.assert_samples_intact()
    assert (store.count_rows("samples"), store.count_rows("archive") > 20) == (53, True)
    expected_samples = store.expected_samples["shed"]
    for _ in range(60):
        first_ts, last_ts = sorted(rng.choice(times) + rng.choice([-1, 0, 1]) for _ in range(2))
        limit, descending = rng.choice([1, 7, 50, 999]), rng.random() < 0.5
        expected = [expected_samples[ts] for ts in sorted(times, reverse=descending) if first_ts <= ts <= last_ts][
            :limit
        ]
        assert (
            store.run_transaction(reader.read_samples, "shed", first_ts, last_ts, limit=limit, descending=descending)
            == expected
        )
    keys = [("shed", ts + offset) for ts in times[::3] for offset in (-1, 0)]
    assert store.run_transaction(reader.find_samples, keys) == {("shed", ts): expected_samples[ts] for ts in times[::3]}


async def test_failure_at_any_archiving_statement_loses_and_duplicates_nothing(store):
    """Inject a failure before each statement in turn. This simulates a kill, which also causes a rollback."""
    store.add_samples([START + 60 * index for index in range(0, 40, 2)], days_ago=40)
    await store.run_retention_pass(archive_days=0)
    store.add_samples([START + 60 * index for index in range(1, 60, 2)], days_ago=40)
    statements_until_failure = 0

    @event.listens_for(store.database._write_engine, "before_cursor_execute")
    def inject_failure(*_):
        nonlocal statements_until_failure
        if (statements_until_failure := statements_until_failure - 1) == 0:
            raise WriterFencedError

    for statement_count in count(1):
        statements_until_failure = statement_count
        try:
            await store.create_worker(Settings(archive_days=0), step_budget_s=0).run_pass(store.claim)
            break
        except WriterFencedError:
            store.assert_samples_intact()
    assert (statement_count > 6, store.count_rows("samples"), store.count_rows("archive")) == (True, 0, 1)
    store.assert_samples_intact()


async def test_samples_expire_by_arrival_time_and_blocks_only_by_archive_days(store):
    store.add_samples([START - 900 * DAY, START - 800 * DAY], days_ago=2)  # an import
    store.add_samples([START - 300 * DAY], days_ago=400)
    await store.run_retention_pass(archive_days=500)
    store.add_samples([START, NOW - 60], days_ago=100)  # the second is from a clock that was far ahead
    store.add_samples([NOW + 60], days_ago=100)  # restoring the twin needs this sample
    await store.run_retention_pass(archive_days=500)
    assert (store.count_rows("samples"), store.count_rows("archive")) == (3, 2)
    store.add_samples([START + 1], days_ago=31)
    await store.run_retention_pass(retention_days=30)
    del store.expected_samples["shed"][START + 1]
    store.assert_samples_intact()
    await store.run_retention_pass(archive_days=365)
    del store.expected_samples["shed"][START - 300 * DAY]
    store.assert_samples_intact()


@pytest.mark.parametrize(
    ("settings", "expected_rows", "expected_packed"),
    [
        ({}, 2, 2),
        ({"retention_days": 0}, 4, 0),
        ({"retention_days": 30}, 2, 0),
        ({"retention_days": 7, "archive_days": 0}, 1, 3),
        ({"retention_days": 7, "archive_days": 7}, 1, 0),
        ({"archive_days": 365}, 2, 1),
        ({"archive_days": 7}, 1, 0),
    ],
)
async def test_samples_are_deleted_only_with_explicit_limit(store, settings, expected_rows, expected_packed):
    for days_ago in (4000, 40, 10, 1):
        store.add_samples([NOW - days_ago * DAY], days_ago=days_ago)
        await store.run_retention_pass(**settings)
    await store.run_retention_pass(**settings)
    packed_count = sum(count for (count,) in store.fetch_rows("SELECT samples FROM archive"))
    assert (store.count_rows("samples"), packed_count) == (expected_rows, expected_packed)


async def test_a_pending_revision_keeps_the_samples_after_its_checkpoint(store):
    store.add_samples([START + 60 * index for index in range(10)], days_ago=40)
    store.run_transaction(
        lambda connection: connection.execute(
            insert(tables.checkpoints), {"device": "shed", "ts": START + 120, "snapshot": b""}
        )
    )
    store.run_transaction(lambda connection: connection.execute(update(tables.twins).values(revise_from=START + 300)))
    await store.run_retention_pass(retention_days=30)
    assert store.fetch_rows("SELECT min(ts), count(*) FROM samples") == [(START + 180, 7)]


async def test_retention_covers_only_claimed_shard_and_is_fenced(store):
    for shard in (0, 1, 2):
        store.add_samples([START], days_ago=40, device=f"d{shard}", shard=shard)
    await store.run_retention_pass(retention_days=30)
    assert store.fetch_rows("SELECT device FROM samples ORDER BY device") == [("d1",), ("d2",)]
    store.add_samples([START], days_ago=40, device="d0")
    await store.database.write(claim_shard, 0)
    with pytest.raises(WriterFencedError):
        await store.run_retention_pass(retention_days=30)
    assert store.count_rows("samples") == 3


async def test_corrupt_block_warns_and_does_not_block_other_devices(store):
    for index in (0, 60):
        for device in "abc":
            store.add_samples([START + index], days_ago=40, device=device)
        store.run_transaction(
            lambda connection: connection.execute(
                update(tables.archive).where(tables.archive.c.device == "b").values(data=b"?")
            )
        )
        await store.run_retention_pass(archive_days=0)
    assert store.fetch_rows("SELECT device FROM samples") == [("b",)]
    assert "samples of b cannot be packed" in store.health.warnings["upkeep"]
    store.assert_samples_intact("a")


async def test_database_error_on_one_device_warns_and_does_not_block_others(store):
    for device in "abc":
        store.add_samples([START], days_ago=40, device=device)

    @event.listens_for(store.database._write_engine, "before_cursor_execute", retval=True)
    def inject_failure(_connection, _cursor, statement, parameters, *_):
        should_fail = statement.startswith("DELETE FROM samples") and "'b'" in repr(parameters)
        return ("SELECT * FROM damaged", ()) if should_fail else (statement, parameters)

    await store.run_retention_pass(retention_days=30)
    assert store.fetch_rows("SELECT device FROM samples") == [("b",)]
    assert "samples of b cannot be packed or pruned" in store.health.warnings["upkeep"]


async def test_moving_archived_samples_restores_only_those_rows(store, small_blocks):
    store.add_samples([START + 60 * index for index in range(64)], days_ago=40)
    await store.run_retention_pass(archive_days=0)
    moves, expected_samples = {START + 60: NOW - 2, START + 120: NOW - 1}, store.expected_samples["shed"]
    store.run_transaction(lambda connection: SampleStore(connection).move_samples("shed", moves))
    for old_ts, new_ts in moves.items():
        expected_samples[new_ts] = msgspec.structs.replace(
            expected_samples.pop(old_ts), ts=new_ts, ts_from_arrival=True
        )
    assert (store.count_rows("samples"), store.count_rows("archive")) == (2, 4)
    store.assert_samples_intact()


async def test_archive_is_emptied_when_archive_days_equals_retention_days(store):
    store.add_samples([START], days_ago=40)
    await store.run_retention_pass(archive_days=0)
    store.add_samples([START + 60], days_ago=30.001)
    await store.run_retention_pass(archive_days=30)
    assert (store.count_rows("samples"), store.count_rows("archive")) == (0, 0)


async def test_rollups_track_late_moved_archived_and_deleted_samples(store):
    def assert_rollups_match(expected_row_count):
        expected_samples = store.expected_samples["shed"]
        assert store.count_rows("outlines") == expected_row_count
        buckets = store.run_transaction(rollups.read_buckets, "shed", START - DAY, NOW, 90)
        samples_by_bucket = [
            [sample for ts, sample in expected_samples.items() if first_sample.ts <= ts <= last_sample.ts]
            for first_sample, last_sample in buckets
        ]
        assert (sum(map(len, samples_by_bucket)), len(buckets) <= 30) == (len(expected_samples), True)
        for sample_pair, samples in zip(buckets, samples_by_bucket, strict=True):
            for signal in ("v_bat", "v_prog", "chrg"):
                values = [value for sample in samples if (value := getattr(sample, signal)) is not None] or [None]
                assert {getattr(end, signal) for end in sample_pair} == {min(values), max(values)}

    store.add_samples([START + 60 * index for index in range(1500)], days_ago=45)
    store.add_samples([START + 60 * index for index in range(1500, 4300) if not 2000 < index < 2100], days_ago=35)
    await store.run_retention_pass(retention_days=0)
    assert_rollups_match(4)
    store.add_samples([late_ts := START + 60 * 2050], days_ago=35)
    assert_rollups_match(1)
    await store.run_retention_pass(retention_days=40, archive_days=0)
    assert_rollups_match(4)

    def move_sample(connection):
        (samples := SampleStore(connection)).move_samples("shed", {late_ts: START + 30})
        samples.flush()

    store.run_transaction(move_sample)
    moved = store.expected_samples["shed"][START + 30] = store.expected_samples["shed"].pop(late_ts)
    moved.ts, moved.ts_from_arrival = START + 30, True
    assert_rollups_match(0)
    store.assert_samples_intact()
    await store.run_retention_pass(retention_days=0)
    await store.run_retention_pass(retention_days=40, archive_days=40)
    store.expected_samples["shed"] = {
        ts: sample
        for ts, sample in store.expected_samples["shed"].items()
        if ts >= START + 60 * 1500 or sample is moved
    }
    assert_rollups_match(2)


async def test_one_checkpoint_per_month_is_kept_for_archived_samples(store):
    start = START // (30 * DAY) * 30 * DAY - 30 * DAY
    store.add_samples([start + DAY * day for day in range(2, 50)], days_ago=40)
    store.add_samples([start + DAY * day for day in range(50, 53)], days_ago=1)
    rows = [{"device": "shed", "ts": start + DAY * day, "snapshot": b""} for day in range(53)]
    store.run_transaction(lambda connection: connection.execute(insert(tables.checkpoints), rows))
    await store.run_retention_pass(archive_days=0)
    times = store.run_transaction(
        lambda connection: connection.scalars(select(tables.checkpoints.c.ts).order_by("ts")).all()
    )
    assert [(ts - start) / DAY for ts in times] == [1, 29, 49, 50, 51, 52]


async def test_deletion_completes_across_multiple_steps(store):
    store.add_samples([START + index for index in range(11_000)], days_ago=40, device="big")
    for number in range(70):
        store.add_samples([START, START + 60], days_ago=40, device=f"d{number}")
        store.add_samples([START + 30], days_ago=1, device=f"d{number}")
    await store.run_retention_pass(retention_days=30)
    assert store.fetch_rows("SELECT count(*), min(ts), max(ts) FROM samples") == [(70, START + 30, START + 30)]
    assert store.fetch_rows("SELECT samples FROM shards") == [(70,)]


@pytest.mark.parametrize(
    ("lag_s", "is_overdue", "duty_cycle"), [(0.05, False, 1 / 3), (1.0, False, 1 / 16), (1.0, True, 1 / 2)]
)
async def test_duty_cycle_drops_on_ingest_lag_unless_overdue(store, lag_s, is_overdue, duty_cycle):
    sleep_durations = []

    async def fake_sleep(seconds):
        sleep_durations.append(seconds)
        store.health.record_lag(lag_s)

    store.add_samples([START], days_ago=40)
    store.health.last_lag_time = time.monotonic() - 5
    worker = store.create_worker(Settings(retention_days=30), fake_sleep, overdue_after_s=-1 if is_overdue else DAY)
    work_s = await worker.run_pass(store.claim)
    assert work_s / (work_s + sum(sleep_durations)) == pytest.approx(duty_cycle)
    assert (store.count_rows("samples"), "upkeep" in store.health.warnings) == (0, is_overdue)
