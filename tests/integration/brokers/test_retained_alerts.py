"""The alerts that the broker retains match the database after either one is restored."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import Mosquitto, wait_until
from tests.support.service import run_sql


def get_latest_messages(subscriber):
    return {
        topic: subscriber.get_payloads(topic)[-1]
        for topic, _, _ in list(subscriber.received)
        if topic != "twins/status"
    }


def get_alerting_devices(subscriber):
    """Return the devices with an alert topic, and those whose state lists a fault."""
    messages = [(topic, body) for topic, body in get_latest_messages(subscriber).items() if body]
    return (
        {body["device"] for topic, body in messages if "/alerts/" in topic},
        {body["id"] for topic, body in messages if topic.endswith("/state") and body["faults"]},
    )


def wait_for_alerts(subscriber, *devices):
    wait_until(lambda: get_alerting_devices(subscriber) == ({*devices}, {*devices}), description=f"alerts of {devices}")


def test_a_restored_database_corrects_the_broker(serve, mqtt, connect, tmp_path):
    service = serve()
    raised_before, raised_after = Charger(mqtt, "before").send(REVERSED), Charger(mqtt, "after").send(CHARGING)
    Charger(mqtt, "unchanged").send(REVERSED)
    wait_for_alerts(mqtt, "before", "unchanged")
    wait_until(lambda: not run_sql(str(tmp_path / "chargetwin.db"), "SELECT id FROM outbox"))
    with closing(sqlite3.connect(tmp_path / "chargetwin.db")) as connection:
        connection.execute("VACUUM INTO ?", [str(tmp_path / "backup.db")])
    raised_before.send(CHARGING)
    raised_after.send(REVERSED)
    new_charger = Charger(mqtt, "new").send(REVERSED)
    wait_for_alerts(mqtt, "after", "new", "unchanged")
    service.stop()
    for file in tmp_path.glob("chargetwin.db*"):
        file.unlink()
    shutil.copy(tmp_path / "backup.db", tmp_path / "chargetwin.db")
    unchanged_messages = mqtt.get_payloads("twins/unchanged/alerts/input_reversed")

    service.start()
    wait_for_alerts(mqtt, "before", "new", "unchanged")  # the database does not know "new" yet
    new_charger.send(CHARGING)
    wait_for_alerts(mqtt, "before", "unchanged")
    wait_for_alerts(connect("twins/#"), "before", "unchanged")
    assert mqtt.get_payloads("twins/unchanged/alerts/input_reversed") == unchanged_messages


def test_a_broker_that_restarts_from_an_old_save_is_corrected(serve, db, mosquitto, connect):
    service, mqtt = serve(db=db), connect("twins/#")
    cleared, raised = Charger(mqtt, "cleared").send(REVERSED), Charger(mqtt, "raised").send(CHARGING)
    Charger(mqtt, "deleted").send(REVERSED)
    wait_for_alerts(mqtt, "cleared", "deleted")
    mosquitto.stop()  # which saves the retained messages and the session
    mosquitto.start()
    cleared.mqtt = raised.mqtt = mqtt = connect("twins/#")
    cleared.send(CHARGING)
    raised.send(REVERSED)
    service.call("DELETE", "/devices/deleted")
    wait_for_alerts(mqtt, "raised")
    wait_until(lambda: not run_sql(db, "SELECT id FROM outbox"))
    mosquitto.process.kill()
    mosquitto.process.wait()
    mosquitto.start()
    wait_for_alerts(connect("twins/#"), "raised")


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_active_alerts_return_to_a_broker_that_forbids_reading_them(serve, mqtt, connect, tmp_path, version):
    acl = tmp_path / "acl"
    acl.write_text("topic write twins/#\nuser reader\ntopic read #\n")
    service = serve(twin_broker="none")
    Charger(mqtt, "shed").send(REVERSED)
    wait_for_alert(service, "shed", state="active")
    service.stop()
    with Mosquitto(tmp_path / "twins", f"acl_file {acl}") as broker:
        service = serve(twin_broker=broker.url, mqtt_version=version)
        wait_for_alerts(connect("twins/#", port=broker.port, login=("reader", "")), "shed")
        assert "let this account read twins/#" in service.log
