"""Scenarios with a fault of the supply, or with thermal limiting."""

from simulator.run import DAY, HOUR, Script, SimulationRun
from simulator.scenarios.stages import (
    LONG_PERIODS_S,
    Scenario,
    charge_partially,
    choose_supply_with_detectable_stop,
    choose_wired_supply,
    hold_fault,
    install_solar_panel,
    plug_in,
    wait_for_alert_to_clear,
)

CURRENT_SIGNALS = ("v_prog", "i_bat")
SLOW_C_RATE_RANGE = (0.25, 0.45)  # CC then lasts hours, long enough for a fault to begin and end
MAX_LIMITED_CURRENT_RATIO = 0.8  # lower than chip tolerances can explain
# Over this rise of V_BAT, a thermally limited current rises by about 8 %, and a supply-limited one does not.
DISTINGUISHING_RISE_V = 0.1


def _hold_current_limit(run: SimulationRun, limiter: str) -> Script:
    """Wait while `limiter` limits the current. The fault is due after 40 minutes.

    Without `v_cc`, it is ambiguous unless V_BAT has risen by `DISTINGUISHING_RISE_V`.
    """
    circuit = run.rig
    yield lambda: circuit.charger.limiter == limiter
    run.fault_begins(visible=run.sends_any(*CURRENT_SIGNALS))
    yield run.draw_duration_s(10)
    initial_volts, due_time = circuit.v_bat, run.time + run.draw_duration_s(30)
    yield (
        lambda: (
            run.time >= due_time
            or circuit.charger.limiter != limiter
            or circuit.current_ratio > MAX_LIMITED_CURRENT_RATIO
        )
    )
    run.fault_is_due()
    run.truth.ambiguous = not run.sends_any("v_cc") and circuit.v_bat - initial_volts < DISTINGUISHING_RISE_V
    end_time = run.time + run.draw_duration_s(20, 60)
    yield (
        lambda: (
            run.time >= end_time
            or circuit.charger.limiter != limiter
            or circuit.current_ratio > MAX_LIMITED_CURRENT_RATIO
        )
    )
    run.fault_ends()


def play_thermal_limit(run: SimulationRun) -> Script:
    """Poor cooling and hot air limit the current, from the start or during the charge. Cooling is then restored."""
    choose_wired_supply(run)
    circuit, rng, parameters = run.rig, run.rng, run.rig.charger.parameters
    original_thermal_values = (circuit.thermal.theta_ja, circuit.thermal.ambient_c)
    if rng.random() < 0.5:
        yield from charge_partially(run)
    else:
        circuit.cell.charge = rng.uniform(0.05, 0.2)
        circuit.supply.is_connected = False
    amps = parameters.set_amps * rng.uniform(0.35, 0.55)
    watts = amps * (
        circuit.supply.volts - circuit.cell.open_circuit_volts - amps * (circuit.supply.ohms + circuit.cell.series_ohms)
    )
    # 250 °C/W is a SOT-23 without copper.
    circuit.thermal.ambient_c = max(rng.uniform(45, 75), parameters.junction_limit_c - 250 * watts)
    circuit.thermal.theta_ja = (parameters.junction_limit_c - circuit.thermal.ambient_c) / watts
    if not circuit.supply.is_connected:
        yield from plug_in(run)
    yield from _hold_current_limit(run, "heat")
    circuit.thermal.theta_ja, circuit.thermal.ambient_c = original_thermal_values
    yield lambda: circuit.charger.limiter is None
    run.fault_ends()
    yield from wait_for_alert_to_clear(run)


def play_input_weak(run: SimulationRun) -> Script:
    """A high-resistance cable limits the current, which falls as the cell charges."""
    choose_wired_supply(run)
    circuit, parameters, original_ohms = run.rig, run.rig.charger.parameters, run.rig.supply.ohms
    yield from charge_partially(run)
    amps = parameters.set_amps * run.rng.uniform(0.4, 0.7)
    v_cc = max(
        parameters.input_regulation_volts,
        parameters.uvlo,
        circuit.cell.open_circuit_volts + amps * (circuit.cell.series_ohms + parameters.r_on),
    )
    circuit.supply.ohms = (circuit.supply.volts - v_cc) / amps
    yield from _hold_current_limit(run, "supply")
    circuit.supply.ohms = original_ohms
    yield from wait_for_alert_to_clear(run)


