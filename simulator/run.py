"""Runs a script on a circuit, producing the device's samples and the ground truth.

A script is a generator. It changes the circuit, then yields what to wait for: a number of seconds, or a predicate.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from random import Random

from schemas.board import BoardFields
from schemas.events import Fault, Phase
from schemas.sample import Sample
from simulator.circuit import ChargerCircuit
from simulator.sensors import SensorModel
from twin.profiles import Chip

Script = Iterator[float | Callable[[], bool]]

MINUTE, HOUR, DAY = 60.0, 3600.0, 86_400.0
MAX_STEP_S = 60.0  # short compared with the CV taper, whose time constant is at least ten minutes
MAX_WAIT_S = 60 * DAY  # a longer wait is a bug in the script
MAX_CLEAR_DELAY_S = 20 * MINUTE
DEEP_DISCHARGE_V = 2.5
MIN_OBSERVABLE_CURRENT_RATIO = 0.03  # below this, V_BAT changes by about 10 mV an hour, which noise hides
MIN_REPORT_COUNT = 6  # no diagnosis is expected from fewer reports, whatever their period
LOW_ALERT_ALLOWED_SOC = 0.2  # the 15 % threshold of `battery_low`, plus the estimator's error
LOW_ALERT_ALLOWED_RUNTIME_S = 1.25 * DAY
EMPTY_VOLTS = 3.0
TEMPERATURE_TOLERANCE_C = 1.5  # the maximum error of `t_bat`


@dataclass(slots=True, kw_only=True)
class GroundTruth:
    """The injected fault, with times on the run's clock. An alert is valid from `onset` and late after `due`.

    The alert of a transient fault may clear from `ends`, and must clear by `clear_by`. `visible` is whether the signals
    can show the fault, and `ambiguous` whether another fault would give the same signals. `allowed` holds other faults
    that are also present.
    """

    fault: Fault | None = None
    onset: float | None = None
    due: float | None = None
    ends: float | None = None
    clear_by: float | None = None
    visible: bool = True
    ambiguous: bool = False
    allowed: set[Fault] = field(default_factory=set)


@dataclass(slots=True, kw_only=True)
class SimulationRun:
    """One device's simulation. A script sets `is_labelled` to False while the signals cannot show the phase."""

    chip: Chip
    rig: ChargerCircuit
    sensors: SensorModel
    board: BoardFields
    rng: Random
    period: float
    time: float
    truth: GroundTruth = field(default_factory=GroundTruth)
    is_labelled: bool = True
    _phase: Phase | None = None
    _previous_phase: Phase | None = None

    def run_script(self, script: Script) -> Iterator[Sample | None]:
        """Run `script`, and yield one item for each report period: the sample, or None if it was lost."""
        steps_per_report = math.ceil(self.period / MAX_STEP_S)
        seconds, start, step_count = self.period / steps_per_report, self.time, 0
        for wait in script:
            wait_started_at = self.time
            while not (wait() if callable(wait) else self.time >= wait_started_at + wait):
                if self.time > wait_started_at + MAX_WAIT_S:
                    raise RuntimeError(
                        f"The script's wait exceeded {MAX_WAIT_S / DAY:.0f} days, "
                        f"in phase {self.rig.phase} with V_BAT at {self.rig.v_bat:.2f} V."
                    )
                self.rig.step(seconds)
                step_count += 1
                self.time = start + step_count * self.period / steps_per_report
                if self.rig.phase != self._phase:
                    self._previous_phase, self._phase = self._phase, self.rig.phase
                self._record_allowed_faults()
                if step_count % steps_per_report == 0:
                    yield self.sensors.measure_sample(self.rig.read_true_sample(round(self.time, 3), self.sensors.rng))

    def _record_allowed_faults(self) -> None:
        """Add to `truth.allowed` the faults that the script causes as a side effect, such as a low or hot cell."""
        circuit, truth = self.rig, self.truth
        if circuit.output_cut and truth.fault != "output_protection":
            truth.allowed.add("output_protection")
        if 0 < circuit.v_bat < DEEP_DISCHARGE_V and truth.fault != "battery_deep_discharge":
            truth.allowed.add("battery_deep_discharge")
        if truth.fault != "battery_low" and "battery_low" not in truth.allowed and self.is_battery_low:
            truth.allowed.add("battery_low")
        if truth.fault != "unsafe_temperature" and circuit.temperature_excess_c > -TEMPERATURE_TOLERANCE_C:
            truth.allowed.add("unsafe_temperature")

    @property
    def is_battery_low(self) -> bool:
        """Whether the charge is below 20 %, or the supply is absent or weak and the cell would be empty in 30 hours."""
        circuit, cell = self.rig, self.rig.cell
        remaining_charge = cell.charge - cell.curve.get_charge(EMPTY_VOLTS)
        is_undersupplied = circuit.charger.mode == "off" or circuit.charger.limiter == "supply"
        return remaining_charge < LOW_ALERT_ALLOWED_SOC or (
            is_undersupplied
            and remaining_charge * cell.capacity_ah * HOUR < -circuit.i_bat * LOW_ALERT_ALLOWED_RUNTIME_S
        )

    def get_phase_label(self) -> Phase | None:
        """Return the model's phase, or None if two phases would give the same signals."""
        circuit, parameters = self.rig, self.rig.charger.parameters
        if not self.is_labelled:
            return None
        if circuit.charger.limiter == "supply" and circuit.i_bat < MIN_OBSERVABLE_CURRENT_RATIO * parameters.set_amps:
            return None  # CHRG is on with no net current, as it can also be with no supply
        if not self.sends_any("stdby", "v_cc", "powered"):
            # With one status pin, a full cell gives the same signals with and without a supply. Only the end of a CV
            # taper distinguishes them.
            is_full = circuit.v_bat > parameters.float_volts - self.chip.recharge_drop_v.max
            if circuit.phase == "idle" and is_full and self._previous_phase in (None, "done"):
                return None
            if circuit.phase == "done" and self._previous_phase != "cv":
                return None
        return circuit.phase

    def sends_any(self, *signals: str) -> bool:
        """Return True if the device reports any of `signals`."""
        return any(name in self.sensors.signals for name in signals)

    def draw_duration_s(self, min_minutes: float, max_minutes: float | None = None) -> float:
        """Draw a duration from `min_minutes` to `max_minutes`, in seconds and at least `MIN_REPORT_COUNT` periods."""
        return max(self.rng.uniform(min_minutes, max_minutes or min_minutes) * MINUTE, MIN_REPORT_COUNT * self.period)

    def fault_begins(self, *, visible: bool = True, ambiguous: bool = False) -> None:
        self.truth.onset, self.truth.visible, self.truth.ambiguous = self.time, visible, ambiguous

    def fault_is_due(self) -> None:
        assert self.truth.onset is not None
        self.truth.due = self.time
        self.truth.visible &= self.time - self.truth.onset >= MIN_REPORT_COUNT * self.period

    def fault_ends(self) -> None:
        """Record that the fault's alert may clear. For a fault that ends gradually, call it again when it has ended."""
        self.truth.ends = self.time if self.truth.ends is None else self.truth.ends
        self.truth.clear_by = self.time + max(MAX_CLEAR_DELAY_S, MIN_REPORT_COUNT * self.period)
