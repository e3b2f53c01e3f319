"""Scenarios of healthy devices whose behaviour could be mistaken for a fault."""

from schemas.sample import Sample
from simulator.run import DAY, HOUR, MINUTE, Script, SimulationRun
from simulator.scenarios.stages import (
    LONG_PERIODS_S,
    Scenario,
    charge_partially,
    charge_to_completion,
    choose_wired_supply,
    discharge_cell,
    install_solar_panel,
    plug_in,
)


def play_full_cycle(run: SimulationRun) -> Script:
    choose_wired_supply(run)
    yield from plug_in(run)
    yield from charge_to_completion(run)


def play_from_flat(run: SimulationRun) -> Script:
    """The cell starts empty, but above the deep-discharge threshold on any ADC and above any output cut-off."""
    choose_wired_supply(run)
    circuit, parameters = run.rig, run.rig.charger.parameters
    min_volts = max(2.64, parameters.output_protection.min_volts + 0.01 if parameters.output_protection else 0)
    circuit.cell.set_open_circuit_volts(max(parameters.trickle_threshold_volts - run.rng.uniform(0.17, 0.3), min_volts))
    baseline_load_amps, circuit.load_amps = circuit.load_amps, 0.0  # the load has switched itself off
    yield from plug_in(run)
    yield lambda: circuit.phase == "cc"
    circuit.load_amps = baseline_load_amps
    yield from charge_to_completion(run)


def play_unplugged(run: SimulationRun) -> Script:
    """The supply is disconnected in CC or CV, and reconnected later."""
    circuit, unplug_soc = run.rig, run.rng.uniform(0.5, 0.97)
    yield from plug_in(run)
    yield lambda: circuit.cell.charge > unplug_soc or circuit.phase == "done"
    circuit.supply.is_connected = False
    yield run.draw_duration_s(20, 120)
    circuit.supply.is_connected = True
    yield from charge_to_completion(run)


def play_on_battery(run: SimulationRun) -> Script:
    """The cell discharges, and no supply is ever connected."""
    run.rig.cell.charge = run.rng.uniform(0.5, 0.95)
    yield from discharge_cell(run, target_soc=run.rng.uniform(0.1, 0.4), c_rate=run.rng.uniform(0.1, 0.3))


def _pause_charging(run: SimulationRun, attribute: str, revealing_signal: str) -> Script:
    """Pause the charge by toggling the circuit's `attribute`, as firmware would.

    If `revealing_signal` is not sent, the board stays on USB, the only supply on which a stop is not a fault.
    """
    if run.sends_any(revealing_signal):
        choose_wired_supply(run)
    yield from charge_partially(run)
    original_value = getattr(run.rig, attribute)
    setattr(run.rig, attribute, not original_value)
    yield run.draw_duration_s(30, 120)
    setattr(run.rig, attribute, original_value)
    yield from charge_to_completion(run)


def play_disabled(run: SimulationRun) -> Script:
    return _pause_charging(run, "is_enabled", revealing_signal="ce")


def play_shut_down(run: SimulationRun) -> Script:
    """R_PROG is disconnected, so PROG floats high."""
    return _pause_charging(run, "is_prog_open", revealing_signal="v_prog")


def play_joined_late(run: SimulationRun) -> Script:
    """The first report is sent during the CV taper."""
    choose_wired_supply(run)
    circuit, start_ratio = run.rig, run.rng.uniform(0.2, 0.9)
    run.sensors.is_silent = True
    yield lambda: circuit.phase == "done" or (circuit.phase == "cv" and circuit.current_ratio < start_ratio)
    run.sensors.is_silent = False
    yield from charge_to_completion(run)


def play_top_ups(run: SimulationRun) -> Script:
    """A load below the termination current makes the chip terminate and recharge repeatedly."""
    choose_wired_supply(run)
    circuit, parameters = run.rig, run.rig.charger.parameters
    circuit.cell.charge = run.rng.uniform(0.6, 0.85)
    circuit.load_amps = parameters.set_amps * parameters.termination_ratio * run.rng.uniform(0.4, 0.75)
    for _ in range(3):
        yield lambda: circuit.phase == "done"
        yield lambda: circuit.phase != "done"
    yield from charge_to_completion(run)


def play_daily_use(run: SimulationRun) -> Script:
    """Six cycles of different depths, which must not be diagnosed as capacity fade."""
    for _ in range(6):
        yield from plug_in(run)
        yield from charge_to_completion(run)
        yield from discharge_cell(run, target_soc=run.rng.uniform(0.08, 0.7), c_rate=run.rng.uniform(0.2, 0.5))


