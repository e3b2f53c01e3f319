"""Conditions that block the ingest are reported at /readyz and in the log."""

import time

import psycopg
import pytest

from tests.support.fleet_load import get_problems
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.servers import wait_until
from tests.support.service import run_sql


def test_lock_on_the_samples_table_is_reported_until_it_is_released(serve, postgres, mqtt):
    db = postgres.create_database()
    service = serve(db=db)
    with psycopg.connect(db) as connection:
        connection.execute("LOCK TABLE samples IN SHARE MODE")
        Charger(mqtt, "shed").send(CHARGING)
        problem = wait_until(lambda: get_problems(service), 60)["ingest"]
        assert ("lock" in problem, problem in service.log) == (True, True)
        assert service.http.put("/api/v1/devices/shed/board", json={}).status_code == 503
    service.wait_for_samples(20)
    wait_until(service.is_ready)


@pytest.mark.parametrize("file_name", ["test.db", "test.db-wal"])
def test_deleted_database_file_is_reported_and_no_message_is_acknowledged(serve, mqtt, tmp_path, file_name):
    service = serve(db=f"sqlite:///{tmp_path / 'test.db'}", client_id="test-service")
    (tmp_path / file_name).unlink()
    wait_until(lambda: f"{file_name} has been deleted" in get_problems(service).get("database", ""))
    Charger(mqtt, "shed").send(CHARGING)
    time.sleep(1)  # time in which a faulty service would acknowledge the message
    service.kill()
    service.start().wait_for_samples(20)


def test_retained_messages_do_not_recreate_a_deleted_device(serve, db, mqtt):
    # With MQTT 3.1.1, the broker sends retained messages at every subscription.
    service = serve(db=db, mqtt_version="3.1.1")
    mqtt.publish("chargers/shed/board", {"r_prog": 1200}, retain=True)
    mqtt.publish("chargers/shed/status", "offline", retain=True)
    mqtt.publish("chargers/shed/telemetry", CHARGING | {"ts": time.time()}, retain=True)
    service.wait_for_samples(1)
    service.call("DELETE", "/devices/shed")
    service.stop()
    service.start()
    Charger(mqtt, "last").send(CHARGING, 1)
    service.wait_for_samples(1)
    assert run_sql(db, "SELECT id FROM devices") == [("last",)]
    Charger(mqtt, "shed").send(CHARGING, 1)
    service.wait_for_samples(2)
