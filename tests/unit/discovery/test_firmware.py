"""Discovery's classification of third-party firmware messages. The payloads are modelled on public examples."""

import json
import tomllib

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.discovery.config import format_config
from service.discovery.scanning import BrokerScan
from service.parsing.messages.inputs import Fragment, Rejection, Telemetry
from service.runtime.settings import Settings
from tests.support.messages.decoding import NOW, encode_payload


def scan_messages(messages):
    scan = BrokerScan(Settings())
    scan.enqueue_messages([(topic, encode_payload(payload), False, 0) for topic, payload in messages])
    scan.drain_queue()
    assert not scan.is_incomplete
    return scan.build_results()


def decode_adopted_readings(*messages):
    """Return the readings of each automatically adopted cell, decoded with the config that `scan` prints."""
    adoptions = [result.adoption for result in scan_messages(messages) if not result.uncertainty]
    decoder = msgspec.convert(
        tomllib.loads(format_config("mqtt://localhost", adoptions, [])), Settings
    ).create_decoder()
    readings = {adoption.device: {} for adoption in adoptions}
    for topic, payload in messages:
        for item in decoder.decode(topic, encode_payload(payload), NOW, False):
            assert not isinstance(item, Rejection), item
            if isinstance(item, Fragment):
                readings[item.device] |= item.values
            elif isinstance(item, Telemetry):
                sample = msgspec.to_builtins(item.samples[-1])
                readings[item.device] |= {name: value for name, value in sample.items() if not name.startswith("ts")}
    return readings


def build_announcement(topic, name="Battery voltage", device="Bird box", **config):
    body = {"name": name, "stat_t": topic, "dev": {"ids": [f"id-{device}"], "name": device}, **config}
    return (f"homeassistant/sensor/{device.replace(' ', '')}/{name.replace(' ', '_')}/config", body)


def build_meshtastic_message(node, gateway="!0000aaaa", **payload):
    body = {"channel": 0, "from": node, "id": 7, "payload": payload, "timestamp": NOW - 5, "type": "telemetry"}
    return (f"msh/US/bay/2/json/LongFast/{gateway}", body)


def build_ttn_uplink(**decoded):
    body = {"end_device_ids": {"device_id": "hive"}, "uplink_message": {"decoded_payload": decoded, "f_port": 4}}
    return ("v3/farm@ttn/devices/hive/up", body)


