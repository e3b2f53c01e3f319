"""The `chargetwin` command. Command modules import large libraries lazily, so that every command starts quickly."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any, override
lazy from importlib.metadata import version

import typer
from typer.core import TyperGroup

from schemas.errors import InputError
from service.cli import (
    alert_actions,
    alerts,
    board,
    cells,
    chips,
    demo,
    devices,
    explain,
    export,
    import_log,
    notify,
    rediagnose,
    replay,
    scan,
    serve,
    visits,
    watch,
    worker,
)
from service.cli.validation import ValidatingCommand
from service.parsing.values.formatting import escape_unprintable

COMMAND_GROUPS: dict[str, dict[str, Callable[..., None]]] = {
    "Run the service": {
        "demo": demo.run_demo,
        "serve": serve.run_service,
        "worker": worker.run_worker,
    },
    "Set up and test": {
        "scan": scan.scan_broker,
        "explain": explain.explain_message,
        "chips": chips.list_chips,
        "simulate": demo.simulate_fleet,
        "notify-test": notify.send_test_notification,
    },
    "Monitor the fleet": {
        "devices": devices.list_devices,
        "visits": visits.list_visits,
        "sites": visits.list_sites,
        "correlations": visits.list_correlations,
        "watch": watch.watch_events,
    },
    "Handle alerts": {
        "alerts": alerts.list_alerts,
        "history": alerts.show_alert_history,
        "ack": alert_actions.acknowledge_alerts,
        "unack": alert_actions.unacknowledge_alert,
        "shelve": alert_actions.shelve_alerts,
        "maintenance": visits.set_maintenance,
        "note": alert_actions.add_note,
        "close": alert_actions.close_alert,
        "verdicts": alert_actions.list_verdicts,
        "share": alert_actions.share_alert,
    },
    "Manage boards and cells": {
        "board": board.show_or_set_board,
        "days": cells.list_days,
        "cycles": cells.list_cycles,
        "measured": cells.calibrate_voltage,
        "replaced": cells.replace_cell,
    },
    "Work with logs and stored samples": {
        "replay": replay.replay_log,
        "import": import_log.import_log,
        "export": export.export_table,
        "rediagnose": rediagnose.rediagnose_devices,
    },
}
COMMANDS = {name: command for group in COMMAND_GROUPS.values() for name, command in group.items()}


class _RootCommand(TyperGroup):
    @override
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """List the commands under the headings of `COMMAND_GROUPS`, each with the first sentence of its help."""
        name_width = max(map(len, COMMANDS))
        for heading, group in COMMAND_GROUPS.items():
            rows = [(name.ljust(name_width), self.commands[name].get_short_help_str(sys.maxsize)) for name in group]
            with formatter.section(heading):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_RootCommand,
    help="Digital twins for single-cell lithium chargers. Try `chargetwin demo`.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
for name, command in COMMANDS.items():
    app.command(name, cls=ValidatingCommand)(command)


@app.callback(invoke_without_command=True)
def _handle_root_options(
    context: typer.Context, show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    if show_version or context.invoked_subcommand is None:
        print(f"chargetwin {version('chargetwin')}" if show_version else context.get_help())
        raise typer.Exit


def main() -> None:
    """Run the command line. A user's error prints one line on standard error, and exits with status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        exit_status = app(standalone_mode=False, prog_name="chargetwin")
        sys.stdout.flush()
    except (InputError, typer.TyperException) as error:
        message = str(error) if isinstance(error, InputError) else error.format_message()
        print(f"chargetwin: {escape_unprintable(message)}", file=sys.stderr)
        exit_status = 2
    except KeyboardInterrupt, typer.Abort:
        exit_status = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # otherwise the flush at exit raises again
        exit_status = 0
    sys.exit(exit_status)
