"""`chargetwin board`: show or set board fields."""

from typing import Annotated

import msgspec
import typer

from schemas.api import BoardLayers
from schemas.board import parse_board_changes
from schemas.errors import InputError, quote_value
from schemas.fleet import Changed
from service.cli import options
from service.cli.filters import print_bulk_result, require_ids_or_filters
from service.cli.options import DryRunOption, JsonOption, SearchOption, SitesOption, TokenOption, UrlOption
from service.cli.output import print_json, print_table
from service.client import Client

_LAYER_LABELS = {"fleet": "boards file, for all", "reported": "device", "file": "boards file", "operator": "operator"}


def show_or_set_board(
    devices: Annotated[list[str] | None, typer.Argument(help="Device ids.", show_default=False)] = None,
    set_values: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="As in capacity_mah=2000. Repeat for several."),
    ] = None,
    unset: Annotated[list[str] | None, typer.Option(metavar="FIELD", help="Remove a value that --set stored.")] = None,
    site: SitesOption = None,
    tag: options.TagsOption = None,
    chip: options.ChipsOption = None,
    fault: options.FaultsOption = None,
    search: SearchOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Show or set board fields. Give device ids, or filters. Without --set or --unset, it shows the fields."""
    device_ids = [device_id for device_id in devices or () if "=" not in device_id]
    assignments = [*(text for text in devices or () if "=" in text), *(set_values or ())]
    filters = {"site": site, "tag": tag, "chip": chip, "fault": fault, "q": search}
    require_ids_or_filters(device_ids, filters, "devices")
    changes = parse_board_changes(dict.fromkeys(unset or ()) | dict(map(_parse_assignment, assignments)))
    client = Client(url, token)
    layers_by_device = {
        device_id: client.request_json(f"/devices/{device_id}/board", BoardLayers)
        for device_id in device_ids
        # This also rejects an unknown id before anything is changed.
    }
    if changes:
        query = {**filters, "device": device_ids or None, "dry_run": dry_run}
        result = client.request_json("/boards", Changed, query=query, body=changes, method="PATCH")
        print_bulk_result(result, "device", "changed", dry_run=dry_run, as_json=as_json)
    elif not device_ids:
        raise InputError("Give a field to change, as in --set capacity_mah=2000.")
    elif as_json:
        print_json(layers_by_device)
    else:
        rows = [
            [device_id, *row] for device_id, layers in layers_by_device.items() for row in _build_field_rows(layers)
        ]
        print_table(
            ["device", "field", "from", "value"], rows, empty_message="Nothing is set; all fields have their defaults."
        )


def _parse_assignment(text: str) -> tuple[str, str]:
    name, separator, value = text.partition("=")
    if not separator:
        raise InputError(f"Write --set as FIELD=VALUE, not {quote_value(text)}.")
    return name, value


def _build_field_rows(layers: BoardLayers) -> list[list[str]]:
    """Return the name, source and value of each field, from the layer that takes precedence."""
    rows_by_field = {
        name: [name, _LAYER_LABELS[layer], ", ".join(value) if isinstance(value, list) else str(value)]
        for layer, fields in msgspec.structs.asdict(layers).items()
        for name, value in fields.items()
    }
    return list(rows_by_field.values())
