"""Behaviour reported from cheap sensors and real chargers, with the expected diagnosis of each."""

import pytest

from schemas.sample import SIGNALS
from tests.support.scenarios.twin import (
    BATTERY_LOW_DISABLED,
    CHARGING,
    DAY_MINUTES,
    DONE,
    OFF,
    VOLTAGE_ONLY,
    ScriptedDevice,
    build_exponential,
)


def apply_esp32_floor(sample):
    sample.v_prog = max(sample.v_prog, 0.11)


def test_pins_distinguish_idle_trickle_and_taper_below_adc_floor():
    device = ScriptedDevice(distort_sample=apply_esp32_floor, noise=0.003, **BATTERY_LOW_DISABLED).send_samples(
        10, OFF, v_bat=2.7
    )
    assert device.state.learned.v_prog_floor == pytest.approx(0.11)
    assert device.state.current == 0
    device.send_samples(15, CHARGING, v_bat=(2.72, 2.9), v_prog=0.1).send_cc_phase(90, (3.1, 4.2)).send_cv_phase(
        40, end_ratio=0.08
    )
    assert device.twin.phase == "cv"
    device.send_samples(10, DONE, v_bat=4.18)
    assert device.phases == ["idle", "trickle", "cc", "cv", "done"]
    assert device.raised_faults == []


@pytest.mark.parametrize("plateau_v", [4.09, 4.05, 4.0])
def test_low_plateau_after_complete_taper_is_learned_as_adc_bias(plateau_v):
    device = ScriptedDevice().send_full_charge(plateau=plateau_v).send_samples(120, DONE, v_bat=plateau_v - 0.03)
    assert device.phases == ["cc", "cv", "done"]
    assert device.raised_faults == []
    assert device.state.learned.v_bat_bias == pytest.approx(plateau_v - 4.2, abs=0.01)
    assert device.state.estimates.state_of_charge > 95


@pytest.mark.parametrize("floor", [0.0, 0.1])
def test_chrg_low_with_no_current_and_a_falling_cell_is_idle(floor):
    device = ScriptedDevice().send_samples(240, CHARGING, v_bat=(3.9, 3.7), v_prog=floor)
    assert device.phases == ["idle"]
    assert device.raised_faults == []


@pytest.mark.parametrize("invalid_v", [5.0, 0.28])
def test_impossible_voltage_step_raises_sensor_fault(invalid_v):
    device = ScriptedDevice().send_samples(10, OFF, v_bat=3.7).send_cc_phase(20, invalid_v)
    assert "v_bat" in device.assert_single_alert("sensor_fault", "confirmed").message
    assert device.twin.phase == "cc"
    assert device.send_samples(10, OFF, v_bat=3.8).active_faults == []


def test_gradual_rise_above_float_with_charger_off_confirms_overvoltage():
    device = ScriptedDevice().send_full_charge().send_samples(240, DONE, v_bat=(4.18, 4.8))
    assert device.get_events(object)[-1].severity == "critical"
    assert device.raised_faults == device.active_faults == ["battery_overvoltage"]
    assert device.state.faults[0].confidence == "confirmed"


@pytest.mark.parametrize("period", [1, 30, 300])
def test_missing_cell_is_distinguished_from_full_cell_over_sample_window(period):
    device = ScriptedDevice(period=period)
    device.send_samples(
        period, DONE, v_bat=lambda _: device.rng.uniform(4.1, 4.23), chrg=lambda _: device.rng.random() < 0.4
    )
    device.assert_single_alert("battery_missing", "confirmed")
    assert device.phases[-1] == "no_battery"
    assert device.phases.count("no_battery") == 1
    assert device.state.estimates.state_of_charge is None


def test_both_pins_constantly_on_suggests_wiring_dead_chip_or_missing_cell():
    alert = (
        ScriptedDevice()
        .send_samples(30, v_bat=4.1, v_prog=0.0, chrg=True, stdby=True)
        .assert_single_alert("sensor_fault", "suspected")
    )
    assert "battery_missing" in alert.candidates
    assert all(cause in alert.message for cause in ("wiring", "dead chip", "missing cell"))


