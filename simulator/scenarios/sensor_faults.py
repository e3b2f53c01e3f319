"""Scenarios in which the charger works but its readings are wrong. Phases are unlabelled during the defect."""

from collections.abc import Callable

from schemas.sample import Sample
from simulator.run import Script, SimulationRun
from simulator.scenarios.stages import (
    Scenario,
    charge_partially,
    charge_to_completion,
    choose_wired_supply,
    hold_fault,
    wait_for_alert_to_clear,
)
from simulator.scenarios.supply_faults import CURRENT_SIGNALS, SLOW_C_RATE_RANGE


def _apply_sensor_defect(
    run: SimulationRun, inject_defect: Callable[[Sample], None], *, minutes: float, visible: bool = True
) -> Script:
    run.sensors.inject_defect, run.is_labelled = inject_defect, False
    run.fault_begins(visible=visible)
    yield from hold_fault(run, minutes)
    run.sensors.inject_defect, run.is_labelled = None, True
    yield from wait_for_alert_to_clear(run)


def play_sensor_fault(run: SimulationRun) -> Script:
    """When the supply is connected, V_BAT reads 5 V or 0.28 V, although the cell charges normally."""
    circuit, wrong_volts = run.rig, run.rng.choice((5.0, 0.28))
    circuit.supply.is_connected = False
    yield run.draw_duration_s(20, 40)
    circuit.supply.is_connected = True

    def replace_v_bat(sample: Sample) -> None:
        sample.v_bat = run.sensors.channels["v_bat"].read(wrong_volts, run.rng)

    # Without other signals, a reading near 0 V cannot be distinguished from a removed cell.
    is_distinguishable = wrong_volts > 1 or run.sends_any("chrg", *CURRENT_SIGNALS)
    run.truth.allowed |= set() if is_distinguishable else {"battery_missing"}
    yield from _apply_sensor_defect(run, replace_v_bat, minutes=20, visible=is_distinguishable)


def play_sensor_stuck(run: SimulationRun) -> Script:
    """V_BAT repeats exactly the same value while the cell charges."""
    choose_wired_supply(run)
    yield from charge_partially(run)
    frozen_volts = run.sensors.channels["v_bat"].read(run.rig.v_bat, run.rng)

    def freeze_v_bat(sample: Sample) -> None:
        sample.v_bat = frozen_volts

    yield from _apply_sensor_defect(run, freeze_v_bat, minutes=90, visible=run.sends_any("chrg", *CURRENT_SIGNALS))


def play_pins_inverted(run: SimulationRun) -> Script:
    """Firmware reports the status pins with inverted polarity for a whole charge."""
    choose_wired_supply(run)

    def invert_pins(sample: Sample) -> None:
        sample.chrg, sample.stdby = not sample.chrg, not sample.stdby

    run.sensors.inject_defect, run.is_labelled = invert_pins, False
    run.fault_begins(visible=run.sends_any("chrg") and run.sends_any(*CURRENT_SIGNALS))
    yield run.draw_duration_s(30)
    run.fault_is_due()
    yield from charge_to_completion(run)


def play_pins_both_on(run: SimulationRun) -> Script:
    """Both pins read low through the GPIOs' protection diodes."""
    choose_wired_supply(run)
    yield from charge_partially(run)

    def assert_both_pins(sample: Sample) -> None:
        sample.chrg = sample.stdby = True

    yield from _apply_sensor_defect(run, assert_both_pins, minutes=30, visible=run.sends_any("stdby"))


SENSOR_FAULTS = {
    "sensor_fault": Scenario(play_sensor_fault, "sensor_fault", c_rate=SLOW_C_RATE_RANGE),
    "sensor_stuck": Scenario(play_sensor_stuck, "sensor_fault", c_rate=(0.25, 0.3)),
    "pins_inverted": Scenario(play_pins_inverted, "sensor_fault", c_rate=SLOW_C_RATE_RANGE),
    "pins_both_on": Scenario(play_pins_both_on, "sensor_fault", lambda chip: chip.has_stdby, c_rate=SLOW_C_RATE_RANGE),
}
