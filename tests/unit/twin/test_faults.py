"""When each fault is raised, with which confidence, and when it clears.

`assert_single_alert` also checks that one cause gives one alert.
"""

import pytest

from schemas.events import FAULTS, AlertUpdated, CellReplaced
from tests.support.scenarios.twin import BATTERY_LOW_DISABLED, CHARGING, DONE, OFF, ScriptedDevice, build_exponential
from twin.faults import RULES
from twin.profiles import load_chips

CHIPS = load_chips()


def start_charge(**options):
    """Return a device that is twenty minutes into a healthy charge."""
    return ScriptedDevice(**options).send_cc_phase(20, (3.6, 3.75))


def clears_on_resumed_charge(device, volts=3.8, **signals):
    device.send_cc_phase(10, (volts, volts + 0.05), **signals)
    return device.active_faults == [] and device.cleared_faults == device.raised_faults and device.twin.phase == "cc"


def test_every_fault_has_one_rule():
    assert sorted(rule.fault for rule in RULES) == sorted(FAULTS)


class TestNtc:
    @pytest.mark.parametrize(
        ("chip", "v_temp", "severity", "expected_word"),
        [
            ("tp4056x", 1.9, "critical", "hot"),
            ("tp4056x", 4.4, "warning", "cold"),
            ("tc4059", 1.2, "critical", "hot"),
            ("tc4059", 3.4, "warning", "cold"),  # which is inside a TP4056X's window
        ],
    )
    def test_v_temp_confirms_fault_and_distinguishes_hot_from_cold(self, chip, v_temp, severity, expected_word):
        device = start_charge(chip=chip, ntc=True, constant_signals={"v_cc": 5.0, "v_temp": 2.6}).send_samples(
            10, OFF, v_bat=3.7, v_temp=v_temp
        )
        alert = device.assert_single_alert("ntc_out_of_range", "confirmed")
        assert alert.severity == severity
        assert f"too {expected_word}" in alert.message
        assert device.state.idle_causes == ["ntc_out_of_range"]
        assert clears_on_resumed_charge(device)

    def test_core_signals_give_suspected_alert(self):
        device = start_charge(supply="mains", ntc=True).send_samples(10, OFF, v_bat=3.7)
        alert = device.assert_single_alert("ntc_out_of_range", "suspected")
        assert alert.candidates == ("ntc_out_of_range", "input_lost")
        assert "v_temp" in alert.settled_by
        assert clears_on_resumed_charge(device)

    def test_later_signal_updates_existing_alert(self):
        device = (
            start_charge(supply="mains", ntc=True)
            .send_samples(10, OFF, v_bat=3.7)
            .send_samples(5, OFF, v_bat=3.7, v_cc=5.0, v_temp=1.5)
        )
        alert = device.assert_single_alert("ntc_out_of_range", "confirmed")
        assert isinstance(alert, AlertUpdated)
        assert alert.severity == "critical"

    def test_confirmed_alternative_replaces_suspected_alert(self):
        device = (
            start_charge(supply="mains", ntc=True)
            .send_samples(10, OFF, v_bat=3.7)
            .send_samples(5, OFF, v_bat=3.7, v_cc=0.0)
        )
        assert (device.raised_faults, device.active_faults) == (["ntc_out_of_range", "input_lost"], ["input_lost"])

    def test_temp_tied_to_ground_is_not_a_hot_cell(self):
        assert ScriptedDevice(constant_signals={"v_cc": 5.0, "v_temp": 0.0}).send_full_charge().raised_faults == []


