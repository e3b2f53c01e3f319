"""Assignment of columns to fields, and unit inference."""

import pytest

from schemas.errors import InputError
from service.parsing.values.names import parse_column_name


def build_table(header, *rows):
    return f"ts;{header}\n" + "".join(f"{10 * index};{row}\n" for index, row in enumerate(rows))


@pytest.mark.parametrize(
    ("header", "cell", "field", "value"),
    [
        ("Voltage(V)", "3.9", "v_bat", 3.9),
        ("vbat_mv", "3912", "v_bat", 3.912),
        ("batteryVoltage", "3.9", "v_bat", 3.9),
        ("BattV", "3.9", "v_bat", 3.9),
        ("Batt_mV", "3912", "v_bat", 3.912),
        ("Ecell/V", "3.9E+000", "v_bat", 3.9),
        ("Ewe/V", "3,9", "v_bat", 3.9),
        ("U[V]", "3.9", "v_bat", 3.9),
        ("Spannung in V", "3,9", "v_bat", 3.9),
        ("Voltage_measured", "3.9", "v_bat", 3.9),
        ("Bus Voltage", "3.9", "v_bat", 3.9),
        ("Logger_Batt", "3.9", "v_bat", 3.9),
        ("Voltage", "3912", "v_bat", 3.912),
        ("Battery", "3912 mV", "v_bat", 3.912),
        ("Voltage (mV)", "3,912", "v_bat", 3.912),
        ("Voltage (mV)", "3.912", "v_bat", 3.912),
        ("Voltage (mV)", "3 912,0", "v_bat", 3.912),
        ("Current [A]", "-0.5", "i_bat", -0.5),
        ("<I>/mA", "500", "i_bat", 0.5),
        ("Amps", "0.5", "i_bat", 0.5),
        ("I/µA", "500", "i_bat", 0.0005),
        ("current_mA", "20", "i_bat", 0.02),
        ("Current", "650", "i_bat", 0.65),
        ("V PROG", "1.0", "v_prog", 1.0),
        ("prog_mv", "998", "v_prog", 0.998),
        ("Vin", "5.1", "v_cc", 5.1),
        ("VBUS", "5.1", "v_cc", 5.1),
        ("USB voltage", "5.1", "v_cc", 5.1),
        ("v_temp", "2.5", "v_temp", 2.5),
        ("Cell temp (°F)", "77", "t_bat", 25),
        ("ambient_temp_c", "21", "t_amb", 21),
        ("CHRG pin", "LOW", "chrg", True),
        ("chrg", "1.0", "chrg", False),
        ("standby", "on", "stdby", True),
        ("charging", "TRUE", "chrg", True),
        ("ce", "1", "ce", True),
        ("usb_present", "1", "powered", True),
    ],
)
def test_column_field_and_unit_are_inferred_from_header(log_reader, header, cell, field, value):
    log = log_reader(build_table(header, cell, cell))
    assert log[field] == [pytest.approx(value)] * 2
    assert repr(header) in log.notes


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Battery", "87"),
        ("Battery", "4"),
        ("Battery (%)", "3.9"),
        ("battery_adc", "3900"),
        ("Max Voltage", "4.2"),
        ("Shunt Voltage (mV)", "3900"),
        ("dV/dt(V/s)", "3.9"),
        ("Charge_Capacity(Ah)", "3.9"),
        ("Amp-hr", "0.5"),
        ("Load current (A)", "0.5"),
        ("Motor current", "0.5"),
        ("Water temp", "16"),
        ("Panel voltage", "18.5"),
        ("charging", "1"),
    ],
)
def test_non_signal_column_is_listed_as_unused(log_reader, header, cell):
    log = log_reader(build_table(f"v_prog;{header}", f"1.0;{cell}", f"1.0;{cell}"))
    assert f"unused  {header!r}" in log.notes


@pytest.mark.parametrize(("field", "header"), [("v_bat", "battery_adc"), ("v_prog", "prog_raw"), ("i_bat", "counts")])
def test_adc_count_column_requires_a_unit(log_reader, field, header):
    content = build_table(f"Voltage (mV);{header}", "3900;3000", "3900;3000")
    with pytest.raises(InputError, match=f"ADC counts.*--unit {field}="):
        log_reader(content, columns={field: header})
    assert log_reader(content, columns={field: header}, units={field: "0.0012"})[field] == [pytest.approx(3.6)] * 2


def test_step_time_is_not_a_time_column():
    assert parse_column_name("Step_Time(s)").field is None
    assert parse_column_name("Test_Time(s)").field == "ts"


