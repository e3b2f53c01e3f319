"""Discovery in a running service, on a real broker."""

import socket
import time

import pytest

from tests.support.servers import wait_until
from tests.support.service import run_chargetwin, run_sql
from tests.unit.discovery.test_firmware import build_meshtastic_message, build_ttn_uplink


def get_device_ids(service):
    return {device["id"] for device in service.get_items("/devices")}


def get_voltages(service, device):
    return [sample["v_bat"] for sample in service.get_items(f"/devices/{device}/samples")]


def wait_for_entry(service, expected_text, **query):
    """Wait for the single /heard entry whose topic contains `expected_text`, and return it."""
    (entry,) = wait_until(lambda: service.get_items("/heard", q=expected_text, **query), description=expected_text)
    return entry


def read_session_queue(client_id, port):
    """Resume the session of `client_id` without acknowledging, and return the bytes that the broker sends."""
    body = b"\x00\x04MQTT\x04\x00\x00\x3c" + len(client_id).to_bytes(2) + client_id.encode()
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        connection.sendall(bytes([0x10, len(body)]) + body + b"\xc0\x00")
        received = b""
        while not received.endswith(b"\xd0\x00"):
            received += connection.recv(65536)
    return received


def test_adoption_loses_no_message_and_survives_restart(serve, mqtt, mosquitto, postgres):
    mqtt.publish("attic/sensor/battery_voltage/state", "3.8", retain=True)
    service = serve("--discover", db=postgres.create_database(), client_id="twin")
    for topic, message in [
        ("porch/sensor/battery_voltage/state", "4.12"),
        ("van/sensor/battery_voltage/state", "12.6"),
        ("fridge/temperature", "3.9"),
        ("chargers/odd/telemetry", {"battery_mv": 3700}),
        build_ttn_uplink(BatV=3.903),
        build_meshtastic_message(11, battery_level=101, voltage=4.316),
        build_meshtastic_message(12, battery_level=101, voltage=0),
    ]:
        mqtt.publish(topic, message)

    # One sender publishes throughout its adoption and the handover. A duplicate would be stored as another sample.
    sent_voltages = []
    while len(sent_voltages) < 110:
        sent_voltages.append(round(3.8 + len(sent_voltages) / 1000, 3))
        mqtt.publish("yard/box/vbat", str(sent_voltages[-1]))
        time.sleep(0.05)
    wait_until(lambda: get_device_ids(service) == {"porch", "odd", "hive", "11", "box"})
    wait_until(lambda: sent_voltages[-1] in get_voltages(service, "box"))
    assert sorted(get_voltages(service, "box")) == sent_voltages
    assert get_voltages(service, "odd") == [3.7]
    assert "only a retained message" in wait_for_entry(service, "attic")["reason"]

    service.call("DELETE", "/devices/hive")

    # A signal first received later is added to its device, and a mesh node is also read from another gateway.
    mqtt.publish("porch/binary_sensor/chrg/state", "ON")
    topic, message = build_meshtastic_message(11, "!0000bbbb", battery_level=90, voltage=4.1)
    mqtt.publish(topic, message | {"timestamp": message["timestamp"] + 900})
    wait_until(lambda: service.get("/devices/porch")["readings"].get("chrg") and len(get_voltages(service, "11")) == 2)

    assert service.stop() == 0
    for topic, message in [
        ("yard/box/vbat", "4.0"),
        ("van/sensor/battery_voltage/state", "12.5"),
        build_ttn_uplink(BatV=3.9),
    ]:
        mqtt.publish(topic, message)
    queue = read_session_queue("twin", mosquitto.port)
    assert (b"yard/box" in queue, b"van/" in queue, b"hive" in queue) == (True, False, False)

    service.arguments.remove("--discover")
    service.start()
    wait_until(lambda: 4.0 in get_voltages(service, "box"))
    assert get_device_ids(service) == {"porch", "odd", "11", "box"}