class TestLimitedCurrent:
    @staticmethod
    def send_thermally_limited_charge(device):
        return device.send_samples(
            60, CHARGING, v_bat=(3.6, 3.85), v_prog=lambda progress: 0.7 / (1.4 - 0.25 * progress)
        )

    def test_current_rising_with_voltage_suggests_thermal_limit(self):
        device = self.send_thermally_limited_charge(ScriptedDevice(noise=0.003))
        alert = device.assert_single_alert("thermal_limit", "suspected")
        assert (alert.candidates, alert.settled_by) == (("thermal_limit", "input_weak"), ("v_cc",))
        assert clears_on_resumed_charge(device, 3.9)

    @pytest.mark.parametrize("v_prog", [0.55, (0.6, 0.45)])
    def test_flat_or_falling_current_suggests_weak_input(self, v_prog):
        device = ScriptedDevice(noise=0.003).send_samples(60, CHARGING, v_bat=(3.6, 3.85), v_prog=v_prog)
        assert device.assert_single_alert("input_weak", "suspected").candidates == ("input_weak", "thermal_limit")
        assert clears_on_resumed_charge(device, 3.9)

    @pytest.mark.parametrize(("chip", "limit"), [("tp4056x", 145), ("tb4016", 120), ("tc4059", 140)])
    def test_adequate_supply_confirms_thermal_limit_at_chips_junction_limit(self, chip, limit):
        device = self.send_thermally_limited_charge(ScriptedDevice(chip=chip, constant_signals={"v_cc": 5.0}))
        assert f"{limit} °C" in device.assert_single_alert("thermal_limit", "confirmed").message
        assert device.state.estimates.junction_temp_c == limit

    def test_v_cc_at_regulation_voltage_confirms_weak_input(self):
        device = start_charge(constant_signals={"v_cc": 5.0}).send_samples(
            20, CHARGING, v_bat=(3.7, 3.76), v_prog=0.5, v_cc=4.35
        )
        alert = device.assert_single_alert("input_weak", "confirmed")
        assert "4.35 V" in alert.message
        assert alert.since.timestamp() == pytest.approx(device.ts - 20 * 60, abs=60)
        assert clears_on_resumed_charge(device)

    def test_weak_input_is_detected_near_float_voltage(self):
        device = (
            ScriptedDevice()
            .send_cc_phase(20, (4.0, 4.1))
            .send_samples(40, CHARGING, v_bat=(4.05, 4.06), v_prog=0.47, v_cc=4.25)
        )
        device.assert_single_alert("input_weak", "confirmed")

    def test_constant_low_i_bat_gives_warning_and_no_alert(self):
        device = ScriptedDevice(noise=0.002).send_samples(120, v_bat=(3.5, 3.9), i_bat=0.25)
        assert device.raised_faults == []
        assert "50% of the set current" in device.state.warnings[0]

    def test_i_bat_only_detects_dropping_or_rising_current(self):
        dropped = (
            ScriptedDevice()
            .send_samples(20, v_bat=(3.5, 3.65), i_bat=0.5)
            .send_samples(60, v_bat=(3.62, 3.8), i_bat=0.25)
        )
        dropped.assert_single_alert("input_weak", "suspected")
        ScriptedDevice().send_samples(60, v_bat=(3.6, 3.85), i_bat=(0.25, 0.3)).assert_single_alert(
            "thermal_limit", "suspected"
        )

    def test_slow_rise_at_limited_current_is_not_cv(self):
        device = ScriptedDevice(noise=0.008, period=10, constant_signals={"v_cc": 5.1}).send_cc_phase(30, (4.04, 4.07))
        device.send_samples(70, CHARGING, v_bat=(4.035, 4.095), v_prog=(0.39, 0.42)).assert_single_alert(
            "thermal_limit", "confirmed"
        )

    def test_weak_supply_is_normal_on_solar(self):
        assert (
            ScriptedDevice(supply="solar")
            .send_samples(120, CHARGING, v_bat=(3.6, 3.85), v_prog=0.4, v_cc=4.35)
            .raised_faults
            == []
        )

    @pytest.mark.parametrize("v_prog", [0.9, 1.1])
    def test_v_prog_within_datasheet_tolerance_raises_no_alert(self, v_prog):
        device = ScriptedDevice().send_cc_phase(v_prog=v_prog)
        assert device.raised_faults == []
        assert device.state.learned.v_prog_full_scale == pytest.approx(v_prog)


