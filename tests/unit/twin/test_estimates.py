"""Estimates, which are None without enough data, and blind spots (faults that the signals cannot show)."""

import math

import msgspec
import pytest

from tests.support.scenarios.twin import CHARGING, DONE, OFF, VOLTAGE_ONLY, ScriptedDevice
from twin.charger import Twin

RANGE_FIELDS = {"state_of_charge_range", "time_to_full_range_s", "time_to_empty_range_s"}


def get_available_estimates(device):
    return {
        name for name, value in msgspec.structs.asdict(device.state.estimates).items() if value is not None
    } - RANGE_FIELDS


def remove_set_current(device):
    """Give `device` a new twin whose board has no set current."""
    device.twin = Twin("bench", msgspec.structs.replace(device.board, charge_current=None))
    return device


def test_twin_without_samples_has_no_estimates():
    assert (get_available_estimates(ScriptedDevice()), ScriptedDevice().state.current) == (set(), None)


def test_voltage_only_gives_only_state_of_charge():
    device = ScriptedDevice(reported_signals=VOLTAGE_ONLY, capacity_mah=1000).send_cc_phase(30, (3.6, 3.9))
    assert (device.twin.phase, get_available_estimates(device), device.state.current) == (
        "cc",
        {"state_of_charge"},
        None,
    )


def test_without_r_prog_phases_work_and_currents_are_null():
    device = remove_set_current(ScriptedDevice(constant_signals={"v_cc": 5.0})).send_cc_phase(30, (3.6, 3.9))
    assert (get_available_estimates(device), device.state.current) == ({"state_of_charge"}, None)
    device.send_full_charge(start=3.9)
    assert (device.phases, device.cycles[0].mah) == (["cc", "cv", "done"], None)


def test_cv_without_observed_start_or_set_current_has_no_time_to_full():
    device = remove_set_current(ScriptedDevice()).send_samples(10, v_bat=4.2, i_bat=(0.3, 0.2))
    assert (device.twin.phase, device.state.estimates.time_to_full_s) == ("cv", None)


def test_current_is_computed_from_v_prog_and_r_prog():
    assert ScriptedDevice(chip="tc4059", r_prog=3400).send_cc_phase(5, 3.7, v_prog=0.95).state.current == pytest.approx(
        0.475
    )


def test_junction_temperature_requires_v_cc_t_amb_and_theta_ja():
    assert "junction_temp_c" not in get_available_estimates(
        ScriptedDevice(theta_ja=100).send_cc_phase(5, 3.75, v_cc=5.0)
    )
    estimates = ScriptedDevice(theta_ja=100).send_cc_phase(5, 3.8, v_cc=5.0, t_amb=25).state.estimates
    assert (estimates.dissipation_w, estimates.junction_temp_c) == (0.6, 85)


def test_dissipation_includes_load_current():
    state = ScriptedDevice().send_cc_phase(5, 3.8, v_cc=5.0, i_bat=0.2).state
    assert (state.current, state.estimates.dissipation_w) == (0.2, 0.6)


@pytest.mark.parametrize("celsius", [0, 25, 45])
def test_cell_temperature_is_computed_from_thermistor_divider(celsius):
    thermistor_ohms = 10_000 * math.exp(3950 * (1 / (celsius + 273.15) - 1 / 298.15))
    lower_ohms = 1 / (1 / thermistor_ohms + 1 / 47_000)
    signals = {"v_cc": 5.0, "v_temp": 5 * lower_ohms / (lower_ohms + 4700)}
    device = ScriptedDevice(ntc=True, ntc_r1=4700, ntc_r2=47_000).send_cc_phase(5, 3.8, **signals)
    assert device.state.estimates.cell_temp_c == pytest.approx(celsius, abs=0.1)
    assert "cell_temp_c" not in get_available_estimates(ScriptedDevice(ntc=True).send_cc_phase(5, 3.8, **signals))


def test_open_thermistor_has_no_temperature():
    device = ScriptedDevice(ntc=True, ntc_r1=4700, ntc_r2=47_000).send_samples(
        5, OFF, v_bat=3.8, v_cc=5.0, v_temp=5 * 47 / 51.7
    )
    assert "cell_temp_c" not in get_available_estimates(device)


