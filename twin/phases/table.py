"""The phase machine: the phases of a charger, and every transition between them.

A linear charger precharges a flat cell (`trickle`), charges it at constant current (`cc`), holds it at the float
voltage while the current tapers (`cv`), and terminates (`done`) until the voltage falls to the recharge threshold.
It can be stopped in any phase (`idle`). Without a cell, it charges its output capacitor and terminates every few
seconds (`no_battery`).

The machine has one trigger, whose argument is a sample's `PhaseFeatures`. It takes the first row of `TRANSITIONS` that
starts from the current phase and whose feature is true. If there is none, the phase does not change. The rows are in
order of reliability: a measured current, then the status pins, then the trend of V_BAT.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, cast

from transitions import EventData, Machine

from schemas.events import PHASES, CycleFinished, Phase, PhaseChanged
from schemas.sample import to_utc_datetime
from twin.cell.state import CellState
from twin.phases import cycles
from twin.phases.charge_detection import is_charging
from twin.phases.guards import PhaseFeatures, compute_features
from twin.phases.state import CHARGING_PHASES, ChargerState, PhaseInputs
from twin.sensing.state import FilteredSignals
from twin.spec import BoardSpec

TRIGGER = "observe_sample"


class Transition(NamedTuple):
    """One row of the table. It also applies in `destination` itself, where it keeps the phase unchanged."""

    reason: str  # the `reason` of the event; it is stored and published, so it must not change
    feature: str  # the field of `PhaseFeatures` that must be true
    description: str
    destination: Phase
    chip_sources: tuple[Phase, ...]  # phases from which the chip itself makes this transition
    inferred_sources: tuple[Phase, ...]  # phases from which it is inferred across a gap in the reports


TRANSITIONS = (
    Transition(
        reason="pins_blink",
        feature="pins_blinking",
        description="The status pins keep changing although no charge is flowing",
        destination="no_battery",
        chip_sources=("idle", "done"),
        inferred_sources=("unknown", "trickle", "cc", "cv"),
    ),
    Transition(
        reason="pack_is_gone",
        feature="pack_removed",
        description="V_BAT is zero, and TEMP shows no thermistor",
        destination="no_battery",
        chip_sources=("idle",),
        inferred_sources=("unknown", "trickle", "cc", "cv", "done"),
    ),
    Transition(
        reason="charging_a_flat_cell",
        feature="precharging",
        description="A small current flows, and V_BAT is below the chip's trickle threshold",
        destination="trickle",
        chip_sources=("idle", "cc", "no_battery"),
        inferred_sources=("unknown", "cv", "done"),
    ),
    Transition(
        reason="charging_at_float",
        feature="at_float_voltage",
        description="The current falls while V_BAT is constant",
        destination="cv",
        chip_sources=("cc", "done"),
        inferred_sources=("unknown", "idle", "trickle", "no_battery"),
    ),
    Transition(
        reason="charging",
        feature="charging",
        description="A current flows, CHRG is credibly on, or V_BAT keeps rising and is the only signal",
        destination="cc",
        chip_sources=("idle", "trickle", "cv", "done", "no_battery"),
        inferred_sources=("unknown",),
    ),
    Transition(
        reason="nothing_on_bat",
        feature="v_bat_zero",
        description="V_BAT is zero or negative",
        destination="idle",
        chip_sources=("no_battery",),
        inferred_sources=("unknown", "trickle", "cc", "cv", "done"),
    ),
    Transition(
        reason="stdby_is_on",
        feature="stdby_asserted",
        description="STDBY is on",
        destination="done",
        chip_sources=("cv",),
        inferred_sources=("unknown", "idle", "trickle", "cc", "no_battery"),
    ),
    Transition(
        reason="switched_off",
        feature="charger_off",
        description="The supply is absent, the chip is disabled, or both status pins are off",
        destination="idle",
        chip_sources=("trickle", "cc", "cv", "done"),
        inferred_sources=("unknown", "no_battery"),
    ),
    Transition(
        reason="stopped_at_full",
        feature="terminated_at_full",
        description="STDBY is not reported, a charge stopped at its normal end, and the cell is still full",
        destination="done",
        chip_sources=("cv",),
        inferred_sources=("trickle", "cc"),
    ),
    Transition(
        reason="rests_full",
        feature="resting_full",
        description="The cell is full, and a supply is present or expected",
        destination="done",
        chip_sources=(),
        inferred_sources=("unknown", "idle", "no_battery"),
    ),
    Transition(
        reason="not_charging",
        feature="charge_absent",
        description="The signals show no charge, or V_BAT is the only signal and has not risen for long enough",
        destination="idle",
        chip_sources=("trickle", "cc", "cv", "done"),
        inferred_sources=("unknown", "no_battery"),
    ),
    Transition(
        reason="out_of_sight",
        feature="v_bat_missing",
        description="No valid signal remains",
        destination="unknown",
        chip_sources=(),
        inferred_sources=("idle", "trickle", "cc", "cv", "done", "no_battery"),
    ),
)


@dataclass(slots=True)
class _MachineModel:
    """The object that the machine modifies during one trigger."""

    phase: Phase
    reason: str = ""


def build_machine(transitions: Iterable[Transition]) -> Machine:
    """Build a machine whose trigger takes a model and a `PhaseFeatures`, and tests `transitions` in order."""
    machine = Machine(
        model=None, states=PHASES, initial="unknown", model_attribute="phase", auto_transitions=False, send_event=True
    )
    for row in transitions:
        machine.add_transition(
            TRIGGER,
            source=[row.destination, *row.chip_sources, *row.inferred_sources],
            dest=row.destination,
            conditions=partial(_has_feature, row.feature),
            after=partial(_record_reason, row.reason),
        )
    return machine


def _has_feature(feature: str, event: EventData) -> bool:
    return bool(getattr(event.kwargs["features"], feature))


def _record_reason(reason: str, event: EventData) -> None:
    cast(_MachineModel, event.model).reason = reason


# All twins share one machine, because a machine for each twin would take 43 KB.
MACHINE = build_machine(TRANSITIONS)


@cache
def decide_phase(machine: Machine, phase: Phase, features: PhaseFeatures) -> tuple[Phase, str]:
    """Trigger `machine` in `phase`, and return the next phase and the reason for it.

    A trigger is slow, mostly because of the conditions that fail. Its result depends only on the arguments, so it is
    cached. The features are booleans, which bounds the cache to a few thousand entries.
    """
    model = _MachineModel(phase)
    machine.events[TRIGGER].trigger(model, features=features)
    return model.phase, model.reason


def update_phase(
    charger: ChargerState, signals: FilteredSignals, cell: CellState, spec: BoardSpec, device: str
) -> list[PhaseChanged | CycleFinished]:
    """Update the phase and the cycle in `charger` from a validated sample, and return the resulting events."""
    previous_phase = charger.phase
    inputs = PhaseInputs(charger, signals, cell, spec, previous_phase)
    inputs.is_charging = is_charging(inputs)
    if charger.cycle is not None:
        cycles.accumulate_totals(inputs, charger.cycle)
    phase, reason = decide_phase(MACHINE, previous_phase, compute_features(inputs))
    events: list[PhaseChanged | CycleFinished] = []
    if phase != previous_phase:
        inputs.phase, ts = phase, signals.sample.ts
        events.append(
            PhaseChanged(device=device, ts=to_utc_datetime(ts), phase=phase, previous=previous_phase, reason=reason)
        )
        if charger.cycle is None:
            if phase in CHARGING_PHASES:
                cycles.begin_cycle(inputs)
        elif phase not in CHARGING_PHASES and (cycle_event := cycles.finish_cycle(inputs, charger.cycle, device)):
            events.append(cycle_event)
        charger.phase, charger.phase_since = phase, ts
    if charger.cycle is not None:
        cycles.update_cycle(inputs, charger.cycle)
    elif signals.sample.v_bat is not None:
        charger.rest_v = signals.sample.v_bat
    return events


def diagram() -> str:
    """Return Markdown with a Mermaid diagram of the chip's own transitions, and a table of all transitions."""
    arrows = [f"    {source} --> {row.destination}: {row.reason}" for row in TRANSITIONS for source in row.chip_sources]
    rows = [
        f"| `{row.reason}` | {row.description} | {row.destination} "
        f"| {', '.join(row.chip_sources)} | {', '.join(row.inferred_sources)} |"
        for row in TRANSITIONS
    ]
    header = ["| `reason` | Condition | To | From (by the chip) | From (inferred across a gap) |", "|---" * 5 + "|"]
    return "\n".join(["```mermaid", "stateDiagram-v2", *arrows, "```", "", *header, *rows])
