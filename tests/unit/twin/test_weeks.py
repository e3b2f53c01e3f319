"""Behaviour over days and weeks: the learned supply type, recurring faults, and updates of active alerts."""

from itertools import pairwise

import msgspec
import pytest

from schemas.board import Board, merge_boards
from schemas.events import AlertCleared, AlertUpdated, CellReplaced, Diagnosis
from simulator.lives import live
from tests.support.scenarios.cells import SimulatedCellDevice
from tests.support.scenarios.twin import (
    CHARGING,
    DAY_MINUTES,
    DONE,
    OFF,
    START_TS,
    VOLTAGE_ONLY,
    ScriptedDevice,
    send_frost_mornings,
)
from twin.charger import Twin


def send_solar_day(device, night_v, gain_v=0.08):
    device.send_samples(240, CHARGING, v_bat=(night_v, night_v + gain_v / 2), v_prog=(0.02, 0.2))
    device.send_samples(240, CHARGING, v_bat=(night_v + gain_v / 2, night_v + gain_v), v_prog=(0.2, 0.02))
    return device.send_samples(DAY_MINUTES - 480, OFF, v_bat=(night_v + gain_v, night_v))


def send_recharges(device, days):
    for _ in range(4 * days):
        device.send_samples(330, DONE, v_bat=(4.18, 4.11)).send_cv_phase(30)
    return device.send_samples(30, DONE, v_bat=4.18)


class TestSupply:
    @pytest.mark.parametrize("signals", ["core", "one_pin", "voltage"])
    @pytest.mark.parametrize("life_type", ["solar", "mains", "handheld"])
    def test_supply_type_is_learned_within_a_week(self, life_type, signals):
        life = live(life_type, device="d", seed=1, start=START_TS, signals=signals, period=600, board="none", days=7)
        twin = Twin("d", Board())
        for sample in life.samples:
            twin.observe(sample)
        state = twin.state()
        assert (state.learned.supply, state.supply, state.supply_source) == (life.supply, life.supply, "learned")
        assert state.board.supply == "usb"

    def test_configured_supply_overrides_learned_supply(self):
        state = send_recharges(ScriptedDevice(period=300, supply="usb"), 4).send_samples(120, OFF, v_bat=4.15).state
        assert (state.learned.supply, state.supply, state.supply_source, state.faults) == ("mains", "usb", "given", [])

    def test_supply_source_is_assumed_until_learned(self):
        assert (
            ScriptedDevice().send_full_charge().state.supply,
            ScriptedDevice().send_full_charge().state.supply_source,
        ) == ("usb", "assumed")

    def test_supply_given_survives_serialization(self):
        boards = [
            Board(),
            Board(supply="usb"),
            merge_boards({"supply": "usb", "supply_given": False}, {"supply": "usb"}),
        ]
        stored = [msgspec.json.decode(msgspec.json.encode(board), type=Board) for board in boards]
        assert (
            [board.supply_given for board in boards] == [board.supply_given for board in stored] == [False, True, True]
        )

    def test_input_lost_is_detected_with_learned_mains_supply(self):
        device = send_recharges(ScriptedDevice(period=300), 4).send_samples(120, OFF, v_bat=(4.17, 4.14))
        assert device.assert_single_alert("input_lost", "suspected").candidates == ("input_lost",)

    def test_supply_missing_after_gap_lists_reversal_as_candidate(self):
        device = (
            send_recharges(ScriptedDevice(period=300, supply="mains"), 1)
            .skip_minutes(45)
            .send_samples(60, OFF, v_bat=4.15)
        )
        assert device.assert_single_alert("input_lost", "suspected").candidates == ("input_lost", "input_reversed")

    @pytest.mark.parametrize("reported_signals", [None, ("v_bat", "chrg"), VOLTAGE_ONLY])
    def test_weak_sun_raises_no_alert_and_dead_panel_is_detected_days_before_empty(self, reported_signals):
        device = ScriptedDevice(period=600, reported_signals=reported_signals, noise=0.003)
        for _ in range(5):
            send_solar_day(device, 4.1)
        assert (device.raised_faults, device.state.estimates.time_to_empty_s) == ([], None)
        device.send_samples(5 * DAY_MINUTES, OFF, v_bat=(4.1, 3.6))
        assert "input_lost" in device.assert_single_alert("battery_draining", "suspected").candidates
        assert 86_400 < device.state.estimates.time_to_empty_s < 7 * 86_400