class TestSupply:
    @pytest.mark.parametrize("chip", CHIPS)
    def test_negative_v_cc_confirms_reversal_and_reports_whether_chip_survives(self, chip):
        device = ScriptedDevice(chip=chip).send_samples(5, OFF, v_bat=3.7, v_cc=-5.0)
        alert = device.assert_single_alert("input_reversed", "confirmed")
        survives = chip in ("tp4056x", "pst4056", "tp4100", "tp4101", "tp4102")
        assert ("does not survive" not in alert.message) == survives
        assert clears_on_resumed_charge(device, v_cc=5.0)

    def test_charger_that_never_starts_is_suspected_of_a_reversal(self):
        alert = (
            ScriptedDevice(supply="mains")
            .send_samples(10, OFF, v_bat=3.7)
            .assert_single_alert("input_reversed", "suspected")
        )
        assert "input_lost" in alert.candidates
        assert "v_cc" in alert.settled_by

    def test_prog_noise_with_chrg_off_is_not_evidence_of_supply(self):
        device = (
            ScriptedDevice(supply="mains")
            .send_sample(**OFF | {"v_bat": 3.7, "v_prog": 0.08})
            .send_samples(10, OFF, v_bat=3.7, v_prog=0.125)
        )
        device.assert_single_alert("input_reversed", "suspected")

    def test_stop_in_mid_charge_excludes_reversed_input(self):
        device = start_charge(supply="mains").send_samples(10, OFF, v_bat=3.7)
        assert device.assert_single_alert("input_lost", "suspected").candidates == ("input_lost",)
        assert clears_on_resumed_charge(device)

    @pytest.mark.parametrize("supply_signal", [{"v_cc": 0.0}, {"v_cc": 3.0}, {"powered": False}])
    def test_measured_loss_of_mains_is_confirmed(self, supply_signal):
        start_charge(supply="mains").send_samples(5, OFF, v_bat=3.7, **supply_signal).assert_single_alert(
            "input_lost", "confirmed"
        )

    @pytest.mark.parametrize("supply", ["usb", "solar"])
    @pytest.mark.parametrize("supply_signal", [{}, {"v_cc": 0.0}])
    def test_usb_or_solar_supply_loss_raises_no_alert(self, supply, supply_signal):
        device = start_charge(supply=supply, ntc=True).send_samples(120, OFF, v_bat=3.7, **supply_signal)
        assert device.raised_faults == []
        assert "no_supply" in device.state.idle_causes

    def test_intermittent_supply_does_not_cause_flapping_alerts(self):
        device = start_charge(supply="mains", constant_signals={"v_cc": 5.0})
        for _ in range(10):
            device.send_samples(4, OFF, v_bat=3.72, v_cc=0.0).send_cc_phase(4, (3.75, 3.76))
        assert device.raised_faults == ["input_lost"] * 2
        assert device.send_cc_phase(20, (3.76, 3.85)).active_faults == []

    @pytest.mark.parametrize("chip", ["tb4016", "tc4059"])
    def test_v_cc_above_cutoff_confirms_input_overvoltage(self, chip):
        device = start_charge(chip=chip, supply="mains", constant_signals={"v_cc": 5.0}).send_samples(
            10, OFF, v_bat=3.7, v_cc=7.5
        )
        assert "cuts off" in device.assert_single_alert("input_overvoltage", "confirmed").message
        assert clears_on_resumed_charge(device)

    @pytest.mark.parametrize(
        ("chip", "v_cc", "faults"),
        [("tp4056x", 7.5, []), ("tp4056x", 8.5, ["input_overvoltage"]), ("pst4056", 8.5, [])],
    )
    def test_chip_without_cutoff_uses_its_input_rating(self, chip, v_cc, faults):
        assert start_charge(chip=chip, constant_signals={"v_cc": v_cc}).raised_faults == faults

    @pytest.mark.parametrize(("chip", "is_candidate"), [("tc4059", True), ("tp4056x", False)])
    def test_input_overvoltage_is_candidate_only_for_chip_with_cutoff(self, chip, is_candidate):
        alert = (
            start_charge(chip=chip, supply="mains")
            .send_samples(10, OFF, v_bat=3.7)
            .assert_single_alert("input_lost", "suspected")
        )
        assert ("input_overvoltage" in alert.candidates) == is_candidate

    def test_prog_floating_high_is_a_shutdown_and_not_a_current(self):
        device = start_charge(chip="tp4100", supply="mains").send_samples(60, OFF, v_bat=3.7, v_prog=4.9)
        assert (device.raised_faults, device.state.idle_causes, device.state.current) == ([], ["disabled"], 0)


