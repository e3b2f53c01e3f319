"""A device simulated for weeks, with concurrent routines, radio bursts and a low-voltage shutdown.

A routine is a generator. It changes the node, then yields the seconds until it must be resumed.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from schemas.events import Fault, Phase
from schemas.sample import Sample
from simulator.lives.cells import DiffusionCell
from simulator.lives.climate import ClimateModel
from simulator.run import HOUR, MAX_STEP_S, SimulationRun

Routine = Iterator[float]

IDLE_STEP_S = 300.0  # used while little or no charge current flows
FINE_STEP_S = 20.0  # used near full charge on LiFePO4, where its curve is steep
PROTECTION_VOLTS = 2.5  # the cell's protection circuit opens below this, even during a burst
RESTART_MARGIN_V = 0.3  # above `shutdown_volts`, with a supply connected
FRITTING_VOLTS = 0.3  # a higher voltage across a corroded contact breaks through its film


@dataclass(frozen=True, slots=True)
class FaultSign:
    """A fault is due once `is_observable` has held in reports that cover `seconds`, on `days` different days."""

    is_observable: Callable[[], bool]
    seconds: float = HOUR
    days: int = 1


@dataclass(slots=True, kw_only=True)
class SimulatedNode(SimulationRun):
    """A device in a life. `demand_amps` is the mean load, and the radio adds `burst_amps` at each report.

    A reading is taken during the burst with `burst_probability`. The node shuts down below `shutdown_volts`.
    `film_ohms` is the corrosion on the cell's contact. `alike` holds other faults that describe the cause equally well.
    Each field that ends in `_at` is the time of the latest such event.
    """

    cell: DiffusionCell
    chemistry: str
    rated_mah: float
    climate: ClimateModel
    empty_volts: float
    shutdown_volts: float
    burst_amps: float
    burst_probability: float
    demand_amps: float = 0.0
    film_ohms: float = 0.0
    is_cell_powered: bool = True
    is_switched_off: bool = False
    is_link_down: bool = False
    is_shut_down: bool = False
    sign: FaultSign | None = None
    alike: set[Fault] = field(default_factory=set)
    drawn_amp_seconds: float = 0.0
    full_at: float = -math.inf
    stopped_at: float = -math.inf
    shutdown_at: float = -math.inf
    cell_installed_at: float = -math.inf
    _routines: list[tuple[float, int, Routine]] = field(default_factory=list)

    def start_routine(self, routine: Routine) -> None:
        heapq.heappush(self._routines, (self.time + next(routine), len(self._routines), routine))

    def install_cell(self, cell: DiffusionCell) -> None:
        cell.set_temperature(self.rig.cell_temp_c)
        self.cell = self.rig.cell = cell
        self.rig.cell_connection, self.cell_installed_at = "normal", self.time

    def generate_report(self) -> tuple[Sample | None, Phase | None]:
        """Advance one period, and return the sample and its phase.

        The sample is None if the report is lost. The phase is None if the sample was taken during a transient phase.
        """
        circuit, report_time = self.rig, self.time + self.period
        self._advance_to(report_time)
        if self.is_shut_down or self.is_switched_off:
            return None, None
        phase: Phase | None = circuit.phase
        sample = circuit.read_true_sample(round(report_time, 3), self.sensors.rng)
        if self.is_chattering:
            phase = None
            if self.sensors.rng.random() < 0.5:
                self._apply_chatter_pause(sample)
        is_in_burst = self.sensors.rng.random() < self.burst_probability
        if self.burst_amps and circuit.cell_connection == "normal" and (is_in_burst or phase == "done"):
            burst_sample = self._sample_during_burst(sample.ts)
            if is_in_burst:
                sample, phase = burst_sample, phase if circuit.phase == phase or phase == "cv" else None
        return None if self.is_link_down else self.sensors.measure_sample(sample), phase

    def _advance_to(self, end_time: float) -> None:
        routines = self._routines
        while self.time < end_time:
            while routines and routines[0][0] <= self.time:
                _, sequence_number, routine = routines[0]
                heapq.heapreplace(routines, (self.time + next(routine, math.inf), sequence_number, routine))
                self._step(0.0)
            step_end = min(end_time, self.time + self._max_step_s, routines[0][0] if routines else end_time)
            self._step(step_end - self.time)
            self.time = step_end

    @property
    def _max_step_s(self) -> float:
        if self.rig.charger.amps < 0.05 * self.cell.capacity_ah:
            return IDLE_STEP_S if self.rig.charger.mode != "cv" else MAX_STEP_S
        return FINE_STEP_S if self.chemistry == "lifepo4" and self.cell.charge > 0.9 else MAX_STEP_S

    def _step(self, seconds: float) -> None:
        circuit, was_charging = self.rig, self.rig.is_charging
        self._apply_load(0.0 if self.is_shut_down or self.is_switched_off else self.demand_amps, seconds)
        self.drawn_amp_seconds += circuit.load_amps * seconds
        if self.is_chattering:  # the chip charges only half of the time
            self.cell.charge -= circuit.charger.amps * seconds / (2 * HOUR * self.cell.capacity_ah)
        if circuit.charger.mode == "done" and was_charging:
            self.full_at = self.time + seconds / 2
        elif was_charging and not circuit.is_charging:
            self.stopped_at = self.time
        if self.is_shut_down:
            self.is_shut_down = not (
                circuit.is_powered
                and (circuit.cell_connection == "missing" or circuit.v_bat > self.shutdown_volts + RESTART_MARGIN_V)
            )
        elif circuit.output_cut or (
            circuit.v_bat < self.shutdown_volts if circuit.cell_connection == "normal" else not circuit.is_powered
        ):
            self._shut_down(self.time + seconds)

    def _apply_load(self, amps: float, seconds: float) -> None:
        self.rig.load_amps = amps
        self.cell.contact_ohms = min(self.film_ohms, FRITTING_VOLTS / amps) if amps else self.film_ohms
        self.rig.step(seconds)

    def _sample_during_burst(self, ts: float) -> Sample:
        """Return the true signals during a radio burst. In CV the chip supplies more; a deep dip starts a recharge."""
        circuit = self.rig
        saved_state = (circuit.load_amps, circuit.v_bat, circuit.i_bat, circuit.charger.amps, self.cell.contact_ohms)
        self._apply_load(self.demand_amps + self.burst_amps * self.sensors.rng.uniform(0.7, 1.1), 0.0)
        burst_sample = circuit.read_true_sample(ts, self.sensors.rng)
        if circuit.v_bat < PROTECTION_VOLTS:
            self._shut_down(ts)
        circuit.load_amps, circuit.v_bat, circuit.i_bat, circuit.charger.amps, self.cell.contact_ohms = saved_state
        return burst_sample

    def _shut_down(self, ts: float) -> None:
        if self.is_cell_powered and not self.is_switched_off:
            self.is_shut_down, self.shutdown_at = True, ts

    @property
    def is_chattering(self) -> bool:
        """Whether the chip terminates and restarts repeatedly, because the cell rests below the recharge threshold."""
        charger = self.rig.charger
        return (
            charger.mode == "cv"
            and 0 < charger.amps < charger.parameters.termination_ratio * charger.parameters.set_amps
        )

    def _apply_chatter_pause(self, sample: Sample) -> None:
        circuit, cell = self.rig, self.cell
        sample.v_bat = sample.v_bp = circuit.v_bat - circuit.charger.amps * (
            cell.series_ohms * cell.series_cold_factor + cell.contact_ohms
        )
        sample.v_prog, sample.i_bat, sample.chrg, sample.stdby = 0.0, -circuit.load_amps, False, True

    @property
    def usable_charge_range(self) -> tuple[float, float]:
        """The cell's `charge` when its open-circuit voltage is `empty_volts`, and at the end of a charge."""
        parameters = self.rig.charger.parameters
        full_charge = self.cell.get_termination_charge(
            parameters.float_volts, parameters.termination_ratio * parameters.set_amps
        )
        return self.cell.curve.get_charge(self.empty_volts), full_charge

    @property
    def state_of_charge(self) -> float:
        """The state of charge within `usable_charge_range`, from 0 to 1."""
        empty_charge, full_charge = self.usable_charge_range
        return min(max((self.cell.charge - empty_charge) / (full_charge - empty_charge), 0.0), 1.0)

    @property
    def capacity_mah(self) -> float:
        empty_charge, full_charge = self.usable_charge_range
        return (full_charge - empty_charge) * self.cell.capacity_ah * 1000
