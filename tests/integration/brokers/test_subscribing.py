"""The service with brokers that limit subscriptions, keep stale ones, or freeze."""

import json
import signal
import subprocess
import time

import pytest
from paho.mqtt.client import topic_matches_sub

from service.mqtt.stale_subscriptions import list_covering_filters
from tests.support.broker_proxy import BrokerProxy
from tests.support.fleet_load import get_problems, get_sample_count
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger
from tests.support.servers import Mosquitto, find_free_port, find_program, suspend_process, wait_until
from tests.support.service import run_chargetwin, run_sql
from twin.sensing.timing import MIN_OFFLINE_TIMEOUT_S

WILDCARD_MAPPING = '[{"topic": "chargers/{device}/#"}]'


def get_warnings(service):
    return service.http.get("/readyz").json()["warnings"]


def publish_without_timestamps(mqtt, start_index, count=3, topic="chargers/shed/telemetry"):
    for index in range(start_index, start_index + count):
        mqtt.publish(topic, CHARGING | {"t_amb": index})


def load_stored_temperatures(service, mqtt, db):
    """Wait until all published messages are processed, and return `t_amb` of every stored sample."""
    marker = f"marker{time.monotonic_ns()}"
    mqtt.publish(f"chargers/{marker}/status", "online")
    wait_until(lambda: marker in [device["id"] for device in service.get_items("/devices")])
    return [value for (value,) in run_sql(db, "SELECT t_amb FROM samples ORDER BY t_amb")]


def test_two_dialects_work_under_aws_limits_and_short_session_is_reported(launch, mosquitto, mqtt):
    with BrokerProxy(mosquitto, max_filters=8, session_expiry_s=3600) as proxy:
        service = launch(broker=proxy.url, dialect="esphome,tasmota")
        mqtt.publish("tele/plug/SENSOR", CHARGING)
        Charger(mqtt, "shed").send(CHARGING)
        service.wait_for_samples(21)
        assert get_warnings(service).keys() == {"broker_session"}
        assert "for only 60 minutes" in get_warnings(service)["broker_session"]
        assert service.log.count("for only 60 minutes") == 1
        assert not proxy.violation_count


@pytest.mark.parametrize("version", ["auto", "3.1.1"])
def test_broker_without_qos_1_or_retain_works_with_warnings(launch, tmp_path, connect, version):
    with Mosquitto(tmp_path / "broker", "max_qos 0\nretain_available false") as broker:
        service, mqtt = launch(broker=broker.url, mqtt_version=version), connect("twins/#", port=broker.port)
        mqtt.publish = lambda topic, samples: mqtt.client.publish(topic, json.dumps(samples), qos=0)
        Charger(mqtt, "shed").send(REVERSED)
        wait_until(lambda: mqtt.get_payloads("twins/shed/alerts/input_reversed"))
        assert service.is_ready()
        assert get_warnings(service).keys() == {"broker_qos", "publisher_qos", "publisher_retain"}
        assert "grants only QoS 0 for chargers/+/telemetry" in service.log


def test_stale_subscriptions_are_removed_and_queued_messages_kept(launch, mosquitto, mqtt, db):
    with BrokerProxy(mosquitto) as proxy:
        assert launch(broker=proxy.url, db=db, mapping=WILDCARD_MAPPING).stop() == 0
        publish_without_timestamps(mqtt, 0)
        service = launch(broker=proxy.url, db=db)
        publish_without_timestamps(mqtt, 3)
        assert load_stored_temperatures(service, mqtt, db) == list(range(6))
        assert proxy.unsubscribed == ["chargers/+/#"]
        assert not get_warnings(service)


def test_rejected_unsubscribe_is_reported_and_retried(launch, mosquitto):
    with BrokerProxy(mosquitto) as proxy:
        assert launch(broker=proxy.url, mapping=WILDCARD_MAPPING).stop() == 0
        proxy.denied_filter = "chargers/+/#"
        service = launch(broker=proxy.url)
        assert "chargers/+/#" in get_warnings(service)["broker_leftovers"]
        proxy.denied_filter = None
        assert service.stop() == 0
        assert not get_warnings(service.start())
        assert proxy.unsubscribed == ["chargers/+/#"] * 2