class TestTermination:
    def test_done_far_under_float_is_premature(self):
        device = start_charge().send_samples(10, DONE, v_bat=3.7)
        device.assert_single_alert("premature_termination", "confirmed")
        assert device.cycles[-1].ended == "premature"
        assert clears_on_resumed_charge(device)

    def test_done_early_in_the_taper_is_premature(self):
        alert = (
            ScriptedDevice()
            .send_cc_phase()
            .send_cv_phase(8, end_ratio=0.6)
            .send_samples(5, DONE, v_bat=4.14)
            .assert_single_alert("premature_termination", "confirmed")
        )
        assert (alert.evidence[0].value, alert.evidence[0].limit) == (60, 17)

    def test_taper_may_end_between_two_slow_reports(self):
        assert (
            ScriptedDevice(period=1800)
            .send_cc_phase(120)
            .send_cv_phase(30, end_ratio=0.6)
            .send_samples(180, DONE, v_bat=4.18)
            .raised_faults
            == []
        )

    def test_taper_may_end_while_v_prog_is_left_out(self):
        device = (
            ScriptedDevice(period=60)
            .send_cc_phase()
            .send_cv_phase(4, end_ratio=0.45)
            .send_samples(2, CHARGING, v_bat=4.2, v_prog=None)
        )
        assert device.send_samples(20, DONE, v_bat=4.19).raised_faults == []

    def test_initial_done_at_low_voltage_gives_suspected_alert(self):
        assert (
            "sensor_fault"
            in ScriptedDevice()
            .send_samples(20, DONE, v_bat=3.7)
            .assert_single_alert("premature_termination", "suspected")
            .candidates
        )

    def test_one_pin_stop_lists_premature_termination_as_candidate(self):
        alert = (
            start_charge(chip="tp4101", supply="mains")
            .send_samples(10, OFF, v_bat=3.7)
            .assert_single_alert("input_lost", "suspected")
        )
        assert "premature_termination" in alert.candidates

    def test_one_pin_stop_with_adequate_supply_confirms_premature_termination(self):
        device = start_charge(chip="tp4101", constant_signals={"v_cc": 5.0}).send_samples(10, OFF, v_bat=3.7)
        device.assert_single_alert("premature_termination", "confirmed")

    @pytest.mark.parametrize("chip", ["tp4056x", "tp4101"])
    def test_blocked_termination_clears_when_load_stops(self, chip):
        device = (
            ScriptedDevice(chip=chip, constant_signals={"v_cc": 5.0})
            .send_cc_phase()
            .send_cv_phase(end_ratio=0.4)
            .send_samples(90, CHARGING, v_bat=4.2, v_prog=0.4)
        )
        device.send_samples(2, CHARGING, v_bat=4.2, v_prog=0.33).send_samples(20, DONE, v_bat=4.19)
        device.assert_single_alert("termination_blocked", "confirmed")
        assert device.active_faults == []

    def test_blocking_load_is_computed_from_chip_current(self):
        device = ScriptedDevice().send_cc_phase(i_bat=0.3).send_cv_phase(end_ratio=0.4, i_bat=(0.3, 0.0))
        device.send_samples(90, CHARGING, v_bat=4.2, v_prog=0.4, i_bat=0.0)
        assert "about 200 mA" in device.assert_single_alert("termination_blocked", "confirmed").message

    def test_chrg_alone_suspects_a_blocked_charge(self):
        device = (
            ScriptedDevice(reported_signals=("v_bat", "chrg")).send_cc_phase().send_samples(300, CHARGING, v_bat=4.2)
        )
        assert device.assert_single_alert("termination_blocked", "suspected").settled_by == ("v_prog",)

    def test_constant_current_at_low_voltage_without_taper_gives_suspected_alert(self):
        device = ScriptedDevice(supply="usb").send_samples(90, CHARGING, v_bat=4.09, v_prog=0.4)
        assert "thermal_limit" in device.assert_single_alert("termination_blocked", "suspected").candidates

    def test_dip_in_v_bat_does_not_turn_a_blocked_charge_into_a_weak_supply(self):
        device = (
            ScriptedDevice()
            .send_cc_phase()
            .send_cv_phase(end_ratio=0.3)
            .send_samples(60, CHARGING, v_bat=4.2, v_prog=0.3)
        )
        device.send_samples(1.5, CHARGING, v_bat=4.13, v_prog=0.3).send_samples(120, CHARGING, v_bat=4.2, v_prog=0.3)
        assert (set(device.raised_faults), device.active_faults) == ({"termination_blocked"}, ["termination_blocked"])

    def test_low_solar_current_on_full_cell_is_not_blocked_termination(self):
        assert (
            ScriptedDevice(supply="solar")
            .send_cc_phase()
            .send_cv_phase(end_ratio=0.18)
            .send_samples(300, CHARGING, v_bat=4.2, v_prog=0.18)
            .raised_faults
            == []
        )

    def test_large_cells_slow_taper_is_not_blocked(self):
        assert (
            ScriptedDevice(noise=0.004)
            .send_cc_phase(300)
            .send_cv_phase(170)
            .send_samples(10, DONE, v_bat=4.19)
            .raised_faults
            == []
        )


