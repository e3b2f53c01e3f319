"""Records the true state of a life's cell every few hours, for scoring the twin's estimates."""

from collections import deque
from dataclasses import dataclass, field
from random import Random

from schemas.events import Phase
from simulator.lives.node import SimulatedNode
from simulator.run import DAY, HOUR, MINUTE

FIRST_MARK_DELAY_S = 3 * DAY  # an estimate may take a few cycles to converge
MARK_INTERVAL_S, CHARGING_MARK_INTERVAL_S = 4 * HOUR, 90 * MINUTE
MAX_FORECAST_S = 14 * DAY
MIN_DRAINING_DURATION_S = 2 * DAY
# By supply: how long after it fails a forecast is expected.
FORECAST_DELAYS_S = {"solar": MIN_DRAINING_DURATION_S, "mains": 6 * HOUR}


@dataclass(slots=True, kw_only=True)
class GroundTruthMark:
    """The true values at one report. `state_of_charge` is in percent, and `load_ma` is the mean of the last 24 hours.

    A time is None if the event never happened or was unpredictable: a charge that was interrupted or depended on
    sunlight, or a discharge that depended on a user.
    """

    ts: float
    state_of_charge: float
    capacity_mah: float
    resistance_ohm: float
    load_ma: float | None
    time_to_full_s: float | None = None
    time_to_empty_s: float | None = None


@dataclass(slots=True)
class GroundTruthRecorder:
    """Records marks, shutdowns and cell replacements. Call `update` once per report period.

    `dark` holds the start and end of each shutdown; the last end may be None. `sank_at` is the first shutdown on a
    mains or solar supply that followed more than two days of draining.
    """

    node: SimulatedNode
    supply: str
    rng: Random
    start: float
    marks: list[GroundTruthMark] = field(default_factory=list)
    dark: list[tuple[float, float | None]] = field(default_factory=list)
    replaced: list[float] = field(default_factory=list)
    sank_at: float | None = None
    _last_supplied_at: float | None = None
    _charging_marks: list[GroundTruthMark] = field(default_factory=list)
    _consumption_history: deque[tuple[float, float]] = field(default_factory=deque)

    def update(self, ts: float | None, phase: Phase | None) -> None:
        """Record one report period. `ts` and `phase` are those of the report; `ts` is None if no report arrived."""
        node = self.node
        self._consumption_history.append((node.time, node.drawn_amp_seconds))
        if node.time - self._consumption_history[0][0] > DAY:
            self._consumption_history.popleft()
        if node.cell_installed_at > (self.replaced[-1] if self.replaced else self.start):
            self.replaced.append(node.cell_installed_at)
        self._update_time_to_full()
        self._record_shutdowns()
        is_wired_charge = phase in ("trickle", "cc", "cv") and self.supply != "solar"
        mark_probability = node.period / (CHARGING_MARK_INTERVAL_S if is_wired_charge else MARK_INTERVAL_S)
        if (
            ts
            and ts > self.start + FIRST_MARK_DELAY_S
            and node.rig.cell_connection == "normal"
            and self.rng.random() < mark_probability
        ):
            self.marks.append(self._build_mark(ts))
            if is_wired_charge and node.time - node.full_at > node.period:
                self._charging_marks.append(self.marks[-1])

    def _build_mark(self, ts: float) -> GroundTruthMark:
        node, (window_start, initial_amp_seconds) = self.node, self._consumption_history[0]
        ran_all_day = node.is_cell_powered and not node.is_shut_down and window_start < ts
        ran_all_day &= not self.dark or (self.dark[-1][1] or ts) < window_start
        return GroundTruthMark(
            ts=ts,
            state_of_charge=100 * node.state_of_charge,
            capacity_mah=node.capacity_mah,
            resistance_ohm=node.cell.resistance,
            load_ma=1000 * (node.drawn_amp_seconds - initial_amp_seconds) / (ts - window_start)
            if ran_all_day
            else None,
        )

    def _update_time_to_full(self) -> None:
        node = self.node
        if self._charging_marks and max(node.full_at, node.stopped_at) >= self._charging_marks[-1].ts:
            for mark in self._charging_marks:
                if mark.ts < node.full_at < mark.ts + DAY / 2 and not mark.ts <= node.stopped_at < node.full_at:
                    mark.time_to_full_s = node.full_at - mark.ts
            self._charging_marks.clear()

    def _record_shutdowns(self) -> None:
        node = self.node
        is_supplied = node.rig.charger.mode == "done" or (self.supply == "mains" and node.rig.is_charging)
        if is_supplied or self._last_supplied_at is None:
            self._last_supplied_at = node.time
        if node.shutdown_at > (self.dark[-1][0] if self.dark else self.start):
            if self.dark and self.dark[-1][1] is None:
                self.dark[-1] = (self.dark[-1][0], node.shutdown_at)
            if self.supply in FORECAST_DELAYS_S and node.rig.cell_connection == "normal":
                self._update_time_to_empty(max(self._last_supplied_at, node.full_at, node.cell_installed_at))
            self.dark.append((node.shutdown_at, None))
        if self.dark and self.dark[-1][1] is None and not node.is_shut_down:
            self.dark[-1] = (self.dark[-1][0], node.time)
            self._last_supplied_at = node.time

    def _update_time_to_empty(self, last_supplied_at: float) -> None:
        shutdown_at = self.node.shutdown_at
        if self.sank_at is None and shutdown_at - last_supplied_at > MIN_DRAINING_DURATION_S:
            self.sank_at = shutdown_at
        for mark in self.marks:
            if (
                max(last_supplied_at + FORECAST_DELAYS_S[self.supply], shutdown_at - MAX_FORECAST_S)
                <= mark.ts
                < shutdown_at
            ):
                mark.time_to_empty_s = shutdown_at - mark.ts