@pytest.mark.parametrize(
    ("before", "after"), [({"mapping": WILDCARD_MAPPING}, {}), ({}, {"mapping": WILDCARD_MAPPING})]
)
def test_unrecorded_session_unsubscribes_likely_stale_filters_at_start(serve, mqtt, tmp_path, before, after):
    db = f"sqlite:///{tmp_path / 'test.db'}"
    assert serve(db=db, **before).stop() == 0
    run_sql(db, "DELETE FROM subscriptions")
    publish_without_timestamps(mqtt, 0)
    service = serve(db=db, **after)
    publish_without_timestamps(mqtt, 3)
    assert load_stored_temperatures(service, mqtt, db) == list(range(6))


def test_unrecorded_session_unsubscribes_other_filters_at_first_duplicate(launch, mosquitto, mqtt, tmp_path):
    db = f"sqlite:///{tmp_path / 'test.db'}"
    with BrokerProxy(mosquitto, max_filters=8) as proxy:
        assert launch(broker=proxy.url, db=db, mapping='[{"topic": "garden/{device}/power"}]').stop() == 0
        run_sql(db, "DELETE FROM subscriptions")
        service = launch(broker=proxy.url, db=db, mapping='[{"topic": "+/{device}/power"}]')
        publish_without_timestamps(mqtt, 0, 1, "garden/pond/power")
        wait_until(lambda: "garden/+/power" in proxy.unsubscribed)
        initial_values = load_stored_temperatures(service, mqtt, db)
        publish_without_timestamps(mqtt, 1, 3, "garden/pond/power")
        assert load_stored_temperatures(service, mqtt, db) == [*initial_values, 1, 2, 3]
        assert not proxy.violation_count


def test_covering_filters_include_every_match():
    assert list_covering_filters("a/b") == {
        "#",
        "a/#",
        "+/#",
        "a/b",
        "a/+",
        "+/b",
        "+/+",
        "a/b/#",
        "a/+/#",
        "+/b/#",
        "+/+/#",
    }
    assert list_covering_filters("a/#") == {"#", "a/#", "+/#"}
    deep_topic = "/".join("x" * 100)
    assert 0 < len(list_covering_filters(deep_topic)) < 1000
    assert all(topic_matches_sub(topic_filter, deep_topic) for topic_filter in list_covering_filters(deep_topic))


def test_frozen_broker_is_reported_and_marks_no_device_offline(service, mosquitto, mqtt):
    for device in ("fast", "dead"):
        mqtt.publish(f"chargers/{device}/board", {"report_period": 1})
        mqtt.publish(f"chargers/{device}/telemetry", CHARGING)
    service.wait_for_samples(2)
    suspend_process(mosquitto.process)
    try:
        time.sleep(MIN_OFFLINE_TIMEOUT_S + 4)
        wait_until(lambda: "does not answer" in get_problems(service).get("broker", ""))
        assert service.get_items("/alerts") == []
    finally:
        mosquitto.process.send_signal(signal.SIGCONT)

    def list_offline_devices():
        mqtt.publish("chargers/fast/telemetry", CHARGING)
        time.sleep(3)  # keeps the connection mostly idle, so only pings show that the broker is alive
        return [alert["device"] for alert in service.get_items("/alerts") if alert["fault"] == "device_offline"]

    assert wait_until(list_offline_devices, 90) == ["dead"]
    assert get_sample_count(service) > 2
    wait_until(service.is_ready)


def test_watch_reports_denied_subscription(mosquitto):
    with BrokerProxy(mosquitto, denied_filter="twins/+/events") as proxy:
        result = run_chargetwin("watch", "--broker", proxy.url)
    assert result.returncode == 2
    assert "does not let this account read twins/+/events" in result.stderr


def test_ca_certificate_without_key_usage_is_accepted(launch, tmp_path, connect):
    for command in (
        "req -new -x509 -days 2 -extensions v3_ca -nodes -keyout ca.key -out ca.crt -subj /CN=Home",
        "req -new -nodes -keyout server.key -out server.csr -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2",
    ):
        subprocess.run([find_program("openssl"), *command.split()], cwd=tmp_path, check=True, capture_output=True)
    port = find_free_port()
    tls = f"listener {port} 127.0.0.1\ncertfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    with Mosquitto(tmp_path / "broker", tls) as broker:
        launch(broker=f"mqtts://localhost:{port}", broker_ca=tmp_path / "ca.crt")
        mqtt = connect("twins/#", port=broker.port)
        Charger(mqtt, "shed").send(REVERSED)
        wait_until(lambda: mqtt.get_payloads("twins/shed/alerts/input_reversed"))
