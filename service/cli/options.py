"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file of settings.")]
DialectsOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Also read esphome, tasmota, ttn, chirpstack, meshtastic or senml. Repeatable."),
]
BoardsOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Boards by device id: JSON, TOML, CSV or a workbook.")
]
ChipFilesOption = Annotated[
    list[Path] | None, typer.Option("--chip-file", metavar="FILE", help="A custom chip profile.")
]
BrokerOption = Annotated[
    str | None, typer.Option(metavar="URL", help="mqtt://, mqtts://, ws:// or wss://[USER:PASSWORD@]HOST[:PORT]")
]
DatabaseOption = Annotated[
    str | None, typer.Option(metavar="URL", help="sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME")
]
HttpOption = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="The HTTP address. Default: 127.0.0.1:8000.")]
UrlOption = Annotated[
    str | None,
    typer.Option(
        "--url", "--http", metavar="URL", help="The service's URL. Default: CHARGETWIN_URL, or 127.0.0.1:8000."
    ),
]
TokenOption = Annotated[str | None, typer.Option(metavar="TEXT", help="The API token. CHARGETWIN_TOKEN is safer.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
CsvOption = Annotated[bool, typer.Option("--csv", help="Print CSV for a spreadsheet.")]
LimitOption = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="The maximum number of rows. Default: 100 in a table, all in JSON."),
]
FaultsOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Only with this fault. Repeat for several.")
]
TagsOption = Annotated[list[str] | None, typer.Option(metavar="TEXT", help="Only devices with this tag.")]
ChipsOption = Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only devices with this chip.")]
SeveritiesOption = Annotated[list[str] | None, typer.Option(metavar="NAME", help="info, warning or critical.")]
DeviceIdsOption = Annotated[list[str] | None, typer.Option(metavar="ID", help="Only this device. Repeat for several.")]
SitesOption = Annotated[list[str] | None, typer.Option(metavar="TEXT", help="Only devices at this site.")]
SearchOption = Annotated[str | None, typer.Option(metavar="TEXT", help="Only devices with this in their id or name.")]
TimeOption = Annotated[str | None, typer.Option(metavar="TIME", help="90d, yesterday, or a time (UTC).")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Only count what would change.")]
AlertIdArgument = Annotated[int, typer.Argument(metavar="ID", min=1, help="From `chargetwin alerts`.")]
NoteOption = Annotated[str, typer.Option("--note", "-m", metavar="TEXT", help="A note for the alert's history.")]
UntilOption = Annotated[str, typer.Option("--until", "--for", metavar="TIME", help="8h, 3d, a time (UTC), or now.")]

DEFAULT_TABLE_ROW_LIMIT = 100
