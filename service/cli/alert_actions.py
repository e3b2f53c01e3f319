"""The commands that act on alerts."""

from pathlib import Path
from typing import Annotated

import typer

from schemas.api import Alert, Note, Page, Shelving
from schemas.errors import InputError
from schemas.events import is_danger
from schemas.fleet import Changed, Closing, Verdicts
from service.cli.filters import build_alert_query, print_bulk_result, require_ids_or_filters
from service.cli.option_groups import add_option_group
from service.cli.options import (
    AlertIdArgument,
    DryRunOption,
    JsonOption,
    NoteOption,
    TokenOption,
    UntilOption,
    UrlOption,
)
from service.cli.output import console, print_json, print_json_list, print_table
from service.cli.timeline import format_utc_time
from service.client import Client, Query

AlertIdsArgument = Annotated[
    list[int] | None, typer.Argument(metavar="[ID]...", min=1, help="From `chargetwin alerts`.")
]


@add_option_group("filters", build_alert_query)
def acknowledge_alerts(
    alert_ids: AlertIdsArgument = None,
    note: NoteOption = "",
    *,
    filters: Query,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Acknowledge the given alerts, or the active alerts that match the filters."""
    _apply_action(
        Client(url, token), "ack", Note(note), "acknowledged", alert_ids, filters, dry_run=dry_run, as_json=as_json
    )


def unacknowledge_alert(
    alert_id: AlertIdArgument, as_json: JsonOption = False, url: UrlOption = None, token: TokenOption = None
) -> None:
    """Withdraw an alert's acknowledgement."""
    alert = Client(url, token).request_json(f"/alerts/{alert_id}/ack", Alert, method="DELETE")
    _print_confirmation(alert, "is no longer acknowledged", as_json)


@add_option_group("filters", build_alert_query)
def shelve_alerts(
    until: UntilOption,
    alert_ids: AlertIdsArgument = None,
    note: NoteOption = "",
    *,
    filters: Query,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Suppress an alert's notifications for a time. Give ids, or filters, which match active alerts except dangers."""
    verb = "unshelved" if until == "now" else "shelved"
    _apply_action(
        Client(url, token), "shelve", Shelving(until, note), verb, alert_ids, filters, dry_run=dry_run, as_json=as_json
    )


def add_note(
    alert_id: AlertIdArgument,
    text: Annotated[str, typer.Argument(metavar="TEXT")],
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Add a note to an alert's history."""
    _print_confirmation(
        Client(url, token).request_json(f"/alerts/{alert_id}/notes", Alert, body=Note(text)), "has your note", as_json
    )


def close_alert(
    alert_id: AlertIdArgument,
    is_fixed: Annotated[
        bool | None, typer.Option("--fixed/--wrong", help="The fault was repaired, or was a false alarm.")
    ] = None,
    note: NoteOption = "",
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Close an alert as fixed or as wrong."""
    if is_fixed is None:
        raise InputError("Give the verdict: --fixed or --wrong.")
    body = Closing("fixed" if is_fixed else "wrong", note)
    alert = Client(url, token).request_json(f"/alerts/{alert_id}/close", Alert, body=body)
    _print_confirmation(alert, f"is closed as {body.verdict}", as_json)
    if not (is_fixed or as_json) and is_danger(alert.fault, alert.severity):
        console.print("A danger is raised again while the readings show it. Correct the board, or shelve the alert.")


def list_verdicts(as_json: JsonOption = False, url: UrlOption = None, token: TokenOption = None) -> None:
    """Count the alerts closed as fixed and as wrong, by fault."""
    verdict_counts = Client(url, token).request_json("/alerts/verdicts", Page[Verdicts]).items
    if as_json:
        return print_json_list(verdict_counts)
    rows = [
        [
            counts.fault,
            str(counts.fixed),
            str(counts.wrong),
            f"{100 * counts.wrong / (counts.fixed + counts.wrong):.0f} %",
        ]
        for counts in verdict_counts
    ]
    return print_table(["fault", "fixed", "wrong", "% wrong"], rows, empty_message="No alert has been closed yet.")


def share_alert(
    alert_id: AlertIdArgument,
    destination: Annotated[
        Path | None, typer.Option("--to", metavar="DIRECTORY", help="The output directory. Default: alert-ID.")
    ] = None,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Save an alert's samples and board, anonymized, for `replay`."""
    client, output_directory = Client(url, token), destination or Path(f"alert-{alert_id}")
    contents_by_path = {}
    for route, name in (("samples", "samples.csv"), ("board", "board.json")):
        with client.open_response(f"/alerts/{alert_id}/{route}") as response:
            contents_by_path[output_directory / name] = response.read()
    try:
        output_directory.mkdir(parents=True, exist_ok=True)
        for path, data in contents_by_path.items():
            with path.open("xb") as file:
                file.write(data)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}.") from None
    samples_path, board_path = contents_by_path
    print("Saved, with times and readings but no names. To replay it:")
    print(f"chargetwin replay {samples_path} --boards {board_path}")


def _apply_action(
    client: Client,
    route: str,
    body: Note | Shelving,
    verb: str,
    alert_ids: list[int] | None,
    filters: Query,
    *,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Post `body` to `route`. Print a line for each of `alert_ids`, or a count for filters and dry runs."""
    require_ids_or_filters(alert_ids, filters, "alerts")
    if dry_run or not alert_ids:
        result = client.request_json(
            f"/alerts/{route}", Changed, query={**filters, "id": alert_ids, "dry_run": dry_run}, body=body
        )
        return print_bulk_result(result, "alert", verb, dry_run=dry_run, as_json=as_json)
    for alert_id in alert_ids:
        alert = client.request_json(f"/alerts/{alert_id}/{route}", Alert, body=body)
        shelving_status = (
            f"shelved until {format_utc_time(alert.shelved_until)} UTC" if alert.shelved_until else "no longer shelved"
        )
        _print_confirmation(alert, f"is {shelving_status if isinstance(body, Shelving) else verb}", as_json)
    return None


def _print_confirmation(alert: Alert, outcome: str, as_json: bool) -> None:
    if as_json:
        print_json(alert)
    else:
        console.print(f"Alert {alert.id}, {alert.fault} on {alert.device}, {outcome}.")
