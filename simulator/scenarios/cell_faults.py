"""Scenarios with a fault of the cell, its load or the charge termination."""

from simulator.run import DEEP_DISCHARGE_V, HOUR, Script, SimulationRun
from simulator.scenarios.stages import (
    Scenario,
    charge_partially,
    charge_to_completion,
    choose_supply_with_detectable_stop,
    choose_wired_supply,
    discharge_cell,
    hold_fault,
    plug_in,
    wait_for_alert_to_clear,
)
from simulator.scenarios.supply_faults import CURRENT_SIGNALS, SLOW_C_RATE_RANGE
from twin.profiles import Chip

DETECTABLE_OVERVOLTAGE_V = 0.3  # above the float voltage; more than chip tolerance and ADC error combined
ADC_TOLERANCE_V = 0.12


def _exceed_ntc_window(run: SimulationRun, celsius: float) -> Script:
    """Change the cell's ambient temperature to `celsius` during a charge, and restore it later."""
    choose_supply_with_detectable_stop(run)
    circuit, original_ambient_c = run.rig, run.rig.cell_ambient_c
    yield from charge_partially(run)
    circuit.cell_ambient_c = celsius
    yield lambda: circuit.temp_stop is not None
    run.fault_begins(visible=run.sends_any("chrg", "v_temp", *CURRENT_SIGNALS), ambiguous=not run.sends_any("v_temp"))
    yield from hold_fault(run, 20)
    circuit.cell_ambient_c = original_ambient_c
    yield lambda: circuit.temp_stop is None
    run.fault_ends()
    yield from wait_for_alert_to_clear(run)


def play_ntc_out_of_range(run: SimulationRun) -> Script:
    return _exceed_ntc_window(run, run.rng.uniform(53, 65))


def play_ntc_cold(run: SimulationRun) -> Script:
    return _exceed_ntc_window(run, run.rng.uniform(-25, -12))


def play_ntc_open(run: SimulationRun) -> Script:
    """The thermistor is disconnected, which the chip reads as a cold cell."""
    choose_supply_with_detectable_stop(run)
    yield from charge_partially(run)
    run.rig.is_thermistor_open = True
    run.fault_begins(visible=run.sends_any("chrg", "v_temp", *CURRENT_SIGNALS), ambiguous=not run.sends_any("v_temp"))
    yield from hold_fault(run, 20)
    run.rig.is_thermistor_open = False
    yield from wait_for_alert_to_clear(run)


def _choose_supply_with_detectable_termination(run: SimulationRun) -> None:
    (choose_wired_supply if run.sends_any("stdby") else choose_supply_with_detectable_stop)(run)


def _terminate_early(run: SimulationRun, *, visible: bool) -> Script:
    """Make the chip signal a finished charge until it is restarted, after which it charges normally."""
    circuit = run.rig
    circuit.charger.is_stuck_done = True
    is_termination_reported = run.sends_any("stdby", "v_cc")
    run.fault_begins(visible=visible, ambiguous=not is_termination_reported)
    run.is_labelled = is_termination_reported
    yield from hold_fault(run, 20)
    circuit.charger.is_stuck_done, circuit.charger.mode, run.is_labelled = False, "off", True
    yield lambda: circuit.phase == "done"
    run.fault_ends()
    yield from wait_for_alert_to_clear(run)


def play_premature_termination(run: SimulationRun) -> Script:
    """The charge terminates in CC, 0.3 to 0.45 V below the float voltage."""
    _choose_supply_with_detectable_termination(run)
    circuit, shortfall_volts = run.rig, run.rng.uniform(0.3, 0.45)
    yield from charge_partially(run)
    yield lambda: circuit.v_bat > run.board.get("float_voltage", 4.2) - shortfall_volts
    yield from _terminate_early(run, visible=run.sends_any("chrg", *CURRENT_SIGNALS) and circuit.phase == "cc")


def play_premature_in_taper(run: SimulationRun) -> Script:
    """The charge terminates in CV, at several times the termination current."""
    _choose_supply_with_detectable_termination(run)
    circuit, termination_ratio = run.rig, run.rng.uniform(0.55, 0.85)
    yield from plug_in(run)
    yield lambda: circuit.phase == "cv" and circuit.current_ratio < termination_ratio
    # With a long report period, the rest of a normal taper could have happened between two reports.
    yield from _terminate_early(run, visible=run.sends_any(*CURRENT_SIGNALS) and run.period <= 120)


def play_battery_reversed(run: SimulationRun) -> Script:
    """The cell is installed with reversed polarity, and corrected later."""
    choose_wired_supply(run)
    circuit = run.rig
    circuit.cell_connection = "reversed"
    reads_negative = run.sensors.channels["v_bat"].min_value < 0
    run.fault_begins(ambiguous=not reads_negative)
    run.is_labelled = reads_negative  # if the ADC reads 0 V, a reversed cell looks like a missing one
    yield from hold_fault(run, 20)
    circuit.cell_connection, run.is_labelled = "normal", True
    yield from wait_for_alert_to_clear(run)