def test_time_to_full_follows_the_taper_and_ends_at_zero():
    # Half of a taper that takes 30 minutes.
    device = ScriptedDevice().send_cc_phase().send_cv_phase(15, end_ratio=math.sqrt(0.13))
    assert device.state.estimates.time_to_full_s == pytest.approx(15 * 60, rel=0.1)
    assert ScriptedDevice().send_full_charge().state.estimates.time_to_full_s == 0


def test_time_to_full_in_cc_needs_the_capacity_and_a_steady_supply():
    assert "time_to_full_s" in get_available_estimates(ScriptedDevice(capacity_mah=1000).send_cc_phase(10, (3.7, 3.75)))
    assert "time_to_full_s" not in get_available_estimates(ScriptedDevice().send_cc_phase(10, (3.7, 3.75)))
    assert "time_to_full_s" not in get_available_estimates(
        ScriptedDevice(capacity_mah=1000, supply="solar").send_cc_phase(10, (3.7, 3.75))
    )


def test_blocked_or_early_termination_has_no_time_to_full():
    assert "time_to_full_s" not in get_available_estimates(
        ScriptedDevice().send_cc_phase().send_cv_phase(end_ratio=0.4).send_samples(90, CHARGING, v_bat=4.2, v_prog=0.4)
    )
    assert "time_to_full_s" not in get_available_estimates(
        ScriptedDevice().send_cc_phase(20, (3.6, 3.75)).send_samples(5, DONE, v_bat=3.7)
    )


def collect_blind_spots(device):
    return {spot.fault: spot.needs for spot in device.send_cc_phase(5, 3.7).state.blind_spots}


def test_board_with_all_signals_has_no_blind_spot_after_one_charge():
    device = ScriptedDevice(supply="mains", ntc=True, constant_signals={"v_cc": 5.0, "v_temp": 3.0, "t_bat": 20})
    assert collect_blind_spots(device) == {"capacity_fade": "a charge from under 70 %"}
    assert device.send_samples(10, OFF, v_bat=3.6).send_full_charge().state.blind_spots == []


def test_usb_board_with_core_signals_is_blind_to_faults_that_only_stop_charge():
    assert collect_blind_spots(ScriptedDevice(chip="tp4100", supply="usb")) == {
        "capacity_fade": "a charge from under 70 %",
        "input_reversed": "v_cc",
        "input_overvoltage": "v_cc",
        "output_protection": "v_bp",
        "unsafe_temperature": "t_bat, or v_temp and v_cc with ntc_r1",
    }


def test_unknown_supply_type_makes_input_lost_a_blind_spot():
    blind_spots = collect_blind_spots(ScriptedDevice())
    assert "supply on the board" in blind_spots["input_lost"] == blind_spots["battery_draining"]


def test_voltage_only_is_blind_to_chip_faults_but_not_cell_faults():
    blind_spots = collect_blind_spots(ScriptedDevice(reported_signals=VOLTAGE_ONLY, supply="solar"))
    assert blind_spots.keys() >= {"thermal_limit", "premature_termination", "termination_blocked", "battery_missing"}
    assert not blind_spots.keys() & {"battery_overvoltage", "battery_deep_discharge", "battery_draining"}


@pytest.mark.parametrize(("chip", "is_blind"), [("tp4100", True), ("tp4056x", False)])
def test_slow_pin_reports_are_blind_to_missing_cell_unless_both_pins_turn_on(chip, is_blind):
    assert (
        "battery_missing"
        in collect_blind_spots(
            ScriptedDevice(chip=chip, period=900, reported_signals=("chrg", "stdby")).send_cc_phase()
        )
    ) == is_blind


def test_chip_that_does_not_blink_is_blind_to_a_missing_cell():
    assert "battery_missing" in collect_blind_spots(ScriptedDevice(chip="mcp73831"))


@pytest.mark.parametrize(
    ("board", "expected_text"),
    [({"chip": "tp4101", "r_prog": 910}, "rated for 0.6 A"), ({"chip": "tb4016", "ntc": True}, "TEMP")],
)
def test_board_that_conflicts_with_its_chip_gets_warning(board, expected_text):
    (warning,) = ScriptedDevice(**board).state.warnings
    assert expected_text in warning
