"""The commands for a cell's daily summaries, charge cycles, calibration and replacement."""

from typing import Annotated

import msgspec
import typer

from schemas.events import CycleFinished
from schemas.fleet import Calibration, Day, Measurement
from schemas.state import DeviceState
from service.cli import options
from service.cli.options import DEFAULT_TABLE_ROW_LIMIT, CsvOption, JsonOption, TimeOption, TokenOption, UrlOption
from service.cli.output import (
    console,
    format_number,
    print_csv,
    print_json,
    print_json_list,
    print_table,
    warn_if_truncated,
)
from service.cli.rediagnose import fetch_last_revision_id, wait_for_revisions
from service.cli.timeline import format_event
from service.client import Client

DeviceIdArgument = Annotated[str, typer.Argument(metavar="DEVICE")]

_HEADERS = ("day", "device", "low V", "mean V", "high V", "in mAh", "%", "mAh", "health", "mΩ", "hours")


class _DeviceDay(Day, kw_only=True):
    device: str


def list_days(
    devices: Annotated[list[str], typer.Argument(metavar="DEVICE...", help="One or more device ids.")],
    since: TimeOption = None,
    until: TimeOption = None,
    as_csv: CsvOption = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Show daily summaries. They have voltages, charge, hours in each phase, capacity and resistance."""
    client = Client(url, token)
    unsorted_days = (
        _DeviceDay(device=device, **msgspec.structs.asdict(day))
        for device in devices
        for day in client.iter_items(f"/devices/{device}/days", Day, {"since": since, "until": until})
    )
    days = sorted(unsorted_days, key=lambda day: day.day)
    if as_json:
        return print_json_list(days)
    if as_csv:
        return print_csv(_DeviceDay, days)
    return print_table(
        _HEADERS, map(_format_row, days), empty_message="No day is on record.", optional_columns=("mΩ", "mean V", "mAh")
    )


def _format_row(day: _DeviceDay) -> list[str]:
    voltage_cells = (format_number(value, 2) for value in (day.v_min, day.v_mean, day.v_max))
    estimate_cells = map(format_number, (day.charged_mah, day.state_of_charge, day.capacity_mah, day.state_of_health))
    hours = ", ".join(f"{phase} {hours:.1f}" for phase, hours in day.hours.items() if hours >= 0.05)
    return [
        str(day.day),
        day.device,
        *voltage_cells,
        *estimate_cells,
        format_number(day.resistance_ohm, scale=1000),
        hours,
    ]


def list_cycles(
    device: DeviceIdArgument,
    since: TimeOption = None,
    until: TimeOption = None,
    limit: options.LimitOption = None,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """List a device's charge cycles, most recent first."""
    query = {"since": since, "until": until, "order": "desc"}
    max_count = limit or (None if as_json else DEFAULT_TABLE_ROW_LIMIT)
    cycles = list(Client(url, token).iter_items(f"/devices/{device}/cycles", CycleFinished, query, max_count))
    if as_json:
        return print_json_list(cycles)
    console.print(*map(format_event, cycles) if cycles else ["No charge has finished yet."], sep="\n", soft_wrap=True)
    return warn_if_truncated(len(cycles), limit or DEFAULT_TABLE_ROW_LIMIT)


def calibrate_voltage(
    device: DeviceIdArgument,
    volts: Annotated[float, typer.Argument(metavar="VOLTS", min=1, max=5, help="The cell's voltage, measured now.")],
    rediagnose: Annotated[
        bool, typer.Option("--rediagnose", help="Diagnose the history again with the new gain.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Accept a gain that ADC error cannot explain, or that hides an overvoltage.")
    ] = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Calibrate v_bat against a meter reading."""
    client = Client(url, token)
    last_revision_ids = {device: fetch_last_revision_id(client, device)}
    calibration = client.request_json(
        f"/devices/{device}/calibration", Calibration, body=Measurement(volts, rediagnose, force)
    )
    if as_json:
        return print_json(calibration)
    print(
        f"{device} read {calibration.read:.3f} V. "
        f"Its v_bat_gain is now {calibration.v_bat_gain:g}; it was {calibration.previous_gain:g}."
    )
    if not rediagnose:
        print(f"To apply the gain to the stored samples too: chargetwin rediagnose {device}")
    elif not wait_for_revisions(client, [device], last_revision_ids):
        print("Its history is unchanged.")
    return None


def replace_cell(device: DeviceIdArgument, url: UrlOption = None, token: TokenOption = None) -> None:
    """Record a cell replacement, and reset the health estimate."""
    Client(url, token).request_json(f"/devices/{device}/replacement", DeviceState, body={})
    print(f"{device} has a new cell. If its capacity differs: chargetwin board {device} --set capacity_mah=...")
