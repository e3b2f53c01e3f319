"""Names and time formats that are recognized in a file are also recognized in a message."""

import pytest

from schemas.sample import Sample
from service.parsing.values.names import parse_column_name
from tests.integration.messages.test_explain import TELEMETRY_TOPIC, run_explain
from tests.support.logs.reading import read_file
from tests.support.messages.decoding import NOW, decode_message, decode_rejection_reason, decode_single_sample


@pytest.mark.parametrize(
    ("key", "value", "field", "reading"),
    [
        *((key, 3.9, "v_bat", 3.9) for key in ("battery_voltage", "BatV", "vbatt", "VCell", "Akkuspannung")),
        *((key, 3912, "v_bat", 3.912) for key in ("battery_mv", "vbat_mV", "battmv", "batteryVoltage")),
        ("MAX17048.Voltage", 3.9, "v_bat", 3.9),
        ("battery_voltage", "3912 mV", "v_bat", 3.912),
        ("battery_current_ma", -20, "i_bat", -0.02),
        ("prog_mv", 998, "v_prog", 0.998),
        ("vbus", 5.1, "v_cc", 5.1),
        ("cell_temp_f", 77, "t_bat", 25),
        ("chrg_pin", 0, "chrg", True),
        ("usb_present", 1, "powered", True),
    ],
)
def test_alias_has_same_meaning_in_message_and_file(tmp_path, key, value, field, reading):
    (tmp_path / "log.csv").write_text(f"ts,{key}\n0,{value}\n60,{value}\n")
    assert getattr(decode_single_sample({key: value}), field) == reading
    assert read_file(tmp_path / "log.csv")[field] == [pytest.approx(reading)] * 2


@pytest.mark.parametrize("name", ["INA219.Voltage", "Vsys", "vdd", "battery", "payload.voltage"])
def test_ambiguous_cell_voltage_name_is_not_used_in_a_message(name):
    assert parse_column_name(name).field == "v_bat"
    assert "None of the keys" in decode_rejection_reason({name: 3.9})


@pytest.mark.parametrize("name", ["rtc_battery_voltage", "battery_full_voltage", "battery_percent", "solar_voltage"])
def test_unrelated_name_is_ignored(name):
    assert decode_single_sample({"battery_mv": 3900, name: 3}) == Sample(NOW, v_bat=3.9, ts_from_arrival=True)


def test_aliases_are_ignored_if_v_bat_is_present():
    payload = {"battery_mv": 4100, "vbat": 3.9, "vin": 12, "battery_current": 7, "timestamp": NOW - 60}
    assert decode_single_sample(payload) == Sample(NOW, v_bat=3.9, ts_from_arrival=True)


def test_aliases_fill_only_missing_standard_fields():
    payload = {"chrg": 1, "chrg_pin": 0, "battery": {"voltage": 3.9}, "timestamp": NOW - 60}
    assert decode_single_sample(payload) == Sample(NOW, v_bat=3.9, chrg=False, ts_from_arrival=True)


def test_equal_readings_under_two_aliases_are_merged():
    assert decode_single_sample({"battery_v": 3.9, "battery_mv": 3912}).v_bat == 3.912


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        ({"battery_voltage": 12.6}, "would put the cell at 12.6 V"),
        ({"battery_mv": 3.9}, "would put the cell at 0.0039 V"),
        ({"battery_voltage": 2400}, "in no stated unit"),
        ({"battery_current": 3}, "end its name with _a or _ma"),
        ({"battery_voltage": "80 %"}, "is not a voltage"),
        ({"cell1_voltage": 3.9, "cell2_voltage": 3.5}, "could be any of"),
    ],
)
def test_ambiguous_alias_is_rejected_and_other_fields_are_kept(payload, cause):
    assert cause in decode_rejection_reason(payload)
    telemetry, _ = decode_message({**payload, "vbus": 5})
    assert telemetry.samples == [Sample(NOW, v_cc=5, ts_from_arrival=True)]


@pytest.mark.parametrize(
    ("payload", "ts"),
    [
        ({"timestamp": NOW - 60}, NOW - 60),
        ({"time": int(NOW - 60) * 10**9}, NOW - 60),
        ({"time": "2026-06-01T13:00:00+02:00"}, NOW - 3600),
        ({"ts": "2026/06/01 11:00:00"}, NOW - 3600),
        ({"ts": "Mon Jun  1 11:00:00 2026"}, NOW - 3600),
        ({"ts": "01.06.2026 11:00"}, NOW - 3600),
        ({"time": "2026-06-01T11:00:00"}, None),
        ({"time": 10**400}, None),
        ({"uptime": NOW - 60}, None),
    ],
)
def test_time_alias_is_used_only_if_unambiguous(payload, ts):
    assert decode_single_sample({"battery_mv": 3900, **payload}) == Sample(ts or NOW, v_bat=3.9, ts_from_arrival=not ts)


def test_ambiguous_day_and_month_are_rejected():
    assert decode_message({"ts": "05/06/2026 11:00", "v_bat": 3.9})[1].reason.startswith("ts must be")


def test_explain_reports_aliases_and_ignored_keys():
    output = run_explain(TELEMETRY_TOPIC, '{"battery_mv": 3912, "current": 0.5}')[1]
    assert "v_bat 3.912 V name 'battery_mv' stands for v_bat." in output
    assert "'current' is ignored; did you mean 'i_bat'?" in output