CELL_CASES = {
    "esphome": ("gate", [("gate/sensor/gate_battery_voltage/state", "3.9"), ("gate/sensor/battery_level/state", "71")]),
    "esphome under a prefix": ("gate", [("esphome/yard/gate/sensor/battery/state", "3.90")]),
    "esphome with its node's name": ("power-bank", [("power-bank/sensor/power-bank_18650_voltage/state", "3.9")]),
    "the name before the device": ("shed", [("battery_voltage/shed", "3.9")]),
    "millivolts in words": ("box", [("box", {"BatteryMilliVolts": 3900})]),
    "announced beside its percentage": (
        "Bird-box",
        [
            build_announcement(
                "z/s", "Voltage", unit_of_meas="V", val_tpl="{{ value_json.v if value_json.v is defined else 0 }}"
            ),
            build_announcement("z/s", "Left", unit_of_meas="%", dev_cla="battery", val_tpl="{{ value_json.p }}"),
            ("z/s", {"v": 3.9, "p": 50}),
        ],
    ),
    "tasmota ina219": ("shed", [("tele/shed/SENSOR", {"INA219": {"Id": 64, "Voltage": 3.9, "Current": -0.1}})]),
    "tasmota fuel gauge": ("shed", [("tele/shed/SENSOR", {"MAX17043": {"Voltage": 3.9, "BatteryPercentage": 70}})]),
    "tasmota pmu": ("m5", [("tele/m5/SENSOR", {"AXP192": {"BattVoltage": 3.9, "BattCurrent": 20, "Temperature": 41}})]),
    "a cell beside its panel": ("s", [("tele/s/SENSOR", {"INA219-1": {"Voltage": 3.9}, "INA219-2": {"Voltage": 6.1}})]),
    "zigbee2mqtt": ("Garden-blind", [("zigbee2mqtt/Garden blind", {"battery": 70, "voltage": 3900, "linkquality": 9})]),
    "openmqttgateway": (
        "A4C138AABBCC",
        [("home/OMG/BTtoMQTT/A4C138AABBCC", {"id": "A4:C1:38:AA:BB:CC", "tempc": 4.1, "batt": 70, "volt": 3.9})],
    ),
    "rtl_433 events": ("Node-7", [("rtl_433/pi/events", {"model": "Node", "id": 7, "battery_mV": 3900})]),
    "rtl_433 devices": ("Node-7", [("rtl_433/pi/devices/Node/7/battery_mV", "3900")]),
    "shelly": ("ht-1", [("ht-1/status/devicepower:0", {"id": 0, "battery": {"V": 3.9, "percent": 70}})]),
    "shelly gen 1": ("trv", [("shellies/trv/info", {"bat": {"value": 70, "voltage": 3.9}, "serial": 12})]),
    "homie": ("pond", [("homie/pond/power/battery", "3900"), ("homie/pond/power/battery/$unit", "mV")]),
    "ispindel": ("vat", [("ispindel/vat/temperature", "3.7"), ("ispindel/vat/battery", "3.900")]),
    "gravitymon": ("ale", [("gravitymon/ale", {"name": "ale", "ID": "e4a1", "temperature": 4.1, "battery": 3.9})]),
    "ttn": ("hive", [build_ttn_uplink(BatV=3.9, Bat_status=3, TempC_SHT=3.8)]),
    "chirpstack": (
        "0102",
        [("application/a/device/0102/event/up", {"deviceInfo": {"devEui": "0102"}, "object": {"battery_mv": 3900}})],
    ),
    "meshtastic": (
        "42",
        [
            build_meshtastic_message(42, battery_level=70, voltage=3.9),
            build_meshtastic_message(42, voltage=12.4, current=80),
        ],
    ),
    "senml of ours": ("a", [("site/a/out", [{"bn": "a:", "n": "v_bat", "u": "V", "v": 3.9}])]),
    "senml of others": ("a", [("site/a", [{"n": "temp", "u": "Cel", "v": 4.1}, {"n": "battery", "u": "V", "v": 3.9}])]),
    "an id in the payload": ("n1", [("sensors/data", {"device_id": "n1", "vbat": "3.90"})]),
    "a unit after the number": ("box", [("box/battery", "3.9 V")]),
    "a wrapped value": ("box", [("box/state", {"battery": {"value": 3900, "unit": "mV"}})]),
    "a key with a dot": ("box", [("box/state", {"battery.voltage": 3.9})]),
    "levels that name the value": ("box", [("home/box/battery/voltage", "3.9")]),
    "the same voltage twice": ("box", [("box", {"battery_voltage": 3.9, "batmv": 3901})]),
    "an array of samples": ("box", [("log/box", [{"ts": NOW - 60, "vbat": 3.8}, {"ts": NOW, "vbat": 3.9}])]),
    "announced": (
        "Bird-box",
        [
            ("aha/x/s1/stat_t", {"a": {"b": 3900}}),
            build_announcement(
                "aha/x/s1/stat_t", unit_of_meas="V", val_tpl="{{ (value_json['a'].b | float / 1000) | round(2) }}"
            ),
        ],
    ),
    "announced under its own prefix": (
        "Bird-box",
        [
            build_announcement("~/state", "Battery", dev_cla="voltage", **{"~": "homeassistant/sensor/b7"}),
            ("homeassistant/sensor/b7/state", "3.9"),
        ],
    ),
    "announced as a device": (
        "Kite",
        [
            (
                "homeassistant/device/k/config",
                {
                    "device": {"identifiers": "k", "name": "Kite"},
                    "state_topic": "k/s",
                    "components": {
                        "x": {
                            "platform": "sensor",
                            "name": "LiPo",
                            "unit_of_measurement": "V",
                            "value_template": "{{value_json.x}}",
                        }
                    },
                },
            ),
            ("k/s", {"x": 3.9, "y": 4.0}),
        ],
    ),
}


@pytest.mark.parametrize("firmware", CELL_CASES)
def test_unambiguous_cell_is_adopted_with_only_its_voltage(firmware):
    device, messages = CELL_CASES[firmware]
    assert decode_adopted_readings(*messages) == {device: {"v_bat": pytest.approx(3.9)}}


