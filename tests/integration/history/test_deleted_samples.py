"""A revision changes only the part of the history that the remaining samples determine."""

import os
import random

import pytest

from schemas.events import AlertAcknowledged, HistoryChanged
from schemas.sample import to_utc_datetime
from service.parsing.messages.inputs import PatchBoard, RediagnoseDevice, ReplaceCell, SetBoard, build_alert_action
from service.store.queries.cell_history import get_alert_board
from service.store.samples import archive, reader
from simulator.lives import live
from tests.support.history.records import DAY, FULL, REVERSED, START_TS, build_samples, import_samples, read_record
from tests.support.service import run_sql

SCENARIO_NAMES = ("solar.dirty_panel", "mains.growing_load", "handheld.fading_cell", "solar.dead_panel")


@pytest.fixture(autouse=True)
def _configure_retention(harness, monkeypatch):
    run_sql(harness.db, "INSERT INTO host_clock (id, believed, doubted_s) VALUES (0, :now, 0)", now=harness.now)
    monkeypatch.setattr(archive, "MAX_BLOCK_SAMPLES", 128)


def age_samples(harness, device, first_ts, last_ts, days):
    statement = "UPDATE samples SET received = received - :age WHERE device = :device AND ts BETWEEN :first AND :last"
    run_sql(harness.db, statement, age=days * DAY, device=device, first=first_ts, last=last_ts)


async def delete_rows(harness, device, ts):
    age_samples(harness, device, 0, ts, 40)
    await harness.run_retention(retention_days=30)


async def delete_blocks(harness, device, ts):
    age_samples(harness, device, 0, ts, 40)
    await harness.run_retention(archive_days=0)
    run_sql(
        harness.db, "UPDATE archive SET received = received - :age WHERE device = :device", age=400 * DAY, device=device
    )
    age_samples(harness, device, ts, ts + 8 * DAY, 40)
    await harness.run_retention(archive_days=365)


async def delete_middle(harness, device, ts):
    """The samples before the gap were imported later, so they expire later."""
    age_samples(harness, device, ts - DAY / 4, ts, 40)
    await harness.run_retention(retention_days=30)


async def delete_unrecorded(harness, device, ts):
    """Delete without a row in `pruned`, as releases before format 0005 did."""
    run_sql(harness.db, "DELETE FROM samples WHERE device = :device AND ts <= :ts", device=device, ts=ts)


async def delete_unrecorded_with_checkpoints(harness, device, ts):
    await delete_unrecorded(harness, device, ts)
    run_sql(harness.db, "DELETE FROM checkpoints WHERE device = :device", device=device)


async def pack_all(harness, device, ts):
    age_samples(harness, device, 0, ts + 100 * DAY, 40)
    await harness.run_retention(archive_days=0)


DELETIONS = (delete_rows, delete_blocks, delete_middle, delete_unrecorded, delete_unrecorded_with_checkpoints)


async def store_life(harness, scenario, rng):
    """Store a simulated life, with a board change and operator actions partway through. Return its samples."""
    life = live(scenario, device=scenario, seed=rng.randrange(1000), start=START_TS, period=1800, days=24)
    index = rng.randrange(100, len(life.samples))
    await harness.submit(SetBoard(scenario, life.board))
    await import_samples(harness, scenario, life.samples[:index])
    alerts = (await harness.read(read_record, scenario)).alerts
    await harness.submit(
        *(build_alert_action(alert, AlertAcknowledged, life.samples[index].ts - 1) for alert in alerts)
    )
    await harness.submit(rng.choice([ReplaceCell(scenario), PatchBoard(scenario, {"name": "renamed"})]))
    await import_samples(harness, scenario, life.samples[index:])
    return life.samples