def play_busy_load(run: SimulationRun) -> Script:
    """The load draws bursts of current during the charge, and stops before the taper ends."""
    choose_wired_supply(run)
    circuit, baseline_load_amps = run.rig, run.rig.load_amps
    yield from plug_in(run)
    while circuit.cell.charge < 0.85 and circuit.phase != "done":
        circuit.load_amps = circuit.charger.parameters.set_amps * run.rng.uniform(0.1, 0.5)
        yield run.rng.uniform(0.5, 4) * MINUTE
        circuit.load_amps = baseline_load_amps
        yield run.rng.uniform(3, 15) * MINUTE
    yield from charge_to_completion(run)


def play_solar_days(run: SimulationRun) -> Script:
    """A sufficient solar panel runs for three to six days, with clouds, nights and some overcast days."""
    panel = install_solar_panel(run, daily_discharge_fraction=run.rng.uniform(0.04, 0.15))
    run.rig.cell.charge = run.rng.uniform(0.4, 0.9)
    for _ in range(run.rng.randint(3, 6)):
        yield DAY
        panel.weather_factor = (
            run.rng.uniform(0.1, 0.3) if panel.weather_factor > 0.5 and run.rng.random() < 0.3 else 1.0
        )


def play_glitchy(run: SimulationRun) -> Script:
    """Readings are corrupted, reports are lost, and the link has outages."""
    choose_wired_supply(run)
    sensors = run.sensors
    sensors.glitch_probability, sensors.loss_probability = run.rng.uniform(0.01, 0.03), run.rng.uniform(0.02, 0.15)
    yield from plug_in(run)
    while run.rig.phase != "done":
        yield run.draw_duration_s(20, 60)
        sensors.is_silent = True
        yield run.rng.uniform(3, 30) * MINUTE
        sensors.is_silent = False
    yield from charge_to_completion(run)


def play_chrg_without_supply(run: SimulationRun) -> Script:
    """Without a supply, leakage through the unpowered chip pulls CHRG low."""
    circuit = run.rig

    def pull_chrg_low(sample: Sample) -> None:
        sample.chrg = sample.chrg or not circuit.is_powered

    run.sensors.inject_defect = pull_chrg_low
    circuit.cell.charge = run.rng.uniform(0.6, 0.9)
    yield from discharge_cell(run, target_soc=run.rng.uniform(0.2, 0.4), c_rate=run.rng.uniform(0.1, 0.3))
    circuit.supply.is_connected = True
    yield from charge_to_completion(run)
    yield from discharge_cell(run, target_soc=run.rng.uniform(0.5, 0.7), c_rate=run.rng.uniform(0.1, 0.3))


def play_left_plugged_in(run: SimulationRun) -> Script:
    """The cell stays full for hours, with a load too small to trigger a recharge soon."""
    choose_wired_supply(run)
    run.rig.cell.charge = run.rng.uniform(0.7, 0.9)
    yield from charge_to_completion(run)
    yield run.rng.uniform(3, 8) * HOUR


HEALTHY = {
    "full_cycle": Scenario(play_full_cycle),
    "from_flat": Scenario(
        play_from_flat, c_rate=(0.25, 0.6), supports_chip=lambda chip: chip.trickle_below_v.min > 2.65
    ),
    "unplugged": Scenario(play_unplugged),
    "on_battery": Scenario(play_on_battery),
    "disabled": Scenario(play_disabled, supports_chip=lambda chip: chip.has_enable),
    "shut_down": Scenario(play_shut_down, supports_chip=lambda chip: chip.prog_shutdown_v is not None),
    "joined_late": Scenario(play_joined_late),
    "top_ups": Scenario(play_top_ups, c_rate=(0.5, 1.0), periods=(30.0, 60.0, 120.0)),
    "daily_use": Scenario(play_daily_use, periods=(60.0, 120.0)),
    "busy_load": Scenario(play_busy_load),
    "solar_days": Scenario(play_solar_days, c_rate=(0.2, 0.5), periods=(120.0, *LONG_PERIODS_S)),
    "glitchy": Scenario(play_glitchy),
    "chrg_without_supply": Scenario(play_chrg_without_supply, periods=(30.0, 60.0, 120.0)),
    "left_plugged_in": Scenario(play_left_plugged_in, periods=(30.0, 60.0, 120.0)),
}
