"""Scenarios in which the charger works but the cell is at risk: nearly empty, or charged too hot or too cold."""

from simulator.run import EMPTY_VOLTS, TEMPERATURE_TOLERANCE_C, Script, SimulationRun
from simulator.scenarios.stages import (
    Scenario,
    charge_partially,
    charge_to_completion,
    choose_wired_supply,
    hold_fault,
    wait_for_alert_to_clear,
)
from simulator.scenarios.supply_faults import CURRENT_SIGNALS, SLOW_C_RATE_RANGE

DETECTABLE_LOW_SOC = 0.05  # on the steep low end of every OCV curve
DETECTABLE_TEMPERATURE_EXCESS_C = 3.0


def play_battery_low(run: SimulationRun) -> Script:
    """The cell is charged, discharged over several days, and reconnected just before it is empty."""
    circuit, cell = run.rig, run.rig.cell
    cell.charge = run.rng.uniform(0.5, 0.7)
    yield from charge_to_completion(run)
    baseline_load_amps, circuit.load_amps = circuit.load_amps, cell.capacity_ah * run.rng.uniform(0.012, 0.02)
    circuit.supply.is_connected = False
    yield lambda: run.is_battery_low
    run.fault_begins()
    yield lambda: cell.charge < cell.curve.get_charge(EMPTY_VOLTS) + DETECTABLE_LOW_SOC
    circuit.load_amps = 0.0  # the load switches itself off
    yield from hold_fault(run, 30)
    circuit.load_amps, circuit.supply.is_connected = baseline_load_amps, True
    yield lambda: cell.charge > 0.5
    run.fault_ends()
    yield from wait_for_alert_to_clear(run)


def play_unsafe_temperature(run: SimulationRun) -> Script:
    """A board without a thermistor keeps charging below -8 °C or above 52 °C."""
    choose_wired_supply(run)
    circuit, original_ambient_c = run.rig, run.rig.cell_ambient_c
    yield from charge_partially(run)
    circuit.cell_ambient_c = run.rng.choice((run.rng.uniform(-20, -8), run.rng.uniform(52, 70)))
    yield lambda: circuit.temperature_excess_c > -TEMPERATURE_TOLERANCE_C or not circuit.is_charging
    run.fault_begins()
    yield lambda: circuit.temperature_excess_c > DETECTABLE_TEMPERATURE_EXCESS_C or not circuit.is_charging
    yield run.draw_duration_s(15)
    run.fault_is_due()
    run.truth.visible &= circuit.temperature_excess_c > DETECTABLE_TEMPERATURE_EXCESS_C and run.sends_any(
        "chrg", *CURRENT_SIGNALS
    )
    end_time = run.time + run.draw_duration_s(10, 25)
    yield lambda: run.time >= end_time or not circuit.is_charging
    run.fault_ends()
    circuit.cell_ambient_c = original_ambient_c
    yield lambda: abs(circuit.cell_temp_c - original_ambient_c) < DETECTABLE_TEMPERATURE_EXCESS_C
    run.fault_ends()
    yield from wait_for_alert_to_clear(run)


CELL_HAZARDS = {
    "battery_low": Scenario(play_battery_low, "battery_low", periods=(120.0, 300.0, 600.0)),
    "unsafe_temperature": Scenario(
        play_unsafe_temperature,
        "unsafe_temperature",
        ntc_probability=0,
        c_rate=SLOW_C_RATE_RANGE,
        extra_signals=("t_bat",),
    ),
}
