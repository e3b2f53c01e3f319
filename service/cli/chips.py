"""`chargetwin chips`."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer

from service.cli.options import ChipFilesOption, JsonOption
from service.cli.output import print_json, print_json_list, print_table
from service.parsing.documents.boards import read_chips
from service.runtime.settings import load_settings
from twin import Chip, Range, find_chip


def list_chips(
    name: Annotated[str | None, typer.Argument(help="Show this chip's full profile.")] = None,
    chip_file: ChipFilesOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the chip profiles, or show one."""
    chips = read_chips(Path(path) for path in load_settings(chip_files=chip_file).chip_files)
    if name and as_json:
        print_json(find_chip(name, chips))
    elif name:
        fields = msgspec.structs.asdict(find_chip(name, chips))
        print_table(
            ["field", "value"], ([field, _format_value(value)] for field, value in fields.items()), empty_message=""
        )
    elif as_json:
        print_json_list(chips.values())
    else:
        rows = (_format_row(chip) for _, chip in sorted(chips.items()))
        print_table(["chip", "K", "max A", "float V", "pins", "description"], rows, empty_message="")


def _format_row(chip: Chip) -> list[str]:
    pins = {
        "CHRG": True,
        "STDBY": chip.has_stdby,
        "TEMP": chip.has_temp,
        "CE": chip.has_enable,
        "BP": chip.output_guard,
    }
    numeric_cells = [f"{value:g}" for value in (chip.k, chip.max_current_a, chip.float_v.typ)]
    return [
        chip.name,
        *numeric_cells,
        " ".join(pin for pin, is_present in pins.items() if is_present),
        chip.description,
    ]


def _format_value(value: object) -> str:
    if isinstance(value, Range):
        return f"{value.typ:g}" if value.min == value.max else f"{value.min:g} / {value.typ:g} / {value.max:g}"
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()
