"""Stored and queued structs keep their encoded tags and field names."""

from typing import get_args

import msgspec
import pytest

from service.parsing.messages.assembly import SampleAssembler
from service.parsing.messages.inputs import Command

SAVED_ASSEMBLER = (
    b'{"numbers":{"v_bat":[3.91,70.0,60.0],"v_prog":[null,70.5,0.0]},"pins":{"chrg":true},'
    b'"gathered":["v_bat","v_prog"],"opened":70.0,"latest":70.5,"first":false}'
)
QUEUED_COMMANDS = [
    b'{"type":"SetBoard","device":"shed","fields":{"r_prog":1200}}',
    b'{"type":"PatchBoard","device":"shed","fields":{"r_prog":null}}',
    b'{"type":"ReplaceCell","device":"shed"}',
    b'{"type":"Import","device":"shed","samples":[{"ts":1.5,"v_bat":3.9}]}',
    (
        b'{"type":"Act","device":"shed","event":{"type":"alert_acknowledged","device":"shed",'
        b'"ts":"2026-06-01T12:00:00Z","fault":"input_lost","alert_id":7},"active":true}'
    ),
    b'{"type":"Delete","device":"shed"}',
    b'{"type":"Rediagnose","device":"shed","since":1.5}',
]


@pytest.mark.parametrize("encoded", [SAVED_ASSEMBLER, b"{}"])
def test_saved_assembler_reencodes_unchanged(encoded):
    assert msgspec.json.encode(msgspec.json.decode(encoded, type=SampleAssembler)) == encoded


@pytest.mark.parametrize("encoded", QUEUED_COMMANDS)
def test_queued_command_reencodes_unchanged(encoded):
    assert msgspec.json.encode(msgspec.json.decode(encoded, type=Command)) == encoded


def test_every_command_type_has_an_encoded_example():
    assert {type(msgspec.json.decode(encoded, type=Command)) for encoded in QUEUED_COMMANDS} == set(get_args(Command))
