"""Phase detection for each set of signals, and the record of each charge."""

import math
from itertools import permutations

import pytest

from schemas.events import PHASES, PhaseChanged
from schemas.sample import Sample
from tests.support.scenarios.twin import CHARGING, DAY_MINUTES, DONE, OFF, VOLTAGE_ONLY, ScriptedDevice
from twin import phases
from twin.profiles import load_chips

SIGNAL_SETS = [("v_bat", "v_prog", "chrg", "stdby"), ("v_bat", "v_prog"), ("v_bat", "chrg"), ("v_prog", "chrg")]


@pytest.mark.parametrize("period", [2, 30, 300])
@pytest.mark.parametrize("reported_signals", SIGNAL_SETS, ids="+".join)
def test_phases_are_detected_for_each_signal_set_and_period(reported_signals, period):
    device = (
        ScriptedDevice(reported_signals=reported_signals, period=period, noise=0.002)
        .send_samples(15, OFF, v_bat=3.55)
        .send_full_charge()
    )
    assert device.phases == ["idle", "cc", "cv", "done"]
    assert ([cycle.ended for cycle in device.cycles], device.raised_faults) == (["complete"], [])


@pytest.mark.parametrize("chip", load_chips().values(), ids=lambda chip: chip.name)
def test_phases_are_detected_for_each_chip_profile(chip):
    device = ScriptedDevice(chip=chip.name, supply="mains", v_bat_error=0.02)
    device.send_samples(10, CHARGING, v_bat=(2.51, chip.trickle_below_v.typ), v_prog=chip.trickle_ratio.typ)
    device.send_cc_phase(90, (3.1, 4.2)).send_cv_phase(end_ratio=chip.termination_ratio.typ).send_samples(
        30, DONE, v_bat=4.18
    )
    assert (device.phases, device.raised_faults) == (["trickle", "cc", "cv", "done"], [])


def test_table_has_transition_between_every_pair_of_phases():
    phase_pairs = {
        (source, row.destination) for row in phases.TRANSITIONS for source in (*row.chip_sources, *row.inferred_sources)
    }
    assert phase_pairs == set(permutations(PHASES, 2))


def test_phase_change_reports_reason_of_its_transition():
    device = (
        ScriptedDevice()
        .send_samples(5, OFF, v_bat=2.7)
        .send_samples(5, CHARGING, v_bat=2.75, v_prog=0.13)
        .send_full_charge(start=3.1)
    )
    reasons = [event.reason for event in device.get_events(PhaseChanged)]
    assert reasons == ["switched_off", "charging_a_flat_cell", "charging", "charging_at_float", "stdby_is_on"]
    assert all(f"`{reason}`" in phases.diagram() for reason in reasons)


def test_cv_continues_below_termination_ratio_until_current_stops():
    device = (
        ScriptedDevice(period=60, reported_signals=("v_bat", "v_prog"))
        .send_cc_phase()
        .send_cv_phase(60, end_ratio=0.07)
    )
    assert device.twin.phase == "cv"
    assert device.send_samples(2, DONE, v_bat=4.18).twin.phase == "done"


def test_sample_that_is_not_newer_is_ignored():
    device = ScriptedDevice().send_cc_phase(10, 3.7)
    saved = device.twin.save()
    assert (
        device.twin.observe(Sample(device.ts, v_bat=2.0)) == device.twin.observe(Sample(device.ts - 5, v_bat=2.0)) == []
    )
    assert device.twin.save() == saved


def test_cycle_records_phase_durations_and_charge():
    (cycle,) = ScriptedDevice().send_samples(5, OFF, v_bat=3.55).send_full_charge().cycles
    tapered_mah = 500 * 0.5 * (1 - 0.13) / math.log(1 / 0.13)
    assert cycle.mah == pytest.approx(500 + tapered_mah, rel=0.01)
    assert cycle.seconds == pytest.approx({"cc": 3600, "cv": 1800}, abs=180)
    assert (cycle.ended, cycle.partial, cycle.v_start, cycle.v_end) == ("complete", False, 3.55, 4.2)


def test_unplugged_charge_ends_as_interrupted():
    assert [
        cycle.ended for cycle in ScriptedDevice().send_cc_phase(20, (3.6, 3.8)).send_samples(5, OFF, v_bat=3.75).cycles
    ] == ["interrupted"]


def test_gap_marks_cycle_partial_and_adds_no_charge():
    device = (
        ScriptedDevice()
        .send_samples(5, OFF, v_bat=3.55)
        .send_cc_phase(30, (3.6, 3.8))
        .skip_minutes(60)
        .send_cc_phase(30, (4.0, 4.1))
    )
    (cycle,) = device.send_samples(5, OFF, v_bat=4.05).cycles
    assert cycle.partial
    assert cycle.mah == pytest.approx(500, rel=0.02)


def test_voltage_only_cycle_ends_as_unknown():
    device = (
        ScriptedDevice(reported_signals=VOLTAGE_ONLY, v_bat_error=0.02).send_samples(15, v_bat=3.55).send_full_charge()
    )
    assert device.phases == ["idle", "cc", "cv", "done"]
    assert [(cycle.ended, cycle.mah) for cycle in device.cycles] == [("unknown", None)]


def test_one_pin_cycle_without_observed_taper_ends_as_unknown():
    device = (
        ScriptedDevice(chip="tb4016", period=3600).send_cc_phase(240, (3.5, 4.1)).send_samples(120, DONE, v_bat=4.18)
    )
    assert [cycle.ended for cycle in device.cycles] == ["unknown"]


def test_coarse_adc_flicker_is_not_a_charge():
    device = ScriptedDevice(period=900).send_samples(120, v_bat=4.033)
    device.send_samples(3 * DAY_MINUTES, v_bat=lambda _: device.rng.choice((4.003, 4.018, 4.018, 4.018, 4.018, 4.033)))
    assert (device.phases, device.cycles) == (["idle"], [])


def test_brief_daily_voltage_rise_is_not_a_cycle():
    device = ScriptedDevice(period=900)
    for _ in range(5):
        device.send_samples(DAY_MINUTES - 60, v_bat=4.02).send_samples(60, v_bat=4.19)
    assert "done" not in device.phases
    assert device.cycles == []


def test_jump_to_supply_rail_is_not_a_cycle():
    assert (
        ScriptedDevice(period=900)
        .send_samples(120, v_bat=3.7)
        .send_samples(360, v_bat=4.2)
        .send_samples(120, v_bat=3.7)
        .cycles
        == []
    )


def test_chrg_without_current_on_full_cell_does_not_toggle_phase():
    device = (
        ScriptedDevice()
        .send_samples(5, OFF, v_bat=4.15, v_cc=0.0)
        .send_samples(20, CHARGING, v_bat=4.15, v_prog=0.0, v_cc=5.0)
    )
    assert device.phases == ["idle"]


def test_one_pin_solar_charger_changes_from_done_to_idle_overnight():
    device = ScriptedDevice(chip="tb4016", supply="solar").send_full_charge()
    assert device.twin.phase == "done"
    assert device.send_samples(DAY_MINUTES, OFF, v_bat=(4.18, 4.12)).twin.phase == "idle"
