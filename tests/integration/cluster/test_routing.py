"""Two workers with two shards each. Every message and command reaches the device's twin through either worker."""

import contextlib
import json
import re
import time
from itertools import product, takewhile

import psycopg
import pytest

from tests.support.cluster.workers import Cluster
from tests.support.scenarios.telemetry import CHARGING, FLAT, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql

pytestmark = pytest.mark.xdist_group("rabbitmq")


@pytest.fixture(scope="module")
def cluster(rabbit, postgres, tmp_path_factory):
    with contextlib.closing(Cluster(rabbit, postgres.create_database(), tmp_path_factory.mktemp("pair"))) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def workers(cluster):
    return cluster.start_balanced_workers(dialect="senml", home_assistant=True)


@pytest.fixture(scope="module")
def mqtt(cluster, workers):
    """The device `quiet` reports once, and is silent while the other tests run."""
    mqtt = cluster.connect("twins/#")
    mqtt.publish("chargers/quiet/board", {"report_period": 1})
    mqtt.publish("chargers/quiet/telemetry", CHARGING)
    return mqtt


def wait_for_state(worker, device, **expected):
    def find_state():
        response = worker.http.get(f"/api/v1/devices/{device}")
        return response.is_success and expected.items() <= response.json().items() and response.json()

    return wait_until(find_state, description=f"{device} with {expected}")


def create_charger_per_worker(cluster, mqtt, name, readings=CHARGING):
    """Return two new chargers: one owned by the first worker, and one by the second."""
    chargers = [Charger(mqtt, f"{name}-{index}").send(readings, 1) for index in range(16)]
    shards = wait_until(
        lambda: (
            (device_shards := cluster.get_device_shards()).keys() >= {charger.id for charger in chargers}
            and device_shards
        )
    )
    return [
        next(charger for charger in chargers if shards[charger.id] in worker_shards)
        for worker_shards in ((0, 1), (2, 3))
    ]


