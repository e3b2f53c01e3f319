"""The Meshtastic dialect, and the mapping options that it and discovery depend on."""

import pytest

from tests.support.messages.decoding import NOW, decode_message, decode_single_sample

MESHTASTIC_SETTINGS = {"dialects": ["meshtastic"]}
TOPIC = "msh/EU_868/2/json/LongFast/!0000aaaa"


def build_packet(node=1234, **payload):
    return {"channel": 0, "from": node, "payload": payload, "sender": "!0000aaaa", "timestamp": NOW - 9}


@pytest.mark.parametrize("root", ["msh", "msh/EU_868", "msh/EU_868/", "msh/US/CA/bay"])
def test_device_id_is_the_from_field_under_any_root(root):
    (telemetry,) = decode_message(
        build_packet(battery_level=80, voltage=3.95), f"{root}/2/json/LongFast/!0000aaaa", **MESHTASTIC_SETTINGS
    )
    assert (telemetry.device, telemetry.samples[0].v_bat, telemetry.samples[0].ts) == ("1234", 3.95, NOW - 9)


@pytest.mark.parametrize(
    "payload", [{"battery_level": 101, "voltage": 0}, {"voltage": 12.1, "current": 40}, {"latitude_i": 1}]
)
def test_packets_without_cell_voltage_are_ignored(payload):
    assert decode_message(build_packet(**payload), TOPIC, **MESHTASTIC_SETTINGS) == []


def test_zero_gateway_timestamp_uses_arrival_time():
    assert decode_single_sample(
        build_packet(battery_level=80, voltage=3.95) | {"timestamp": 0}, TOPIC, **MESHTASTIC_SETTINGS
    ).ts_from_arrival


def test_when_requires_an_exact_value():
    mappings = [{"topic": "gw", "device": "seven", "when": {"id": 7}}]
    assert decode_single_sample({"id": 7, "v_bat": 3.9}, "gw", mappings=mappings).v_bat == 3.9
    assert decode_message({"id": 77, "v_bat": 3.9}, "gw", mappings=mappings) == []


def test_path_selects_array_item_by_name_at_any_index():
    mappings = [{"topic": "{device}", "fields": {"v_bat": {"path": "name=cell.value", "suffix": "V"}}}]
    items = [{"name": "air", "value": 4.1}, {"name": "Cell", "value": "3.9 V"}]
    assert [decode_single_sample(payload, "a", mappings=mappings).v_bat for payload in (items, items[::-1])] == [
        3.9,
        3.9,
    ]
