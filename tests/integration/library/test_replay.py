"""`chargetwin.replay`, and importing the package."""

import subprocess
import sys
from collections import namedtuple
from dataclasses import make_dataclass
from datetime import UTC, datetime, timedelta

import msgspec
import pytest
lazy import pandas

from chargetwin import Board, InputError, LogWarning, Sample, replay
from tests.support.service import ROOT, build_environment, run_chargetwin

NOON = datetime(2026, 6, 1, 12, tzinfo=UTC)
ROWS = [{"ts": NOON + timedelta(minutes=index), "v_bat": 3.7 + index / 512, "chrg": True} for index in range(20)]
COLUMNS = {name: [row[name] for row in ROWS] for name in ROWS[0]}


def test_function_and_command_produce_the_same_events():
    log = ROOT / "examples/charge.csv"
    output_lines = run_chargetwin("replay", log, "--r-prog", 1200, "--json").stdout.splitlines()
    assert [msgspec.json.encode(event).decode() for event in replay(log, r_prog=1200).events] == output_lines != []


@pytest.mark.parametrize(
    "create_table",
    [
        lambda: reversed(ROWS),
        lambda: COLUMNS,
        lambda: [namedtuple("Row", COLUMNS)(**row) for row in ROWS],
        lambda: [make_dataclass("Row", COLUMNS)(**row) for row in ROWS],
        lambda: [Sample(row["ts"].timestamp(), row["v_bat"], chrg=True) for row in ROWS],
        lambda: [{"time": row["ts"], "cell": {"mV": row["v_bat"] * 1000}, "chrg": 0} for row in ROWS],
        lambda: pandas.DataFrame(ROWS),
        lambda: pandas.DataFrame(ROWS).itertuples(),
        lambda: pandas.DataFrame(ROWS).set_index("ts").rename_axis(None),
        lambda: pandas.DataFrame(ROWS).assign(v_prog=None, t_bat=float("nan")).convert_dtypes(),
    ],
)
def test_every_table_type_gives_the_same_state(create_table):
    state = replay(create_table()).state
    assert (state.ts, state.phase) == (ROWS[-1]["ts"], "cc")
    assert state.readings == pytest.approx({"v_bat": ROWS[-1]["v_bat"], "chrg": True}, abs=1e-3)


def test_board_arguments_have_the_precedence_of_the_flags():
    rows = [{**row, "device": device} for row in ROWS for device in ("s01-a", "s01-b", "barn")]
    boards = {"s01-b": {"capacity_mah": 900}, "s01-*": Board(capacity_mah=500), "*": {"chip": "tp4054"}}
    result = replay(rows, boards=boards, board=Board(charge_current=0.1, supply="usb"), r_prog=2000, ntc=True)
    assert {name: state.board.capacity_mah for name, state in result.states.items()} == {
        "barn": None,
        "s01-a": 500,
        "s01-b": 900,
    }
    assert result.states["barn"].board == Board(chip="tp4054", r_prog=2000, supply="usb", ntc=True)
    with pytest.raises(InputError, match="3 devices"):
        _ = result.state


def test_skipped_row_issues_a_warning():
    with pytest.warns(LogWarning, match="Line 21: .*'broken'"):
        assert replay([*ROWS, {"ts": NOON + timedelta(hours=1), "v_bat": "broken"}]).state.ts == ROWS[-1]["ts"]


@pytest.mark.parametrize(
    ("log", "keywords", "expected_error"),
    [
        (ROWS, {"r_porg": 1}, "did you mean 'r_prog'"),
        (ROWS, {"board": Board(r_prog=-1)}, "r_prog cannot be -1"),
        (ROWS, {"date_order": "european"}, "choose from dmy, mdy, ymd"),
        (ROWS, {"column": "v_bat=A0"}, "take a dict"),
        ([], {}, "the table is empty"),
        ([(0, 3.9)], {}, "Row 1 .* does not name its values"),
        ({"ts": [0, 1], "v_bat": [3.9]}, {}, "equally long"),
        (3.9, {}, "A log is a file's path"),
        ("nowhere.csv", {}, "Cannot read nowhere.csv"),
    ],
)
def test_invalid_argument_error_names_the_cause(log, keywords, expected_error):
    with pytest.raises(InputError, match=expected_error):
        replay(log, **keywords)


def run_python(working_directory, code="import chargetwin"):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=working_directory, env=build_environment(), capture_output=True, text=True)


def test_importing_the_package_loads_no_command(tmp_path):
    modules = run_python(tmp_path, "import sys, chargetwin; print(*sys.modules)").stdout.split()
    assert "service.client" in modules
    assert {"service.cli", "service.app", "httpx", "typer"}.isdisjoint(modules)


@pytest.mark.parametrize("user_module", ["schemas.py", "service.py", "twin/__init__.py"])
def test_shadowing_module_is_reported_and_not_executed(tmp_path, user_module):
    (tmp_path / user_module).parent.mkdir(exist_ok=True)
    (tmp_path / user_module).write_text("raise SystemExit('it ran')")
    error_line = run_python(tmp_path).stderr.splitlines()[-1]
    assert error_line.startswith(f"ImportError: {tmp_path / user_module.split('/')[0]} hides chargetwin's own package")


def test_directory_without_init_does_not_shadow_a_package(tmp_path):
    (tmp_path / "schemas").mkdir()
    assert run_python(tmp_path).returncode == 0