NON_CELL_CASES = {
    "a 12 V battery": [("van/sensor/battery_voltage/state", "12.7")],
    "a 12 V battery in millivolts": [("van/state", {"battery_mv": 12700})],
    "a mains meter": [("tele/plug/SENSOR", {"ENERGY": {"Voltage": 231, "Current": 3.9, "Power": 3.8, "Total": 4.1}})],
    "a thermometer": [("fridge/sensor/temperature/state", "3.9")],
    "a battery's thermometer": [("fridge/sensor/battery_temperature/state", "3.9")],
    "a percentage": [("phone/battery", "4"), ("owntracks/me/phone", {"_type": "location", "batt": 4, "bs": 1})],
    "a percentage with decimals": [("node/battery", "57.5"), ("node/battery", "3.9")],
    "a level": [("node/sensor/battery_level/state", "3.9")],
    "an announced percentage": [("n/battery", "3.9"), build_announcement("n/battery", "Battery", unit_of_meas="%")],
    "an announced temperature": [build_announcement("n/bat", "Bat", dev_cla="temperature"), ("n/bat", "3.9")],
    "a coin cell": [("zigbee2mqtt/door", {"battery": 100, "voltage": 3045}), ("ruuvi/a", {"batteryVoltage": 3.2})],
    "a LoRaWAN primary cell": [build_ttn_uplink(BatV=3.62)],
    "a supercapacitor": [("rtl_433/pi/events", {"model": "WS90", "id": 1, "battery_mV": 3100, "supercap_V": 3.9})],
    "a pack's cells": [("jk/sensor/cell_voltage_1/state", "3.9"), ("pack/cell_voltages/14", "3.9")],
    "a pack's array": [("ebike/state", {"cell_voltages": [3.9, 3.91, 3.9]})],
    "a pack's least cell": [("N/c0/battery/512/System/MinCellVoltage", {"value": 3.9})],
    "a pack's mean cell": [("ebike/state", {"voltage": 39.2, "avg_cell_voltage": 3.92})],
    "a setting": [("node/config", {"battery_voltage": 3.9}), ("n2/state", {"battery_full_voltage": 4.2})],
    "a command": [("zigbee2mqtt/x/set", {"battery_voltage": 3.9})],
    "a backup battery": [("car/state", {"backup_battery_voltage": 3.9})],
    "a panel": [("roof/solar_voltage", "4.1"), ("roof2", {"solar": {"voltage": 4.1}, "battery": 80})],
    "raw counts": [("tele/a/SENSOR", {"ANALOG": {"A0": 3900}}), ("b/battery_raw", "3900")],
    "a bare voltage": [("bench/voltage", "3.9"), ("pico/Vsys", "3.9")],
    "two devices in an array": [("gw", [{"id": "a", "vbat": 3.8}, {"id": "b", "vbat": 4.0}])],
    "an inverter's kilowatts": [("house/battery", "3.9"), ("house/grid", "1.2")],
    "two cells": [("tester/state", {"left": {"vbat": 3.9}, "right": {"vbat": 3.6}})],
    "a mesh node without a cell": [build_meshtastic_message(1, battery_level=101, voltage=0)],
    "a mesh node's sensor": [build_meshtastic_message(1, voltage=3.9, current=12)],
    "a template that computes": [
        build_announcement("n/x", unit_of_meas="V", val_tpl="{{ value | float + 1 }}"),
        ("n/x", "3.9"),
    ],
}


@pytest.mark.parametrize("case_name", NON_CELL_CASES)
def test_non_cell_is_listed_with_a_reason_and_not_adopted(case_name):
    results = scan_messages(NON_CELL_CASES[case_name])
    assert results
    assert [result.source.identity.candidate_ids for result in results if not result.uncertainty] == []


def test_only_unambiguous_secondary_signals_are_adopted():
    payload = {"vbat": 3.1, "vprog": 1.0, "CHRG": 0, "solar_voltage": 5.2, "vcc": 3.3, "current": 90, "charging": 1}
    assert decode_adopted_readings(("lab/rig", payload)) == {
        "rig": {"v_bat": 3.1, "v_prog": 1.0, "chrg": True, "v_cc": 5.2}
    }


def test_devices_sharing_a_topic_or_name_get_distinct_ids():
    assert decode_adopted_readings(
        ("gw/out", {"node_id": "a", "vbat": 3.7}),
        ("gw/out", {"node_id": "b", "vbat": 3.8}),
        ("gw/out", {"node_id": "c", "vbat": 12.0}),
        ("barn/north/vbat", "3.9"),
        ("house/north/vbat", "4.0"),
    ) == {"a": {"v_bat": 3.7}, "b": {"v_bat": 3.8}, "north": {"v_bat": 3.9}, "house-north": {"v_bat": 4.0}}


def test_message_sequence_id_is_not_used_as_device_id():
    ids = ["0b7c3a52-1f7e-4c1d-9d55-6f0e8b1a2c3d", "1b7c3a52-1f7e-4c1d-9d55-6f0e8b1a2c3d"]
    assert list(decode_adopted_readings(*(("site/box", {"id": message_id, "vbat": 3.9}) for message_id in ids))) == [
        "box"
    ]
    assert len(decode_adopted_readings(*(("sensors/data", {"id": number, "vbat": 3.9}) for number in range(20)))) == 0


def test_special_characters_are_escaped_in_the_config():
    assert list(decode_adopted_readings(("a\"b\\c/ü ]]'/state", {'x"y': {"vbat": 3.9}})).values()) == [{"v_bat": 3.9}]


WORDS = st.sampled_from(
    [
        "battery",
        "vbat",
        "id",
        "value",
        "unit",
        "n",
        "v",
        "state",
        "sensor",
        "~",
        "stat_t",
        "dev",
        "",
        "ts",
        "chrg",
        "{a}",
        "a.b",
    ]
)
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5) | WORDS | st.just(3.9),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=4),
)
TOPICS = st.lists(WORDS, min_size=1, max_size=4).map("/".join) | st.sampled_from(
    ["homeassistant/sensor/a/config", "msh/2/json/a/b", "v3/a/devices/b/up", "tele/a/SENSOR"]
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.tuples(TOPICS, JSON.map(json.dumps)), max_size=4))
def test_generated_config_loads_for_arbitrary_messages(messages):
    adoptions = [result.adoption for result in scan_messages(messages) if result.adoption]
    loaded = msgspec.convert(tomllib.loads(format_config("mqtt://localhost", adoptions, adoptions)), Settings)
    assert loaded.mapping == [mapping for adoption in adoptions for mapping in adoption.mappings]
