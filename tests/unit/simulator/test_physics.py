"""Tests of the circuit model against datasheet values and conservation of charge."""

import math
from random import Random

import pytest

from simulator.cell import OCV_CURVES, SimulatedCell
from simulator.charger import ChargerChipModel
from simulator.chip_parameters import sample_chip_parameters
from simulator.circuit import ChargerCircuit
from simulator.ntc import NtcDivider
from simulator.supply import DAY, PowerSource, SolarPanel
from simulator.thermal import ThermalModel
from twin.profiles import load_chips

CHIPS = load_chips()


def build_circuit(chip="tp4056x", r_prog=2000, volts=3.7, **fields):
    """Build a well-cooled circuit with a typical chip, a 1 Ah cell at `volts` and an ideal 5 V supply."""
    cell = SimulatedCell(
        curve=OCV_CURVES["nmc"], capacity_ah=1, series_ohms=0.12, rc_ohms=0.06, rc_time_constant_s=120, charge=0
    )
    cell.set_open_circuit_volts(volts)
    components = {
        "cell": cell,
        "supply": PowerSource(volts=5),
        "thermal": ThermalModel(theta_ja=30, ambient_c=25),
    } | fields
    return ChargerCircuit(charger=ChargerChipModel(sample_chip_parameters(CHIPS[chip], r_prog)), **components)


def run_circuit(circuit, seconds, step=10):
    for _ in range(int(seconds / step)):
        circuit.step(step)
    return circuit


def charge_until_done(circuit, step=10):
    steps = []
    while circuit.phase != "done":
        circuit.step(step)
        steps.append((circuit.phase, circuit.v_bat, circuit.charger.amps))
    return steps


def read_status_pins(circuit):
    sample = circuit.read_true_sample(0, Random(0))
    return sample.chrg, sample.stdby


@pytest.mark.parametrize(("series_ohms", "amps"), [(0, 0.768), (0.25, 0.948)])
def test_thermal_limit_matches_datasheet_examples(series_ohms, amps):
    circuit = build_circuit(
        r_prog=1100,
        volts=3.75,
        supply=PowerSource(volts=5, ohms=series_ohms),
        thermal=ThermalModel(theta_ja=125, ambient_c=25),
    )
    circuit.cell.capacity_ah, circuit.cell.series_ohms, circuit.cell.rc_ohms = (
        1e9,
        0,
        0,
    )  # the examples hold the cell at 3.75 V
    run_circuit(circuit, 3600)
    assert circuit.charger.limiter == "heat"
    assert circuit.charger.amps == pytest.approx(amps, abs=0.0005)


@pytest.mark.parametrize("window", [(0.45, 0.8), (0.3, 0.6)])
@pytest.mark.parametrize(("cold_c", "hot_c"), [(0, 45), (-10, 60)])
def test_ntc_divider_matches_window_at_temperature_limits(window, cold_c, hot_c):
    divider = NtcDivider.from_temperature_window(cold_c, hot_c, window)
    assert (divider.get_ratio(hot_c), divider.get_ratio(cold_c)) == pytest.approx(window)
    assert divider.get_ratio(None) > window[1]


@pytest.mark.parametrize("name", CHIPS)
def test_every_chip_runs_trickle_cc_cv_then_terminates(name):
    chip, circuit = CHIPS[name], build_circuit(name, r_prog=3000, volts=2.5)
    steps = charge_until_done(circuit)
    amps = chip.compute_set_current_a(3000)
    steps_by_phase = {
        phase: [step[1:] for step in steps if step[0] == phase] for phase in ("trickle", "cc", "cv", "done")
    }
    assert [step[0] for step in steps] == [phase for phase, phase_steps in steps_by_phase.items() for _ in phase_steps]
    assert steps_by_phase["trickle"][-1] == pytest.approx(
        (chip.trickle_below_v.typ, amps * chip.trickle_ratio.typ), abs=0.005
    )
    assert {current for _, current in steps_by_phase["cc"]} == {amps}
    assert all(volts == pytest.approx(4.2) for volts, _ in steps_by_phase["cv"])
    assert steps_by_phase["cv"][-1][1] == pytest.approx(amps * chip.termination_ratio.typ, rel=0.03)