@pytest.mark.parametrize("k", [925, 1200])
def test_phase_detection_is_independent_of_clones_current_constant(k):
    amps = k / 2400
    device = ScriptedDevice(chip="tp4056", r_prog=2400).send_samples(60, v_bat=(3.6, 4.2), i_bat=amps)
    device.send_samples(30, v_bat=4.2, i_bat=build_exponential(amps, amps / 10)).send_samples(10, v_bat=4.18, i_bat=0.0)
    assert device.phases == ["cc", "cv", "done"]
    assert device.raised_faults == []


def test_load_above_termination_current_blocks_termination():
    device = (
        ScriptedDevice(noise=0.004)
        .send_cc_phase()
        .send_cv_phase(end_ratio=0.3)
        .send_samples(120, CHARGING, v_bat=4.2, v_prog=0.3)
    )
    alert = device.assert_single_alert("termination_blocked", "confirmed")
    assert {evidence.signal: evidence.value for evidence in alert.evidence}["load"] == pytest.approx(150, abs=8)


def test_recharges_under_light_load_raise_no_alert():
    device = ScriptedDevice(supply="mains").send_full_charge()
    for _ in range(8):
        device.send_samples(120, DONE, v_bat=(4.18, 4.11)).send_cc_phase(2, (4.17, 4.2)).send_cv_phase(15).send_samples(
            1, DONE, v_bat=4.18
        )
    assert device.raised_faults == []
    assert [cycle.ended for cycle in device.cycles] == ["complete"] * 9


def test_solar_node_that_loses_charge_in_trickle_is_reported():
    device = ScriptedDevice(supply="solar", period=300, **BATTERY_LOW_DISABLED).send_samples(
        6 * 60, CHARGING, v_bat=(2.8, 2.7), v_prog=0.08
    )
    assert device.phases == ["trickle"]
    assert "battery_draining" in device.assert_single_alert("precharge_stalled", "suspected").candidates


def send_sunny_day(device, night_v):
    device.send_samples(120, CHARGING, v_bat=(night_v + 0.02, night_v + 0.1), v_prog=(0.1, 0.8))
    device.send_samples(60, CHARGING, v_bat=night_v + 0.06, v_prog=0.25)  # a cloud
    device.send_samples(120, CHARGING, v_bat=(night_v + 0.13, night_v + 0.16), v_prog=0.8)
    device.send_samples(180, CHARGING, v_bat=(night_v + 0.16, night_v + 0.08), v_prog=(0.8, 0.02))
    return device.send_samples(DAY_MINUTES - 480, OFF, v_bat=(night_v + 0.08, night_v))


@pytest.mark.parametrize("reported_signals", [None, VOLTAGE_ONLY])
def test_dusk_clouds_and_few_overcast_days_raise_no_alert(reported_signals):
    device = ScriptedDevice(supply="solar", period=600, reported_signals=reported_signals, noise=0.003)
    for night_v in (3.95, 3.95, 3.95, 3.9, 3.85, 3.8, 3.88, 3.95, 3.95, 3.95):
        send_sunny_day(device, night_v)
    assert device.raised_faults == []


@pytest.mark.parametrize("reported_signals", [None, VOLTAGE_ONLY])
def test_weeks_of_falling_night_voltage_are_a_fault(reported_signals):
    device = ScriptedDevice(supply="solar", period=600, reported_signals=reported_signals, noise=0.003)
    for day in range(18):
        send_sunny_day(device, 3.95 - 0.015 * day)
    alert = device.assert_single_alert("battery_draining", "confirmed")
    # The low end of the OCV curve has not been observed yet.
    assert 5 < {evidence.signal: evidence.value for evidence in alert.evidence}["time left"] < 35
    for night_v in (3.75, 3.85, 3.9):
        send_sunny_day(device, night_v)
    assert device.active_faults == []


