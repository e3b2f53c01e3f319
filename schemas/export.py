"""Writes the JSON Schemas and the AsyncAPI document: `python -m schemas.export [OUTPUT_DIRECTORY]`."""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from schemas.board import Board
from schemas.events import FAULTS, AlertRaised, AlertUpdated, Event
from schemas.sample import DEVICE_ID_PATTERN, NUMERIC_SIGNALS, PIN_SIGNALS, SIGNALS
from schemas.state import DeviceState

JsonObject = dict[str, Any]

# The version of the topics and payloads. Later releases only add to them.
CONTRACT_VERSION = "1"

_SIGNAL_DESCRIPTIONS = {
    "v_bat": "Volts at BAT",
    "v_prog": "Volts at PROG",
    "v_cc": "Volts at VCC; negative where the front end can read that",
    "v_temp": "Volts at TEMP",
    "v_bp": "Volts at BP, the protected output of a TP410x",
    "i_bat": "Amps into the cell, negative in discharge",
    "t_bat": "The cell's temperature in °C",
    "t_amb": "The temperature around the board in °C",
    "chrg": "The CHRG pin. 0, 1, low and high give its level, so 0 is asserted; other values are true when asserted",
    "stdby": "The STDBY pin, with the same values as chrg",
    "powered": "A supply is present",
    "ce": "The chip is enabled",
}
_PAYLOAD_TYPES: dict[str, Any] = {
    "board": Board,
    "state": DeviceState,
    "event": Event,
    "alert": AlertRaised | AlertUpdated,
}
_STATUS_SCHEMA = {"type": "string", "enum": ["online", "offline"]}

# For each channel: whether the service receives or sends it, its topic, its payload's name, and a description.
_CHANNELS = {
    "telemetry": ("receive", "chargers/{device}/telemetry", "telemetry", "One sample, or an array of them."),
    "status": ("receive", "chargers/{device}/status", "status", "A device's birth message and last will."),
    "board": ("receive", "chargers/{device}/board", "board", "Usually retained. An empty payload removes the board."),
    "state": ("send", "twins/{device}/state", "state", "Retained. The charger's current state."),
    "events": ("send", "twins/{device}/events", "event", "Each event, at least once. Deduplicate by id."),
    "alerts": ("send", "twins/{device}/alerts/{fault}", "alert", "Retained while active, and emptied when it clears."),
    "service": ("send", "twins/status", "status", "Retained. Whether the service itself is running."),
}
_TOPIC_PARAMETERS = {"device": {"description": f"Matches {DEVICE_ID_PATTERN}"}, "fault": {"enum": list(FAULTS)}}


def build_documents() -> dict[str, str]:
    """Return the text of each generated file, by file name."""
    files = {f"{name}.schema.json": _build_json_schema(name) for name in ("telemetry", "board", "state", "event")}
    files["asyncapi.json"] = _build_asyncapi_document()
    return {name: json.dumps(document, indent=2, ensure_ascii=False) + "\n" for name, document in files.items()}


def _build_payload_schema(name: str, reference_prefix: str) -> tuple[JsonObject, JsonObject]:
    """Return the schema of the payload `name`, and the named schemas that it refers to under `reference_prefix`."""
    if name == "status":
        return _STATUS_SCHEMA, {}
    if name == "telemetry":
        sample_reference = {"$ref": f"{reference_prefix}/Sample"}
        return {"anyOf": [sample_reference, {"type": "array", "items": sample_reference}]}, {
            "Sample": _build_sample_schema()
        }
    (schema,), definitions = msgspec.json.schema_components(
        [_PAYLOAD_TYPES[name]], ref_template=reference_prefix + "/{name}"
    )
    # This keyword is OpenAPI's: JSON Schema lacks it, and AsyncAPI defines it differently.
    schema.pop("discriminator", None)
    _replace_prefix_items(definitions)
    return schema, definitions


def _replace_prefix_items(node: object) -> None:
    """Replace `prefixItems` with `items` in every tuple whose elements have one type.

    AsyncAPI uses JSON Schema draft 7, which lacks `prefixItems` and would reject every range.
    """
    if isinstance(node, dict):
        if (item_schemas := node.get("prefixItems")) and all(
            item_schema == item_schemas[0] for item_schema in item_schemas
        ):
            node["items"] = node.pop("prefixItems")[0]
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            _replace_prefix_items(child)


def _build_sample_schema() -> JsonObject:
    timestamp_schema = {
        "description": "ISO 8601, or epoch seconds or milliseconds. If absent or implausible, the arrival time is used",
        "type": ["string", "number", "null"],
    }
    boolean_schema = {"enum": [0, 1, "low", "high", True, False, "on", "off", None]}
    signal_schemas = {
        name: {
            "description": _SIGNAL_DESCRIPTIONS[name],
            **({"type": ["number", "null"]} if name in NUMERIC_SIGNALS else boolean_schema),
        }
        for name in sorted(SIGNALS, key=lambda name: name not in ("v_bat", "v_prog", *PIN_SIGNALS))
    }
    return {
        "title": "Sample",
        "description": "The recommended format. The service also accepts variants, such as numbers in strings.",
        "type": "object",
        "properties": {"ts": timestamp_schema, **signal_schemas},
        "anyOf": [{"required": [name]} for name in signal_schemas],
    }


def _build_json_schema(name: str) -> JsonObject:
    schema, definitions = _build_payload_schema(name, "#/$defs")
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, "title": f"chargetwin {name}", **schema, "$defs": definitions}


def _build_asyncapi_document() -> JsonObject:
    channels, operations, messages, schemas = {}, {}, {}, {}
    for name, (action, address, payload, description) in _CHANNELS.items():
        schema, definitions = _build_payload_schema(payload, "#/components/schemas")
        schemas.update(definitions)
        messages[payload] = {"payload": schema} | ({"contentType": "text/plain"} if payload == "status" else {})
        channels[name] = {
            "address": address,
            "description": description,
            "parameters": {key: value for key, value in _TOPIC_PARAMETERS.items() if f"{{{key}}}" in address},
            "messages": {payload: {"$ref": f"#/components/messages/{payload}"}},
        }
        retain_binding = {"retain": name != "events"} if action == "send" else {}
        operations[action + name.title()] = {
            "action": action,
            "channel": {"$ref": f"#/channels/{name}"},
            "bindings": {"mqtt": {"qos": 1, **retain_binding}},
        }
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "chargetwin",
            "version": CONTRACT_VERSION,
            "description": "The MQTT topics. The settings prefix and twin_prefix replace chargers and twins.",
        },
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"messages": messages, "schemas": schemas},
    }


def main(output_directory: Path) -> None:
    """Write every generated file into `output_directory`."""
    output_directory.mkdir(parents=True, exist_ok=True)
    for name, text in build_documents().items():
        (output_directory / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "docs/spec"))
