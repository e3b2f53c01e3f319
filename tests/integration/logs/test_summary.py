"""The summary that `replay` prints, and the estimates that `devices` lists."""

import json

import msgspec
import pytest

from schemas.board import Board
from schemas.sample import Sample, to_utc_datetime
from schemas.state import Estimates
from service.cli import output
from service.cli.estimate_format import format_estimates, format_time_left
from service.cli.voltage_summary import VoltageSummary
from tests.support.logs.reading import NOON
from tests.support.service import run_chargetwin
from twin.charger import Twin

HOUR_S, DAY_S = 3600, 86_400


def summarize_voltages(readings, period=60, **board):
    """Return the VoltageSummary of `readings`. Each is a V_BAT value, or a dict of a sample's fields."""
    twin = Twin("a", Board(**board))
    voltages = VoltageSummary(twin)
    for index, reading in enumerate(readings):
        sample = Sample(NOON + index * period, **(reading if isinstance(reading, dict) else {"v_bat": reading}))
        voltages.add_sample(sample, twin.observe(sample))
    return voltages


def write_discharge_log(directory, initial_v=4.1):
    rows = "".join(f"{NOON + hour * HOUR_S:.0f},{initial_v - 0.004 * hour:.3f}\n" for hour in range(121))
    (directory / "shed.csv").write_text(f"ts,v_bat\n{rows}")
    return directory / "shed.csv"


def run_replay_summary(*arguments):
    result = run_chargetwin("replay", *arguments)
    assert result.returncode == 0, result.stderr
    return {line[4:14].strip(): line[14:] for line in result.stdout.rpartition("\n\n")[2].splitlines()[1:]}


def test_summary_has_voltages_decline_and_estimates(tmp_path):
    twin = Twin("shed", Board())
    for hour in range(121):
        twin.observe(Sample(NOON + hour * HOUR_S, v_bat=round(4.1 - 0.004 * hour, 3)))
    expected, lines = twin.state().estimates, run_replay_summary(write_discharge_log(tmp_path))
    assert lines["voltage"] == "first 4.100 V, last 3.620 V, lowest 3.620 V"
    assert lines["fall"] == "96 mV a day: 0.480 V in 5 d 0 h"
    assert lines["charge"] == "{} % ({} to {} %)".format(expected.state_of_charge, *expected.state_of_charge_range)
    assert lines["time left"] == format_estimates(expected)["time left"] != "not known"
    assert (lines["health"], lines["supply"]) == ("not known", "usb (assumed)")


@pytest.mark.parametrize("flags", [["--supply", "usb"], ["--board", "supply=usb"]])
def test_supply_flag_is_reported_as_given(tmp_path, flags):
    assert run_replay_summary(write_discharge_log(tmp_path), *flags)["supply"] == "usb (given)"


def test_chemistry_selects_the_voltage_curve(tmp_path):
    (tmp_path / "log.csv").write_text("ts,v_bat\n" + "".join(f"{NOON + 60 * index:.0f},3.33\n" for index in range(20)))
    lco_summary, lifepo4_summary = (
        run_replay_summary(tmp_path / "log.csv", "--board", f"chemistry={name}") for name in ("lco", "lifepo4")
    )
    assert int(lco_summary["charge"].split()[0]) < 15
    assert int(lifepo4_summary["charge"].split()[0]) > 60


def test_json_has_events_and_no_summary(tmp_path):
    lines = run_chargetwin("replay", write_discharge_log(tmp_path, initial_v=3.8), "--json").stdout.splitlines()
    assert {"phase_changed", "alert_raised"} <= {json.loads(line)["type"] for line in lines}


def test_voltages_include_the_board_corrections():
    voltages = summarize_voltages([1950, 1900, 1925], v_bat_gain=0.002, v_bat_offset=0.01)
    assert voltages.format_extremes() == "first 3.910 V, last 3.860 V, lowest 3.810 V"


@pytest.mark.parametrize("period", [60, HOUR_S])
@pytest.mark.parametrize("invalid_voltage", [0.0, -3.9, -999, 1.2, 5.5, 65535, None])
def test_impossible_voltage_is_ignored(invalid_voltage, period):
    voltages = summarize_voltages([3.9, 3.89, invalid_voltage, 3.85, 3.88, invalid_voltage], period)
    assert voltages.format_extremes() == "first 3.900 V, last 3.880 V, lowest 3.850 V"


