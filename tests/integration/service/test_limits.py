"""A message that is invalid or exceeds a limit is stored with the reason, and affects no other message."""

import json
import time

import psycopg
import pytest

from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql


def test_invalid_messages_are_acknowledged_counted_and_stored(serve, mqtt, db):
    service = serve(db=db, limits_payload_bytes=5000, limits_array_samples=30)
    reasons_by_payload = {
        b"{not json": "JSON",
        b"\xff\x00\xfe": "",
        b"[" * 500 + b"]" * 500: "nest",
        b" " * 5001 + b"{}": "limits.payload_bytes",
        b"[" + b'{"v_bat":4},' * 30 + b'{"v_bat":4}]': "limits.array_samples",
    }
    for message in [*reasons_by_payload, b"{not json"]:
        mqtt.publish("chargers/shed/telemetry", message)
    mqtt.publish("chargers/shed/board", {"chip": "tp4065"})
    mqtt.publish("chargers/a b/telemetry", CHARGING)
    Charger(mqtt, "good").send(CHARGING)
    service.wait_for_samples(20)
    service.stop()
    rejections = service.start().get_items("/rejected", limit=2)
    assert len(rejections) == 7
    for fragment in [*reasons_by_payload.values(), "tp4056", "device id"]:
        assert any(fragment in rejection["reason"] for rejection in rejections), fragment
    assert [rejection["count"] for rejection in rejections if rejection["payload"] == "{not json"] == [2]
    assert (service.get("/fleet")["rejected"], service.get("/fleet")["devices"]) == (8, 1)


def test_only_the_latest_rejections_are_kept(serve, mqtt, db):
    service = serve(db=db, limits_rejected_kept=3)
    for number in range(10):
        mqtt.publish("chargers/shed/telemetry", f"oops {number}")
    wait_until(lambda: service.get("/fleet")["rejected"] == 10)
    assert [rejection["payload"] for rejection in service.get_items("/rejected")] == ["oops 9", "oops 8", "oops 7"]


def test_trimming_rejections_does_not_wait_for_another_worker(serve, mqtt, postgres):
    db = postgres.create_database()
    service = serve(db=db, limits_rejected_kept=1)
    mqtt.publish("chargers/shed/telemetry", "oops 0")
    wait_until(lambda: service.get_items("/rejected"))
    with psycopg.connect(db) as connection:
        connection.execute("UPDATE rejected SET count = count + 1")
        mqtt.publish("chargers/shed/telemetry", "oops 1")
        wait_until(lambda: service.get("/fleet")["rejected"] == 2)
    assert [rejection["count"] for rejection in service.get_items("/rejected")] == [1, 2]


def test_full_fleet_rejects_new_devices_until_a_device_is_deleted(serve, mqtt):
    service = serve(limits_devices=2)
    for device in "abc":
        Charger(mqtt, device).send(CHARGING)
    assert "limits.devices is 2" in wait_until(lambda: service.get_items("/rejected"))[0]["reason"]
    assert service.http.put("/api/v1/devices/d/board", json={}).status_code == 400
    service.call("DELETE", "/devices/a")
    Charger(mqtt, "c").send(CHARGING)
    wait_until(lambda: [device["id"] for device in service.get_items("/devices")] == ["b", "c"])


def test_device_over_its_rate_limit_is_rejected_without_affecting_others(serve, mqtt):
    service = serve(limits_device_burst=100, limits_device_rate=0.01)
    for number in range(3000):
        mqtt.publish("chargers/flood/telemetry", CHARGING | {"ts": time.time() - 4000 + number}, wait=False)
    Charger(mqtt, "quiet").send(REVERSED)
    wait_for_alert(service, "quiet", fault="input_reversed")
    (rejection,) = service.get_items("/rejected")
    assert "limits.device_rate" in rejection["reason"]
    assert (rejection["count"], len(service.get_items("/devices/flood/samples"))) == (2900, 100)


def test_retention_deletes_old_samples_and_keeps_alerts_events_and_state(serve, mqtt, db):
    service = serve(db=db, retention_days=30)
    charger = Charger(mqtt, "shed").send(REVERSED).send(CHARGING)
    expected_history = wait_for_alert(service, "shed", state="cleared"), service.get_items("/devices/shed/events")
    service.stop()
    service.start()
    charger.send(CHARGING, 1)
    service.wait_for_samples(41)
    state = service.get("/devices/shed")
    service.kill()
    run_sql(db, "UPDATE samples SET received = received - 31 * 86400 WHERE ts > (SELECT min(ts) FROM samples)")
    service.start()
    # Two samples remain: the one that was received recently, and the one that is newer than the twin's snapshot.
    wait_until(lambda: service.get("/fleet")["samples"] == 2)
    assert run_sql(db, "SELECT count(*) FROM samples") == [(2,)]
    assert (wait_for_alert(service, "shed"), service.get_items("/devices/shed/events")) == expected_history
    assert service.get("/devices/shed") == state


@pytest.mark.parametrize("qos", [0, 1])
def test_identical_readings_under_a_stuck_clock_are_all_stored(serve, mqtt, qos):
    service, message = serve(), CHARGING | {"ts": time.time() - 600}
    for _ in range(300):
        mqtt.client.publish("chargers/stuck/telemetry", json.dumps(message), qos=qos)
    service.wait_for_samples(300)
    assert len(service.get_items("/devices/stuck/samples")) == 300