@pytest.mark.parametrize(
    ("header", "row", "flag", "options", "field", "value"),
    [
        ("Cell 1 (V);Cell 2 (V)", "3.7;3.9", "--column 'v_bat=", {"columns": {"v_bat": "cell 2"}}, "v_bat", 3.9),
        ("A0;A1", "3.7;3.9", "--column v_bat=", {"columns": {"v_bat": "3"}}, "v_bat", 3.9),
        ("Voltage", "5.1", "--column v_bat=", {"columns": {"v_cc": "Voltage"}}, "v_cc", 5.1),
        ("vbat", "2400", "--unit v_bat=", {"units": {"v_bat": "0.0016"}}, "v_bat", 3.84),
        ("Voltage (V)", "3912", "--unit v_bat=mV", {"units": {"v_bat": "mV"}}, "v_bat", 3.912),
        ("Voltage;Current", "3.9;20", "--unit i_bat=", {"units": {"i_bat": "mA"}}, "i_bat", 0.02),
        ("v_bat;v_prog", "3.9;1241", "--unit v_prog=", {"units": {"v_prog": "0.0008"}}, "v_prog", 0.9928),
    ],
)
def test_ambiguous_column_error_names_the_resolving_flag(log_reader, header, row, flag, options, field, value):
    content = build_table(header, row, row)
    with pytest.raises(InputError, match=flag):
        log_reader(content)
    assert log_reader(content, **options)[field] == [pytest.approx(value)] * 2


def test_most_confident_header_is_selected(log_reader):
    assert log_reader(build_table("Voltage;Battery", "5.1;3.9", "5.1;3.8"))["v_bat"] == [3.9, 3.8]


def test_unknown_column_error_suggests_closest_header(log_reader):
    with pytest.raises(InputError, match="did you mean 'Voltage'"):
        log_reader(build_table("Voltage", "3.9"), columns={"v_bat": "Voltge"})


def test_empty_column_option_disables_the_field(log_reader):
    assert log_reader(build_table("v_bat;i_bat", "3.9;1"), columns={"i_bat": ""})["i_bat"] == [None]


def test_unit_is_inferred_from_the_whole_file(log_reader):
    log = log_reader(build_table("Voltage;Current", *["3.7;0"] * 3000, *["3.8;500"] * 300))
    assert log["i_bat"][-1] == 0.5


def test_comma_is_a_thousands_separator_beside_three_digit_values(log_reader):
    assert log_reader(build_table("Current (mA)", "1,002", "995"))["i_bat"] == [1.002, 0.995]


def test_cell_unit_overrides_column_unit(log_reader):
    assert log_reader(build_table("Current", "1.2 A", "950 mA", "1.1 A"))["i_bat"] == [1.2, 0.95, 1.1]


def test_signals_scaled_by_the_board_are_not_converted(log_reader):
    assert log_reader(build_table("v_bat", "3912"), scaled=frozenset({"v_bat"}))["v_bat"] == [3912]


def test_current_opposing_voltage_requires_positive_current_option(log_reader):
    content = build_table("Voltage;Current (A)", "3.6;-0.5", "3.7;-0.5", "3.8;-0.5")
    with pytest.raises(InputError, match="--positive-current"):
        log_reader(content)
    assert log_reader(content, positive_current="discharge")["i_bat"] == [0.5] * 3
    assert log_reader(content, positive_current="charge")["i_bat"] == [-0.5] * 3


def test_mode_column_sets_the_sign_of_current(log_reader):
    assert log_reader(build_table("Volts;Amps;MD", "3.6;0.5;C", "3.7;0;R", "3.5;0.5;D"))["i_bat"] == [0.5, 0, -0.5]


def test_unique_row_id_is_not_a_device_column(log_reader):
    assert log_reader(build_table("id;v_bat", "1;3.9", "2;3.9", "3;3.9")).devices == ["log"] * 3


def test_invalid_device_names_become_distinct_ids(log_reader):
    log = log_reader(build_table("device;v_bat", "Shed 1;3.9", "Сарай;3.9", "Гараж;3.9"))
    assert log.devices[0] == "Shed_1"
    assert len(set(log.devices)) == 3
    assert "became Shed_1" in log.notes


def test_device_option_renames_one_device_or_selects_among_several(log_reader):
    assert log_reader(build_table("device;v_bat", "a;3.9"), device="shed").devices == ["shed"]
    multi_device_table = build_table("device;v_bat", "shed;3.9", "barn;3.7")
    assert log_reader(multi_device_table, device="barn")["v_bat"] == [3.7]
    with pytest.raises(InputError, match="did you mean 'barn'"):
        log_reader(multi_device_table, device="barm")


def test_devices_under_unknown_header_give_a_warning(log_reader):
    assert "--column device='Ort'" in log_reader(build_table("Ort;v_bat", *["a;3.6", "b;4.1"] * 3)).notes
    assert "--column device" not in log_reader(build_table("Ort;v_bat", *["a;3.6", "b;3.601"] * 3)).notes


@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("1.0", "0.0"), ("t", "f")])
def test_samples_table_export_keeps_pin_polarity(log_reader, yes, no):
    log = log_reader(f"ts,v_bat,chrg,stdby,ts_from_arrival\n1781352000,3.9,{yes},{no},{no}\n")
    assert (log["chrg"], log["stdby"]) == ([True], [False])


def test_rows_wider_than_header_are_reported_as_the_cause(log_reader):
    with pytest.raises(InputError, match=r"names 2 columns.*3 cells.*decimal commas"):
        log_reader("time,vbat\n" + "".join(f"{index},3,9{index}\n" for index in range(9)))


def test_assumed_temperature_unit_is_reported(log_reader):
    log = "time,vbat,battery temp\n0,3.9,77\n1,3.9,77\n"
    assert "--unit t_bat=F" in log_reader(log).notes
    assert log_reader(log, units={"t_bat": "F"})["t_bat"] == pytest.approx([25, 25])