class TestBatteryLow:
    @pytest.mark.parametrize(("board", "severity"), [({}, "warning"), ({"supply": "usb"}, "info")])
    def test_alert_is_raised_below_15_percent_from_voltage_only(self, board, severity):
        device = SimulatedCellDevice(
            period=900, reported_signals=VOLTAGE_ONLY, chemistry="nmc", **board
        ).discharge_cell(0.01, to_percent=25)
        assert device.raised_faults == []
        assert device.discharge_cell(0.01, to_percent=6).active_faults == ["battery_low"]
        assert {alert.severity for alert in device.get_events(Diagnosis)} == {severity}

    def test_threshold_comes_from_board(self):
        assert ScriptedDevice(low_charge_percent=60).send_samples(60, OFF, v_bat=3.75).active_faults == ["battery_low"]
        assert ScriptedDevice().send_samples(60, OFF, v_bat=3.75).active_faults == []

    def test_alert_is_critical_with_under_a_day_left_on_solar(self):
        device = SimulatedCellDevice(period=300, supply="solar").discharge_cell(0.03, to_percent=35)
        assert [(fault.fault, fault.severity) for fault in device.state.faults] == []
        device = SimulatedCellDevice(period=300, supply="solar").discharge_cell(0.025, to_percent=18)
        assert [fault.severity for fault in device.state.faults] == ["critical"]

    def test_input_lost_alert_escalates_and_updates_time_left(self):
        device = (
            SimulatedCellDevice(period=900, supply="mains", chemistry="nmc")
            .charge_cell()
            .discharge_cell(0.006, to_percent=2)
        )
        alerts = device.get_events(Diagnosis)
        assert (device.raised_faults, alerts[0].severity, alerts[-1].severity) == (
            ["input_lost"],
            "warning",
            "critical",
        )
        assert "hours more" in alerts[-1].message
        assert all(later.ts.timestamp() - item.ts.timestamp() < 2 * 86_400 for item, later in pairwise(alerts))
        assert len(alerts) < 20  # in six days

    @pytest.mark.parametrize("supply", ["mains", "solar"])
    def test_load_above_charge_current_still_raises_alert(self, supply):
        device = ScriptedDevice(period=120, supply=supply).send_samples(600, CHARGING, v_bat=(3.9, 3.2))
        assert [(fault.fault, fault.severity) for fault in device.state.faults] == [("battery_low", "critical")]

    def test_charge_blocking_alert_on_handheld_reports_low_cell(self):
        device = ScriptedDevice(period=300, supply="usb", ntc=True, constant_signals={"v_cc": 5.0, "v_temp": 4.6})
        assert (
            "holds about"
            in device.send_samples(3 * DAY_MINUTES, OFF, v_bat=(3.9, 3.1))
            .assert_single_alert("ntc_out_of_range", "confirmed")
            .message
        )

    def test_replacing_depleted_cells_does_not_mark_device_as_dock(self):
        device = ScriptedDevice(period=600, supply="solar", noise=0.003)
        for _ in range(5):
            device.skip_minutes(30).send_samples(
                2 * DAY_MINUTES, OFF, v_bat=lambda progress: 4.1 - 0.48 * progress - 0.6 * progress**14
            )
        assert (len(device.get_events(CellReplaced)), device.state.learned.swaps_cells) == (4, False)
        assert [fault.severity for fault in device.state.faults] == ["critical"]

    def test_time_left_grows_when_the_cell_stops_falling_or_gains(self):
        unused_device = (
            ScriptedDevice(period=600, noise=0.002)
            .send_samples(120, OFF, v_bat=(4.1, 3.75))
            .send_samples(10 * DAY_MINUTES, OFF, v_bat=3.8)
        )
        assert unused_device.state.estimates.time_to_empty_s > 10 * 86_400
        solar_device = (
            ScriptedDevice(period=600, supply="solar")
            .send_samples(5 * DAY_MINUTES, OFF, v_bat=(4, 3.05))
            .send_samples(240, CHARGING, v_bat=(3.3, 4))
        )
        assert solar_device.send_samples(120, OFF, v_bat=(3.95, 3.94)).state.estimates.time_to_empty_s > 86_400

    def test_reversed_panel_is_one_alert_by_day_and_night(self):
        device = ScriptedDevice(period=900, supply="solar")
        for day in range(6):
            device.send_samples(600, OFF, v_bat=(4 - day / 10, 3.96 - day / 10), v_cc=-6.0)
            device.send_samples(DAY_MINUTES - 600, OFF, v_bat=(3.96 - day / 10, 3.9 - day / 10), v_cc=0.0)
        assert (device.raised_faults, device.cleared_faults) == (["input_reversed"], [])

    def test_alert_clears_after_charge(self):
        device = SimulatedCellDevice().discharge_cell(0.1, to_percent=4).charge_cell()
        assert (device.raised_faults, device.cleared_faults) == (["battery_low"], ["battery_low"])

    def test_draining_does_not_clear_on_a_low_plateau(self):
        device = ScriptedDevice(supply="solar", period=1800, chemistry="nmc")
        for night_v in [3.95 - 0.03 * day for day in range(12)] + [3.69] * 20:
            send_solar_day(device, night_v, 0.03)
        assert (device.raised_faults, device.cleared_faults) == (["battery_draining"], [])
        assert "still 3.69 V" in device.state.faults[0].message