def test_telemetry_board_and_status_reach_the_same_twin_for_any_id(cluster, workers, mqtt):
    ids = ["plain", "a.b", "a:b", "aa:bb:cc:dd:ee:ff", "10.0.0.7", ".lead", "tail.", "a..b", "x" * 64]
    ids += ["board", "a.board", "a.status", "a.telemetry", "telemetry.a"]
    epochs = run_sql(cluster.db, "SELECT id, epoch FROM shards ORDER BY id")
    for device in ids:
        mqtt.publish(f"chargers/{device}/status", "online")
        Charger(mqtt, device, r_prog=2000, name=device).send(CHARGING)
        wait_for_state(workers[0], device, phase="cc")
        mqtt.publish(f"chargers/{device}/status", "offline")
    for device in ids:
        state = wait_for_state(workers[1], device, online=False, phase="cc")
        assert (state["board"]["name"], state["current"]) == (device, pytest.approx(0.6, rel=0.2))
    assert {cluster.get_device_shards()[device] // 2 for device in ids} == {0, 1}
    assert run_sql(cluster.db, "SELECT id, epoch FROM shards ORDER BY id") == epochs  # no device changed shard


def test_each_worker_relays_and_publishes_messages(cluster, workers, mqtt):
    for index in range(16):
        mqtt.publish(f"chargers/share-{index}/status", "online")
    for worker, counter in product(workers, ("relayed", "lane_sent")):
        wait_until(
            lambda worker=worker, name=counter: re.search(
                f"chargetwin_{name}_total [1-9]", worker.http.get("/metrics").text
            )
        )


def test_new_device_uses_its_board_when_telemetry_overtakes_it(cluster, workers, mqtt):
    samples = [UNPOWERED | {"ts": time.time() - 60 * (20 - index), "v_bat": 3.8 - index / 1000} for index in range(20)]
    with psycopg.connect(cluster.db) as lock_connection:
        lock_connection.execute("LOCK boards_ahead IN EXCLUSIVE MODE")  # blocks only the relay
        mqtt.publish("chargers/hasty/status", "online")
        mqtt.publish("chargers/hasty/board", {"supply": "mains"})
        mqtt.publish("chargers/hasty/telemetry", samples)
        time.sleep(1)
    wait_for_alert(workers[0], "hasty", fault="input_lost")
    wait_until(lambda: not run_sql(cluster.db, "SELECT device FROM boards_ahead"))


def test_a_last_will_marks_its_device_offline(cluster, workers, mqtt):
    Charger(mqtt, "will.ful").send(CHARGING)
    wait_for_state(workers[0], "will.ful", online=True)
    device = cluster.connect()
    device.close()
    device.client.will_set("chargers/will.ful/status", "offline", qos=1)
    device.client.reconnect()
    while not device.client.is_connected():
        device.client.loop()
    device.client.socket().close()
    wait_for_state(workers[0], "will.ful", online=False)


def test_a_board_set_through_either_worker_changes_the_live_twin(cluster, workers, mqtt):
    for charger in create_charger_per_worker(cluster, mqtt, "set"):
        for worker, amps in zip(workers, (0.3, 0.7), strict=True):
            worker.call("PUT", f"/devices/{charger.id}/board", {"charge_current": amps})
            charger.send(CHARGING)
            assert wait_for_state(worker, charger.id, phase="cc")["board"]["charge_current"] == amps
        workers[0].call("PUT", f"/devices/{charger.id}/board", {"supply": "mains"})
        charger.send(UNPOWERED)
        wait_for_alert(workers[1], charger.id, fault="input_lost")


def test_an_acknowledgement_through_the_other_worker_clears_a_latched_alert(cluster, workers, mqtt):
    for charger, other_worker in zip(
        create_charger_per_worker(cluster, mqtt, "ack", FLAT), reversed(workers), strict=True
    ):
        charger.send(FLAT)
        for tenths in range(22, 32):
            charger.send(FLAT | {"v_bat": tenths / 10}, 2)
        alert = wait_for_alert(other_worker, charger.id, fault="battery_deep_discharge", state="active")
        wait_until(lambda c=charger: len(workers[0].get_items(f"/devices/{c.id}/samples")) == 41)
        updated_alert = other_worker.call("POST", f"/alerts/{alert['id']}/ack", {"note": "Replaced"})
        assert (updated_alert["acknowledged"], updated_alert["state"]) == (True, "cleared")
        topic = f"twins/{charger.id}/alerts/battery_deep_discharge"
        wait_until(lambda topic=topic: mqtt.get_payloads(topic)[-1:] == [None], description="the emptied topic")


def test_device_deleted_through_the_other_worker_gets_a_new_twin(cluster, workers, mqtt):
    for charger, other_worker in zip(create_charger_per_worker(cluster, mqtt, "gone"), reversed(workers), strict=True):
        charger.send(REVERSED)
        first_alert = wait_for_alert(other_worker, charger.id, fault="input_reversed")
        other_worker.call("DELETE", f"/devices/{charger.id}")
        assert [worker.get_status(f"/api/v1/devices/{charger.id}") for worker in workers] == [404, 404]
        charger.send(REVERSED)
        assert wait_for_alert(other_worker, charger.id, fault="input_reversed", count=1)["id"] != first_alert["id"]


def test_import_through_either_worker_counts_new_samples(workers):
    samples = [{"ts": 1_780_000_000 + 60 * index, "v_bat": 3.8, "chrg": True} for index in range(10)]
    assert workers[0].call("POST", "/devices/imported/samples", samples[:6])["stored"] == 6
    assert workers[1].call("POST", "/devices/imported/samples", samples)["stored"] == 4


def test_senml_is_read_on_both_of_its_topics(workers, mqtt):
    for index, message_type in enumerate(("senml", "telemetry")):
        mqtt.publish(f"chargers/sen.ml/{message_type}", [{"n": "v_bat", "v": 3.9, "t": time.time() - 100 + index}])
    wait_for_state(workers[0], "sen.ml")
    wait_until(lambda: len(workers[0].get_items("/devices/sen.ml/samples")) == 2)


def test_invalid_messages_are_rejected_once_and_block_nothing(workers, mqtt):
    invalid_messages = {
        "chargers/bad/board": '{"chip": "tp9999"}',
        "chargers/bad/telemetry": "{",
        "chargers/bad/status": "maybe",
        "chargers/no good/board": "{}",
        "chargers/né/telemetry": '{"v_bat": 3.9}',
        f"chargers/{'x' * 240}/board": "{}",
    }
    for topic, message in invalid_messages.items():
        mqtt.publish(topic, message)
    Charger(mqtt, "bad").send(REVERSED)
    wait_for_alert(workers[0], "bad", fault="input_reversed")
    wait_until(
        lambda: (
            {rejection["topic"]: rejection["count"] for rejection in workers[0].get_items("/rejected")}
            == dict.fromkeys(invalid_messages, 1)
        )
    )


def test_home_assistant_birth_republishes_devices_of_both_workers(cluster, workers, mqtt):
    chargers = create_charger_per_worker(cluster, mqtt, "home")
    wait_until(lambda: not run_sql(cluster.db, "SELECT id FROM outbox"))
    home_assistant = cluster.connect("homeassistant/device/#")
    home_assistant.publish("homeassistant/status", "online")
    topics = [f"homeassistant/device/chargetwin_{charger.id}/config" for charger in chargers]
    wait_until(lambda: all(map(home_assistant.get_payloads, topics)))


def test_the_stream_skips_no_event_when_workers_commit_out_of_id_order(cluster, workers, mqtt):
    slow, quick = create_charger_per_worker(cluster, mqtt, "race")
    # A publisher's delete also locks the shard's row, so wait for the transaction that has written events.
    blocked_event_writers = """
        SELECT pid FROM pg_locks WHERE NOT granted
        INTERSECT SELECT pid FROM pg_locks WHERE relation = 'events'::regclass AND mode = 'RowExclusiveLock'
    """
    wait_until(lambda: not run_sql(cluster.db, "SELECT id FROM outbox"))

    with workers[1].http.stream("GET", "/api/v1/stream") as stream:
        with psycopg.connect(cluster.db) as lock_connection:
            lock_connection.execute(
                "SELECT FROM shards WHERE id = %s FOR UPDATE", [cluster.get_device_shards()[slow.id]]
            )
            slow.send(REVERSED)  # its events are allocated ids, and then block on the shard's row lock
            wait_until(lambda: run_sql(cluster.db, blocked_event_writers))
            quick.send(REVERSED)
            wait_for_alert(workers[1], quick.id)
            time.sleep(1)  # lets the stream poll before the lock is released
        wait_for_alert(workers[1], slow.id)
        slow.send(CHARGING)
        events = (json.loads(line[6:]) for line in stream.iter_lines() if line.startswith("data: "))
        relevant_events = (event for event in events if event["device"] in (slow.id, quick.id))
        received_events = takewhile(lambda event: event["type"] != "alert_cleared", relevant_events)
        assert [event["device"] for event in received_events if event["type"] == "alert_raised"] == [slow.id, quick.id]


def test_silent_device_is_marked_offline(workers, mqtt):
    wait_until(lambda: workers[0].get_items("/alerts", device="quiet", fault="device_offline"), 90)