class TestCell:
    @pytest.mark.parametrize(("chip", "expected_text"), [("tp4056x", "survives"), ("tp4056", "does not survive")])
    def test_negative_v_bat_confirms_a_reversed_cell(self, chip, expected_text):
        device = ScriptedDevice(chip=chip, supply="mains").send_samples(10, OFF, v_bat=-3.7)
        assert expected_text in device.assert_single_alert("battery_reversed", "confirmed").message
        assert clears_on_resumed_charge(device)

    @pytest.mark.parametrize(("chip", "pins_on"), [("tp4056x", False), ("tp4100", True)])
    def test_reversed_cell_that_reads_as_zero_is_suspected(self, chip, pins_on):
        device = ScriptedDevice(chip=chip, supply="mains").send_samples(
            20, v_bat=0.0, v_prog=0.0, chrg=pins_on, stdby=pins_on
        )
        assert "battery_missing" in device.assert_single_alert("battery_reversed", "suspected").candidates

    @pytest.mark.parametrize(
        ("chip", "stdby"),
        [("pst4056", lambda is_on: True), ("tp4100", lambda is_on: not is_on), ("tb4016", lambda is_on: None)],
    )
    def test_blink_pattern_of_each_chip_confirms_missing_cell(self, chip, stdby):
        device = ScriptedDevice(chip=chip, supply="mains")
        for _ in range(60):
            is_on = device.rng.random() < 0.5
            device.send_sample(v_bat=device.rng.uniform(4.08, 4.22), v_prog=0.0, chrg=is_on, stdby=stdby(is_on))
        device.assert_single_alert("battery_missing", "confirmed")
        assert clears_on_resumed_charge(device)

    def test_v_bat_swings_confirm_missing_cell_on_one_pin_chip(self):
        device = start_charge(chip="tp4054", period=60)
        for is_on in [False] * 4 + [True, True, False, False, False] * 3:
            device.send_sample(v_bat=4.2 if is_on else device.rng.choice((4.05, 4.13)), v_prog=0.0, chrg=is_on)
        device.assert_single_alert("battery_missing", "confirmed")

    def test_removed_pack_with_thermistor_is_missing_and_not_cold(self):
        device = start_charge(ntc=True, constant_signals={"v_cc": 5.0, "v_temp": 3.0}).send_samples(
            10, OFF, v_bat=0.0, v_temp=4.7
        )
        device.assert_single_alert("battery_missing", "confirmed")

    def test_overvoltage_clears_when_the_cell_is_back_under_the_limit(self):
        device = ScriptedDevice().send_full_charge(plateau=4.45)
        assert device.assert_single_alert("battery_overvoltage", "confirmed").evidence[0].limit == pytest.approx(4.362)
        assert device.send_samples(60, OFF, v_bat=(4.43, 4.1)).active_faults == []

    def test_4_35_v_chip_uses_its_own_float_voltage(self):
        assert ScriptedDevice(float_voltage=4.35, v_bat_error=0.02).send_full_charge(plateau=4.39).raised_faults == []

    def test_deep_discharge_within_the_adcs_error_is_suspected(self):
        ScriptedDevice(**BATTERY_LOW_DISABLED).send_samples(60, OFF, v_bat=(2.9, 2.42)).assert_single_alert(
            "battery_deep_discharge", "suspected"
        )

    def test_acknowledged_deep_discharge_stays_until_the_cell_recovers(self):
        device = ScriptedDevice().send_samples(10, OFF, v_bat=2.2)
        assert device.twin.acknowledge_alert("battery_deep_discharge", device.ts) == []
        assert device.send_samples(10, OFF, v_bat=2.2).active_faults == ["battery_deep_discharge"]
        assert device.send_samples(20, CHARGING, v_bat=(2.3, 2.9), v_prog=0.13).active_faults == []

    def test_trickle_without_voltage_rise_raises_precharge_stalled(self):
        device = (
            ScriptedDevice(noise=0.004, **BATTERY_LOW_DISABLED)
            .send_samples(10, OFF, v_bat=2.68)
            .send_samples(60, CHARGING, v_bat=2.7, v_prog=0.13)
        )
        assert device.assert_single_alert("precharge_stalled", "confirmed").severity == "critical"
        assert clears_on_resumed_charge(device.send_samples(10, CHARGING, v_bat=(2.7, 2.9), v_prog=0.13), 3.1)

    def test_slowly_rising_trickle_raises_no_alert(self):
        assert (
            ScriptedDevice(noise=0.004).send_samples(240, CHARGING, v_bat=(2.6, 2.9), v_prog=0.13).raised_faults == []
        )

    @staticmethod
    def send_cycles(device, *bulk_minutes, start=3.5):
        for minutes in bulk_minutes:
            device.send_samples(10, OFF, v_bat=start).send_full_charge(start=start + 0.05, bulk_minutes=minutes)
            device.send_samples(120, OFF, v_bat=(4.18, start))
        return device

    def test_equal_cycles_with_less_charge_raise_capacity_fade(self):
        device = self.send_cycles(ScriptedDevice(period=120), 120, 120, 120, 80)
        assert device.raised_faults == []
        self.send_cycles(device, 80).assert_single_alert("capacity_fade", "suspected")
        assert self.send_cycles(device, 80, 80).assert_single_alert("capacity_fade", "confirmed").severity == "info"
        assert self.send_cycles(device, 120, 120).active_faults == []
        assert [event.state_of_health for event in device.get_events(CellReplaced)] == [pytest.approx(72, abs=3)]

    def test_shallower_cycles_are_not_fade(self):
        assert (
            self.send_cycles(
                self.send_cycles(ScriptedDevice(period=120), 120, 120, 120), 40, 40, 40, 40, start=3.75
            ).raised_faults
            == []
        )