class TestTemperature:
    @pytest.mark.parametrize(("status", "celsius"), [(CHARGING, 70), (CHARGING, 49), (CHARGING, -5), (OFF, 64)])
    def test_temperature_outside_limits_is_critical(self, status, celsius):
        device = ScriptedDevice().send_samples(10, status, v_bat=(3.7, 3.72), t_bat=celsius)
        alert = device.assert_single_alert("unsafe_temperature", "confirmed")
        assert (alert.severity, f"{celsius} °C" in alert.message) == ("critical", True)
        assert device.send_samples(10, status, v_bat=(3.72, 3.74), t_bat=25).active_faults == []

    @pytest.mark.parametrize(("status", "celsius"), [(CHARGING, 44), (CHARGING, 1), (OFF, 55), (OFF, -20)])
    def test_temperature_within_limits_raises_no_alert(self, status, celsius):
        assert ScriptedDevice().send_samples(10, status, v_bat=(3.7, 3.72), t_bat=celsius).raised_faults == []

    def test_limits_come_from_board(self):
        assert ScriptedDevice(charge_temp_min_c=-20).send_cc_phase(10, (3.7, 3.72), t_bat=-10).raised_faults == []
        assert ScriptedDevice(cell_temp_max_c=50).send_samples(10, OFF, v_bat=3.8, t_bat=55).raised_faults == [
            "unsafe_temperature"
        ]

    def test_temperature_only_messages_raise_alert_after_debounce(self):
        device = ScriptedDevice().send_cc_phase(5, (3.7, 3.72)).send_sample(t_bat=70).send_cc_phase(30, (3.72, 3.8))
        assert device.raised_faults == []
        for step in range(3):
            device.send_sample(t_bat=70).send_cc_phase(5, (3.8 + step / 50, 3.82 + step / 50))
        assert device.raised_faults == ["unsafe_temperature"]

    def test_thermistor_voltage_is_used_without_chip_ntc(self):
        device = ScriptedDevice(ntc_r1=10_000).send_cc_phase(10, (3.7, 3.72), v_cc=5.0, v_temp=1.0)
        assert "60 °C" in device.assert_single_alert("unsafe_temperature", "confirmed").message

    def test_hot_thermistor_gives_one_alert_whether_chip_is_disabled_or_stopped(self):
        options = {"ntc": True, "ntc_r1": 10_000, "constant_signals": {"v_cc": 5.0, "v_temp": 0.6}}
        assert ScriptedDevice(**options).send_samples(20, OFF, v_bat=3.9, ce=False).raised_faults == [
            "unsafe_temperature"
        ]
        assert ScriptedDevice(**options).send_samples(20, OFF, v_bat=3.9, t_bat=78).raised_faults == [
            "ntc_out_of_range"
        ]

    def test_stale_temperature_is_a_blind_spot(self):
        device = (
            ScriptedDevice(period=600)
            .send_samples(60, OFF, v_bat=3.9, t_bat=20)
            .send_samples(DAY_MINUTES, OFF, v_bat=(3.9, 3.88))
        )
        assert "unsafe_temperature" in [spot.fault for spot in device.state.blind_spots]

    def test_higher_danger_level_is_reported_immediately_without_earlier_pattern(self):
        device = send_frost_mornings(ScriptedDevice(period=300), [1] * 4).send_samples(400, OFF, v_bat=3.9, t_bat=10)
        device.send_cc_phase(100, (3.9, 4.1), t_bat=(48, 80))
        worsened_alerts = [alert for alert in device.get_events(Diagnosis) if alert.worsened]
        assert [
            ("must not be charged" in item.message, "catch fire" in item.message, item.pattern)
            for item in worsened_alerts
        ] == [
            (True, False, ""),
            (False, True, ""),
        ]

    def test_ntc_alert_reports_temperature_in_celsius(self):
        device = ScriptedDevice(ntc=True, ntc_r1=4700, constant_signals={"v_cc": 5.0, "v_temp": 3.4}).send_cc_phase(
            20, (3.6, 3.75)
        )
        alert = device.send_samples(10, OFF, v_bat=3.7, v_temp=4.6).assert_single_alert("ntc_out_of_range", "confirmed")
        assert "too cold, at -9 °C" in alert.message