def test_near_misses_are_listed_and_manual_adoption_works_without_discover(serve, mqtt, tmp_path):
    (tmp_path / "boards.json").write_text('{"*": {"r_prog": 1200}, "shed": {}, "cellar": {}}')
    service = serve("--dialect", "tasmota", "--boards", "boards.json", token="operator", read_token="reader")
    for topic, message in [
        ("chargers/shed/telemetry", {"v_bat": 3.9}),
        ("chargers/shed/board", {"chip": "tp4056", "rprg": 2000}),
        ("chargers/barn/telemetery", {"v_bat": 3.9}),
        ("charger/loft/telemetry", {"v_bat": 3.9}),
        ("private/diary", "3.9"),
        *((f"tele/{name}/SENSOR", {"ANALOG": {"A0": a0}}) for name, a0 in [("a", 780), ("b", 800), ("ups", 2600)]),
    ]:
        mqtt.publish(topic, message)
    assert "did you mean chargers/barn/telemetry?" in wait_for_entry(service, "barn")["reason"]
    assert wait_for_entry(service, "barn")["device"] == "barn"
    assert "did you mean chargers/loft/telemetry?" in wait_for_entry(service, "loft")["reason"]
    assert "did you mean 'r_prog'?" in wait_for_entry(service, "shed/board")["reason"]
    wait_for_entry(service, "tele/ups")
    service.wait_for_samples(1)
    assert service.get("/heard")["counts"] == {"near_miss": 2, "board_key": 1, "no_known_field": 3, "not_reported": 1}
    assert wait_for_entry(service, "cellar", kind="not_reported")["device"] == "cellar"
    assert "chargers/barn/telemetery" in service.log
    reader_response = service.http.get("/api/v1/heard", headers={"Authorization": "Bearer reader"})
    assert len(reader_response.json()["items"]) == 7
    assert not any(secret in reader_response.text for secret in ("ANALOG", "rprg", "v_bat"))

    node = wait_for_entry(service, "tele/a/")
    ((key, value),) = [(value["key"], value["value"]) for value in node["values"]]
    assert (node["kind"], value) == ("no_known_field", 780)
    choice = {"picks": [{"key": key, "signal": "v_bat"}]}
    assert "780 V is not" in service.call("POST", f"/heard/{node['id']}/preview", choice)["warnings"][0]
    for invalid_fields, expected_text in [
        ({"device": "a/b"}, "device id"),
        ({"picks": [{"key": "x", "signal": "v_bat"}]}, "'x'"),
    ]:
        response = service.http.post(f"/api/v1/heard/{node['id']}/adoption", json=choice | invalid_fields)
        assert (response.status_code, expected_text in response.json()["detail"]) == (400, True)
    choice = {"picks": [{"key": key, "signal": "v_bat", "scale": 0.005}], "alike": True}
    expected = {"device": "a", "readings": {"v_bat": pytest.approx(3.9)}, "warnings": [], "alike": ["b"]}
    assert service.call("POST", f"/heard/{node['id']}/preview", choice) == expected
    assert get_device_ids(service) == {"shed"}
    assert service.call("POST", f"/heard/{node['id']}/adoption", choice) == expected
    mqtt.publish("tele/later/SENSOR", {"ANALOG": {"A0": 760}})
    mqtt.publish("chargers/shed/board", {"chip": "tp4056", "r_prog": 2000})
    wait_until(lambda: get_device_ids(service) == {"shed", "a", "b", "later"})
    assert [get_voltages(service, name) for name in ("a", "b", "later")] == [[3.9], [4.0], [3.8]]
    assert service.get_items("/heard", kind="board_key") == []

    service.call("DELETE", f"/heard/{node['id']}/adoption")
    mqtt.publish("tele/a/SENSOR", {"ANALOG": {"A0": 790}})
    wait_until(lambda: wait_for_entry(service, "tele/a/")["values"][0]["value"] == 790)
    assert get_voltages(service, "a") == [3.9]


def test_scan_prints_config_that_decodes_the_found_cells(mosquitto, mqtt, tmp_path):
    mqtt.publish("ispindel/vat/battery", "4.05", retain=True)
    mqtt.publish("pico/Vsys", "3.96", retain=True)
    mqtt.publish("van/battery_voltage", "12.6", retain=True)
    scan = run_chargetwin("scan", "--broker", mosquitto.url.replace("//", "//me:hunter22@"), "--seconds", 1)
    assert scan.returncode == 0, scan.stderr
    assert "vat: v_bat from battery = 4.05" in scan.stdout
    assert '# topic = "pico/Vsys"' in scan.stdout
    assert "van/battery_voltage  battery_voltage = 12.6" in scan.stdout
    assert "hunter22" not in scan.stdout + scan.stderr
    (tmp_path / "kept.toml").write_text(scan.stdout)
    explanation = run_chargetwin("explain", "ispindel/vat/battery", "4.01", "--config", tmp_path / "kept.toml")
    assert "4.01 V" in explanation.stdout


def test_failed_adoption_write_is_reported_and_readings_are_buffered(serve, mqtt, tmp_path):
    service = serve("--discover", db=(db := f"sqlite:///{tmp_path}/test.db"))
    run_sql(db, "ALTER TABLE adoptions RENAME TO renamed_adoptions")
    mqtt.publish("porch/sensor/battery_voltage/state", "4.12")
    warnings = wait_until(lambda: service.http.get("/readyz").json().get("warnings"), 60, "the warning")
    assert "wait to be adopted: no such table" in warnings["database/adoptions"]
    run_sql(db, "ALTER TABLE renamed_adoptions RENAME TO adoptions")
    wait_until(lambda: get_device_ids(service) and get_voltages(service, "porch") == [4.12])
    wait_until(lambda: not service.http.get("/readyz").json().get("warnings"))