def play_battery_missing(run: SimulationRun) -> Script:
    """The cell is disconnected, either during a charge or from the start."""
    choose_wired_supply(run)
    circuit = run.rig
    if run.rng.random() < 0.5:
        yield from charge_partially(run)
    circuit.cell_connection = "missing"
    reads_zero_volts = circuit.divider is not None  # TEMP disables the chip, and the ADC's divider discharges BAT
    pin_blinks = run.sends_any("chrg") and run.chip.no_cell_pins != "off"
    run.fault_begins(visible=reads_zero_volts or pin_blinks, ambiguous=reads_zero_volts and not run.sends_any("v_temp"))
    run.is_labelled = run.truth.visible and not run.truth.ambiguous
    # An aliased blink takes many reports to detect.
    yield max(run.draw_duration_s(20), 20 * run.period) - run.draw_duration_s(15)
    yield from hold_fault(run, 15)
    circuit.cell_connection, run.is_labelled = "normal", True
    yield from wait_for_alert_to_clear(run)


def play_battery_overvoltage(run: SimulationRun) -> Script:
    """A path that bypasses the chip overcharges the cell. It is then removed, and the load discharges the cell."""
    choose_wired_supply(run)
    circuit, rated_float_volts = run.rig, run.board.get("float_voltage", 4.2)
    circuit.cell.charge = run.rng.uniform(0.7, 0.85)
    yield from charge_to_completion(run)
    circuit.bypass_amps = circuit.load_amps + circuit.cell.capacity_ah * run.rng.uniform(0.04, 0.12)
    yield lambda: circuit.v_bat > max(rated_float_volts, circuit.charger.parameters.float_volts)
    run.fault_begins()
    yield lambda: circuit.v_bat > rated_float_volts + DETECTABLE_OVERVOLTAGE_V
    # The bypass path's voltage drop reduces its current.
    circuit.bypass_amps = circuit.load_amps + circuit.cell.capacity_ah * 0.01
    yield lambda: circuit.cell.open_circuit_volts > rated_float_volts + DETECTABLE_OVERVOLTAGE_V
    yield from hold_fault(run, 10)
    baseline_load_amps, circuit.bypass_amps, circuit.load_amps = circuit.load_amps, 0.0, 0.2 * circuit.cell.capacity_ah
    yield lambda: circuit.v_bat < max(rated_float_volts, circuit.charger.parameters.float_volts)
    circuit.load_amps = baseline_load_amps
    yield run.draw_duration_s(10)
    run.fault_ends()
    yield from wait_for_alert_to_clear(run)


def play_battery_deep_discharge(run: SimulationRun) -> Script:
    """An unprotected cell is discharged below 2.25 V, and later charges normally."""
    circuit, min_volts = run.rig, run.rng.uniform(1.6, 2.25)
    baseline_load_amps, circuit.load_amps = circuit.load_amps, circuit.cell.capacity_ah * run.rng.uniform(0.02, 0.05)
    circuit.cell.charge, circuit.supply.is_connected = run.rng.uniform(0.05, 0.1), False
    yield run.period
    yield lambda: circuit.v_bat < DEEP_DISCHARGE_V + ADC_TOLERANCE_V
    run.fault_begins()
    yield lambda: circuit.v_bat < min_volts
    circuit.load_amps = 0.0  # the load browns out; the monitoring circuit has its own supply
    yield run.draw_duration_s(20)
    run.fault_is_due()
    yield run.draw_duration_s(15, 60)
    circuit.supply.is_connected = True
    yield lambda: circuit.phase == "cc"
    circuit.load_amps = baseline_load_amps
    yield from charge_to_completion(run)


def play_precharge_stalled(run: SimulationRun) -> Script:
    """An internal short in the cell consumes all of the trickle current."""
    choose_wired_supply(run)
    circuit, parameters = run.rig, run.rig.charger.parameters
    trickle_amps = parameters.trickle_ratio * parameters.set_amps
    stall_volts = (
        parameters.trickle_threshold_volts
        - trickle_amps * (circuit.cell.series_ohms + circuit.cell.rc_ohms)
        - run.rng.uniform(0.05, 0.15)
    )
    circuit.cell.set_open_circuit_volts(stall_volts - 0.03)
    circuit.cell.leak_siemens, circuit.load_amps = trickle_amps / stall_volts, 0.0
    if stall_volts - 0.03 < DEEP_DISCHARGE_V + ADC_TOLERANCE_V:
        run.truth.allowed |= {"battery_deep_discharge"}
    run.fault_begins(visible=run.sends_any("chrg", *CURRENT_SIGNALS))
    yield run.draw_duration_s(120)
    run.fault_is_due()
    yield run.draw_duration_s(30, 60)


