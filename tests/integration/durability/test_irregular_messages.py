"""Messages that are duplicated, out of order, sent in a burst, or dated by a wrong clock."""

import random
import time

import msgspec

from simulator.scenarios import simulate
from simulator.wire import payload
from tests.support.fleet_load import (
    START_TS,
    build_message_chunks,
    get_sample_count,
    publish_messages,
    read_final_state,
)
from tests.support.history.expected import wait_for_revisions
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.servers import wait_until
from tests.support.service import run_sql

TOPIC = "chargers/shed/telemetry"


def test_duplicate_messages_do_not_change_the_stored_state(serve, db, mqtt, expected_state):
    service, rng, [messages] = serve(db=db), random.Random(1), build_message_chunks(1)
    with_duplicates = []
    for index, message in enumerate(messages):
        with_duplicates += [message, *(rng.choice(messages[: index + 1]) for _ in range(rng.random() < 0.3))]
    publish_messages(mqtt, with_duplicates)
    assert read_final_state(service, db) == expected_state


def test_unordered_array_is_processed_in_timestamp_order(serve, db, mqtt):
    service, trace = serve(db=db), simulate("input_lost", device="shed", seed=1, start=START_TS, period=60)
    mqtt.publish("chargers/a/telemetry", payload(trace.samples))
    mqtt.publish("chargers/b/telemetry", payload(random.Random(1).sample(trace.samples, len(trace.samples))))
    service.wait_for_samples(2 * len(trace.samples))
    ordered_events, shuffled_events = (
        [(event["type"], event["ts"]) for event in service.get_items(f"/devices/{device}/events")] for device in "ab"
    )
    assert ordered_events == shuffled_events != []


def test_retained_message_is_not_stored_again_after_a_restart(serve, db, mqtt):
    mqtt.publish(TOPIC, CHARGING | {"ts": START_TS}, retain=True)
    mqtt.publish("chargers/untimed/telemetry", CHARGING, retain=True)
    # With MQTT 3.1.1, the broker sends retained messages at every subscription.
    service = serve(db=db, mqtt_version="3.1.1")
    service.wait_for_samples(1)
    service.stop()
    service.start()
    Charger(mqtt, "last").send(CHARGING, 1)
    wait_until(lambda: run_sql(db, "SELECT ts FROM samples WHERE device = 'last'"))
    assert run_sql(db, "SELECT device FROM samples ORDER BY device") == [("last",), ("shed",)]


def test_unset_or_future_timestamp_is_replaced_by_the_arrival_time(serve, db, mqtt):
    service, start_ts = serve(db=db), time.time()
    for ts in (0, 12, "1970-01-01T00:00:30Z", "2000-01-01T00:00:00Z", start_ts + 86_400 * 365):
        mqtt.publish(TOPIC, CHARGING | {"ts": ts})
    service.wait_for_samples(5)
    mqtt.publish(TOPIC, CHARGING | {"ts": time.time() + 1, "v_bat": 3.81})
    service.wait_for_samples(6)
    wait_for_revisions(db)
    rows = run_sql(db, "SELECT ts, ts_from_arrival FROM samples ORDER BY ts")
    assert [bool(ts_from_arrival) for _, ts_from_arrival in rows] == [True] * 5 + [False]
    assert all(start_ts - 60 <= ts <= time.time() + 1 for ts, _ in rows)
    assert service.get("/devices/shed")["readings"]["v_bat"] == 3.81
    assert not service.get_items("/alerts")


def test_burst_of_samples_without_timestamps_raises_no_alert(serve, db, mqtt):
    service, sample_count = serve(db=db), 0
    assert service.stop() == 0
    for name in ("full_cycle", "unplugged", "top_ups", "left_plugged_in", "joined_late", "daily_use"):
        trace = simulate(name, device=name, seed=2, start=START_TS, period=60)
        mqtt.publish(f"chargers/{name}/board", trace.board)
        undated_samples = [msgspec.json.decode(payload([sample])) | {"ts": None} for sample in trace.samples]
        publish_messages(mqtt, [(f"chargers/{name}/telemetry", sample) for sample in undated_samples])
        sample_count += len(undated_samples)
    service.start().wait_for_samples(sample_count)
    assert get_sample_count(service) == sample_count
    assert [(alert["device"], alert["fault"]) for alert in service.get_items("/alerts")] == []
