"""The published schemas are current and valid, and real payloads match them."""

import json
import os
import re
from pathlib import Path

import msgspec
import pytest
from jsonschema import Draft7Validator, Draft202012Validator

from schemas.board import Board, merge_boards
from schemas.events import AlertRaised, Event
from schemas.export import build_documents
from schemas.sample import SIGNALS
from schemas.state import DeviceState
from simulator.scenarios import simulate
from simulator.wire import payload
from tests.support.messages.decoding import NOW, build_decoder, decode_single_sample
from tests.support.servers import skip_missing_program
from twin.charger import Twin

ROOT = Path(__file__).parents[2]
SPEC_DIRECTORY = ROOT / "docs/spec"
ASYNCAPI = json.loads(build_documents()["asyncapi.json"])


def iter_validators(message):
    """Yield a validator for the message's schema in the AsyncAPI document, and one for its own schema file."""
    yield Draft7Validator(
        ASYNCAPI["components"]["messages"][message]["payload"] | {"components": ASYNCAPI["components"]}
    )
    if text := build_documents().get(f"{message}.schema.json"):
        yield Draft202012Validator(json.loads(text))


def test_committed_files_are_current():
    committed_files = {path.name: path.read_text(encoding="utf-8") for path in SPEC_DIRECTORY.iterdir()}
    assert committed_files == build_documents(), "run: python -m schemas.export"


@pytest.mark.parametrize("name", ["telemetry", "board", "state", "event"])
def test_json_schema_is_valid(name):
    Draft202012Validator.check_schema(json.loads(build_documents()[f"{name}.schema.json"]))


def test_asyncapi_document_matches_the_official_schema():
    package_directory = Path(os.environ.get("ASYNCAPI_SPECS", ROOT / "node_modules/@asyncapi/specs"))
    if not package_directory.is_dir():
        skip_missing_program(
            "AsyncAPI's schema", "npm install --no-save @asyncapi/specs, or set ASYNCAPI_SPECS to its directory"
        )
    official_validator = Draft7Validator(
        json.loads((package_directory / "schemas/3.0.0-without-$id.json").read_text(encoding="utf-8"))
    )
    official_validator.validate(ASYNCAPI)
    assert not official_validator.is_valid(ASYNCAPI | {"operations": {"wrong": {"action": "shout"}}})


def test_every_reference_resolves():
    for text in build_documents().values():
        for reference in re.findall(r'"\$ref": "#/(.*?)"', text):
            node = json.loads(text)
            for key in reference.split("/"):
                assert key in node, reference
                node = node[key]


def test_receive_channels_match_the_subscriptions():
    receive_operations = [
        name for name, operation in ASYNCAPI["operations"].items() if operation["action"] == "receive"
    ]
    addresses = [ASYNCAPI["channels"][name.removeprefix("receive").lower()]["address"] for name in receive_operations]
    assert [address.format(device="+") for address in addresses] == build_decoder().subscriptions


def test_simulated_payloads_match_the_schemas():
    trace = simulate("thermal_limit", device="shed", seed=1, start=NOW, signals="full")
    twin = Twin("shed", merge_boards(trace.board))
    payloads_by_message = {
        "telemetry": [payload(trace.samples[:1]), payload(trace.samples[:9])],
        "state": [],
        "event": [],
        "alert": [],
    }
    payloads_by_message["board"] = [msgspec.json.encode(trace.board)]
    for sample in trace.samples:
        for event in twin.observe(sample):
            payloads_by_message["event"].append(msgspec.json.encode(event))
            payloads_by_message["state"].append(msgspec.json.encode(twin.state()))
            payloads_by_message["alert"] += payloads_by_message["event"][-1:] if isinstance(event, AlertRaised) else []
    for message, payloads in payloads_by_message.items():
        assert payloads, message
        for validator in iter_validators(message):
            for body in payloads:
                validator.validate(json.loads(body))


@pytest.mark.parametrize(
    ("message", "invalid_payload"),
    [
        ("telemetry", {"volts": 4}),
        ("telemetry", [{"chrg": 2}]),
        ("board", {"supply": "wind"}),
        ("event", {"type": "phase_changed", "device": "shed"}),
        ("status", "asleep"),
    ],
)
def test_schemas_reject_invalid_payloads(message, invalid_payload):
    assert not any(validator.is_valid(invalid_payload) for validator in iter_validators(message))


def test_decoder_accepts_every_pin_value_in_the_schema():
    for name, field in ASYNCAPI["components"]["schemas"]["Sample"]["properties"].items():
        for value in field.get("enum", ()):
            assert (getattr(decode_single_sample({name: value}), name) is None) == (value is None)


def test_manual_lists_every_field_and_event_type():
    manual_text = "".join(
        (ROOT / f"docs/reference/{name}.md").read_text(encoding="utf-8") for name in ("mqtt", "boards")
    )
    board = [name for name in Board.__struct_fields__ if not re.fullmatch("v_(prog|cc|temp|bp)_(gain|offset)", name)]
    events = [event_type.__struct_config__.tag for event_type in Event.__args__]
    names = [*SIGNALS, *board, *DeviceState.__struct_fields__, *events]
    assert [name for name in names if f"`{name}`" not in manual_text] == []