class TestOutputProtection:
    @pytest.mark.parametrize("chip", ["tp4100", "tp4101", "tp4102"])
    def test_v_bp_far_below_v_bat_confirms_fault(self, chip):
        device = (
            ScriptedDevice(chip=chip).send_cc_phase(10, (3.6, 3.7), v_bp=3.6).send_cc_phase(5, (3.7, 3.75), v_bp=0.0)
        )
        assert "short" in device.assert_single_alert("output_protection", "confirmed").message
        assert clears_on_resumed_charge(device, v_bp=3.8)

    def test_cutoff_on_flat_cell_reports_low_cell(self):
        device = ScriptedDevice(chip="tp4100").send_samples(10, OFF, v_bat=2.65, v_bp=0.0)
        assert "cell is low" in device.assert_single_alert("output_protection", "confirmed").message

    def test_stop_on_flat_cell_without_v_bp_gives_suspected_alert(self):
        device = (
            ScriptedDevice(chip="tp4100", supply="mains")
            .send_samples(10, CHARGING, v_bat=2.75, v_prog=0.2)
            .send_samples(10, OFF, v_bat=2.7)
        )
        assert "v_bp" in device.assert_single_alert("output_protection", "suspected").settled_by

    def test_chip_without_protected_output_ignores_v_bp(self):
        assert start_charge(constant_signals={"v_bp": 0.0}).raised_faults == []


