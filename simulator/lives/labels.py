"""Labels each report of a life with its phase, if the device's signals can show that phase."""

from dataclasses import dataclass

from schemas.events import Phase
from simulator.lives.causes import SUPPLY_SIGNALS
from simulator.lives.node import SimulatedNode
from simulator.run import HOUR, MIN_OBSERVABLE_CURRENT_RATIO
from simulator.scenarios.supply_faults import CURRENT_SIGNALS

CV_MARGIN_V = 0.05  # this close to the float voltage, a limited current looks like the CV taper
BLINK_REPORT_COUNT = 16  # a blink that is sampled once per report takes this many reports to detect
MIN_OBSERVABLE_C_RATE = 0.15  # raises V_BAT by several times its noise within an hour


@dataclass(slots=True)
class PhaseLabeller:
    """Call `get_phase_label` with the model's phase for each report that arrives."""

    node: SimulatedNode
    _phase: Phase | None = None
    _previous_phase: Phase | None = None
    _phase_started_at: float = 0.0
    _report_count: int = 0

    def get_phase_label(self, phase: Phase | None) -> Phase | None:
        if phase is None:
            return None
        if phase != self._phase:
            self._previous_phase, self._phase, self._phase_started_at, self._report_count = (
                self._phase,
                phase,
                self.node.time,
                0,
            )
        self._report_count += 1
        if phase == "no_battery":
            is_observable = self._is_missing_cell_observable()
        elif not self.node.sends_any("chrg", *CURRENT_SIGNALS):
            is_observable = self._is_observable_from_voltage(phase)
        elif phase in ("idle", "done"):
            is_observable = self._is_rest_phase_observable(phase)
        else:
            is_observable = self._is_charge_phase_observable(phase)
        return phase if is_observable else None

    def _is_missing_cell_observable(self) -> bool:
        node = self.node
        pin_blinks = node.sends_any("chrg") and node.chip.no_cell_pins not in (None, "off") and node.rig.divider is None
        return (pin_blinks or node.sends_any("v_temp")) and self._report_count > BLINK_REPORT_COUNT

    def _is_observable_from_voltage(self, phase: Phase) -> bool:
        """Return True after an hour of discharge well below the float voltage, or an hour of fast CC charge."""
        node = self.node
        if node.time - self._phase_started_at < HOUR or node.chemistry == "lifepo4":
            return False
        if phase == "idle":
            return not self._has_full_voltage
        return (
            phase == "cc"
            and node.rig.i_bat > MIN_OBSERVABLE_C_RATE * node.cell.capacity_ah
            and not self._is_near_float_voltage
        )

    def _is_rest_phase_observable(self, phase: Phase) -> bool:
        """Return True if `idle` and `done` can be distinguished.

        With one status pin, a full cell gives the same signals with and without a supply, unless a taper was seen to
        end.
        """
        if self.node.sends_any(*SUPPLY_SIGNALS):
            return True
        return (
            self._previous_phase == "cv" and self._has_full_voltage if phase == "done" else not self._has_full_voltage
        )

    def _is_charge_phase_observable(self, phase: Phase) -> bool:
        node, circuit = self.node, self.node.rig
        if (
            circuit.charger.limiter == "supply"
            and circuit.i_bat < MIN_OBSERVABLE_CURRENT_RATIO * circuit.charger.parameters.set_amps
        ):
            return False
        if phase == "cv":  # if the load takes all of the chip's current, `i_bat` is zero
            return (
                node.sends_any("chrg")
                or circuit.i_bat > MIN_OBSERVABLE_CURRENT_RATIO * circuit.charger.parameters.set_amps
            )
        return not self._is_near_float_voltage or (node.sends_any(*CURRENT_SIGNALS) and circuit.charger.limiter is None)

    @property
    def _has_full_voltage(self) -> bool:
        node = self.node
        return node.rig.v_bat > node.rig.charger.parameters.float_volts - node.chip.recharge_drop_v.max - CV_MARGIN_V

    @property
    def _is_near_float_voltage(self) -> bool:
        return self.node.rig.v_bat > self.node.rig.charger.parameters.float_volts - CV_MARGIN_V
