"""`chargetwin devices`."""

from datetime import UTC, datetime
from typing import Annotated

import typer
from rich.text import Text

from schemas.state import DeviceState
from service.cli import options
from service.cli.estimate_format import format_time_left
from service.cli.options import DEFAULT_TABLE_ROW_LIMIT, JsonOption, SitesOption, TokenOption, UrlOption
from service.cli.output import format_age, format_number, print_json_list, print_table, warn_if_truncated
from service.cli.timeline import PHASE_STYLES, SEVERITY_STYLES
from service.client import Client

_HEADERS = ("device", "chip", "phase", "V", "mA", "%", "health", "left", "heard", "faults")


def list_devices(
    search: Annotated[str | None, typer.Argument(help="A substring of an id or name.")] = None,
    phase: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only in this phase.")] = None,
    fault: options.FaultsOption = None,
    severity: options.SeveritiesOption = None,
    tag: options.TagsOption = None,
    chip: options.ChipsOption = None,
    site: SitesOption = None,
    sort: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="urgency, name, site, phase, v_bat, charge, left, health or heard."),
    ] = None,
    reverse: Annotated[bool, typer.Option("--reverse", help="Reverse the sort order.")] = False,
    online: Annotated[bool | None, typer.Option("--online/--offline")] = None,
    limit: options.LimitOption = None,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """List devices, most severe first."""
    filters = {"q": search, "phase": phase, "fault": fault, "severity": severity, "tag": tag, "chip": chip}
    other_parameters = {"site": site, "online": online, "sort": sort, "order": "desc" if reverse else None}
    max_count = limit or (None if as_json else DEFAULT_TABLE_ROW_LIMIT)
    states = Client(url, token).iter_items("/devices", DeviceState, {**filters, **other_parameters}, max_count)
    if as_json:
        return print_json_list(states)
    rows = [_format_row(state) for state in states]
    print_table(_HEADERS, rows, empty_message="No devices match.", optional_columns=("chip", "mA", "V"))
    return warn_if_truncated(len(rows), limit or DEFAULT_TABLE_ROW_LIMIT)


def _format_row(state: DeviceState) -> list[str | Text]:
    fault_labels = (
        Text(
            active_fault.fault + "?" * (active_fault.confidence == "suspected"), SEVERITY_STYLES[active_fault.severity]
        )
        for active_fault in state.faults
    )
    return [
        state.id,
        state.board.chip,
        Text(state.phase, PHASE_STYLES.get(state.phase, "")),
        format_number(state.readings.get("v_bat"), 2),
        format_number(state.current, scale=1000),
        format_number(state.estimates.state_of_charge),
        format_number(state.estimates.state_of_health),
        format_time_left(state, datetime.now(UTC)),
        format_age(state.ts),
        Text(", ").join(fault_labels),
    ]
