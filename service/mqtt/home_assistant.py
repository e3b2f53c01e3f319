"""Home Assistant's MQTT discovery: each twin as a device whose entities read its state topic."""

import re
import zlib
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from schemas.events import PHASES
from schemas.state import DeviceState
from service.ingest.batch_result import BatchResult
from service.mqtt.twin_topics import build_retained_message, format_state_topic, format_status_topic
from service.runtime.links import normalize_public_url
from service.runtime.settings import Settings
from service.store.outbox import OutboxMessage


def _build_measurement_sensor(
    name: str, device_class: str | None, unit: str, value_path: str, decimals: int
) -> dict[str, Any]:
    return {
        "platform": "sensor",
        "name": name,
        **({"device_class": device_class} if device_class else {}),
        "state_class": "measurement",
        "unit_of_measurement": unit,
        "suggested_display_precision": decimals,
        "value_template": f"{{{{ value_json.{value_path} }}}}",
    }


# A template that returns None sets the entity to unknown, which is the meaning of a null estimate.
_SENSORS = {
    "phase": {
        "platform": "sensor",
        "name": "Phase",
        "device_class": "enum",
        "options": PHASES,
        "value_template": "{{ value_json.phase }}",
    },
    "voltage": _build_measurement_sensor("Voltage", "voltage", "V", "readings.get('v_bat')", 2),
    "current": _build_measurement_sensor("Current", "current", "A", "current", 3),
    "charge": _build_measurement_sensor("Charge", "battery", "%", "estimates.state_of_charge", 0),
    "health": _build_measurement_sensor("Health", None, "%", "estimates.state_of_health", 0),
    "time_to_empty": _build_measurement_sensor("Time to empty", "duration", "s", "estimates.time_to_empty_s", 0),
}
_PROBLEM_SENSOR = {
    "platform": "binary_sensor",
    "name": "Problem",
    "device_class": "problem",
    "value_template": "{{ 'ON' if value_json.faults else 'OFF' }}",
    "json_attributes_template": "{{ {'faults': value_json.faults} | tojson }}",
}
# Do not use the state's `online` field: a sleeping device's will sets it to false between its reports.
_AVAILABILITY_TEMPLATE = (
    "{{ 'offline' if 'device_offline' in value_json.faults | map(attribute='fault') else 'online' }}"
)
_ORIGIN = {"name": "chargetwin", "sw_version": version("chargetwin")}


def format_birth_topic(settings: Settings) -> str:
    return f"{settings.home_assistant_prefix}/status"


def build_discovery_messages(settings: Settings, result: BatchResult) -> Iterator[OutboxMessage]:
    for device in sorted(result.announced_ids & result.states.keys()):
        yield build_retained_message(
            _format_config_topic(settings, device), _build_device_config(settings, result.states[device])
        )
    for state in result.deleted_states:
        yield build_retained_message(_format_config_topic(settings, state.id))


def _format_object_id(device: str) -> str:
    """Home Assistant allows no dot or colon in an id. A checksum distinguishes `a.b`, `a:b` and `a_b`."""
    sanitized_id = re.sub(r"[.:]", "_", device)
    return (
        f"chargetwin_{sanitized_id}"
        if sanitized_id == device
        else f"chargetwin_{sanitized_id}_{zlib.crc32(device.encode()):08x}"
    )


def _format_config_topic(settings: Settings, device: str) -> str:
    return f"{settings.home_assistant_prefix}/device/{_format_object_id(device)}/config"


def _build_device_config(settings: Settings, state: DeviceState) -> dict[str, Any]:
    object_id, topic = _format_object_id(state.id), format_state_topic(settings.twin_prefix, state.id)
    service_availability = {"topic": format_status_topic(settings.twin_prefix)}
    device_availability = {"topic": topic, "value_template": _AVAILABILITY_TEMPLATE}
    components = {
        name: sensor | {"availability": [service_availability, device_availability]}
        for name, sensor in _SENSORS.items()
    }
    # An offline charger is a problem to report, so this entity stays available while the device is offline.
    components["problem"] = _PROBLEM_SENSOR | {"availability": [service_availability], "json_attributes_topic": topic}
    device = {"identifiers": [object_id], "name": state.board.name or state.id, "model": state.board.chip.upper()}
    if base_url := normalize_public_url(settings.public_url):
        device["configuration_url"] = f"{base_url}/#/devices/{state.id}"
    return {
        "device": device,
        "origin": _ORIGIN,
        "state_topic": topic,
        "components": {
            name: component | {"unique_id": f"{object_id}_{name}", "availability_mode": "all"}
            for name, component in components.items()
        },
    }
