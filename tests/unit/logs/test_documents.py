"""Boards and settings files."""

from typing import Literal

import msgspec
import pytest

from schemas.errors import InputError
from service.parsing.documents.boards import read_boards, read_chips
from service.parsing.documents.structured import convert_document

JSON = '{"*": {"r_prog": 1200}, "shed": {"ntc": true, "name": "Café"}}'
TOML = '["*"]\nr_prog = 1200\n\n[shed]\nntc = true\nname = "Café"\n'


@pytest.fixture
def file_writer(tmp_path):
    def write_file(content, name="boards.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write_file


@pytest.mark.parametrize(
    "content",
    [
        JSON,
        TOML,
        JSON.encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.encode("cp1252"),
        TOML.replace("\n", "\r"),
        TOML.replace(" = ", "\xa0= "),
        TOML.replace("é", "e\u0301"),
        TOML.replace("r_prog = 1200", 'R_PROG = "1200"'),
        f"```toml\n{TOML}```\n",
        "// the fleet\n" + JSON.replace("}}", "},}"),
    ],
)
def test_boards_file_is_read_in_any_format_and_encoding(file_writer, content):
    assert read_boards(file_writer(content)) == {"*": {"r_prog": 1200}, "shed": {"ntc": True, "name": "Café"}}


def test_short_utf8_file_with_a_unit_symbol_is_not_read_as_windows_1252(file_writer):
    assert read_boards(file_writer('[shed]\nname = "1.2 kΩ"\n')) == {"shed": {"name": "1.2 kΩ"}}


def test_board_without_a_key_applies_to_every_device(file_writer):
    assert read_boards(file_writer('chip = "tp4100"')) == {"*": {"chip": "tp4100"}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TOML.replace("r_prog", "r_porg"), r"at '\*': Unknown board field 'r_porg'; did you mean 'r_prog'"),
        (b"\x81" + TOML.encode("cp1252") + b"\x00\xd8\xd8\x00" * 2, "Cannot detect .* save it as UTF-8"),
        (TOML.replace("= true", "true"), "not valid TOML.*line 5"),
        ('{\n"shed": {"ntc" true}}', "not valid JSON: line 2"),
        ('{"shed": {}, "shed": {}}', "'shed' is given twice"),
        ("[shed.1]\nntc = true", r"as in \['shed.1'\]"),
        ('{"my shed": {}}', "device id 'my shed'"),
        ('{"a":' * 5000, "nested too deeply"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_invalid_boards_file_error_names_the_cause(file_writer, content, cause):
    with pytest.raises(InputError, match=cause):
        read_boards(file_writer(content))


def test_missing_file_error_names_the_path(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*nothing\.json"):
        read_boards(tmp_path / "nothing.json")


def test_invalid_chip_profile_error_names_the_file(file_writer):
    with pytest.raises(InputError, match=r"In .*mine\.toml: "):
        read_chips([file_writer("name = ", "mine.toml")])


class Hook(msgspec.Struct):
    min_severity: Literal["info", "critical"] = "info"
    headers: dict[str, str] = {}


class Settings(msgspec.Struct):
    port: int = 0
    tls: bool | None = None
    hook: list[Hook] = []


def test_setting_keys_are_case_insensitive_and_dict_keys_are_preserved():
    data = {"Port": " 80", "TLS": "yes", "hook": [{"min-Severity": "Critical", "headers": {"X-Key": "A"}}]}
    assert convert_document(data, Settings, "a.toml") == Settings(80, True, [Hook("critical", {"X-Key": "A"})])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"prot": 1}, "In a.toml: Unknown key 'prot'; did you mean 'port'"),
        ({"hook": [{"header": {}}]}, r"hook\[0\] key 'header'; did you mean 'headers'"),
        ({"hook": [{"min_severity": "critcal"}]}, "did you mean 'critical'"),
        ({"port": 1, "PORT": 2}, "given twice"),
        ({"port": "eighty"}, "at `port`"),
    ],
)
def test_invalid_setting_error_names_the_key(data, cause):
    with pytest.raises(InputError, match=cause):
        convert_document(data, Settings, "a.toml")
