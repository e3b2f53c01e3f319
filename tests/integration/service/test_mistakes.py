"""Parsing of settings and times, and the one-line errors for invalid ones."""

import json
import logging
import os
import re
import socket

import pytest

from schemas.board import parse_board_fields
from schemas.errors import InputError
from service.cli import COMMAND_GROUPS, COMMANDS
from service.parsing.values.times import parse_time
from service.runtime.logging_setup import RedactingFormatter
from service.runtime.settings import ServiceLimits, Settings, load_settings
from service.store.database import parse_url
from tests.support.servers import Mosquitto, find_free_port
from tests.support.service import ROOT, run_chargetwin

NOON_TS = 1_780_315_200  # 2026-06-01T12:00Z


@pytest.fixture(autouse=True)
def _clean_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CHARGETWIN_")]:
        monkeypatch.delenv(name)


def assert_one_error_line(result, expected_text):
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1), result.stderr
    assert expected_text in result.stderr


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [
        ("serve --brokr x", "--broker"),
        ("srve", "srve"),
        ("serve --http nowhere", "HOST:PORT"),
        ("serve --http 127.0.0.1:{busy}", "in use"),
        ("serve --embedded-broker 127.0.0.1:{busy}", "in use"),
        ("demo --http 127.0.0.1:{busy}", "in use"),
        ("serve --broker mqtt://127.0.0.1:{free}", "Cannot reach the broker"),
        ("serve --broker http://127.0.0.1", "mqtt://HOST:PORT"),
        ("serve --db postgresql://127.0.0.1:{free}/x", "Cannot open the database"),
        ("serve --db boards.json.db", "not a database"),
        ("serve --boards boards.json", "tp4056"),
        ("serve --boards absent.toml", "absent.toml"),
        ("serve --dialect esphom", "esphome"),
        ("chips tp4065", "tp4056"),
        ("alerts --url 127.0.0.1:{free}", "No service answers"),
        ("watch --broker 127.0.0.1:{free}", "Cannot watch"),
        ("simulate --broker 127.0.0.1:{free}", "Cannot publish"),
    ],
)
def test_invalid_argument_prints_one_error_line(tmp_path, arguments, expected_text):
    for name in ("boards.json", "boards.json.db"):
        (tmp_path / name).write_text('{"*": {"chip": "tp4065"}}')
    with socket.create_server(("127.0.0.1", 0)) as occupied_socket:
        argv = arguments.format(busy=occupied_socket.getsockname()[1], free=find_free_port()).split()
        assert_one_error_line(
            run_chargetwin(*argv, cwd=tmp_path, http="127.0.0.1:0", embedded_broker="127.0.0.1:0"), expected_text
        )


def test_broker_authorization_failure_is_reported(tmp_path):
    with Mosquitto(tmp_path / "broker", "allow_anonymous false") as broker:
        result = run_chargetwin("serve", "--broker", broker.url, cwd=tmp_path, http="127.0.0.1:0")
    assert_one_error_line(result, "not authorized")


def test_flag_overrides_variable_which_overrides_config_file(tmp_path, monkeypatch):
    config, token_file = tmp_path / "twin.toml", tmp_path / "token"
    config.write_text(
        'Prefix = "a"\ndb = "x.db"\nhttp = "1"\nboards = "b.toml"\ndialect = "ttn"\nmqtt_version = 5\n'
        "[limits]\ndevices = 5\nnesting = 9\n"
    )
    token_file.write_text("sesame\n")
    for name, value in {"DB": "y.db", "HTTP": "2", "LIMITS_DEVICES": "7", "TOKEN_FILE": token_file}.items():
        monkeypatch.setenv(f"CHARGETWIN_{name}", str(value))
    settings = load_settings(config, http="3", broker=None)
    assert (settings.prefix, settings.db, settings.http, settings.token) == ("a", "y.db", "3", "sesame")
    assert (settings.limits.devices, settings.limits.nesting, settings.dialect) == (7, 9, ["ttn"])
    assert (settings.boards, settings.mqtt_version) == (str(tmp_path / "b.toml"), "5")
    assert "sesame" not in repr(settings)


