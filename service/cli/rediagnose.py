"""`chargetwin rediagnose`: diagnoses the stored samples again with the current board and release."""

import time
from collections.abc import Iterable, Mapping
from typing import Annotated

import typer

from schemas.api import Rediagnose, Rediagnosis
from schemas.errors import InputError
from schemas.events import HistoryChanged
from schemas.state import DeviceState
from service.cli import options
from service.cli.options import SitesOption, TokenOption, UrlOption
from service.cli.timeline import format_revision, format_utc_time
from service.client import Client, ServiceDownError
from service.parsing.values.formatting import format_count
from service.parsing.values.times import parse_time

_POLL_INTERVAL_S = 0.25
_REVISIONS_QUERY = {"type": "history_changed", "order": "desc"}


def rediagnose_devices(
    devices: Annotated[list[str] | None, typer.Argument(help="Device ids.", show_default=False)] = None,
    all_devices: Annotated[bool, typer.Option("--all", help="Every device.")] = False,
    site: SitesOption = None,
    tag: options.TagsOption = None,
    chip: options.ChipsOption = None,
    fault: options.FaultsOption = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only samples from this time, as in 3d or 2026-06-01.")
    ] = None,
    wait: Annotated[bool, typer.Option(help="Wait for the result, and print the changes.")] = True,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Diagnose the stored samples again. It uses the current board and release, and retracts false alerts."""
    filters = {"site": site, "tag": tag, "chip": chip, "fault": fault}
    if bool(devices) == (all_devices or any(filters.values())):
        raise InputError("Name the devices, or select them with --site, --tag, --chip, --fault or --all.")
    request, client = Rediagnose(parse_time(since) if since else None), Client(url, token)
    device_ids = list(
        dict.fromkeys(devices or (state.id for state in client.iter_items("/devices", DeviceState, filters)))
    )
    for device_id in devices or ():  # reject an unknown id before any rediagnosis starts
        client.request_json(f"/devices/{device_id}/rediagnose", Rediagnosis)
    last_revision_ids = {}
    for device_id in device_ids:
        last_revision_ids[device_id] = fetch_last_revision_id(client, device_id) if wait else 0
        client.request_json(f"/devices/{device_id}/rediagnose", Rediagnosis, body=request)
    if not wait:
        print(f"The service is diagnosing {format_count(len(device_ids), 'device')} again.")
        return
    changed_count = wait_for_revisions(client, device_ids, last_revision_ids)
    print(
        f"Diagnosed {format_count(len(device_ids), 'device')} again; the history of "
        f"{changed_count or 'none'} has changed."
    )


def fetch_last_revision_id(client: Client, device: str) -> int:
    """Return the id of the device's latest `history_changed` event, or 0 if there is none."""
    try:
        return max((event.id or 0 for event in _fetch_revisions(client, device)), default=0)
    except ServiceDownError:
        raise
    except InputError:
        return 0  # the device is not registered yet


def wait_for_revisions(client: Client, devices: Iterable[str], last_revision_ids: Mapping[str, int]) -> int:
    """Wait until no revision of `devices` is pending, and return the number whose history changed.

    Prints each `history_changed` event whose id is greater than the device's entry in `last_revision_ids`.
    """
    changed_count = 0
    for device in devices:
        while client.request_json(f"/devices/{device}/rediagnose", Rediagnosis).pending:
            time.sleep(_POLL_INTERVAL_S)
        new_revisions = [
            event for event in _fetch_revisions(client, device) if (event.id or 0) > last_revision_ids[device]
        ]
        changed_count += bool(new_revisions)
        for event in reversed(new_revisions):
            print(f"{device}: from {format_utc_time(event.since)} UTC on, {format_revision(event)}.")
    return changed_count


def _fetch_revisions(client: Client, device: str) -> list[HistoryChanged]:
    return list(client.iter_items(f"/devices/{device}/events", HistoryChanged, _REVISIONS_QUERY, 20))
