"""The whole circuit: chip, cell, supply, load and thermal model, with the true voltage of every pin."""

import math
from dataclasses import dataclass
from random import Random
from typing import Literal

from schemas.events import Phase
from schemas.sample import Sample
from simulator.cell import SimulatedCell
from simulator.charger import ChargerChipModel
from simulator.chip_parameters import OutputProtectionLimits
from simulator.ntc import NtcDivider
from simulator.supply import PowerSource
from simulator.thermal import ThermalModel

CELL_THERMAL_TIME_CONSTANT_S = 600.0  # a small cell reaches the air temperature in about ten minutes
RETRY_DUTY_CYCLE = 0.015  # a tripped output is retried every 8 s, and trips again after 120 ms
OUTPUT_SWITCH_OHMS = 0.1  # the switch between BAT and BP
MIN_CHARGE_TEMP_C, MAX_CHARGE_TEMP_C, MAX_CELL_TEMP_C = 0.0, 45.0, 60.0  # cell manufacturers' limits


@dataclass(slots=True, kw_only=True)
class ChargerCircuit:
    """The circuit's state. Scenarios change these fields during a run.

    `load_amps` is drawn from the cell's side. `bypass_amps` reaches the cell without passing through the chip.
    `cell_ambient_c` is the temperature that the cell converges to.
    """

    charger: ChargerChipModel
    cell: SimulatedCell
    supply: PowerSource
    thermal: ThermalModel
    divider: NtcDivider | None = None
    cell_connection: Literal["normal", "reversed", "missing"] = "normal"
    load_amps: float = 0.0
    bypass_amps: float = 0.0
    is_enabled: bool = True
    is_prog_open: bool = False
    is_thermistor_open: bool = False
    cell_ambient_c: float = 25.0
    cell_temp_c: float = 25.0
    v_bat: float = 0.0
    i_bat: float = 0.0
    temp_stop: Literal["hot", "cold"] | None = None
    output_cut: Literal["overcurrent", "overload", "flat"] | None = None

    def step(self, seconds: float) -> None:
        charger, cell = self.charger, self.cell
        self.supply.advance(seconds)
        if self.divider:
            self._update_temp_comparator()
        self.cell_temp_c += (self.cell_ambient_c - self.cell_temp_c) * (
            1 - math.exp(-seconds / CELL_THERMAL_TIME_CONSTANT_S)
        )
        if self.cell_connection != "normal":
            charger.step(self.supply, 0.0, 1.0, is_enabled=False, max_watts=0.0)
            self.v_bat, self.i_bat = -cell.open_circuit_volts if self.cell_connection == "reversed" else 0.0, 0.0
            self.thermal.apply_power(0.0, seconds)
            return
        volts, ohms = cell.get_thevenin_equivalent(seconds)
        if charger.parameters.output_protection:
            self._update_output_protection(charger.parameters.output_protection, volts, ohms)
        external_amps = self.bypass_amps - self._delivered_load_amps
        charger.step(
            self.supply,
            volts + external_amps * ohms,
            ohms,
            is_enabled=self.is_enabled
            and not self.is_prog_open
            and not self.temp_stop
            and self.output_cut != "overload",
            max_watts=self.thermal.get_max_watts(charger.parameters.junction_limit_c, seconds),
        )
        self.i_bat = charger.amps + external_amps
        self.v_bat = volts + self.i_bat * ohms
        cell.apply_current(self.i_bat, seconds)
        self.thermal.apply_power((charger.v_cc - self.v_bat) * charger.amps, seconds)

    def _update_output_protection(self, output_protection: OutputProtectionLimits, volts: float, ohms: float) -> None:
        parameters = self.charger.parameters
        if self.load_amps > output_protection.max_amps:
            self.output_cut = "overcurrent"
        elif self.is_powered:
            is_overloaded = (
                volts < output_protection.overload_volts
                and self.load_amps > parameters.trickle_ratio * parameters.set_amps
            )
            self.output_cut = "overload" if is_overloaded else None
        elif self.output_cut != "flat":  # after an undervoltage cut, only a supply reconnects the output
            self.output_cut = "flat" if volts - self.load_amps * ohms < output_protection.min_volts else None

    @property
    def _delivered_load_amps(self) -> float:
        """The average current that reaches the load, after the output protection."""
        output_protection = self.charger.parameters.output_protection
        if output_protection and self.output_cut == "overcurrent":
            return output_protection.max_amps * RETRY_DUTY_CYCLE
        return 0.0 if self.output_cut else self.load_amps

    def _update_temp_comparator(self) -> None:
        parameters = self.charger.parameters
        assert parameters.temp_window
        low, high = parameters.temp_window
        ratio = self.temp_pin_ratio
        if ratio < low + (parameters.temp_hysteresis[0] if self.temp_stop == "hot" else 0.0):
            self.temp_stop = "hot"
        elif ratio > high - (parameters.temp_hysteresis[1] if self.temp_stop == "cold" else 0.0):
            self.temp_stop = "cold"
        else:
            self.temp_stop = None

    @property
    def temp_pin_ratio(self) -> float:
        """V_TEMP / V_CC. TEMP is grounded if there is no divider, and a missing cell has no thermistor either."""
        if self.divider is None:
            return 0.0
        return self.divider.get_ratio(
            None if self.is_thermistor_open or self.cell_connection == "missing" else self.cell_temp_c
        )

    @property
    def is_powered(self) -> bool:
        return self.charger.v_cc > self.charger.parameters.uvlo

    @property
    def is_charging(self) -> bool:
        return self.charger.mode in ("trickle", "cc", "cv")

    @property
    def temperature_excess_c(self) -> float:
        """The °C by which the cell is outside its manufacturer's limits; negative while it is within them."""
        if self.is_charging:
            return max(MIN_CHARGE_TEMP_C - self.cell_temp_c, self.cell_temp_c - MAX_CHARGE_TEMP_C)
        return self.cell_temp_c - MAX_CELL_TEMP_C

    @property
    def current_ratio(self) -> float:
        """The chip's current divided by its set current."""
        return self.charger.amps / self.charger.parameters.set_amps

    @property
    def phase(self) -> Phase:
        if self.cell_connection == "missing":
            return "no_battery"
        return "idle" if self.charger.mode == "off" else self.charger.mode

    def read_true_sample(self, ts: float, rng: Random) -> Sample:
        """Return the true value of every signal at `ts`. `rng` chooses the phase of any oscillating signal."""
        charger, parameters = self.charger, self.charger.parameters
        is_output_on = not self.output_cut or (self.output_cut != "flat" and rng.random() < RETRY_DUTY_CYCLE)
        sample = Sample(
            ts=ts,
            v_bat=self.v_bat,
            v_prog=charger.v_cc - 0.1
            if self.is_prog_open and self.is_powered
            else self.current_ratio * parameters.prog_volts,
            chrg=self.is_charging,
            stdby=charger.mode == "done",
            v_cc=charger.v_cc,
            v_temp=self.temp_pin_ratio * charger.v_cc,
            v_bp=max(self.v_bat - self.load_amps * OUTPUT_SWITCH_OHMS, 0.0) if is_output_on else 0.0,
            powered=self.is_powered,
            ce=self.is_enabled,
            i_bat=self.i_bat,
            t_bat=self.cell_temp_c,
            t_amb=self.thermal.ambient_c,
        )
        if self.is_powered and self.cell_connection == "reversed":
            sample.chrg, sample.stdby = parameters.reversed_cell_pins
        elif self.is_powered and self.cell_connection == "missing" and not self.temp_stop:
            self._apply_no_cell_oscillation(sample, rng.random())
        return sample

    def _apply_no_cell_oscillation(self, sample: Sample, cycle_fraction: float) -> None:
        """Set the signals of a board without a cell in `sample`, at `cycle_fraction` (0 to 1) of their oscillation.

        The chip charges the capacitor on BAT at once, terminates, and restarts when the capacitor has discharged.
        """
        parameters = self.charger.parameters
        sample.v_bat = sample.v_bp = (
            parameters.float_volts + 0.03 - cycle_fraction * (parameters.recharge_drop_volts + 0.03)
        )
        sample.chrg = parameters.no_cell_pins != "off" and cycle_fraction < parameters.blink_duty_cycle
        sample.stdby = parameters.no_cell_pins == "stdby_on_chrg_blinks" or not sample.chrg
        sample.v_prog = parameters.prog_volts * parameters.termination_ratio if cycle_fraction < 0.02 else 0.0
