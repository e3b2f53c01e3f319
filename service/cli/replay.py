"""`chargetwin replay`: diagnoses a saved log with the same twins as live telemetry."""

import os
import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer
from rich.text import Text

from schemas.board import BoardFields, parse_board_fields
from schemas.errors import InputError
from schemas.events import AlertRaised, CycleFinished, Event, Fault
from schemas.sample import Sample, to_utc_datetime
from service.cli import estimate_format, log_options, timeline
from service.cli.option_groups import add_option_group
from service.cli.options import ChipFilesOption
from service.cli.output import PipeConsole
from service.cli.progress import ProgressBar, open_progress_bar
from service.cli.voltage_summary import VoltageSummary
from service.parsing.documents.boards import read_boards, read_chips
from service.parsing.logs.options import ReadOptions
from service.parsing.values.formatting import escape_unprintable, format_count
from twin import Twin
lazy from service.api.web.report import HtmlReport
lazy from service.parsing.logs.reader import ParsedLog, open_log
lazy from service.parsing.logs.twin_factory import TwinFactory

_INDENT = 4


def _create_option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@add_option_group("options", log_options.parse_log_flags)
def replay_log(
    file: log_options.LogFile,
    boards: Annotated[
        Path | None, _create_option("FILE", "Boards by device id, in JSON, TOML, CSV or a workbook.")
    ] = None,
    chip: Annotated[str | None, _create_option("NAME", "A name from `chargetwin chips`. Default: tp4056.")] = None,
    r_prog: Annotated[float | None, _create_option("OHMS", "The resistor from PROG to ground.")] = None,
    supply: Annotated[str | None, _create_option("mains|usb|solar", "The supply type. Default: learned.")] = None,
    board: Annotated[list[str] | None, _create_option("FIELD=VALUE", "Any other field, such as ntc=true.")] = None,
    chip_file: ChipFilesOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON event per line.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the charts as one HTML file.")] = None,
    *,
    options: ReadOptions,
) -> None:
    """Diagnose a saved log. It needs no broker or database."""
    fleet = TwinFactory(
        read_boards(boards) if boards else {},
        _parse_board_flags(board or [], chip=chip, r_prog=r_prog, supply=supply),
        read_chips(chip_file or ()),
    )
    _check_report_path(report, file)
    options = replace(options, scaled=fleet.find_scaled_signals())
    try:
        with (
            open_progress_bar() as progress_bar,
            open_log(file, options, progress_bar, default_device=fleet.find_only_device()) as log,
        ):
            fleet.create_twins(log.devices, progress_bar)
            printer = None if as_json else _TimelinePrinter(log, fleet.twins)
            _replay_samples(log, fleet.twins, progress_bar, printer, report)
            sys.stdout.flush()
    except BrokenPipeError:
        # The pipe's reader has exited. Redirect standard output, so that the flush at exit does not raise again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _parse_board_flags(pairs: list[str], **flag_values: object) -> BoardFields:
    if not all("=" in pair for pair in pairs):
        raise InputError("--board takes a pair such as capacity_mah=2000; a file of boards goes with --boards.")
    return parse_board_fields(dict(pair.split("=", 1) for pair in pairs)) | parse_board_fields(flag_values)


def _check_report_path(report_path: Path | None, log_path: str) -> None:
    if report_path and (report_path.is_dir() or not report_path.parent.is_dir()):
        raise InputError(f"Cannot write the report to {report_path}; give a file in an existing directory.")
    if report_path and report_path.resolve() == Path(log_path).resolve():
        raise InputError("The report would overwrite the log; give --report another name.")


def _replay_samples(
    log: ParsedLog,
    twins: Mapping[str, Twin],
    progress_bar: ProgressBar,
    printer: _TimelinePrinter | None,
    report_path: Path | None,
) -> None:
    report = HtmlReport() if report_path else None
    encode_lines = msgspec.json.Encoder().encode_lines
    for device, sample in log.iter_samples():
        events = twins[device].observe(sample)
        if report:
            report.add_sample(device, sample, events)
        if events:
            progress_bar.hide_if_stdout_is_terminal()
        if printer:
            printer.add_sample(device, sample, events)
        elif events:
            sys.stdout.buffer.write(encode_lines(events))
            if sys.stdout.line_buffering:
                sys.stdout.flush()
    progress_bar.hide()
    if printer:
        printer.print_summaries()
    if report and report_path:
        report.write_file(report_path, twins)
        progress_bar.write_note(f"The report is in {report_path}.")


