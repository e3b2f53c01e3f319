"""Reads a log file as samples in time order.

The file is read twice. The first pass samples a bounded number of rows, from which the columns, units and date format
are inferred. The second pass writes every row to a spool on disk, which returns them sorted. So memory use does not
grow with the file, and every ambiguity is reported before the first sample is yielded.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import chain
from pathlib import Path

from schemas.errors import InputError, build_unknown_name_error, quote_value
from schemas.sample import Sample
from service.parsing.logs.blocks import RowBlock, build_blocks
from service.parsing.logs.column_profile import TableProfile
from service.parsing.logs.columns import LogColumn, assign_columns, build_columns, format_column_names, is_sender_column
from service.parsing.logs.device_column import (
    find_alternative_device_column,
    infer_device_column,
    is_certain_device_column,
)
from service.parsing.logs.diagnostics import LogDiagnostics
from service.parsing.logs.options import ReadOptions
from service.parsing.logs.ordering import DuplicateTimeResolver, EntrySpool, merge_partial_entries
from service.parsing.logs.row_reader import RowReader, to_device_id
from service.parsing.logs.signals import FROM_ARRIVAL_COLUMN, SignalReader, build_signal_readers
from service.parsing.logs.source import LogSource, open_source
from service.parsing.logs.tables.detection import open_table
from service.parsing.logs.time_columns import select_time_source
from service.parsing.logs.time_sources import ElapsedTimeSource, TimeSource
from service.parsing.values.formatting import format_count
from service.parsing.values.magnitudes import is_unit_conversion
from service.parsing.values.names import NameConfidence

# More than noise, temperature or relaxation after a load change can move the voltage against the current.
_MAX_OPPOSING_CHANGE_V = 0.1


@contextmanager
def open_log(
    path: str, options: ReadOptions, diagnostics: LogDiagnostics, *, default_device: str | None = None
) -> Iterator[ParsedLog]:
    """Read the file at `path`, or standard input for `-`.

    A device without an id gets `default_device`, or else the file's name.
    """
    stem = Path(path.removesuffix(".gz")).stem if path != "-" else "stdin"
    source = open_source(path, options.encoding, diagnostics.progress, options.sheet)
    with read_log(source, options, diagnostics, default_device or to_device_id(stem)) as log:
        yield log


@contextmanager
def read_log(
    source_context: AbstractContextManager[LogSource],
    options: ReadOptions,
    diagnostics: LogDiagnostics,
    default_device: str,
) -> Iterator[ParsedLog]:
    """Read the source that `source_context` opens. The source is closed before the log is yielded."""
    with closing(EntrySpool()) as spool:
        with source_context as source:
            try:
                row_reader = _build_row_reader(source, options, diagnostics)
            except InputError as error:
                raise (
                    InputError(f"In {source.part_description}: {error}") if source.part_description else error
                ) from None
            source.stage = "Reading"
            spool.write_blocks(row_reader)
        diagnostics.write_summary()
        _check_readings(row_reader, source.name, options)
        yield ParsedLog(spool, row_reader, options, diagnostics, default_device)


class ParsedLog:
    """A parsed log. `devices` lists its device ids. Unless `has_dates` is True, its timestamps count from zero."""

    def __init__(
        self,
        spool: EntrySpool,
        row_reader: RowReader,
        options: ReadOptions,
        diagnostics: LogDiagnostics,
        default_device: str,
    ) -> None:
        self._spool, self._row_reader, self._start, self._diagnostics = spool, row_reader, options.start, diagnostics
        self._device_ids = _map_device_ids(sorted(row_reader.devices_with_readings), options.device, default_device)
        self._only_device = next(iter(self._device_ids)) if len(self._device_ids) == 1 else None
        self._newest_first = row_reader.backward_step_count > row_reader.forward_step_count
        self.devices = list(self._device_ids.values())
        self.has_dates = row_reader.time_source.has_dates or options.start is not None
        self.has_estimated_gaps = row_reader.time_source.restart_count > 0 and options.restart_gap is None
        self._report_summary()

    @property
    def converted_signals(self) -> list[str]:
        """The signals that were converted from a smaller unit or from ADC counts."""
        return [
            signal.field
            for signal in self._row_reader.signals
            if signal.unit and is_unit_conversion(signal.unit.multiplier / signal.unit.divisor)
        ]

    def get_time_range(self) -> tuple[float, float]:
        """Return the timestamps of the first and last row."""
        first_ts, last_ts = self._spool.get_time_range(self._only_device)
        return (first_ts, last_ts) if self._start is None else (self._start, self._start + last_ts - first_ts)

    def iter_samples(self, stage: str = "Replaying") -> Iterator[tuple[str, Sample]]:
        """Yield each device id and sample.

        A device's timestamps increase strictly and are rounded as in the service.
        """
        return chain.from_iterable(self._iter_batches(stage))

    def _iter_batches(self, stage: str) -> Iterator[list[tuple[str, Sample]]]:
        shift_s = 0.0 if self._start is None else self._start - self._spool.get_time_range(self._only_device)[0]
        row_count, device_ids, is_normalized = (
            0,
            self._device_ids,
            self._spool.is_sorted_and_unique and not self._row_reader.table.has_partial_rows,
        )
        for block in self._spool.iter_blocks() if is_normalized else self._normalize_blocks():
            self._diagnostics.progress(stage, row_count / self._row_reader.row_count)
            row_count += len(block.times)
            samples = block.to_samples([round((ts + shift_s) * 1e6) / 1e6 for ts in block.times])
            yield [
                (device_ids[name], sample)
                for name, sample in zip(block.devices, samples, strict=True)
                if name in device_ids
            ]

    def _normalize_blocks(self) -> Iterator[RowBlock]:
        table, resolver = self._row_reader.table, DuplicateTimeResolver(self._row_reader.time_source.resolution_s)
        entries = self._spool.iter_sorted_entries(newest_first=self._newest_first)
        if table.has_partial_rows:
            entries = merge_partial_entries(entries, carry_forward=table.carries_values_forward)
        yield from build_blocks(
            resolver.resolve_entries(entries), [signal.field for signal in self._row_reader.signals]
        )
        self._report_duplicate_times(resolver)

    def _report_summary(self) -> None:
        row_reader, write_note = self._row_reader, self._diagnostics.write_note
        renamed = [
            (name, valid_id)
            for name, valid_id in row_reader.ids_by_name.items()
            if name != valid_id and valid_id in row_reader.devices_with_readings
        ]
        if renamed:
            suffix = f", and {format_count(len(renamed) - 1, 'other name')} likewise" if len(renamed) > 1 else ""
            write_note(
                f"The name {quote_value(renamed[0][0])} cannot be a device id, so it became {renamed[0][1]}{suffix}."
            )
        if empty_devices := sorted(set(row_reader.ids_by_name.values()) - row_reader.devices_with_readings - {""}):
            suffix = f" and {format_count(len(empty_devices) - 1, 'other device')}" if len(empty_devices) > 1 else ""
            self._diagnostics.add_warning(
                f"Left out {empty_devices[0]}{suffix}, with no reading in the selected columns (--column)."
            )
        if self._newest_first:
            write_note("The newest rows come first; they are taken oldest first.")
        if out_of_order_count := min(row_reader.backward_step_count, row_reader.forward_step_count):
            is_zone_assumed = "--timezone" in row_reader.time_source.description
            hint = " If summer time ended during the log, give --timezone." if is_zone_assumed else ""
            if not row_reader.table.carries_values_forward:
                write_note(
                    f"Time steps back at {format_count(out_of_order_count, 'row')}; all are "
                    f"taken in order of time.{hint}"
                )
        if isinstance(row_reader.time_source, ElapsedTimeSource) and self.has_estimated_gaps:
            self._diagnostics.add_warning(
                f"The clock restarts {format_count(row_reader.time_source.restart_count, 'time')}, "
                "after breaks of unknown length. "
                f"Each is taken as {row_reader.time_source.restart_gap_s:g} s (--restart-gap), "
                "so times after the first are guesses."
            )
        elif row_reader.time_source.restart_count:
            write_note(f"The clock restarts {format_count(row_reader.time_source.restart_count, 'time')}.")

    def _report_duplicate_times(self, resolver: DuplicateTimeResolver) -> None:
        write_note = self._diagnostics.write_note
        if resolver.spread_count:
            hint = (
                ""
                if "device" in self._row_reader.columns_by_field
                else " If they are different devices', give --column device=HEADER."
            )
            write_note(
                f"{resolver.spread_count:,} rows shared their time with another, and were spaced evenly after it.{hint}"
            )
        if resolver.duplicate_count:
            write_note(
                f"Counted once: {format_count(resolver.duplicate_count, 'row')} with the "
                "time and values of the row before."
            )
        if resolver.dropped_count:
            rows = format_count(resolver.dropped_count, "row")
            self._diagnostics.add_warning(f"Left out {rows} whose timestamp did not advance; --period would keep them.")


def _build_row_reader(source: LogSource, options: ReadOptions, diagnostics: LogDiagnostics) -> RowReader:
    table = open_table(source, set(options.columns.values()))
    profile = TableProfile(table)
    columns = build_columns(profile)
    if not any(column.values for column in columns):
        for _ in table.iter_rows(diagnostics.report_problem):
            pass
        raise InputError(f"{source.name} has no rows of readings.")
    columns_by_field = assign_columns(columns, options.columns)
    suspect_column = None if "device" in options.columns else _resolve_device_column(profile, columns, columns_by_field)
    if "i_bat" not in columns_by_field or options.positive_current:
        columns_by_field.pop("mode", None)
    # Only an export, or a copy of the service's own `samples` table, has this column.
    columns_by_field |= {column.header: column for column in columns if column.header == FROM_ARRIVAL_COLUMN}
    # In such a table, `none` and `nan` are device ids and not missing values.
    if FROM_ARRIVAL_COLUMN in columns_by_field and "device" not in columns_by_field:
        columns_by_field |= {column.header: column for column in columns if column.header == "device"}
    signals, decimal_mark = build_signal_readers(columns_by_field, options)
    unassigned = [column for column in columns if column not in columns_by_field.values()]
    time_source = select_time_source(profile, unassigned, columns_by_field.get("device"), decimal_mark, options)
    format_description = table.description + (", decimal commas" if decimal_mark == "comma" else "")
    if source.is_encoding_guessed:
        format_description += "; not UTF-8, so taken as Windows-1252 (--encoding names another)"
    if source.part_description:
        sheet_format = format_description.replace("cells separated by tabs, ", "").replace("on line", "in row")
        format_description = f"{source.part_description}, {sheet_format}"
    diagnostics.write_note(f"{source.name}: {format_description}")
    unused_columns = [column for column in unassigned if column not in time_source.columns and column.values]
    _report_columns(time_source, signals, columns_by_field, unused_columns, diagnostics)
    if suspect_column and suspect_column in unused_columns:
        name = quote_value(suspect_column.header)
        diagnostics.add_warning(
            f"The rows seem to come from several devices; if {name} identifies them, give --column device={name}."
        )
    return RowReader(
        table,
        time_source,
        signals,
        columns_by_field,
        options.positive_current == "discharge",
        diagnostics.report_problem,
    )


def _resolve_device_column(
    profile: TableProfile, columns: Sequence[LogColumn], columns_by_field: dict[str, LogColumn]
) -> LogColumn | None:
    """Assign the `device` column if the voltages identify one with certainty.

    Return an uncertain candidate, or None.
    """
    device_column = columns_by_field.get("device")
    if "v_bat" not in columns_by_field or (
        device_column
        and (device_column.parsed_name.confidence == NameConfidence.EXACT or is_sender_column(device_column))
    ):
        return None
    unused_columns = [column for column in columns if column not in columns_by_field.values() and column.values]
    candidate = infer_device_column(profile.get_head_rows(), columns_by_field["v_bat"], device_column, unused_columns)
    if candidate and is_certain_device_column(candidate, device_column):
        columns_by_field["device"] = candidate
        return None
    return candidate or find_alternative_device_column(device_column, unused_columns)


def _report_columns(
    time_source: TimeSource,
    signals: Sequence[SignalReader],
    columns_by_field: Mapping[str, LogColumn],
    unused_columns: Sequence[LogColumn],
    diagnostics: LogDiagnostics,
) -> None:
    lines = [("ts", format_column_names(time_source.columns) or "no column", time_source.description)]
    if "device" in columns_by_field:
        lines.append(("device", format_column_names([columns_by_field["device"]]), ""))
    lines += [(signal.field, format_column_names([signal.column]), signal.description) for signal in signals]
    if "mode" in columns_by_field:
        lines.append(("", format_column_names([columns_by_field["mode"]]), "gives the direction of the current"))
    width = max(len(header) for _, header, _ in lines)
    for field, header, description in lines:
        diagnostics.write_note(f"  {field:7} {header:{width}}  {description}".rstrip())
    if unused_columns:
        diagnostics.write_note(f"  unused  {format_column_names(unused_columns)}")
    if "v_bat" not in columns_by_field:
        diagnostics.add_warning(
            "No column was selected for the cell's voltage; if there is one, give --column v_bat=HEADER."
        )


def _check_readings(row_reader: RowReader, name: str, options: ReadOptions) -> None:
    if not row_reader.has_readings:
        raise InputError(f"No row of {name} has both a time and a reading that can be used.")
    current = row_reader.columns_by_field.get("i_bat")
    if (
        current is None
        or options.positive_current
        or current.header == "i_bat"
        or "mode" in row_reader.columns_by_field
    ):
        return
    if row_reader.voltage_change_with_current < -_MAX_OPPOSING_CHANGE_V:
        raise InputError(
            f"The voltage moves against {quote_value(current.header)}, as if positive meant out of the cell; "
            "add --positive-current discharge if so, or else --positive-current charge."
        )


def _map_device_ids(devices: Sequence[str], requested_device: str | None, default_device: str) -> dict[str, str]:
    """Map each of `devices` to its output id. `requested_device` renames the only device, or selects one of several."""
    if len(devices) == 1:
        return {devices[0]: requested_device or devices[0] or default_device}
    if requested_device and requested_device not in devices:
        raise build_unknown_name_error("device", requested_device, devices[:1000])
    return {device: device for device in devices if requested_device in (None, device)}
