"""`chargetwin alerts` and `history`."""

import shutil
import sys
import time
from typing import Annotated, Any, cast

import typer
from rich.text import Text

from schemas.api import Alert, AlertCounts
from schemas.events import Event
from service.cli import options
from service.cli.filters import build_alert_query
from service.cli.option_groups import add_option_group
from service.cli.options import DEFAULT_TABLE_ROW_LIMIT, AlertIdArgument, CsvOption, JsonOption, TokenOption, UrlOption
from service.cli.output import (
    format_age,
    print_csv,
    print_event,
    print_json,
    print_json_list,
    print_table,
    warn_if_truncated,
)
from service.cli.timeline import SEVERITY_STYLES
from service.client import Client, Query
from service.parsing.values.formatting import escape_unprintable

RaisedTimeOption = Annotated[
    str | None, typer.Option(metavar="TIME", help="When raised: 2h, 3d, yesterday, or a time (UTC).")
]

_MIN_WIDE_LAYOUT_COLUMNS = 130  # on a narrower terminal, the message is printed below the fault


@add_option_group("filters", build_alert_query)
def list_alerts(
    state: Annotated[str | None, typer.Option(metavar="NAME", help="active or cleared.")] = None,
    acknowledged: Annotated[bool | None, typer.Option("--acknowledged/--unacknowledged")] = None,
    shelved: Annotated[bool | None, typer.Option("--shelved/--unshelved")] = None,
    *,
    filters: Query,
    verdict: Annotated[str | None, typer.Option(metavar="NAME", help="Closed as fixed, or as wrong.")] = None,
    since: RaisedTimeOption = None,
    until: RaisedTimeOption = None,
    limit: options.LimitOption = None,
    show_counts: Annotated[bool, typer.Option("--counts", help="Count them by fault, chip and tag.")] = False,
    as_csv: CsvOption = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """List alerts, most recent first."""
    client = Client(url, token)
    state_filters = {"state": state, "acknowledged": acknowledged, "shelved": shelved, "verdict": verdict}
    filters = {**filters, **state_filters, "since": since, "until": until}
    if show_counts:
        _print_counts(client.request_json("/alerts/counts", AlertCounts, query=filters), as_json)
    elif as_json:
        print_json_list(client.iter_items("/alerts", Alert, filters, limit))
    elif as_csv:
        print_csv(Alert, client.iter_items("/alerts", Alert, filters, limit))
    else:
        alerts = list(client.iter_items("/alerts", Alert, filters, limit or DEFAULT_TABLE_ROW_LIMIT))
        _print_alerts(alerts)
        warn_if_truncated(len(alerts), limit or DEFAULT_TABLE_ROW_LIMIT)


def show_alert_history(
    alert_id: AlertIdArgument, as_json: JsonOption = False, url: UrlOption = None, token: TokenOption = None
) -> None:
    """Show one alert's evidence, advice, notes and history."""
    events = Client(url, token).iter_items(f"/alerts/{alert_id}/history", cast("type[Any]", Event), {})
    if as_json:
        return print_json_list(events)
    for event in events:
        print_event(event)
    return None


def _print_alerts(alerts: list[Alert]) -> None:
    is_narrow = sys.stdout.isatty() and shutil.get_terminal_size().columns < _MIN_WIDE_LAYOUT_COLUMNS
    rows: list[list[str | Text]] = []
    for alert in alerts:
        style = SEVERITY_STYLES[alert.severity] if alert.state == "active" else "dim"
        count_suffix = f" ×{alert.count}" if alert.count > 1 else ""
        fault = Text.assemble((alert.fault + count_suffix, style), f" ({alert.severity}, {alert.confidence})")
        message = Text(escape_unprintable(alert.message))
        leading_cells = [
            str(alert.id),
            f"{alert.device} ({alert.name})" if alert.name else alert.device,
            _format_alert_state(alert),
            format_age(alert.since),
        ]
        rows.append(
            [*leading_cells, Text("\n").join([fault, message])] if is_narrow else [*leading_cells, fault, message]
        )
    print_table(
        ["id", "device", "state", "since", "fault", *([] if is_narrow else ["why"])],
        rows,
        empty_message="No alerts match.",
    )


def _format_alert_state(alert: Alert) -> str:
    labels = {
        "acked": alert.acknowledged,
        "shelved": alert.shelved_until and alert.shelved_until.timestamp() > time.time(),
        "in maintenance": alert.state == "active" and alert.maintenance_until,
    }
    return ", ".join(
        [
            "retracted" if alert.retracted else alert.verdict or alert.state,
            *(label for label, is_set in labels.items() if is_set),
        ]
    )


def _print_counts(counts: AlertCounts, as_json: bool) -> None:
    if as_json:
        return print_json(counts)
    rows = [
        [dimension, name, str(count)]
        for dimension in ("fault", "chip", "tag")
        for name, count in getattr(counts, dimension).items()
    ]
    return print_table(["by", "name", "alerts"], [*rows, ["all", "", str(counts.total)]], empty_message="")