class TestPattern:
    def test_daily_fault_is_one_alert_that_describes_its_pattern(self):
        device = send_frost_mornings(ScriptedDevice(period=600, supply="solar"), [1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1])
        assert [type(event).__name__ for event in device.events if hasattr(event, "fault")][:4] == [
            "AlertRaised",
            "AlertCleared",
            "AlertRaised",
            "AlertUpdated",
        ]
        assert (len(device.raised_faults), len(device.cleared_faults), len(device.get_events(AlertUpdated))) == (
            2,
            1,
            9,
        )
        alert = device.get_events(Diagnosis)[-1]
        assert alert.pattern == "9 of the last 10 days, 05:00 to 08:00 UTC"
        assert alert.pattern in device.state.faults[0].message

    def test_recurring_alert_clears_three_days_after_last_occurrence(self):
        device = send_frost_mornings(ScriptedDevice(period=600, supply="solar"), [1, 1, 1, 0, 0])
        assert device.active_faults == ["unsafe_temperature"]
        assert send_frost_mornings(device, [0, 0]).active_faults == []
        assert device.get_events(AlertCleared)[-1].pattern

    def test_power_cuts_at_different_times_of_day_are_not_a_pattern(self):
        device = ScriptedDevice(period=300, supply="mains")
        for _ in range(3):
            device.send_samples(30 * 60, DONE, v_bat=(4.18, 4.15)).send_samples(60, OFF, v_bat=4.15)
        assert device.send_samples(60, DONE, v_bat=4.15).cleared_faults == ["input_lost"] * 3


class TestTerminationHistory:
    @staticmethod
    def send_terminations(device, *terminations):
        for end_ratio, drop_v in terminations:
            device.send_samples(120, OFF, v_bat=(4.1, 3.8)).send_cc_phase(30, (3.9, 4.2)).send_cv_phase(
                end_ratio=end_ratio
            ).send_samples(20, DONE, v_bat=4.2 - drop_v)
        return device

    def test_one_early_end_that_a_load_could_explain_is_no_fault(self):
        assert (
            self.send_terminations(
                ScriptedDevice(period=120), *[(0.13, 0.02)] * 5, (0.6, 0.02), (0.13, 0.02), (0.45, 0.08)
            ).raised_faults
            == []
        )

    def test_early_ends_that_recur_are_suspected_and_then_confirmed(self):
        device = self.send_terminations(ScriptedDevice(period=120), *[(0.13, 0.02)] * 6, (0.4, 0.07), (0.45, 0.08))
        device.assert_single_alert("premature_termination", "suspected")
        assert (
            "3 of the last 4"
            in self.send_terminations(device, (0.4, 0.07))
            .assert_single_alert("premature_termination", "confirmed")
            .message
        )

    def test_corroding_contact_is_a_premature_termination_with_its_resistance(self):
        device = SimulatedCellDevice(period=300).charge_cell().run_cycles(5, to_percent=50)
        device.cell.series_ohms = 2.5
        alert = device.run_cycles(4, amps=0.03, to_percent=50).assert_single_alert("premature_termination", "confirmed")
        assert {item.signal: item.value for item in alert.evidence}["resistance"] == pytest.approx(2.5, rel=0.5)

    @pytest.mark.parametrize("signals", [{"i_bat": 0.35}, {"chrg": True}])
    def test_days_of_charging_without_voltage_rise_suggest_blocked_termination(self, signals):
        device = ScriptedDevice(period=900, supply="mains", noise=0.003, charge_current=0.36).send_samples(
            2 * DAY_MINUTES, v_bat=3.74, **signals
        )
        assert "still at 3.7" in device.assert_single_alert("termination_blocked", "suspected").message

    def test_high_plateau_from_voltage_only_gives_suspected_overvoltage(self):
        alert = (
            ScriptedDevice(reported_signals=VOLTAGE_ONLY)
            .send_full_charge(plateau=4.41)
            .assert_single_alert("battery_overvoltage", "suspected")
        )
        assert "sensor_fault" in alert.candidates