def test_deep_discharge_sets_the_lowest_voltage():
    assert summarize_voltages([3.2, 3.0, 2.7, 2.3, 1.9, 2.1]).format_extremes().endswith("last 2.100 V, lowest 1.900 V")
    precharge = [{"v_bat": 2.0 + index / 100, "v_prog": 0.1, "chrg": True, "stdby": False} for index in range(10)]
    resting = [{"v_bat": 3.9, "v_prog": 0.0, "chrg": False, "stdby": False}] * 5
    assert summarize_voltages(resting + precharge).format_extremes().endswith("last 2.090 V, lowest 2.000 V")


def test_summary_is_empty_without_voltage_or_decline():
    assert (
        summarize_voltages([{"v_prog": 1.0}] * 5).format_extremes()
        == summarize_voltages([{"v_prog": 1.0}] * 5).format_decline(is_solar=False)
        == ""
    )
    assert summarize_voltages([3.9, 3.91, 3.89]).format_decline(is_solar=False) == ""


def test_decline_is_measured_from_the_last_charge():
    charging = [{"v_bat": 3.7 + index / 50, "chrg": True, "stdby": False} for index in range(21)]
    draining = [{"v_bat": 4.1 - index / 100, "chrg": False, "stdby": False} for index in range(1, 13)]
    voltages = summarize_voltages(charging + draining, 600)
    assert voltages.format_decline(is_solar=False) == "60 mV an hour: 0.120 V in 2 h 00 min since the last charge"
    assert voltages.format_decline(is_solar=True) == ""


def test_estimates_are_formatted_with_their_ranges():
    estimates = Estimates(
        state_of_charge=32,
        state_of_charge_range=(19, 46),
        state_of_health=88,
        time_to_empty_s=3 * DAY_S,
        time_to_empty_range_s=(37 * HOUR_S, 7 * DAY_S),
        capacity_mah=1630,
        resistance_ohm=0.15,
        load_ma=7.2,
    )
    assert format_estimates(estimates) == {
        "charge": "32 % (19 to 46 %)",
        "health": "88 % of its initial capacity",
        "time left": "3 d to empty (37 h to 7 d)",
        "cell": "capacity 1630 mAh, resistance 150 mΩ, load 7.20 mA",
    }
    assert list(format_estimates(Estimates()).values()) == ["not known", "not known", "not known", ""]


@pytest.mark.parametrize(
    ("estimates", "elapsed_s", "expected_text"),
    [
        ({"time_to_empty_s": 5 * DAY_S}, 0, "5 d"),
        ({"time_to_empty_s": 5 * DAY_S}, 4 * DAY_S, "24 h"),
        ({"time_to_empty_s": 5 * DAY_S}, 6 * DAY_S, "empty?"),
        ({"time_to_empty_s": 5 * DAY_S}, -DAY_S, "5 d"),
        ({"time_to_full_s": 1.5 * HOUR_S}, 0, "1.5 h to full"),
        ({"time_to_full_s": 1.5 * HOUR_S}, HOUR_S, "30 min to full"),
        ({"time_to_full_s": 0}, 0, "-"),
        ({}, 0, "-"),
    ],
)
def test_time_left_decreases_after_the_latest_sample(estimates, elapsed_s, expected_text):
    state = msgspec.structs.replace(
        Twin("a", Board()).state(), ts=to_utc_datetime(NOON), estimates=Estimates(**estimates)
    )
    assert format_time_left(state, to_utc_datetime(NOON + elapsed_s)) == expected_text


@pytest.mark.parametrize(
    ("width", "expected_headers"), [(60, "device chip mA faults"), (34, "device mA faults"), (28, "device faults")]
)
def test_narrow_terminal_drops_optional_columns_first(monkeypatch, capsys, width, expected_headers):
    monkeypatch.setattr(output, "console", output.PipeConsole(width=width))
    rows = [["harbour-03", "tp4056x", "585", "battery_draining"]]
    output.print_table(["device", "chip", "mA", "faults"], rows, empty_message="", optional_columns=("chip", "mA"))
    assert capsys.readouterr().out.splitlines()[0].split() == expected_headers.split()