def test_4_29_v_float_raises_alert_with_accurate_adc():
    ScriptedDevice(v_bat_error=0.02).send_full_charge(plateau=4.29).assert_single_alert(
        "battery_overvoltage", "confirmed"
    )


def test_4_29_v_float_gives_warning_with_inaccurate_adc():
    device = ScriptedDevice().send_full_charge(plateau=4.29)
    assert device.raised_faults == []
    assert "4.29 V" in device.state.warnings[0]


def test_deep_discharge_alert_stays_active_until_acknowledged():
    device = (
        ScriptedDevice(**BATTERY_LOW_DISABLED)
        .send_samples(600, OFF, v_bat=(3.3, 0.5))
        .send_samples(30, CHARGING, v_bat=(0.6, 2.9), v_prog=0.13)
    )
    device.send_full_charge(start=3.1)
    assert device.assert_single_alert("battery_deep_discharge", "confirmed").severity == "critical"
    assert (device.twin.phase, device.active_faults) == ("done", ["battery_deep_discharge"])
    assert [event.type for event in device.twin.acknowledge_alert("battery_deep_discharge", device.ts)] == [
        "alert_cleared"
    ]
    assert device.send_samples(10, DONE, v_bat=4.18).active_faults == []


def test_firmware_that_stops_the_charge_through_ce_is_no_fault():
    device = (
        ScriptedDevice(supply="mains", ntc=True)
        .send_cc_phase(20, (3.6, 3.8), ce=True)
        .send_samples(60, OFF, v_bat=3.75, ce=False)
    )
    assert device.raised_faults == []
    assert device.state.idle_causes == ["disabled"]


def test_1_a_charge_current_on_150_mah_cell_gives_warning():
    (warning,) = ScriptedDevice(r_prog=1100, capacity_mah=150).state.warnings
    assert "6.7C" in warning
    assert ScriptedDevice(r_prog=1100, capacity_mah=1000).state.warnings == []


GLITCHES = [
    *[(signal, value) for signal in ("v_bat", "v_prog", "v_cc", "v_temp") for value in (-3.0, 0.0, 2.0, 5.0, 4095.0)],
    *[(signal, value) for signal in ("chrg", "stdby", "ce") for value in (True, False)],
]


@pytest.mark.parametrize(("signal", "value"), GLITCHES)
def test_one_bad_sample_raises_nothing(signal, value):
    def inject_glitch(sample):
        if sample.ts % 1200 < 30:
            setattr(sample, signal, value)

    device = ScriptedDevice(
        supply="mains",
        ntc=True,
        constant_signals={"v_cc": 5.0, "v_temp": 3.0, "ce": True},
        distort_sample=inject_glitch,
    )
    assert device.send_full_charge().send_samples(120, DONE, v_bat=4.18).raised_faults == []


def test_two_chrg_glitches_on_full_cell_are_not_premature_termination():
    device = (
        ScriptedDevice(chip="tb4016", supply="mains", constant_signals={"v_cc": 5.0})
        .send_full_charge()
        .send_samples(60, DONE, v_bat=(4.18, 4.1))
    )
    device.send_samples(1, CHARGING, v_bat=4.1, v_prog=0.0).send_samples(30, DONE, v_bat=4.1)
    assert device.raised_faults == []


@pytest.mark.parametrize("probability", [0.1, 0.3])
def test_randomly_omitted_signals_do_not_change_diagnosis(probability):
    def omit_signals(sample):
        for signal in SIGNALS:
            if device.rng.random() < probability:
                setattr(sample, signal, None)

    device = ScriptedDevice(distort_sample=omit_signals)
    device.send_full_charge().send_samples(600, DONE, v_bat=(4.18, 4.15))
    assert device.raised_faults == []
    assert device.phases[:3] == ["cc", "cv", "done"]
    assert "no_battery" not in device.phases