def play_termination_blocked(run: SimulationRun) -> Script:
    """A load above the termination current keeps the chip in CV, until the load is switched off."""
    choose_wired_supply(run)
    circuit, baseline_load_amps = run.rig, run.rig.load_amps
    circuit.cell.charge = run.rng.uniform(0.6, 0.8)
    circuit.load_amps = circuit.charger.parameters.set_amps * run.rng.uniform(
        run.chip.termination_ratio.max + 0.06, 0.5
    )
    yield lambda: circuit.phase == "cv"
    run.fault_begins(visible=run.sends_any("v_prog"))
    yield lambda: circuit.i_bat < 0.02 * circuit.charger.parameters.set_amps
    yield from hold_fault(run, 90)
    circuit.load_amps = baseline_load_amps
    yield from wait_for_alert_to_clear(run)


def play_output_protection(run: SimulationRun) -> Script:
    """The load is shorted, so the chip disconnects BP and retries periodically."""
    choose_wired_supply(run)
    circuit, baseline_load_amps = run.rig, run.rig.load_amps
    yield from charge_partially(run)
    circuit.load_amps = run.rng.uniform(2, 5)
    run.fault_begins(visible=run.sends_any("v_bp"))
    yield from hold_fault(run, 15)
    circuit.load_amps = baseline_load_amps
    yield from wait_for_alert_to_clear(run)


def play_output_cut_flat(run: SimulationRun) -> Script:
    """The chip disconnects BP to protect an empty cell, until a supply is connected."""
    circuit = run.rig
    baseline_load_amps, circuit.load_amps = circuit.load_amps, circuit.cell.capacity_ah * run.rng.uniform(0.03, 0.1)
    circuit.cell.charge, circuit.supply.is_connected = run.rng.uniform(0.08, 0.15), False
    yield lambda: circuit.output_cut is not None
    if (
        circuit.charger.parameters.output_protection
        and circuit.charger.parameters.output_protection.min_volts < DEEP_DISCHARGE_V + ADC_TOLERANCE_V
    ):
        run.truth.allowed |= {"battery_deep_discharge"}
    run.fault_begins(visible=run.sends_any("v_bp"))
    yield from hold_fault(run, 15)
    circuit.load_amps, circuit.supply.is_connected = baseline_load_amps, True
    yield from wait_for_alert_to_clear(run)


def play_capacity_fade(run: SimulationRun) -> Script:
    """Fourteen cycles of similar depth. From the fifth on, the capacity falls by 5 % in each."""
    start_soc, c_rate = run.rng.uniform(0.08, 0.25), run.rng.uniform(0.3, 0.5)
    run.rig.cell.charge = start_soc
    for cycle in range(14):
        if cycle == 4:
            run.fault_begins(visible=run.sends_any(*CURRENT_SIGNALS) and run.period <= 0.25 * HOUR)
        if cycle >= 4:
            run.rig.cell.capacity_ah *= 0.95
        yield from plug_in(run)
        yield from charge_to_completion(run)
        yield from discharge_cell(run, target_soc=start_soc + run.rng.uniform(-0.02, 0.02), c_rate=c_rate)
    run.fault_is_due()
    yield run.draw_duration_s(10)


def _has_temp_pin(chip: Chip) -> bool:
    return chip.has_temp


def _has_output_protection(chip: Chip) -> bool:
    return chip.output_guard is not None


def _lacks_output_protection(chip: Chip) -> bool:
    return chip.output_guard is None


CELL_FAULTS = {
    "ntc_out_of_range": Scenario(
        play_ntc_out_of_range, "ntc_out_of_range", _has_temp_pin, ntc_probability=1, c_rate=SLOW_C_RATE_RANGE
    ),
    "ntc_cold": Scenario(play_ntc_cold, "ntc_out_of_range", _has_temp_pin, ntc_probability=1, c_rate=SLOW_C_RATE_RANGE),
    "ntc_open": Scenario(play_ntc_open, "ntc_out_of_range", _has_temp_pin, ntc_probability=1, c_rate=SLOW_C_RATE_RANGE),
    "premature_termination": Scenario(play_premature_termination, "premature_termination", c_rate=SLOW_C_RATE_RANGE),
    "premature_in_taper": Scenario(play_premature_in_taper, "premature_termination", c_rate=(0.5, 1.0)),
    "battery_reversed": Scenario(play_battery_reversed, "battery_reversed", lambda chip: chip.survives_reversed_cell),
    "battery_missing": Scenario(play_battery_missing, "battery_missing", lambda chip: chip.no_cell_pins is not None),
    "battery_overvoltage": Scenario(play_battery_overvoltage, "battery_overvoltage", _lacks_output_protection),
    "battery_deep_discharge": Scenario(play_battery_deep_discharge, "battery_deep_discharge", _lacks_output_protection),
    "precharge_stalled": Scenario(play_precharge_stalled, "precharge_stalled"),
    "termination_blocked": Scenario(play_termination_blocked, "termination_blocked", c_rate=(0.5, 1.0)),
    "output_protection": Scenario(play_output_protection, "output_protection", _has_output_protection),
    "output_cut_flat": Scenario(play_output_cut_flat, "output_protection", _has_output_protection),
    "capacity_fade": Scenario(play_capacity_fade, "capacity_fade", c_rate=(0.4, 0.7), periods=(120.0, 300.0)),
}
