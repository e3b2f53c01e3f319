"""Alert counts for any period match a direct count, for any sequence of changes and any grouping into transactions."""

from collections import Counter
from contextlib import closing
from random import Random

from sqlalchemy import select

from schemas.api import AlertCounts
from schemas.events import AlertAcknowledged, AlertUnacknowledged
from schemas.sample import Sample
from service.app import Service
from service.ingest.batch import Batch
from service.ingest.job import Job
from service.ingest.receipts import ReceiptLog
from service.ingest.registry import DeviceRegistry
from service.parsing.messages import inputs
from service.runtime.settings import Settings
from service.store.migrate import open_database
from service.store.queries.alert_counts import count_alerts
from service.store.queries.alerts import AlertFilter, find_matching_alerts
from service.store.queries.devices import Period
from service.store.shards import claim_shard
from service.store.tables import alert_counters, boards
from tests.support.scenarios.telemetry import CHARGING, REVERSED, UNPOWERED

DAY = 86_400
START = 20_000 * DAY
NOW = START + 1000 * DAY
DEVICES, TAGS, CHIPS = "abcd", ["north", "North", "it's"], ["tp4056", "tp4056x"]
FILTERS = {
    "state": [["active"], ["cleared"]],
    "acknowledged": [True, False],
    "severity": [["critical"], ["warning", "info"]],
    "fault": [["input_lost"]],
    "chip": [CHIPS[:1]],
}


def build_import(device, ts, scenario):
    pins = {"chrg": not scenario["chrg"], "stdby": not scenario["stdby"]}
    samples = [
        Sample(ts + 60 * index, **scenario | pins | {"v_bat": scenario["v_bat"] + index % 3 / 1000})
        for index in range(20)
    ]
    return inputs.ImportSamples(device, samples)


def generate_inputs(rng, last_ts_by_device, alerts):
    """Yield one transaction's inputs. Samples dated just before earlier ones cause a revision, which may retract."""
    for device in rng.sample(DEVICES, 3):
        scenarios = [CHARGING, CHARGING, REVERSED, UNPOWERED]
        if device in last_ts_by_device and rng.random() < 0.4:
            yield build_import(device, last_ts_by_device[device] - rng.choice([1, 600, 3 * DAY]), rng.choice(scenarios))
            yield inputs.ContinueRevision(device, 10_000, is_requested=True)
        if device not in last_ts_by_device or rng.random() < 0.3:
            board = {"supply": "mains", "chip": rng.choice(CHIPS), "tags": rng.sample(TAGS, rng.randrange(3))}
            yield inputs.SetBoard(device, board)
        for _ in range(2):
            last_ts_by_device[device] = last_ts_by_device.get(device, START) + rng.choice(
                [1200, 1200, 1200, 36_000, 20 * DAY]
            )
            yield build_import(device, last_ts_by_device[device], rng.choice(scenarios))
    for alert in rng.sample(alerts, min(3, len(alerts))):
        yield inputs.build_alert_action(
            alert, rng.choice([AlertAcknowledged, AlertAcknowledged, AlertUnacknowledged]), NOW
        )


def generate_filter(rng, alerts):
    """Return a random filter whose period ends at, near or far from an alert's time or a midnight."""
    times = [rng.choice(alerts).ts.timestamp() if alerts else START for _ in range(2)]
    ends = sorted(rng.choice([ts, ts // DAY * DAY]) + rng.choice([0, 0, 1e-6, -1e-6, 40_000]) for ts in times)
    fields = {name: rng.choice(values) for name, values in FILTERS.items() if rng.random() < 0.15}
    return AlertFilter(period=Period(*(end if rng.random() < 0.8 else None for end in ends)), retracted=False, **fields)


def assert_counts_match_alerts(connection, alert_filter):
    matching_alerts, boards_by_device = (
        find_matching_alerts(connection, alert_filter),
        dict(connection.execute(select(boards.c.device, boards.c.board)).all()),
    )
    assert count_alerts(connection, alert_filter) == AlertCounts(
        total=len(matching_alerts),
        fault=Counter(alert.fault for alert in matching_alerts),
        chip=Counter(boards_by_device[alert.device].get("chip", "tp4056") for alert in matching_alerts),
        tag=Counter(tag for alert in matching_alerts for tag in boards_by_device[alert.device].get("tags", ())),
    ), alert_filter


async def test_period_counts_match_direct_count_after_random_changes(db):
    service, rng, last_ts_by_device, alerts, case_counts = (
        Service(Settings(db=db, twin_broker="none")),
        Random(1),
        {},
        [],
        Counter(),
    )
    with closing(service.database) as database:
        await open_database(database)
        claim, registry = await database.write(claim_shard, 0), DeviceRegistry()

        async def commit_inputs(*items):
            await database.write(
                Batch(service.rules, registry, ReceiptLog(), claim, NOW).run, [Job("", b"", NOW, items=items)]
            )

        for step in range(1, 31):
            await commit_inputs(*generate_inputs(rng, last_ts_by_device, alerts))
            if step % 12 == 0:
                await commit_inputs(inputs.DeleteDevice(deleted_device := rng.choice(sorted(last_ts_by_device))))
                del last_ts_by_device[deleted_device]
            alerts = await database.read(find_matching_alerts, AlertFilter())
            case_counts.update(
                retracted=sum(alert.retracted for alert in alerts), reopened=sum(alert.count > 1 for alert in alerts)
            )
            for alert_filter in (AlertFilter(retracted=False), *(generate_filter(rng, alerts) for _ in range(4))):
                await database.read(assert_counts_match_alerts, alert_filter)
        assert min(case_counts.values()) > 0, case_counts
        assert max(last_ts_by_device.values()) > START + 2 * 64 * DAY

        for device in last_ts_by_device:
            await commit_inputs(inputs.DeleteDevice(device))
        assert await database.read(lambda connection: connection.execute(select(alert_counters)).all()) == []