@dataclass
class _DeviceSummary:
    first_ts: float
    voltages: VoltageSummary
    last_ts: float = 0.0
    sample_count: int = 0
    cycle_count: int = 0
    alert_counts: Counter[Fault] = field(default_factory=Counter)


class _TimelinePrinter:
    """Prints events as they occur, and then a summary of each device."""

    def __init__(self, log: ParsedLog, twins: Mapping[str, Twin]) -> None:
        self._twins = twins
        self._has_dates = log.has_dates
        self._approximation_prefix = "~" if log.has_estimated_gaps else ""
        self._device_width = max(map(len, log.devices))
        self._summaries: dict[str, _DeviceSummary] = {}
        self._console = PipeConsole(soft_wrap=True)
        self._is_terminal = self._console.is_terminal

    def add_sample(self, device: str, sample: Sample, events: list[Event]) -> None:
        summary = self._summaries.get(device) or self._create_summary(device, sample.ts)
        summary.last_ts = sample.ts
        summary.sample_count += 1
        summary.voltages.add_sample(sample, events)
        for event in events:
            summary.cycle_count += isinstance(event, CycleFinished)
            if isinstance(event, AlertRaised):
                summary.alert_counts[event.fault] += 1
            time_text = self._format_time(sample.ts)
            self._print_line(
                timeline.format_event(event, time_text=time_text, device_width=self._device_width), 0, _INDENT
            )
            for line in timeline.format_event_details(event):
                self._print_line(line, _INDENT, _INDENT + timeline.LABEL_WIDTH)

    def print_summaries(self) -> None:
        for device, summary in sorted(self._summaries.items()):
            state = self._twins[device].state()
            active_statuses = {
                fault.fault: f"still active, {fault.severity}, {fault.confidence}" for fault in state.faults
            }
            duration_text = (
                "an unknown time"
                if self._approximation_prefix
                else timeline.format_elapsed_time(summary.last_ts - summary.first_ts)
            )
            start_text = (
                f" from {timeline.format_utc_time(to_utc_datetime(summary.first_ts))} UTC" if self._has_dates else ""
            )
            decline_text = summary.voltages.format_decline(is_solar=state.supply == "solar")
            alerts = [
                f"{fault}{f' {count} times' * (count > 1)} ({active_statuses.get(fault, 'cleared')})"
                for fault, count in summary.alert_counts.items()
            ]
            lines = {
                "log": f"{format_count(summary.sample_count, 'sample')} over {duration_text}{start_text}",
                "end": f"{state.phase}, after {format_count(summary.cycle_count, 'finished cycle')}",
                "voltage": summary.voltages.format_extremes(),
                "fall": "" if self._approximation_prefix else decline_text,
                **estimate_format.format_estimates(state.estimates),
                "supply": f"{state.supply} ({state.supply_source})",
                "alerts": ", ".join(alerts) or "none",
                "blind to": ", ".join(blind_spot.fault for blind_spot in state.blind_spots),
                "warning": " ".join(state.warnings),
            }
            self._console.print(Text.assemble("\n", (device, "bold"), f" ({state.board.chip}, {state.supply})"))
            for name, text in lines.items():
                if text:
                    line = Text.assemble((name.ljust(timeline.LABEL_WIDTH), "dim"), escape_unprintable(text))
                    self._print_line(line, _INDENT, _INDENT + timeline.LABEL_WIDTH)

    def _create_summary(self, device: str, ts: float) -> _DeviceSummary:
        return self._summaries.setdefault(device, _DeviceSummary(ts, VoltageSummary(self._twins[device])))

    def _print_line(self, text: Text, indent: int, hanging_indent: int) -> None:
        """Print `text`, wrapped on a terminal, or as one line in a pipe so that grep can match it."""
        console = self._console
        if not self._is_terminal:
            print(" " * indent + text.plain, flush=True)
            return
        for line_index, line in enumerate(text.wrap(console, max(console.width - hanging_indent, 20))):
            console.print(Text(" " * (hanging_indent if line_index else indent)) + line)

    def _format_time(self, ts: float) -> str:
        if self._has_dates:
            return self._approximation_prefix + timeline.format_utc_time(to_utc_datetime(ts))
        minutes, seconds = divmod(int(abs(ts)), 60)
        elapsed_text = f"{'-' * (ts < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        return (self._approximation_prefix + elapsed_text).rjust(len("~100:00:00"))