def play_input_weak_port(run: SimulationRun) -> Script:
    """A current-limited port holds the current at a constant value below the set current."""
    choose_wired_supply(run)
    circuit, original_max_amps = run.rig, run.rig.supply.max_amps
    circuit.cell.charge = run.rng.uniform(0.05, 0.2)
    circuit.supply.max_amps = circuit.charger.parameters.set_amps * run.rng.uniform(0.35, 0.7)
    yield from _hold_current_limit(run, "supply")
    # With only `i_bat`, a load or a lower set current looks the same.
    run.truth.visible &= run.sends_any("v_prog", "v_cc")
    circuit.supply.max_amps = original_max_amps
    yield from wait_for_alert_to_clear(run)


def play_input_reversed(run: SimulationRun) -> Script:
    """The supply is connected with reversed polarity. If the chip survives that, the polarity is corrected later."""
    choose_supply_with_detectable_stop(run)
    supply = run.rig.supply
    reads_negative = run.sends_any("v_cc") and run.sensors.channels["v_cc"].min_value < 0
    if not reads_negative:
        run.board["supply"] = "mains"
    supply.volts = -supply.volts
    run.fault_begins(visible=run.sends_any("chrg", "v_cc", *CURRENT_SIGNALS), ambiguous=not reads_negative)
    yield run.draw_duration_s(30)
    run.fault_is_due()
    yield run.draw_duration_s(20, 60)
    if run.chip.survives_reversed_input:
        run.fault_ends()
        supply.volts = -supply.volts
        yield from wait_for_alert_to_clear(run)


def play_input_lost(run: SimulationRun) -> Script:
    """The supply fails completely, or its voltage falls below the undervoltage lockout."""
    run.board["supply"] = "mains"
    supply, original_volts = run.rig.supply, run.rig.supply.volts
    yield from charge_partially(run)
    supply.volts = run.rng.choice((0.0, 0.0, run.rng.uniform(2.0, 3.0)))
    run.fault_begins(visible=run.sends_any("chrg", "v_cc", *CURRENT_SIGNALS), ambiguous=not run.sends_any("v_cc"))
    yield from hold_fault(run, 20)
    supply.volts = original_volts
    yield from wait_for_alert_to_clear(run)


def play_input_overvoltage(run: SimulationRun) -> Script:
    """A 9 V or 12 V adapter is connected.

    A chip with an overvoltage cut-off stops. One without it limits thermally, which is all that the core signals show.
    """
    choose_supply_with_detectable_stop(run)
    supply, original_volts = run.rig.supply, run.rig.supply.volts
    yield from charge_partially(run)
    has_overvoltage_cutoff = run.chip.input_cutoff_v is not None
    supply.volts = run.rng.choice((9.0, 12.0)) if has_overvoltage_cutoff else 12.0
    if not has_overvoltage_cutoff:
        run.truth.allowed |= {"thermal_limit"}
    is_stop_visible = has_overvoltage_cutoff and run.sends_any("chrg", *CURRENT_SIGNALS)
    run.fault_begins(visible=run.sends_any("v_cc") or is_stop_visible, ambiguous=not run.sends_any("v_cc"))
    yield from hold_fault(run, 20)
    supply.volts = original_volts
    yield from wait_for_alert_to_clear(run)


def play_battery_draining(run: SimulationRun) -> Script:
    """A dirty panel in winter supplies about half of the load's daily consumption."""
    circuit, rng = run.rig, run.rng
    panel = install_solar_panel(run, daily_discharge_fraction=rng.uniform(0.09, 0.13))
    clear_sky_hours = 0.64 * panel.daylight_s / HOUR * (1 - 0.6 * panel.cloudiness)
    panel.noon_amps = rng.uniform(0.4, 0.6) * circuit.load_amps * 24 / clear_sky_hours
    circuit.cell.charge = rng.uniform(0.8, 0.9)
    run.fault_begins()
    yield lambda: circuit.cell.charge < 0.15
    run.fault_is_due()
    yield 0.5 * DAY


SUPPLY_FAULTS = {
    "thermal_limit": Scenario(play_thermal_limit, "thermal_limit", c_rate=SLOW_C_RATE_RANGE),
    "input_weak": Scenario(play_input_weak, "input_weak", c_rate=SLOW_C_RATE_RANGE),
    "input_weak_port": Scenario(play_input_weak_port, "input_weak", c_rate=SLOW_C_RATE_RANGE),
    "input_reversed": Scenario(play_input_reversed, "input_reversed"),
    "input_lost": Scenario(play_input_lost, "input_lost", c_rate=SLOW_C_RATE_RANGE),
    "input_overvoltage": Scenario(play_input_overvoltage, "input_overvoltage", c_rate=SLOW_C_RATE_RANGE),
    "battery_draining": Scenario(play_battery_draining, "battery_draining", c_rate=(0.2, 0.5), periods=LONG_PERIODS_S),
}