def test_charge_is_conserved():
    circuit = build_circuit()
    initial_charge = circuit.cell.charge
    delivered_ah = sum(amps * 10 / 3600 for _, _, amps in charge_until_done(circuit))
    assert delivered_ah == pytest.approx(circuit.cell.charge - initial_charge)


def test_charge_duration_is_independent_of_step_size():
    assert 60 * len(charge_until_done(build_circuit(), 60)) == pytest.approx(
        len(charge_until_done(build_circuit(), 1)), rel=0.02
    )


def test_aged_cell_takes_less_charge_and_has_longer_cv_fraction():
    new_circuit, aged_circuit = build_circuit(), build_circuit()
    aged_circuit.cell.reduce_capacity(0.3)
    new_steps, aged_steps = charge_until_done(new_circuit), charge_until_done(aged_circuit)
    assert sum(step[2] for step in aged_steps) == pytest.approx(0.7 * sum(step[2] for step in new_steps), rel=0.05)
    cv_fractions = [sum(step[0] == "cv" for step in steps) / len(steps) for steps in (new_steps, aged_steps)]
    assert cv_fractions[1] > cv_fractions[0]


def test_load_triggers_recharge_at_threshold():
    circuit = build_circuit(volts=4.1, load_amps=0.03)
    charge_until_done(circuit)
    while circuit.phase == "done":
        min_volts = circuit.v_bat
        circuit.step(10)
    assert min_volts == pytest.approx(4.12, abs=0.002)


def test_load_above_termination_current_keeps_chip_in_cv():
    circuit = run_circuit(build_circuit(volts=4.1, load_amps=0.2), 8 * 3600, step=60)
    assert (circuit.phase, circuit.charger.amps) == ("cv", pytest.approx(0.2, abs=0.001))


def test_thermally_limited_current_rises_and_supply_limited_current_falls():
    hot_circuit, weak_supply_circuit = (
        build_circuit(thermal=ThermalModel(theta_ja=250, ambient_c=70)),
        build_circuit("tp4056", supply=PowerSource(volts=5, ohms=3)),
    )
    early_amps = [run_circuit(circuit, 900).charger.amps for circuit in (hot_circuit, weak_supply_circuit)]
    late_amps = [run_circuit(circuit, 2400).charger.amps for circuit in (hot_circuit, weak_supply_circuit)]
    assert (hot_circuit.charger.limiter, weak_supply_circuit.charger.limiter) == ("heat", "supply")
    assert late_amps[0] > 1.05 * early_amps[0]
    assert late_amps[1] < 0.95 * early_amps[1]


def test_chip_does_not_terminate_during_thermal_limiting():
    circuit = run_circuit(build_circuit(volts=4.15, thermal=ThermalModel(theta_ja=250, ambient_c=140)), 600)
    assert (circuit.phase, circuit.current_ratio < circuit.charger.parameters.termination_ratio) == ("cc", True)


@pytest.mark.parametrize("supply_options", [{"ohms": 3}, {"max_amps": 0.2}])
def test_input_regulation_maintains_v_cc(supply_options):
    regulated, unregulated = (
        run_circuit(build_circuit(chip, supply=PowerSource(volts=5, **supply_options)), 60)
        for chip in ("tp4100", "tp4056")
    )
    assert regulated.charger.v_cc == pytest.approx(4.4)
    assert unregulated.charger.v_cc == pytest.approx(unregulated.v_bat + unregulated.charger.amps * 0.65)


@pytest.mark.parametrize(("chip", "volts"), [("tp4056x", -5), ("tp4056x", 0), ("tp4056x", 3.6), ("tc4059", 9)])
def test_invalid_input_voltage_leaves_both_pins_off(chip, volts):
    circuit = run_circuit(build_circuit(chip, volts=3.3, supply=PowerSource(volts=volts)), 60)
    assert (circuit.charger.amps, read_status_pins(circuit)) == (0, (False, False))


