"""The calibration values that a twin learns, and the cases in which it must not learn them."""

import pytest
from msgspec.structs import replace

from tests.support.scenarios.twin import DONE, OFF, ScriptedDevice


def test_no_value_is_learned_from_first_sample():
    learned = ScriptedDevice().send_sample(v_bat=3.7).state.learned
    assert (learned.v_prog_floor, learned.v_prog_full_scale, learned.report_period, learned.v_bat_bias) == (None,) * 4


@pytest.mark.parametrize("period", [1, 60, 3600])
def test_report_period_is_learned_through_a_gap(period):
    device = (
        ScriptedDevice(period=period).send_samples(period / 6, OFF, v_bat=3.7).skip_minutes(1000).send_sample(v_bat=3.7)
    )
    assert device.state.learned.report_period == period


def test_limited_current_is_not_learned_as_full_scale():
    assert ScriptedDevice().send_cc_phase(60, (3.6, 3.9), v_prog=0.6).state.learned.v_prog_full_scale is None


def test_overvoltage_is_not_learned_as_adc_bias():
    device = ScriptedDevice()
    for _ in range(6):
        device.send_full_charge(plateau=4.45).send_samples(120, OFF, v_bat=(4.43, 3.6))
    assert device.raised_faults == ["battery_overvoltage"] * 6
    assert device.state.learned.v_bat_bias is None


def test_rising_float_voltage_never_raises_overvoltage_limit():
    device = ScriptedDevice()
    initial_limit_v = device.twin.get_limits().overvoltage
    for cycle in range(12):
        device.send_full_charge(plateau=4.2 + 0.02 * cycle).send_samples(120, OFF, v_bat=(4.18, 3.6))
        assert device.twin.get_limits().overvoltage <= initial_limit_v
    assert "battery_overvoltage" in device.raised_faults


def test_low_learned_plateau_lowers_overvoltage_limit():
    device = ScriptedDevice().send_full_charge(plateau=4.1).send_samples(240, DONE, v_bat=(4.08, 4.3))
    assert "4.10 V" in device.assert_single_alert("battery_overvoltage", "suspected").message


def test_interrupted_charge_does_not_set_adc_bias():
    assert (
        ScriptedDevice().send_cc_phase(volts=(3.6, 4.1)).send_samples(10, OFF, v_bat=4.05).state.learned.v_bat_bias
        is None
    )


def test_gain_change_resets_bias_and_keeps_other_learned_values():
    device = ScriptedDevice().send_full_charge(plateau=4.1)
    device.twin.set_board(replace(device.board, v_bat_gain=4.2 / 4.1))
    learned = device.send_samples(10, DONE, v_bat=4.08).state.learned
    assert (learned.v_bat_bias, learned.v_prog_full_scale, device.raised_faults) == (None, 1.0, [])


def test_deep_discharge_caused_by_wrong_gain_clears_without_acknowledgement():
    device = ScriptedDevice().send_samples(10, OFF, v_bat=1.9)
    device.twin.set_board(replace(device.board, v_bat_gain=2.0))
    assert device.send_samples(10, OFF, v_bat=1.9).cleared_faults == ["battery_deep_discharge"]
