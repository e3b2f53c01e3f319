"""Late samples result in the same daily summaries and alert actions as the same samples in order."""

import os
import random

import msgspec
import pytest

from schemas.events import AlertAcknowledged, AlertClosed, AlertNoted, AlertShelved, AlertUnacknowledged
from schemas.sample import to_utc_datetime
from service.parsing.messages.inputs import AlertActionEvent, RediagnoseDevice, SetBoard, build_alert_action
from simulator.lives import live
from tests.support.history.records import (
    CHARGING,
    DAY,
    FULL,
    REVERSED,
    START_TS,
    UNPOWERED,
    build_samples,
    import_samples,
    read_record,
)

ACTIONS = (
    (AlertAcknowledged, {}),
    (AlertAcknowledged, {}),
    (AlertUnacknowledged, {}),
    (AlertNoted, {}),
    (AlertShelved, {"until": to_utc_datetime(START_TS + 200 * DAY)}),
    (AlertClosed, {"verdict": "fixed"}),
    (AlertClosed, {"verdict": "wrong"}),
)


def describe_alerts(record):
    """Return each alert that is not retracted, with its actions' notes, and without its id and device."""
    return [
        (
            msgspec.structs.replace(alert, id=0, device=""),
            [
                event.note
                for event in record.events
                if isinstance(event, AlertActionEvent) and event.alert_id == alert.id
            ],
        )
        for alert in record.alerts
        if not alert.retracted
    ]


async def import_with_actions(harness, device, samples, actions, late_indexes):
    """Import `samples`, those at `late_indexes` last. Take `actions[index]` on the latest alert after each index."""
    await harness.submit(SetBoard(device, {"supply": "mains", "report_period": 1800}))
    start = 0
    for index in [*sorted(actions), len(samples)]:
        indexes, start = range(start, min(index + 1, len(samples))), index + 1
        await import_samples(
            harness,
            device,
            [samples[sample_index] for sample_index in indexes if sample_index not in late_indexes],
            1000,
        )
        if index in actions:
            action_type, fields = actions[index]
            alert = (await harness.read(read_record, device)).alerts[-1]
            # A closing is ordered among the samples by its time. Other actions need no agreement between the clocks.
            now = samples[index].ts + (1 if action_type is AlertClosed else 90 * DAY)
            await harness.submit(build_alert_action(alert, action_type, now, note=f"after sample {index}", **fields))
    await import_samples(harness, device, [samples[index] for index in sorted(late_indexes)], 1000)


async def test_late_samples_give_the_same_daily_summaries_as_ordered_samples(harness):
    life = live("solar", device="shed", seed=1, start=START_TS, period=300, days=7)
    samples = [sample for sample in life.samples if sample.ts % DAY < 6 * 3600]  # a long gap counts as one period
    await import_samples(harness, "ordered", samples)
    await import_samples(harness, "late", samples[::8])
    await import_samples(harness, "late", samples, len(samples))
    await harness.wait_for_revisions()
    expected = (await harness.read(read_record, "ordered")).days
    assert ((await harness.read(read_record, "late")).days, len(expected)) == (expected, 7)


@pytest.mark.parametrize(("action_index", "is_acknowledged"), [(39, False), (99, True)])
async def test_an_acknowledgement_stays_with_its_occurrence_when_the_end_arrives_late(
    harness, db, action_index, is_acknowledged
):
    samples = build_samples((CHARGING, 20), (UNPOWERED, 30), (CHARGING, 30), (UNPOWERED, 30))
    await import_with_actions(harness, "shed", samples, {action_index: (AlertAcknowledged, {})}, range(50, 80))
    await harness.wait_for_revisions()
    (alert,) = (await harness.read(read_record, "shed")).alerts
    assert (alert.fault, alert.count, alert.acknowledged) == ("input_lost", 2, is_acknowledged)


async def test_a_verdict_does_not_close_an_active_occurrence_that_arrives_after_it(harness):
    samples = build_samples((FULL, 10), (REVERSED, 12), (FULL, 10), (REVERSED, 10))
    await import_with_actions(harness, "shed", samples, {41: (AlertClosed, {"verdict": "wrong"})}, range(32, 41))
    await harness.wait_for_revisions()
    alerts = describe_alerts(await harness.read(read_record, "shed"))
    assert [(alert.state, alert.verdict, notes) for alert, notes in alerts] == [
        ("cleared", "wrong", ["after sample 41"]),
        ("active", None, []),
    ]


async def test_late_samples_give_the_same_alert_actions_as_ordered_samples(harness):
    """Late samples split an alert, if they are a recovery, or join two, if they are an occurrence between them."""
    rng, device_numbers = random.Random(os.environ.get("SEED", "1")), range(8)
    for number in device_numbers:
        segments, actions, late_indexes, index = [(FULL, 10)], {}, set(), 10
        for occurrence in range(4):
            recovery_count = rng.choice([10, 30, 60])  # 48 samples are `repeat_hours`
            segments += [(REVERSED, 12), (FULL, recovery_count)]
            late_part = rng.choice(["recovery", "recovery", "occurrence", None] if occurrence else ["recovery", None])
            if late_part == "occurrence":
                late_indexes |= set(range(index, index + 12))
            else:
                actions |= {index + offset: rng.choice(ACTIONS) for offset in (6, 11) if rng.random() < 0.7}
                if index + 6 in actions and actions[index + 6][0] is AlertClosed:
                    actions.pop(index + 11, None)
            if late_part == "recovery":
                late_indexes |= set(range(index + 12, index + 12 + recovery_count))
            index += 12 + recovery_count
        # A dismissal outlasts a recovery that has not arrived, so no operator would see the later occurrences.
        for index in sorted(actions)[:-1]:
            if actions[index][1].get("verdict") == "wrong":
                actions[index] = (AlertClosed, {"verdict": "fixed"})
        samples = build_samples(*segments, (REVERSED, 6), period=1800)
        await import_with_actions(harness, f"ordered{number}", samples, actions, ())
        await import_with_actions(harness, f"late{number}", samples, actions, late_indexes)
    await harness.wait_for_revisions()

    records = [await harness.read(read_record, f"late{number}") for number in device_numbers]
    await harness.submit(*(RediagnoseDevice(f"late{number}") for number in device_numbers))
    await harness.wait_for_revisions()
    for number, record in enumerate(records):
        expected = await harness.read(read_record, f"ordered{number}")
        assert (describe_alerts(record), record.days) == (describe_alerts(expected), expected.days)
        assert await harness.read(read_record, f"late{number}") == record
