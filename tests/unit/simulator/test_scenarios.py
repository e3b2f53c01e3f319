"""Tests that scenarios match their labels, and that sensors add the expected errors."""

import json
from itertools import pairwise
from statistics import fmean

import pytest

from schemas.board import parse_board_fields
from schemas.errors import InputError
from schemas.events import FAULTS
from schemas.sample import SIGNALS, Sample
from simulator.scenarios import SCENARIOS, prepare_scenario, simulate
from simulator.wire import payload

START = 1_780_000_000
HEALTHY = [name for name, scenario in SCENARIOS.items() if not scenario.fault]


def simulate_trace(name="full_cycle", seed=1, **options):
    return simulate(name, device="d", seed=seed, start=START, **options)


def test_every_charger_fault_has_scenario_of_same_name():
    assert {name for name, scenario in SCENARIOS.items() if scenario.fault == name} >= set(FAULTS) - {"device_offline"}


def test_trace_is_determined_by_seed():
    assert simulate_trace(seed=1) == simulate_trace(seed=1)
    assert simulate_trace(seed=1).samples != simulate_trace(seed=2).samples


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize(("signals", "period"), [("core", None), ("full", None), ("voltage", 3600)])
def test_trace_is_ordered_and_covers_its_label_times(name, signals, period):
    trace = simulate_trace(name, signals=signals, period=period)
    times = [sample.ts for sample in trace.samples]
    assert times == sorted(set(times))
    assert len(trace.phases) == len(times)
    assert parse_board_fields(trace.board) == trace.board
    label_times = [
        label_time for label_time in (trace.onset, trace.due, trace.ends, trace.clear_by) if label_time is not None
    ]
    assert len(label_times) in ((2, 4) if trace.fault else (0,))
    assert [START, *label_times] == sorted([START, *label_times])
    assert max(label_times, default=0) <= times[-1] + trace.period


@pytest.mark.parametrize(("name", "chip"), [*((name, None) for name in HEALTHY), ("from_flat", "tp4100")])
def test_healthy_scenario_has_no_fault_condition(name, chip):
    for seed in range(30 if chip else 6):
        run = prepare_scenario(name, seed=seed, start=0, period=120, chip=chip)
        for _ in run.run_script(SCENARIOS[name].script(run)):
            assert run.rig.charger.limiter is None or (run.board["supply"], run.rig.charger.limiter) == (
                "solar",
                "supply",
            )
            assert run.rig.is_powered or run.board["supply"] != "mains"
            assert 2.6 < run.rig.v_bat <= run.rig.charger.parameters.float_volts + 1e-9
            assert not run.rig.temp_stop
            assert not run.rig.output_cut


@pytest.mark.parametrize(
    ("name", "is_fault_present"),
    [
        ("thermal_limit", lambda circuit: circuit.charger.limiter == "heat" and circuit.current_ratio < 0.82),
        ("input_weak", lambda circuit: circuit.charger.limiter == "supply" and circuit.current_ratio < 0.8),
        ("input_weak_port", lambda circuit: circuit.charger.limiter == "supply" and circuit.current_ratio < 0.8),
        ("ntc_out_of_range", lambda circuit: circuit.temp_stop == "hot" and circuit.is_powered),
        ("ntc_cold", lambda circuit: circuit.temp_stop == "cold" and circuit.is_powered),
        ("input_reversed", lambda circuit: circuit.charger.v_cc < -4 and circuit.phase == "idle"),
        ("premature_termination", lambda circuit: circuit.phase == "done" and circuit.cell.charge < 0.8),
        ("precharge_stalled", lambda circuit: circuit.phase == "trickle"),
        (
            "termination_blocked",
            lambda circuit: (
                circuit.phase == "cv" and circuit.current_ratio > circuit.charger.parameters.termination_ratio
            ),
        ),
        ("battery_overvoltage", lambda circuit: circuit.v_bat > 4.5),
        ("battery_deep_discharge", lambda circuit: circuit.v_bat < 2.4),
        ("battery_low", lambda circuit: circuit.cell.charge < 0.1 and circuit.cell.open_circuit_volts > 3),
        ("unsafe_temperature", lambda circuit: circuit.is_charging and not -3 < circuit.cell_temp_c < 48),
    ],
)
def test_fault_condition_is_present_when_due(name, is_fault_present):
    for seed in range(12):
        run = prepare_scenario(name, seed=seed, start=0)
        next(None for _ in run.run_script(SCENARIOS[name].script(run)) if run.truth.due)
        assert is_fault_present(run.rig), seed


