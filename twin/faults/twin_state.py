"""The complete mutable state of a twin: the state of each stage, and the active alerts."""

from typing import Literal

import msgspec
from msgspec import field

from schemas.events import Confidence, Fault, Severity
from twin.cell.curves import select_families
from twin.cell.estimator import CellEstimator
from twin.cell.state import CellState
from twin.habits.daily_totals import DailyTotals
from twin.habits.state import UsageState
from twin.phases.state import ChargerState
from twin.sensing.state import FilteredSignals
from twin.spec import BoardSpec


class AlertState(msgspec.Struct, omit_defaults=True, gc=False):
    """An alert that is raised and not yet cleared. `reported_ts` and `metric` are those of its latest event."""

    start_ts: float = field(name="since")
    severity: Severity
    confidence: Confidence
    candidates: tuple[Fault, ...]
    message: str
    acknowledged: bool = False
    is_flapping: bool = field(name="recurrent", default=False)
    reported_ts: float = field(name="told_ts", default=0.0)
    metric: float | None = field(name="figure", default=None)
    danger_level: int = field(name="grade", default=0)  # the highest since it was raised
    has_unreported_change: bool = field(name="untold", default=False)  # the message has changed since the latest event
    is_dormant: bool = field(name="dormant", default=False)  # the fault is absent now, but is expected to recur


class DebounceState(msgspec.Struct, gc=False):
    """A count of consecutive samples that call for the same `change` to an alert."""

    change: Literal["raise", "update", "clear"]
    start_ts: float = field(name="since")
    began_at: float
    sample_count: float = field(name="samples", default=0.0)


class RecurrenceHistory(msgspec.Struct, gc=False):
    """A fault's recent occurrences. `earliest_s` and `latest_s` bound their time of day, relative to `first_ts`."""

    first_ts: float
    last_ts: float
    day_bits: int = field(name="days", default=1)  # one bit for each recent day, newest lowest
    earliest_s: float = 0.0
    latest_s: float = 0.0
    is_recurring: bool = field(name="recurs", default=False)
    began_ts: float = 0.0  # the start of the latest occurrence after the first


class TwinState(msgspec.Struct, omit_defaults=True, gc=False):
    """Rules read the whole state. Each stage modifies only its own field, and `alerts.py` modifies the alert fields."""

    signals: FilteredSignals = field(name="seen", default_factory=FilteredSignals)
    cell: CellState = field(default_factory=CellState)
    charger: ChargerState = field(default_factory=ChargerState)
    habits: UsageState = field(default_factory=UsageState)

    alerts: dict[Fault, AlertState] = {}
    debounces: dict[Fault, DebounceState] = field(name="runs", default={})
    cleared_at: dict[Fault, float] = {}
    recurrences: dict[Fault, RecurrenceHistory] = field(name="spells", default={})
    # For faults closed as wrong: the severity then, and when the fault was last present.
    dismissed: dict[Fault, tuple[Severity, float]] = {}
    daily_totals: DailyTotals | None = field(name="diary", default=None)

    def build_estimator(self, spec: BoardSpec) -> CellEstimator:
        cell_families = select_families(spec.board.chemistry, spec.float_v, spec.board.empty_voltage)
        return CellEstimator(
            self.cell,
            self.signals,
            spec,
            cell_families,
            spec.float_v / (self.signals.calibration.float_v or spec.float_v),
        )