@pytest.mark.parametrize("delete", [*DELETIONS, pack_all])
async def test_rediagnose_with_unchanged_inputs_keeps_the_record(harness, delete):
    rng = random.Random(f"{delete.__name__} {os.environ.get('SEED', '')}")
    sample_count = 0
    for scenario in rng.sample(SCENARIO_NAMES, 2):
        samples = await store_life(harness, scenario, rng)
        expected = await harness.read(read_record, scenario)
        assert len(expected.days) > 10
        for sample in sorted(rng.sample(samples[:-30], 2), key=lambda sample: sample.ts):
            await delete(harness, scenario, sample.ts)
            await harness.submit(RediagnoseDevice(scenario, rng.choice([None, None, rng.choice(samples).ts])))
            await harness.wait_for_revisions()
            assert await harness.read(read_record, scenario) == expected
        sample_count += len(samples)
    assert run_sql(harness.db, "SELECT count(*) FROM samples") < [(sample_count,)]


@pytest.mark.parametrize("delete", DELETIONS[:-1])
async def test_a_corrected_board_changes_only_the_record_after_the_deleted_samples(harness, delete):
    samples = build_samples((REVERSED, 20), (FULL, 1000), (REVERSED, 20), (FULL, 40), period=3600)
    deleted_until = samples[100].ts
    await import_samples(harness, "shed", samples, 24)
    await delete(harness, "shed", deleted_until)
    old_record = await harness.read(read_record, "shed")
    await harness.submit(PatchBoard("shed", {"v_cc_gain": -1}), RediagnoseDevice("shed"))
    await harness.wait_for_revisions()

    new_record = await harness.read(read_record, "shed")
    first, second = (alert for alert in new_record.alerts if alert.id in {alert.id for alert in old_record.alerts})
    assert (first, second.fault, second.retracted) == (old_record.alerts[0], "input_reversed", True)
    assert (await harness.read(get_alert_board, first)).v_cc_gain == 1
    (change,) = (event for event in new_record.events if isinstance(event, HistoryChanged))
    assert change.since > to_utc_datetime(deleted_until)
    assert new_record.days[:4] == old_record.days[:4]


async def test_a_buffer_is_diagnosed_after_an_outage_longer_than_the_retention(harness):
    old_samples = build_samples((FULL, 450))
    buffer = build_samples((FULL, 20), (REVERSED, 20), (FULL, 20), start=START_TS + 50 * DAY)
    await import_samples(harness, "shed", old_samples)
    await import_samples(harness, "shed", buffer[-1:])
    await delete_rows(harness, "shed", old_samples[-1].ts)
    old_record = await harness.read(read_record, "shed")
    await import_samples(harness, "shed", buffer[:-1])
    await harness.wait_for_revisions()
    new_record = await harness.read(read_record, "shed")
    assert ([alert.fault for alert in new_record.alerts], new_record.days) == (["input_reversed"], old_record.days)


async def test_an_active_alert_keeps_its_samples_until_it_clears(harness, db):
    samples = build_samples((FULL, 100), (REVERSED, 200), (FULL, 10), period=3600)
    for device, archive_days in (("rows", None), ("blocks", 35)):
        await import_samples(harness, device, samples[:300])
        (alert,) = (await harness.read(read_record, device)).alerts
        first, last = alert.since.timestamp() - DAY, alert.ts.timestamp() + DAY
        age_samples(harness, device, 0, samples[-1].ts, 40)
        if archive_days:
            await harness.run_retention(archive_days=0)
        await harness.run_retention(retention_days=30, archive_days=archive_days)
        remaining_samples = await harness.read(
            lambda connection, device=device: reader.read_samples(connection, device, limit=1000)
        )
        alert_samples = [sample for sample in samples if first <= sample.ts <= last]
        assert remaining_samples == (samples[:200] if archive_days else alert_samples)  # two blocks of 100

        await import_samples(harness, device, samples[300:])
        await harness.run_retention(retention_days=30, archive_days=archive_days)
        assert await harness.read(reader.find_first_ts, device) == samples[300].ts