def test_overvoltage_cutoff_has_hysteresis():
    circuit, phases = build_circuit("tc4059", r_prog=10_000), []
    for circuit.supply.volts in (6.9, 7.1, 6.9, 6.6):
        phases.append(run_circuit(circuit, 10).phase)
    assert phases == ["cc", "idle", "idle", "cc"]


@pytest.mark.parametrize(("celsius", "expected_stop"), [(-3, "cold"), (3, None), (42, None), (48, "hot")])
def test_temp_pin_stops_charge_outside_window(celsius, expected_stop):
    circuit = run_circuit(
        build_circuit(
            divider=NtcDivider.from_temperature_window(0, 45, (0.45, 0.8)), cell_ambient_c=celsius, cell_temp_c=celsius
        ),
        60,
    )
    assert (circuit.temp_stop, read_status_pins(circuit)) == (expected_stop, (expected_stop is None, False))


def test_open_prog_pin_floats_high_and_stops_current():
    circuit = run_circuit(build_circuit("tp4100", is_prog_open=True), 60)
    assert (circuit.read_true_sample(0, Random(0)).v_prog > 3.5, circuit.charger.amps) == (True, 0)


@pytest.mark.parametrize(
    ("chip", "divider", "expected_pins"),
    [
        ("tp4056x", None, {(True, True), (False, True)}),
        ("tp4100", None, {(True, False), (False, True)}),
        ("tp4056x", NtcDivider.from_temperature_window(0, 45, (0.45, 0.8)), {(False, False)}),
    ],
)
def test_status_pins_without_cell_match_datasheet(chip, divider, expected_pins):
    circuit, rng = run_circuit(build_circuit(chip, cell_connection="missing", divider=divider), 60), Random(1)
    assert {
        (sample.chrg, sample.stdby) for sample in (circuit.read_true_sample(0, rng) for _ in range(50))
    } == expected_pins


@pytest.mark.parametrize(
    ("volts", "load_amps", "is_connected", "expected_cut", "phase"),
    [
        (3.7, 1.0, True, None, "cc"),
        (3.7, 3.0, True, "overcurrent", "cc"),
        (2.7, 0.5, True, "overload", "idle"),
        (2.55, 0.01, False, "flat", "idle"),
    ],
)
def test_output_protection_trips_for_each_condition(volts, load_amps, is_connected, expected_cut, phase):
    circuit = run_circuit(
        build_circuit(
            "tp4100", volts=volts, load_amps=load_amps, supply=PowerSource(volts=5, is_connected=is_connected)
        ),
        5,
        step=1,
    )
    assert (circuit.output_cut, circuit.phase) == (expected_cut, phase)
    assert (circuit.read_true_sample(0, Random(0)).v_bp == 0) == bool(expected_cut)


@pytest.mark.parametrize("name", CHIPS)
def test_sampled_parameters_cover_tolerance_range_without_exceeding_it(name):
    chip, rng = CHIPS[name], Random(name)
    sampled_chips = [sample_chip_parameters(chip, 3000, rng) for _ in range(200)]
    ranges = {"float_volts": chip.float_v, "termination_ratio": chip.termination_ratio, "prog_volts": chip.v_prog_v}
    for field_name, value_range in ranges.items():
        values, tolerance = (
            [getattr(parameters, field_name) for parameters in sampled_chips],
            0.05 * (value_range.max - value_range.min) + 1e-9,
        )
        assert value_range.min - 1e-9 <= min(values) <= value_range.min + tolerance
        assert value_range.max - tolerance <= max(values) <= value_range.max + 1e-9


def test_panel_current_is_half_sine_and_reduced_by_clouds():
    def integrate_panel_current(cloudiness):
        panel = SolarPanel(
            volts=0,
            rng=Random(1),
            noon_volts=6,
            noon_amps=1,
            daylight_s=DAY / 2,
            time_since_midnight_s=0,
            cloudiness=cloudiness,
        )
        total_ah = 0
        for _ in range(1440):
            panel.advance(60)
            total_ah += panel.max_amps / 60
        assert panel.volts == 0  # midnight
        return total_ah

    assert integrate_panel_current(0) == pytest.approx(12 * 2 / math.pi, rel=0.001)
    assert integrate_panel_current(0.6) < 0.85 * integrate_panel_current(0)
