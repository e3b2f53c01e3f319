"""The effect of a device's own load on its readings is not taken for a charge, a fault or a cell replacement."""

import math
from itertools import pairwise

import pytest

from schemas.events import CellReplaced
from tests.support.scenarios.twin import (
    CHARGING,
    DAY_MINUTES,
    DONE,
    OFF,
    VOLTAGE_ONLY,
    ScriptedDevice,
    build_exponential,
)


def build_dipping_device(probability, min_dip_v, max_dip_v, **options):
    """Return a device whose V_BAT dips by `min_dip_v` to `max_dip_v` with the given `probability` for each sample."""

    def inject_dip(sample):
        sample.v_bat -= device.rng.uniform(min_dip_v, max_dip_v) * (
            device.rng.random() < probability and len(device.samples) > 1
        )

    device = ScriptedDevice(distort_sample=inject_dip, **options)
    return device


@pytest.mark.parametrize("period", [30, 300, 1800])
@pytest.mark.parametrize("probability", [0.05, 0.25])
def test_rebound_after_a_dip_is_no_charge(period, probability):
    device = build_dipping_device(
        probability, 0.1, 0.4, reported_signals=VOLTAGE_ONLY, period=period, noise=0.003
    ).send_samples(period * 4, v_bat=(4.05, 3.75))
    assert (device.phases, device.raised_faults) == (["idle"], [])
    assert 0.1 < device.state.learned.v_bat_dip < 0.4


def test_dips_do_not_move_the_state_of_charge():
    device = build_dipping_device(0.25, 0.1, 0.4, reported_signals=VOLTAGE_ONLY, period=600).send_samples(
        DAY_MINUTES, v_bat=(3.9, 3.89)
    )
    reported_socs = {
        device.send_sample(v_bat=3.89 - index / 1e4).state.estimates.state_of_charge for index in range(50)
    }
    assert max(reported_socs) - min(reported_socs) <= 2


def test_stepping_and_varying_load_is_not_a_charge():
    device = ScriptedDevice(reported_signals=VOLTAGE_ONLY, period=15, noise=0.01)
    device.send_samples(
        180,
        v_bat=lambda progress: 4.05 - 0.25 * progress + 0.03 * math.sin(60 * progress) - 0.2 * (progress * 7 % 1 > 0.7),
    )
    assert device.phases == ["idle"]


def test_recovery_of_depleted_cell_is_not_a_charge():
    device = (
        ScriptedDevice(reported_signals=VOLTAGE_ONLY)
        .send_samples(60, v_bat=(3.7, 3.0))
        .send_samples(60, v_bat=lambda progress: 3.45 - 0.3 * 0.01**progress)
    )
    assert device.phases == ["idle"]


def test_single_spike_is_not_a_charge():
    device = (
        ScriptedDevice(reported_signals=VOLTAGE_ONLY, period=900)
        .send_samples(300, v_bat=4.058)
        .send_sample(v_bat=4.122)
        .send_samples(DAY_MINUTES, v_bat=(4.06, 4.05))
    )
    assert device.phases == ["idle"]


def test_noise_of_the_readings_is_learned():
    assert ScriptedDevice(period=300, noise=0.01).send_samples(
        DAY_MINUTES, OFF, v_bat=3.9
    ).state.learned.v_bat_noise == pytest.approx(0.01, 0.4)


def test_bursts_on_prog_in_the_taper_are_learned_and_are_no_early_end():
    def inject_burst(sample):
        sample.v_prog += 0.5 * (sample.chrg and sample.v_prog < 0.5 and len(device.samples) % 4 == 0)

    device = ScriptedDevice(period=120, distort_sample=inject_burst)
    for minutes in range(40, 48, 2):  # so that the last report of one charge coincides with a burst
        device.send_cc_phase(60).send_cv_phase(minutes).send_samples(20, DONE, v_bat=4.18).send_samples(
            120, OFF, v_bat=(4.17, 3.7)
        )
    assert 0.25 < device.state.learned.v_prog_burst < 0.55
    assert (device.raised_faults, {cycle.ended for cycle in device.cycles}) == ([], {"complete"})


def test_recharges_triggered_by_bursts_are_not_a_missing_cell():
    device = ScriptedDevice(period=120, supply="mains", noise=0.01).send_full_charge()
    for _ in range(40):
        device.send_samples(4, CHARGING, v_bat=4.2, v_prog=build_exponential(0.5, 0.25)).send_samples(
            4, DONE, v_bat=4.16
        )
    assert device.raised_faults == []


def test_supply_rail_readings_do_not_change_soc():
    device = ScriptedDevice(reported_signals=VOLTAGE_ONLY, supply="solar", period=900)
    for day in range(4):
        night_soc = device.send_samples(
            DAY_MINUTES - 360, v_bat=(3.75 - day / 200, 3.745 - day / 200)
        ).state.estimates.state_of_charge
        assert device.send_samples(360, v_bat=(4.2, 4.21)).state.estimates.state_of_charge == pytest.approx(
            night_soc, abs=2
        )
    assert device.get_events(CellReplaced) == []


def test_load_starting_between_reports_is_not_a_cell_replacement():
    device = ScriptedDevice(period=900, supply="usb").send_samples(DAY_MINUTES, OFF, v_bat=(4.15, 3.95))
    assert device.send_samples(90, OFF, v_bat=(3.6, 3.58)).get_events(CellReplaced) == []


def test_draining_logger_with_rail_readings_has_stable_forecast_and_no_replacement():
    device, days_left = ScriptedDevice(reported_signals=VOLTAGE_ONLY, supply="solar", period=900), []
    for day in range(24):
        device.send_samples(DAY_MINUTES - 240, v_bat=(4.0 - day / 50, 3.98 - day / 50))
        days_left.append((device.state.estimates.time_to_empty_s or 0) / 86_400)
        device.send_samples(60, v_bat=4.2).send_samples(30, v_bat=4.0).send_samples(150, v_bat=4.2)
    for _ in range(4):  # the device now wakes only in sunlight
        device.skip_minutes(DAY_MINUTES - 120).send_samples(90, v_bat=4.1).send_samples(30, v_bat=3.52)
    assert all(later < 1.3 * earlier for earlier, later in pairwise(days_left[12:]))
    assert (device.raised_faults, device.cleared_faults, device.get_events(CellReplaced)) == (
        ["battery_draining"],
        [],
        [],
    )
    assert "nothing is charging" not in device.state.faults[0].message


def test_erratic_reading_raises_sensor_fault_and_no_cycle():
    device = ScriptedDevice(reported_signals=VOLTAGE_ONLY, period=3600)
    device.send_samples(10 * DAY_MINUTES, v_bat=lambda _: device.rng.gauss(2.9, 0.14))
    assert (device.cycles, device.active_faults, device.raised_faults.count("sensor_fault")) == (
        [],
        ["sensor_fault"],
        1,
    )
    assert "leaps" in device.state.faults[0].message


@pytest.mark.parametrize(("volts", "faults"), [(4.002, ["sensor_fault"]), (4.01, [])])
def test_constant_reading_is_stuck_once_self_discharge_exceeds_its_resolution(volts, faults):
    assert (
        ScriptedDevice(reported_signals=VOLTAGE_ONLY, period=3600)
        .send_samples(5 * DAY_MINUTES, v_bat=volts)
        .raised_faults
        == faults
    )
