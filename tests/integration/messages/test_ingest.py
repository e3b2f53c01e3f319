"""Messages of third-party firmware, sent through a real broker to a running service."""

import json
import socket
from pathlib import Path

import pytest

from service.parsing.messages import DIALECTS
from tests.support.messages.examples import CHARGING, CHIRPSTACK, ESPHOME, SENML, TASMOTA, TTN
from tests.support.servers import wait_until
from tests.unit.mqtt.test_publish_parser import encode_publish

MAPPINGS_FILE = Path(__file__).parents[3] / "examples/mappings.toml"


def test_all_dialects_and_a_mapping_coexist_and_ignore_unrelated_topics(serve, mqtt):
    mqtt.publish("ghost/sensor/v_bat/state", "3.1", retain=True)
    service = serve("--config", MAPPINGS_FILE, *(f"--dialect={name}" for name in DIALECTS))
    unrelated_messages = [
        ("kitchen/status", "online"),
        ("kitchen/sensor/humidity/state", "55"),
        ("tele/plug/LWT", "Online"),
    ]
    mapped_message = (
        "garden/pond/power",
        {"battery": {"mv": 3912}, "adc": [0, 1238.2], "pins": {"charging": 1}, "stdby": 1},
    )
    for topic, message in [*unrelated_messages, *ESPHOME, TASMOTA, TTN, CHIRPSTACK, SENML, mapped_message]:
        mqtt.publish(topic, message)
    service.wait_for_samples(6)

    devices = {device["id"] for device in service.get_items("/devices")} - {"ghost"}
    assert devices == {"esp", "tas", "lora-1", "0101010101010101", "sen", "pond"}
    for device in devices:
        (sample,) = service.get_items(f"/devices/{device}/samples")
        assert {name: sample.get(name) for name in CHARGING} == pytest.approx(CHARGING, abs=1e-3), device
    assert service.get("/fleet")["samples"] == 6
    assert service.get_items("/rejected") == []


def test_partial_sample_survives_a_kill(serve, mqtt):
    service = serve("--dialect", "esphome")
    for topic, message in ESPHOME[:3]:
        mqtt.publish(topic, message)
    mqtt.publish("chargers/marker/status", "online")  # messages are stored in order
    wait_until(lambda: len(service.get_items("/devices")) == 2, 30, "both devices")
    service.kill()
    service.start().wait_for_samples(1)
    (sample,) = service.get_items("/devices/esp/samples")
    assert (sample["v_bat"], sample["chrg"]) == (3.912, True)


def test_millivolts_raise_sensor_fault_that_names_the_gain(service, mqtt):
    mqtt.publish(
        "chargers/shed/telemetry", [{"ts": 1_780_000_000 + 60 * index, "V_BAT": "3912"} for index in range(30)]
    )
    service.wait_for_samples(30)
    (alert,) = service.get_items("/alerts")
    assert alert["fault"] == "sensor_fault"
    assert "v_bat_gain" in alert["message"] + alert["advice"]


def test_broker_that_rejects_native_subscriptions_is_still_usable(launch):
    """The mock behaves like The Things Stack: MQTT 3.1.1, QoS 0, and every native subscription rejected."""
    topic, uplink = TTN[0], json.dumps(TTN[1]).encode()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        broker = f"mqtt://127.0.0.1:{listener.getsockname()[1]}"
        service = launch("--broker", broker, "--dialect", "ttn", mqtt_version="3.1.1", twin_broker="none", ready=False)
        with listener.accept()[0] as connection:
            connection.recv(1000)
            connection.sendall(b"\x20\x02\x00\x00")
            packet_id = connection.recv(1000)[2:4]
            connection.sendall(
                b"\x90\x06" + packet_id + b"\x80\x80\x80\x00" + encode_publish(topic, uplink, False, 0, is_v5=False)
            )
            service.wait_for_samples(1)
            wait_until(service.is_ready)
    assert "does not let this account read chargers/+/telemetry" in service.log