class TestSensors:
    @staticmethod
    def invert_pins(sample):
        sample.chrg, sample.stdby = not sample.chrg, not sample.stdby

    def test_inverted_pins_are_reported_and_phases_follow_current(self):
        device = ScriptedDevice(supply="mains", distort_sample=self.invert_pins).send_full_charge()
        assert "chrg_inverted" in device.assert_single_alert("sensor_fault", "confirmed").advice
        assert device.phases == ["cc", "cv", "done"]

    def test_board_can_declare_inverted_pins(self):
        device = ScriptedDevice(
            distort_sample=self.invert_pins, chrg_inverted=True, stdby_inverted=True
        ).send_full_charge()
        assert (device.raised_faults, device.phases) == ([], ["cc", "cv", "done"])

    def test_millivolt_readings_are_reported_with_gain_advice(self):
        assert (
            "v_bat_gain"
            in ScriptedDevice().send_cc_phase(10, (3600, 3700)).assert_single_alert("sensor_fault", "confirmed").advice
        )
        assert ScriptedDevice(v_bat_gain=0.001).send_cc_phase(10, (3600, 3700)).raised_faults == []

    def test_stuck_reading_stays_suspected_through_glitch_and_clears_on_change(self):
        device = start_charge(capacity_mah=1000).send_cc_phase(60, 3.75).send_cc_phase(0.5, 3.7).send_cc_phase(20, 3.75)
        assert "exactly 3.75 V" in device.assert_single_alert("sensor_fault", "suspected").message
        assert device.cleared_faults == []
        assert clears_on_resumed_charge(device, 4.0)

    def test_supply_reading_that_the_current_contradicts_is_no_lost_supply(self):
        assert (
            "v_cc"
            in start_charge(supply="mains", constant_signals={"v_cc": 0.0})
            .assert_single_alert("sensor_fault", "confirmed")
            .message
        )

    def test_single_invalid_reading_of_rare_signal_raises_no_alert(self):
        assert start_charge().send_cc_phase(0.5, 3.75, t_bat=-127).send_cc_phase(30, (3.75, 3.9)).raised_faults == []

    def test_sensor_fault_clears_when_signal_is_no_longer_reported(self):
        device = ScriptedDevice().send_samples(10, OFF, v_bat=3.7, t_bat=-127)
        assert "t_bat" in device.assert_single_alert("sensor_fault", "confirmed").message
        assert device.send_samples(70, OFF, v_bat=3.7).active_faults == []

    def test_invalid_temperature_does_not_mask_other_faults(self):
        device = start_charge(supply="mains", constant_signals={"t_amb": -127}).send_samples(10, OFF, v_bat=3.7)
        assert device.raised_faults == ["sensor_fault", "input_lost"]

    def test_lab_cycle_with_long_taper_raises_only_battery_low(self):
        device = (
            ScriptedDevice(v_bat_error=0.02)
            .send_samples(60, v_bat=(3.4, 4.2), i_bat=0.5)
            .send_samples(90, v_bat=4.2, i_bat=build_exponential(0.5, 0.01))
        )
        device.send_samples(30, v_bat=4.195, i_bat=0.0).send_samples(60, v_bat=(4.1, 3.0), i_bat=-0.5)
        assert (device.raised_faults, device.phases) == (["battery_low"], ["cc", "cv", "done", "idle"])


class TestOffline:
    def test_offline_alert_is_raised_once_and_cleared_by_next_sample(self):
        device = start_charge()
        assert device.twin.offline_timeout_s == 4 * device.period
        for _ in range(2):
            device.events += device.twin.mark_offline(device.skip_minutes(120).ts)
        assert "2 hours" in device.assert_single_alert("device_offline", "confirmed").message
        assert not device.state.online
        assert clears_on_resumed_charge(device)

    def test_gap_does_not_count_towards_a_timer(self):
        device = ScriptedDevice().send_samples(10, CHARGING, v_bat=2.7, v_prog=0.13).skip_minutes(600)
        assert device.send_samples(10, CHARGING, v_bat=2.7, v_prog=0.13).raised_faults == []
