"""Formats events for a terminal. The results are `Text`, so a name or note is never parsed as markup."""

from datetime import UTC, datetime

from rich.text import Text

from schemas.events import (
    AlertAcknowledged,
    AlertCleared,
    AlertClosed,
    AlertNoted,
    AlertRaised,
    AlertShelved,
    AlertUnacknowledged,
    BoardChanged,
    CellReplaced,
    CycleFinished,
    Diagnosis,
    Event,
    Evidence,
    HistoryChanged,
    PhaseChanged,
)
from service.parsing.values.formatting import escape_unprintable, format_count

SEVERITY_STYLES = {"info": "blue", "warning": "yellow", "critical": "bold red"}
PHASE_STYLES = {"trickle": "magenta", "cc": "cyan", "cv": "blue", "done": "green", "no_battery": "yellow"}
LABEL_WIDTH = len("critical") + 2


def format_event(event: Event, *, time_text: str | None = None, device_width: int = 0) -> Text:
    """Return one line with the event's time, device, label and description. `time_text` replaces the UTC time."""
    label, style, description = _describe_event(event)
    return Text.assemble(
        (time_text or format_utc_time(event.ts), "dim"),
        "  ",
        (escape_unprintable(event.device).ljust(device_width), "bold"),
        "  ",
        (label.ljust(LABEL_WIDTH), style),
        description,
    )


def format_event_details(event: Event) -> list[Text]:
    """Return the detail lines of a diagnosis: its evidence, other candidate faults, deciding signals and advice."""
    if not isinstance(event, Diagnosis):
        return []
    lines = {
        "evidence": "; ".join(map(_format_evidence, event.evidence)),
        "could be": ", ".join(event.candidates[1:]),
        "settle by": ", ".join(event.settled_by),
        "advice": event.advice,
    }
    return [
        Text.assemble((name.ljust(LABEL_WIDTH), "dim"), escape_unprintable(text))
        for name, text in lines.items()
        if text
    ]


def format_utc_time(timestamp: datetime) -> str:
    return timestamp.astimezone(UTC).isoformat(" ", "seconds").removesuffix("+00:00")


def format_elapsed_time(seconds: float) -> str:
    """Format `seconds` in its two largest units, as in "3 h 19 min"."""
    if round(seconds) < 60:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours >= 48:
        return f"{hours // 24} d {hours % 24} h"
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def _describe_event(event: Event) -> tuple[str, str, Text]:
    """Return the event's label, the label's style, and its description."""
    match event:
        case PhaseChanged():
            phase = (event.phase, PHASE_STYLES.get(event.phase, ""))
            reason = f" ({escape_unprintable(event.reason)})" if event.reason else ""
            return "phase", "", Text.assemble((f"{event.previous} -> ", "dim"), phase, (reason, "dim"))
        case Diagnosis():
            style = SEVERITY_STYLES[event.severity]
            status = event.confidence if isinstance(event, AlertRaised) else f"updated, {event.confidence}"
            return (
                event.severity,
                style,
                Text.assemble((event.fault, style), f" ({status}): ", escape_unprintable(event.message)),
            )
        case AlertCleared() if event.retracted:
            return "retracted", "green", Text(f"{event.fault}: it never occurred")
        case AlertCleared():
            return "cleared", "green", Text(event.fault)
        case AlertAcknowledged():
            return "acked", "", _append_note(event.fault, event.note)
        case AlertUnacknowledged():
            return "unacked", "", _append_note(event.fault, event.note)
        case AlertClosed():
            return "closed", "", _append_note(f"{event.fault} as {event.verdict}", event.note)
        case AlertShelved() if event.until > event.ts:
            return "shelved", "", _append_note(f"{event.fault} until {format_utc_time(event.until)}", event.note)
        case AlertShelved():
            return "unshelved", "", _append_note(event.fault, event.note)
        case AlertNoted():
            return "note", "", _append_note(event.fault, event.note)
        case CycleFinished():
            return "cycle", "", Text(_format_cycle(event))
        case CellReplaced():
            return "cell", "", Text(_format_replacement(event))
        case BoardChanged():
            changes = (f"{name} {event.previous.get(name)} -> {value}" for name, value in event.board.items())
            return "board", "", Text(escape_unprintable(", ".join(changes)))
        case HistoryChanged():
            return "history", "", Text(f"diagnosed again from {format_utc_time(event.since)}: {format_revision(event)}")


def format_revision(event: HistoryChanged) -> str:
    event_counts = f"{format_count(event.added, 'event')} added, {event.removed:,} removed"
    return event_counts + (f", {format_count(event.retracted, 'alert')} retracted" if event.retracted else "")


def _append_note(subject: str, note: str) -> Text:
    return Text(f"{subject}: {escape_unprintable(note)}" if note else subject)


def _format_cycle(cycle: CycleFinished) -> str:
    parts: list[str] = [cycle.ended + (" (seen in part)" if cycle.partial else "")]
    if cycle.mah is not None:
        parts.append(f"{cycle.mah:.0f} mAh")
    if cycle.v_start is not None and cycle.v_end is not None:
        parts.append(f"{cycle.v_start:.2f} to {cycle.v_end:.2f} V")
    parts += [f"{phase} {format_elapsed_time(seconds)}" for phase, seconds in cycle.seconds.items() if seconds]
    return ", ".join(parts)


def _format_replacement(event: CellReplaced) -> str:
    old_cell_estimates = [f"{event.capacity_mah:.0f} mAh"] if event.capacity_mah is not None else []
    old_cell_estimates += [f"{event.state_of_health:.0f} % health"] if event.state_of_health is not None else []
    return (
        f"{event.type}: {escape_unprintable(event.message)}"
        + f" The old cell had {' and '.join(old_cell_estimates)}." * bool(old_cell_estimates)
    )


def _format_evidence(evidence: Evidence) -> str:
    text = f"{evidence.signal} {_format_quantity(evidence.value, evidence.unit)}"
    if evidence.relation and evidence.limit is not None:
        text += f", {evidence.relation} {_format_quantity(evidence.limit, evidence.unit)}"
    return text


def _format_quantity(value: float | str, unit: str) -> str:
    if isinstance(value, str):
        return value
    number = f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return f"{number} {unit}".rstrip()
