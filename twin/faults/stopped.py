"""A charger that should be charging and is not.

The pins say only "both off" for a missing, reversed or excessive supply and for a cell outside its temperature
window. So the faults that can stop a charge each say how likely they are, and the likeliest speaks for them all.
"""

from typing import ClassVar

from schemas.events import Evidence
from twin.faults.rule import FaultFinding, FaultRule, build_below_evidence, build_reading_evidence
from twin.faults.twin_state import TwinState
from twin.sensing.blinking import count_recent_bits
from twin.sensing.screening import has_invalid_signal
from twin.sensing.signals import has_status_signal, is_prog_floating, is_supply_present, needs_charge
from twin.spec import NO_CELL_V, BoardSpec

HOLD_S = 180  # long enough to move a plug, and for the chip's own retries
HOLD_BY_VOLTAGE_S = 3600  # a passing load also pulls the voltage down
_STOPS = ("input_lost", "input_reversed")


class StopsCharge(FaultRule):
    """A fault whose only sign on the core signals is that the charge has stopped."""

    prevents_charging = True
    cause: ClassVar[str]  # completes "The cause may be ..."
    shown_by: ClassVar[str]  # the signal that would settle it
    _all: ClassVar[list[StopsCharge]] = []

    def __init__(self) -> None:
        self._all.append(self)

    def rank(self, state: TwinState, spec: BoardSpec) -> float:
        """How well this fault explains the stop, against the others; 0 if the signals rule it out."""
        raise NotImplementedError

    def suspect(self, state: TwinState, spec: BoardSpec) -> FaultFinding | None:
        """The finding for an unexplained stop, if this fault is its likeliest cause."""
        if not should_be_charging(state, spec) or not self.rank(state, spec):
            return None
        ranked = sorted(((rule.rank(state, spec), rule) for rule in self._all), key=lambda pair: -pair[0])
        suspects = [rule for rank, rule in ranked[:3] if rank]
        if suspects[0] is not self:
            return None
        causes = [rule.cause for rule in suspects]
        settled_by = [rule.shown_by for rule in suspects if getattr(state.signals.sample, rule.shown_by) is None]
        if spec.chip.has_enable and state.signals.sample.ce is None:
            causes.append("firmware holding CE low")
            settled_by.append("ce")
        return FaultFinding(
            message=f"{_seen(state, spec)} The cause may be {', or '.join(causes)}.",
            evidence=_evidence(state, spec),
            alternatives=tuple(rule.fault for rule in suspects[1:]),
            settled_by=tuple(dict.fromkeys(settled_by)) or (self.shown_by,),
            advice=" ".join(rule.advice for rule in suspects),
            raise_delay_s=HOLD_S if has_status_signal(state.signals) else HOLD_BY_VOLTAGE_S,
        )


def should_be_charging(state: TwinState, spec: BoardSpec) -> bool:
    """Idle, with a supply that is there or ought to be, and no innocent reason."""
    if state.charger.phase != "idle" or not (spec.is_mains or is_supply_present(state.signals)):
        return False
    sample = state.signals.sample
    if (
        sample.ce is False
        or is_prog_floating(spec, sample.v_prog)
        or (sample.v_bat is not None and sample.v_bat < NO_CELL_V)
    ):
        return False
    if (
        has_invalid_signal(state.signals.screening)
        or (sample.chrg and sample.stdby)
        or count_recent_bits(state.signals.screening.blink_bits) > 2
    ):
        return False
    if sample.chrg is False and sample.stdby is False:
        return True  # a chip that is content with a full cell says so
    if any(
        alert.confidence == "suspected" and not alert.is_dormant for it, alert in state.alerts.items() if it in _STOPS
    ):
        return True  # only a charge shows that it has been mended
    if not has_status_signal(state.signals):
        # A supply that was itself only inferred from V_BAT is left to `battery_draining`.
        sinking = state.cell.discharge is not None and bool(state.cell.discharge.history)
        return bool(spec.board.supply_given) and sinking and needs_charge(state.signals, spec)
    return needs_charge(state.signals, spec) or (state.charger.last_end is not None and state.charger.last_end.is_early)


def _seen(state: TwinState, spec: BoardSpec) -> str:
    v_bat = state.signals.sample.v_bat
    cell = "" if v_bat is None else f", with the cell at {v_bat:.2f} V of {spec.float_v:.2f} V"
    supply = "a supply is present" if is_supply_present(state.signals) else "its supply should always be on"
    what = "has stopped" if state.signals.calibration.has_had_supply and state.charger.last_end else "is not running"
    return f"The charger {what}{cell}, although {supply}."


def _evidence(state: TwinState, spec: BoardSpec) -> tuple[Evidence, ...]:
    sample = state.signals.sample
    signals = [] if sample.v_bat is None else [build_below_evidence("v_bat", sample.v_bat, spec.float_v)]
    if sample.chrg is False:
        signals.append(Evidence("chrg", "off", "", "expected", "on"))
    if sample.stdby is False:
        signals.append(Evidence("stdby", "off"))
    for signal, value, unit in (
        ("v_prog", sample.v_prog, "V"),
        ("i_bat", sample.i_bat, "A"),
        ("v_cc", sample.v_cc, "V"),
    ):
        if value is not None:
            signals.append(build_reading_evidence(signal, value, unit))
    return tuple(signals)


def needs_to_see_stop(state: TwinState, spec: BoardSpec) -> str | None:
    """Unplugging is normal on `usb` and `solar`, so there a stop says nothing without word of the supply."""
    sample = state.signals.sample
    if not spec.is_mains and sample.v_cc is None and sample.powered is None:
        return "v_cc, or supply = mains"
    return None if has_status_signal(state.signals) else "chrg, v_prog or i_bat"
