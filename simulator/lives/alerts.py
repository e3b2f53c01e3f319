"""Labels a life's faults: when the injected fault is due, and which other faults are also present."""

from collections import deque
from dataclasses import dataclass, field

from schemas.events import Fault
from simulator.lives.node import SimulatedNode
from simulator.run import (
    DAY,
    HOUR,
    LOW_ALERT_ALLOWED_RUNTIME_S,
    LOW_ALERT_ALLOWED_SOC,
    MIN_REPORT_COUNT,
    TEMPERATURE_TOLERANCE_C,
)

# Of the initial or rated capacity: the 80 % threshold of `capacity_fade`, plus the estimator's error.
FADE_ALERT_ALLOWED_RATIO = 0.85
PREMATURE_END_MAX_SOC = 0.85
DRAINING_MIN_SOC_DROP = 0.1  # between the minimum of one day and that of a later day


@dataclass(slots=True)
class FaultLabeller:
    """Fills in `node.truth`. Call `update` once per report period."""

    node: SimulatedNode
    supply: str
    _initial_health: float | None = None
    _daily_min_soc: deque[float] = field(default_factory=lambda: deque(maxlen=14))
    _current_day: float | None = None
    _blocked_seconds: float = 0.0
    _observable_report_count: int = 0
    _observable_days: set[float] = field(default_factory=set)

    def update(self, *, has_report: bool) -> None:
        node, truth = self.node, self.node.truth
        for fault, is_present in self._evaluate_faults().items():
            if is_present and (fault != truth.fault or truth.onset is None):
                truth.allowed.add(fault)
        if has_report and node.sign and truth.due is None and node.sign.is_observable():
            self._observable_report_count += 1
            self._observable_days.add(node.climate.day_of_year // 1)
            required_report_count = max(MIN_REPORT_COUNT, node.sign.seconds / node.period)
            if self._observable_report_count >= required_report_count and len(self._observable_days) >= node.sign.days:
                truth.due = node.time

    def _evaluate_faults(self) -> dict[Fault, bool]:
        node, circuit = self.node, self.node.rig
        if circuit.cell_connection == "missing":
            return {"battery_missing": not node.is_switched_off}
        charge, mode = node.state_of_charge, circuit.charger.mode
        is_undersupplied = mode == "off" or circuit.charger.limiter == "supply"
        is_nearly_empty = (
            is_undersupplied and charge * node.cell.capacity_ah * HOUR < node.demand_amps * LOW_ALERT_ALLOWED_RUNTIME_S
        )
        has_terminated = node.is_chattering or (
            mode == "done" and node.time - node.full_at <= node.period and self.supply != "solar"
        )
        return {
            "battery_low": charge < LOW_ALERT_ALLOWED_SOC or is_nearly_empty,
            "battery_draining": self._is_draining(charge),
            "capacity_fade": self._has_capacity_faded(),
            "unsafe_temperature": circuit.temperature_excess_c > -TEMPERATURE_TOLERANCE_C,
            "ntc_out_of_range": circuit.temp_stop is not None,
            "thermal_limit": circuit.charger.limiter == "heat",
            "input_weak": circuit.charger.limiter == "supply" and self.supply != "solar",
            "termination_blocked": self._is_termination_blocked(),
            "premature_termination": has_terminated and charge < PREMATURE_END_MAX_SOC,
            "output_protection": circuit.output_cut is not None,
        }

    def _is_draining(self, charge: float) -> bool:
        """Return True if the cell is draining on a mains or solar supply.

        That is, `charge` is well below an earlier day's minimum, and the cell has not been full for 1.5 days.
        """
        node, daily_min_soc = self.node, self._daily_min_soc
        if self.supply == "usb" or not node.is_cell_powered:
            return False
        if (day := node.climate.day_of_year // 1) != self._current_day:
            self._current_day = day
            daily_min_soc.append(charge)
        daily_min_soc[-1] = min(daily_min_soc[-1], charge)
        return node.time - node.full_at > 1.5 * DAY and charge < max(daily_min_soc) - DRAINING_MIN_SOC_DROP

    def _is_termination_blocked(self) -> bool:
        """Return True if the load has prevented termination for more than half an hour."""
        circuit, parameters = self.node.rig, self.node.rig.charger.parameters
        is_tapered = (
            circuit.phase == "cv"
            and circuit.i_bat < parameters.termination_ratio * parameters.set_amps
            and not self.node.is_chattering
        )
        has_blocking_load = circuit.load_amps > 0.8 * parameters.termination_ratio * parameters.set_amps
        self._blocked_seconds = self._blocked_seconds + self.node.period if is_tapered and has_blocking_load else 0.0
        return self._blocked_seconds > HOUR / 2

    def _has_capacity_faded(self) -> bool:
        node = self.node
        self._initial_health = self._initial_health or node.cell.state_of_health
        is_below_rated_capacity = (
            "capacity_mah" in node.board and node.cell.capacity_ah * 1000 < FADE_ALERT_ALLOWED_RATIO * node.rated_mah
        )
        return node.is_cell_powered and (
            is_below_rated_capacity or node.cell.state_of_health < FADE_ALERT_ALLOWED_RATIO * self._initial_health
        )
