"""Events: the twin's conclusions, and operators' actions on alerts."""

from datetime import datetime
from typing import Any, Literal, get_args

import msgspec

Phase = Literal["unknown", "idle", "trickle", "cc", "cv", "done", "no_battery"]
Severity = Literal["info", "warning", "critical"]
Confidence = Literal["suspected", "confirmed"]
Fault = Literal[
    "ntc_out_of_range",
    "thermal_limit",
    "input_reversed",
    "premature_termination",
    "battery_reversed",
    "battery_missing",
    "input_weak",
    "input_lost",
    "input_overvoltage",
    "battery_overvoltage",
    "battery_deep_discharge",
    "precharge_stalled",
    "termination_blocked",
    "battery_draining",
    "output_protection",
    "capacity_fade",
    "sensor_fault",
    "device_offline",
    "battery_low",
    "unsafe_temperature",
]
Verdict = Literal["fixed", "wrong"]
CycleEndReason = Literal["complete", "premature", "interrupted", "unknown"]

PHASES: tuple[Phase, ...] = get_args(Phase)
FAULTS: tuple[Fault, ...] = get_args(Fault)
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
"""In ascending order."""

DANGEROUS_FAULTS: tuple[Fault, ...] = (
    "battery_overvoltage",
    "unsafe_temperature",
    "ntc_out_of_range",
    "battery_reversed",
    "battery_deep_discharge",
    "precharge_stalled",
    "input_overvoltage",
    "input_reversed",
)
"""Faults that can cause a fire or destroy the board, in descending priority."""


def is_danger(fault: Fault, severity: Severity) -> bool:
    """Return True for a danger: a critical alert of one of `DANGEROUS_FAULTS`."""
    return severity == "critical" and fault in DANGEROUS_FAULTS


class Evidence(msgspec.Struct, frozen=True):
    """A reading compared with its limit. It reads as: `signal` was `value` `unit`, `relation` `limit`."""

    signal: str
    value: float | str
    unit: str = ""
    relation: Literal["above", "below", "expected"] | None = None
    limit: float | str | None = None


class BaseEvent(msgspec.Struct, kw_only=True, tag_field="type", omit_defaults=True):
    """`ts` is the time of the sample that caused the event. Stored events have an `id` for deduplication."""

    device: str
    ts: datetime
    id: int | None = None

    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)


class PhaseChanged(BaseEvent, kw_only=True, tag="phase_changed"):
    """The charger has entered another phase. `reason` names the guard condition of the transition."""

    phase: Phase
    previous: Phase
    reason: str = ""


class AlertEvent(BaseEvent, kw_only=True):
    """An event that concerns one alert. Stored events have that alert's id in `alert_id`."""

    fault: Fault
    alert_id: int | None = None


class Diagnosis(AlertEvent, kw_only=True):
    """The diagnosis of an active fault.

    `candidates` has at most three faults, with `fault` first. `settled_by` names the signals that would distinguish
    them. `pattern` is set for a recurring cause, and describes when it occurs: "9 of the last 10 days, 05:00 to 08:30
    UTC". `worsened` marks a more serious danger at the same severity, such as a cell that was frozen and is now
    overheating. `recurred` marks each new occurrence of a danger whose alert has stayed active because of its
    `pattern`.
    """

    severity: Severity
    confidence: Confidence
    candidates: tuple[Fault, ...]
    since: datetime
    evidence: tuple[Evidence, ...]
    message: str
    advice: str
    settled_by: tuple[str, ...]
    pattern: str = ""
    worsened: bool = False
    recurred: bool = False


class AlertRaised(Diagnosis, kw_only=True, tag="alert_raised"):
    """A fault has been detected."""


class AlertUpdated(Diagnosis, kw_only=True, tag="alert_updated"):
    """An active fault's severity, confidence, candidates or evidence have changed."""


class AlertCleared(AlertEvent, kw_only=True, tag="alert_cleared"):
    """A fault has ended. `pattern` is set if it was recurring and has now been absent for days.

    `retracted` is true if the history was diagnosed again, with more samples or another board, and the fault never
    occurred. `verdict` is set if an operator closed the alert.
    """

    pattern: str = ""
    retracted: bool = False
    verdict: Verdict | None = None


class AlertAcknowledged(AlertEvent, kw_only=True, tag="alert_acknowledged"):
    """An operator has acknowledged the alert."""

    note: str = ""


class AlertUnacknowledged(AlertEvent, kw_only=True, tag="alert_unacknowledged"):
    """An operator has withdrawn the alert's acknowledgement."""

    note: str = ""


class AlertClosed(AlertEvent, kw_only=True, tag="alert_closed"):
    """An operator has closed the alert with a verdict. An active alert is cleared."""

    verdict: Verdict
    note: str = ""


class AlertShelved(AlertEvent, kw_only=True, tag="alert_shelved"):
    """An operator has suppressed the alert's notifications. An `until` at or before `ts` ends the suppression."""

    until: datetime
    note: str = ""


class AlertNoted(AlertEvent, kw_only=True, tag="alert_noted"):
    """An operator has added a note."""

    note: str


class CycleFinished(BaseEvent, kw_only=True, tag="cycle_finished"):
    """One charge cycle. `seconds` is the time spent in each phase.

    `partial` is true if its start or another part of it was not observed.
    """

    start: datetime
    seconds: dict[Phase, float]
    mah: float | None
    ended: CycleEndReason
    v_start: float | None
    v_end: float | None
    partial: bool


class CellReplaced(BaseEvent, kw_only=True, tag="cell_replaced"):
    """The cell has been replaced, which resets the health estimate.

    `capacity_mah` and `state_of_health` are the last estimates for the old cell.
    """

    message: str
    capacity_mah: float | None
    state_of_health: float | None


class BoardChanged(BaseEvent, kw_only=True, tag="board_changed"):
    """The board has changed for subsequent samples. `board` and `previous` contain only the fields that differ."""

    board: dict[str, Any]
    previous: dict[str, Any]


class HistoryChanged(BaseEvent, kw_only=True, tag="history_changed"):
    """The history has been diagnosed again, and its events from `since` onwards have changed.

    `added` and `removed` count events, and `retracted` counts alerts.
    """

    since: datetime
    added: int
    removed: int
    retracted: int


Event = (
    PhaseChanged
    | AlertRaised
    | AlertUpdated
    | AlertCleared
    | AlertAcknowledged
    | AlertShelved
    | AlertNoted
    | CycleFinished
    | CellReplaced
    | BoardChanged
    | HistoryChanged
    | AlertUnacknowledged
    | AlertClosed
)
