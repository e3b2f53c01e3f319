"""The charger chip's control loops and comparators, following the state diagrams in the datasheets."""

from dataclasses import dataclass
from typing import Literal

from simulator.chip_parameters import ChipParameters
from simulator.supply import PowerSource
from simulator.thermal import solve_current_for_power

ChargeMode = Literal["off", "trickle", "cc", "cv", "done"]
CurrentLimiter = Literal["heat", "supply"]


@dataclass(slots=True)
class ChargerChipModel:
    """The state of one chip. `limiter` names the loop, other than the voltage loop, that is limiting the current.

    `is_stuck_done` is an injected defect: the chip signals a finished charge until it is switched off.
    """

    parameters: ChipParameters
    mode: ChargeMode = "off"
    limiter: CurrentLimiter | None = None
    amps: float = 0.0
    v_cc: float = 0.0
    is_stuck_done: bool = False
    _is_awake: bool = False
    _is_overvoltage: bool = False
    _is_past_trickle: bool = False

    def step(self, supply: PowerSource, volts: float, ohms: float, *, is_enabled: bool, max_watts: float) -> None:
        """Compute the mode and the current into a BAT node modelled as a source of `volts` in series with `ohms`.

        `is_enabled` is False if CE, PROG or TEMP disables charging. `max_watts` is the thermal limit on dissipation.
        """
        parameters = self.parameters
        source_volts = supply.volts if supply.is_connected else 0.0
        self.amps, self.limiter, self.v_cc = 0.0, None, source_volts
        if not (self._update_input_comparators(source_volts, volts) and is_enabled):
            self.mode, self.is_stuck_done, self._is_past_trickle = "off", False, False
            return
        is_full = volts > parameters.float_volts - parameters.recharge_drop_volts
        if self.is_stuck_done or (self.mode == "done" and is_full):
            self.mode = "done"
            return
        self._regulate_current(supply, volts, ohms, max_watts)
        # The comparator measures only PROG, so a weak supply terminates the charge of a nearly full cell just as the CV
        # taper does.
        is_tapered = (
            self.amps < parameters.termination_ratio * parameters.set_amps
            and self.mode != "trickle"
            and self.limiter != "heat"
        )
        if is_tapered and is_full:
            self.mode, self.amps, self.limiter, self.v_cc = "done", 0.0, None, source_volts

    def _update_input_comparators(self, source_volts: float, v_bat: float) -> bool:
        parameters = self.parameters
        if self._is_awake:
            self._is_awake = (
                source_volts > parameters.uvlo - parameters.uvlo_hysteresis
                and source_volts - v_bat > parameters.stop_headroom_volts
            )
        else:
            self._is_awake = source_volts > parameters.uvlo and source_volts - v_bat > parameters.start_headroom_volts
        self._is_overvoltage = source_volts > parameters.overvoltage_cutoff - (
            parameters.overvoltage_hysteresis if self._is_overvoltage else 0.0
        )
        return self._is_awake and not self._is_overvoltage

    def _regulate_current(self, supply: PowerSource, volts: float, ohms: float, max_watts: float) -> None:
        """Set the current to the minimum that any control loop allows, since all loops drive the same transistor."""
        parameters = self.parameters
        trickle_amps = parameters.trickle_ratio * parameters.set_amps
        threshold = parameters.trickle_threshold_volts - (
            parameters.trickle_hysteresis if self._is_past_trickle else 0.0
        )
        self._is_past_trickle = volts + trickle_amps * ohms > threshold
        self.mode, amps = ("cc", parameters.set_amps) if self._is_past_trickle else ("trickle", trickle_amps)

        cv_amps = (parameters.float_volts - volts) / (ohms + parameters.droop_volts / parameters.set_amps)
        if cv_amps < amps:
            self.mode, amps = "cv", max(cv_amps, 0.0)

        # A chip without input regulation pulls V_CC down to its undervoltage lockout and oscillates there, which gives
        # the same average current.
        min_v_cc = max(parameters.input_regulation_volts, parameters.uvlo - parameters.uvlo_hysteresis)
        headroom = supply.volts - volts
        available_amps = min(
            supply.max_amps,
            (supply.volts - min_v_cc) / max(supply.ohms, 1e-3),
            headroom / (supply.ohms + parameters.r_on + ohms),
        )
        if available_amps < amps:
            self.limiter, amps = "supply", max(available_amps, 0.0)
        v_cc = supply.volts - amps * supply.ohms
        if amps >= supply.max_amps:
            v_cc = min(v_cc, max(min_v_cc, volts + amps * (ohms + parameters.r_on)))

        if (v_cc - volts - amps * ohms) * amps > max_watts:
            self.limiter, amps = "heat", solve_current_for_power(max_watts, headroom, supply.ohms + ohms)
            v_cc = supply.volts - amps * supply.ohms
        if self.limiter and self.mode == "cv":
            self.mode = "cc"
        self.amps, self.v_cc = amps, v_cc
