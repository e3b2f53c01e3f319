"""The base class of fault rules, and the helpers for their findings."""

from typing import ClassVar, Literal

import msgspec

from schemas.events import PHASES, Confidence, Evidence, Fault, Phase, Severity
from twin.faults.twin_state import TwinState
from twin.spec import DAY_S, BoardSpec

INCONCLUSIVE: Literal["unsure"] = "unsure"
"""The result of a check when the sample is evidence neither for nor against the fault."""
UNKNOWN_SUPPLY = "supply on the board, or a few days to learn it"


class FaultFinding(msgspec.Struct, kw_only=True, gc=False):
    """Evidence that a fault is present. It is only suspected if `settled_by` names signals that would confirm it.

    `alternatives` are the other faults that fit the evidence. A field that is None takes the rule's value.
    """

    message: str
    evidence: tuple[Evidence, ...]
    alternatives: tuple[Fault, ...] = ()
    settled_by: tuple[str, ...] = ()
    severity: Severity | None = None
    advice: str | None = None
    raise_delay_s: float | None = None
    is_debounced: bool = False  # it is already based on many samples, so no debounce is needed
    age_s: float = 0.0  # how long the fault had been present when it was detected
    danger_level: int = 0  # a higher level is a greater danger at the same severity
    metric: float | None = None  # the main measured value; a large change of it causes an alert update

    @property
    def confidence(self) -> Confidence:
        return "suspected" if self.settled_by else "confirmed"


CheckResult = FaultFinding | Literal["unsure"] | None


class FaultRule:
    """The rule for one fault: its required inputs, its condition, and its advice to the operator."""

    fault: ClassVar[Fault]
    severity: ClassVar[Severity]
    advice: ClassVar[str]
    phases: ClassVar[tuple[Phase, ...]] = PHASES  # in any other phase, the fault is absent
    raise_delay_s: ClassVar[float] = 60  # longer than a loose plug or a reboot lasts
    clear_delay_s: ClassVar[float] = 60
    is_latching: ClassVar[bool] = False  # the alert stays active until it is acknowledged
    prevents_charging: ClassVar[bool] = False  # if true, the alert's message includes the time to empty
    recurrence_mode: ClassVar[Literal["same hours", "any hour", False]] = False  # which returns count as a pattern

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        """Return a finding if the fault is present at the latest sample, None if it is absent, or `INCONCLUSIVE`."""
        raise NotImplementedError

    def is_applicable(self, spec: BoardSpec) -> bool:
        """Return True if this fault is possible with the chip and supply in `spec`."""
        return True

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        """Return the missing signal or board field that is needed to detect the fault, or None if none is missing."""
        return "v_bat" if state.signals.sample.v_bat is None else None


def build_above_evidence(signal: str, value: float, limit: float, unit: str = "V") -> Evidence:
    return Evidence(signal, round(value, 3), unit, "above", round(limit, 3))


def build_below_evidence(signal: str, value: float, limit: float, unit: str = "V") -> Evidence:
    return Evidence(signal, round(value, 3), unit, "below", round(limit, 3))


def build_reading_evidence(signal: str, value: float, unit: str = "V") -> Evidence:
    return Evidence(signal, round(value, 3), unit)


def format_duration(seconds: float) -> str:
    """Format `seconds` as a whole number of seconds, minutes, hours or days."""
    if seconds < 120:
        return f"{seconds:.0f} seconds"
    if seconds >= 2 * DAY_S:
        return f"{seconds / DAY_S:.0f} days"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