def test_misspelt_setting_error_suggests_the_nearest_name(tmp_path):
    (tmp_path / "twin.toml").write_text("[limits]\ndevises = 5\n")
    with pytest.raises(InputError, match=r"devises.*devices"):
        load_settings(tmp_path / "twin.toml")


def test_every_setting_and_command_is_in_the_manual():
    manual = (ROOT / "docs/reference/configuration.md").read_text()
    for name in (
        *Settings.__struct_fields__,
        *(f"limits.{name}" for name in ServiceLimits.__struct_fields__),
        *COMMANDS,
    ):
        assert re.search(rf"`(chargetwin |\[+)?{name}\b", manual), name


def test_help_lists_each_command_once_under_its_group():
    sections = (section.partition(":\n") for section in run_chargetwin("--help").stdout.split("\n\n"))
    listed_names = {heading: re.findall(r"^  (\S+)", rows, re.MULTILINE) for heading, _, rows in sections}
    for heading, group in COMMAND_GROUPS.items():
        assert listed_names[heading] == list(group)
    assert sum(map(len, COMMAND_GROUPS.values())) == len(COMMANDS)


@pytest.mark.parametrize("url", ["postgres://u@h/d", "postgresql://u@h/d", "postgresql+asyncpg://u@h/d"])
def test_postgres_url_variants_are_accepted(url):
    assert (parse_url(url).drivername, parse_url(url).database) == ("postgresql+psycopg", "d")


@pytest.mark.parametrize(
    ("text", "expected_offset_s"),
    [
        ("2h", -7200),
        ("1h30m", -5400),
        ("3 days ago", -3 * 86400),
        ("1.5 min", -90),
        ("now", 0),
        ("Yesterday", -36 * 3600),
        ("2026-06-01", -12 * 3600),
        ("2026-06-01 13:00", 3600),
        ("2026-06-01T14:00:00+02:00", 0),
        ("2026-06-01T14:00:00 02:00", 0),
        (NOON_TS + 5, 5),
        (str((NOON_TS + 5) * 1000), 5),
    ],
)
def test_time_formats_are_parsed(text, expected_offset_s):
    assert parse_time(text, now=NOON_TS) == NOON_TS + expected_offset_s


@pytest.mark.parametrize("text", ["", "2", "2 fortnights", "01/02/2026", "nan", "1e99", "0001-01-01"])
def test_ambiguous_or_invalid_time_is_rejected(text):
    with pytest.raises(InputError, match="as a time"):
        parse_time(text)


def test_json_log_redacts_secrets():
    record = logging.makeLogRecord({"msg": "at mqtt://me:pw@h with %s", "args": ("open-sesame",), "part": "broker"})
    line = json.loads(RedactingFormatter(as_json=True, secrets=["open-sesame"]).format(record))
    assert (line["message"], line["part"]) == ("at mqtt://me:***@h with ***", "broker")


def test_misspelt_variable_is_rejected_and_unrelated_ones_are_ignored(monkeypatch):
    for name in ("SERVICE_HOST", "SERVICE_PORT", "PORT", "PORT_8000_TCP"):
        monkeypatch.setenv(f"CHARGETWIN_{name}", "1")
    assert load_settings() == Settings()
    monkeypatch.setenv("CHARGETWIN_RETENTON_DAYS", "0")
    with pytest.raises(InputError, match="did you mean CHARGETWIN_RETENTION_DAYS"):
        load_settings()


@pytest.mark.parametrize(
    ("field", "value", "expected_text"),
    [
        ("supply", "mains.", "choose from mains, solar, usb"),
        ("charge_current", 1000, "from 0.0001 to 100 (Amps"),
        ("r_prog", "1k2", "from 1 to 100,000,000 (Ohms"),
        ("ntc", "maybe", "true or false"),
    ],
)
def test_invalid_board_value_error_describes_valid_values(field, value, expected_text):
    with pytest.raises(InputError, match=re.escape(expected_text)):
        parse_board_fields({field: value})