@pytest.mark.parametrize(
    ("chip", "signals", "expected"),
    [
        ("tp4056x", "core", {"v_bat", "v_prog", "chrg", "stdby"}),
        ("tb4016", "core", {"v_bat", "v_prog", "chrg"}),
        ("tp4100", "full", {"v_bat", "v_prog", "chrg", "stdby", "v_cc", "v_bp"}),
        ("tp4056", "one_pin", {"v_bat", "chrg"}),
        ("tp4056", "current", {"v_bat", "i_bat"}),
        ("tp4056", "voltage", {"v_bat"}),
    ],
)
def test_device_sends_only_signals_supported_by_chip(chip, signals, expected):
    samples = simulate_trace(chip=chip, signals=signals).samples
    assert {name for sample in samples for name in SIGNALS if getattr(sample, name) is not None} == expected


def test_visible_and_ambiguous_labels_depend_on_signal_set():
    assert [simulate_trace("output_protection", signals=signals).visible for signals in ("core", "full")] == [
        False,
        True,
    ]
    assert [simulate_trace("ntc_cold", signals=signals).ambiguous for signals in ("core", "full")] == [True, False]


def test_battery_low_is_allowed_only_when_cell_is_low_or_nearly_empty():
    allowed = {name: "battery_low" in simulate_trace(name).allowed for name in ("from_flat", "on_battery", "top_ups")}
    assert allowed == {"from_flat": True, "on_battery": True, "top_ups": False}


def test_unsafe_temperature_is_allowed_only_outside_temperature_limits():
    allowed = {
        name: "unsafe_temperature" in simulate_trace(name).allowed for name in ("ntc_cold", "ntc_open", "thermal_limit")
    }
    assert allowed == {"ntc_cold": True, "ntc_open": False, "thermal_limit": False}


def test_unsafe_temperature_scenario_always_sends_t_bat():
    assert all(sample.t_bat is not None for sample in simulate_trace("unsafe_temperature").samples)


def test_done_is_labelled_only_after_cv_with_one_status_pin():
    assert simulate_trace(chip="tb4016").phases[-1] == "done"
    for seed in range(3):
        phases = simulate_trace("solar_days", seed, chip="tb4016", period=60).phases
        assert {previous for previous, phase in pairwise(phases) if phase == "done"} <= {"cv", "done"}


@pytest.mark.parametrize(("adc", "min_volts", "max_volts"), [("esp32", 0.07, 0.13), ("fine", 0, 0.005)])
def test_zero_current_reads_as_adc_minimum(adc, min_volts, max_volts):
    assert min_volts <= fmean(sample.v_prog for sample in simulate_trace("on_battery", adc=adc).samples) <= max_volts


def test_glitchy_scenario_has_gaps_and_outliers():
    trace = simulate_trace("glitchy", period=10)
    pairs = list(pairwise(trace.samples))
    assert max(current.ts - previous.ts for previous, current in pairs) > 180
    assert max(abs(current.v_bat - previous.v_bat) for previous, current in pairs) > 1


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ({"name": "ful_cycle"}, "did you mean 'full_cycle'"),
        ({"signals": "cor"}, "did you mean 'core'"),
        ({"chip": "tp4065"}, "Unknown chip"),
        ({"adc": "best"}, "Unknown ADC"),
        ({"period": 0}, "report period"),
        ({"name": "ntc_cold", "chip": "tb4016"}, "cannot happen on a tb4016"),
    ],
)
def test_invalid_option_raises_input_error(options, expected_message):
    with pytest.raises(InputError, match=expected_message):
        simulate_trace(**options)


def test_payload_is_object_or_array_with_active_low_pins():
    sample = Sample(ts=5.0, v_bat=3.9, chrg=True, stdby=False, ce=True)
    expected = {"ts": 5.0, "v_bat": 3.9, "chrg": 0, "stdby": 1, "ce": True}
    assert json.loads(payload([sample])) == expected
    assert json.loads(payload([sample, sample])) == [expected, expected]
    assert b'"chrg":0' in payload([sample])
