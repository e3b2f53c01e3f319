"""The second pass over a log, which parses every row and collects statistics."""

import re
import unicodedata
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter

from schemas.errors import InputError
from schemas.sample import DEVICE_ID_PATTERN
from service.parsing.logs.blocks import ROWS_PER_BLOCK, Readings, RowBlock
from service.parsing.logs.columns import CHARGING_MODE, DISCHARGING_MODE, LogColumn
from service.parsing.logs.diagnostics import ProblemCallback
from service.parsing.logs.signals import FROM_ARRIVAL_COLUMN, SignalReader
from service.parsing.logs.tables.table import LogTable, NumberedRow
from service.parsing.logs.time_sources import TimeSource
from service.parsing.values.fields import Reading

# Below this, a current is a meter's offset at rest, when the voltage moves for other reasons.
_MIN_CURRENT_A = 0.01
# An export puts an apostrophe before an id that a spreadsheet would interpret as a formula.
_FORMULA_ESCAPE = re.compile("^'(?=-)")
# Readings repeat, so each column caches its parsed cells. The limits fit every value of a 12-bit ADC, printed as a
# float.
_MAX_CACHED_CELLS, _MAX_CACHED_CELL_LENGTH = 4096, 25
# Problems are found column by column, so they are buffered and then reported in line order.
_MAX_BUFFERED_PROBLEMS = 2000


def to_device_id(name: str) -> str:
    """Convert `name` to a valid device id. If characters are lost, a checksum suffix keeps different names distinct."""
    if re.fullmatch(DEVICE_ID_PATTERN, name):
        return name
    name = unicodedata.normalize("NFKC", name)
    ascii_name = unicodedata.normalize("NFD", name).encode("ascii", "ignore").decode()
    sanitized = re.sub(r"[^A-Za-z0-9_.:-]+", "_", ascii_name).strip("_")
    if sanitized == name.replace(" ", "_") and re.fullmatch(DEVICE_ID_PATTERN, sanitized):
        return sanitized
    return f"{sanitized[:55] or 'device'}-{zlib.crc32(name.encode(errors='replace')):08x}"


@dataclass
class RowReader:
    """Parses a table into blocks. Iterate once; the statistics are complete afterwards.

    `voltage_change_with_current` is the total voltage change in the direction of the current. It is negative if the
    current's sign is inverted.
    """

    table: LogTable
    time_source: TimeSource
    signals: Sequence[SignalReader]
    columns_by_field: Mapping[str, LogColumn]
    invert_current: bool
    report_problem: ProblemCallback
    ids_by_name: dict[str, str] = field(default_factory=dict)
    row_count: int = 0
    has_readings: bool = False
    forward_step_count: int = 0
    backward_step_count: int = 0
    voltage_change_with_current: float = 0.0
    _cell_caches: dict[str, Readings] = field(default_factory=lambda: defaultdict(dict))
    _latest_ts: dict[str, float] = field(default_factory=dict)
    _previous_readings: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    _problems: list[tuple[int, str]] = field(default_factory=list)

    def __iter__(self) -> Iterator[RowBlock]:
        rows = self.table.iter_rows(self._buffer_problem)
        try:
            while batch := list(islice(rows, ROWS_PER_BLOCK)):
                block = self._read_block(batch).drop_empty_rows()
                self._flush_problems()
                if block.times:
                    self._update_statistics(block)
                    yield block
        finally:
            self._flush_problems()

    @property
    def devices_with_readings(self) -> Set[str]:
        """The ids of the devices that had at least one reading."""
        return self._latest_ts.keys()

    def _buffer_problem(self, line: int, description: str) -> None:
        self._problems.append((line, description))
        if len(self._problems) > _MAX_BUFFERED_PROBLEMS:
            self._flush_problems()

    def _flush_problems(self) -> None:
        problems, self._problems = self._problems, []
        for line, description in sorted(problems, key=itemgetter(0)):
            self.report_problem(line, description)

    def _read_block(self, rows: list[NumberedRow]) -> RowBlock:
        width = len(self.table.headers)
        if min(map(len, map(itemgetter(1), rows))) < width:
            rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
        rows, times, devices = self._read_times_and_devices(rows)
        block, cells = RowBlock(times, devices, {}, [()] * len(rows)), list(map(itemgetter(1), rows))
        for signal in self.signals:
            cell_cache = self._cell_caches[signal.field]
            column = block.readings[signal.field] = list(
                map(cell_cache.get, map(itemgetter(signal.column.index), cells))
            )
            for index in [index for index, reading in enumerate(column) if reading is None] if None in column else ():
                if cell := cells[index][signal.column.index]:
                    column[index], is_reported = self._read_cell(rows[index][0], signal, cell, cell_cache)
                    if is_reported and column[index] is None:
                        block.failed_fields[index] += (signal.field,)
        if "i_bat" in block.readings:
            block.readings["i_bat"] = list(map(self._apply_current_sign, block.readings["i_bat"], cells, strict=False))
        return block

    def _read_times_and_devices(self, rows: list[NumberedRow]) -> tuple[list[NumberedRow], list[float], list[str]]:
        """Return the `rows` that have a valid time and device, with their times and device ids."""
        device_column, cells = self.columns_by_field.get("device"), list(map(itemgetter(1), rows))
        names = list(map(str.strip, map(itemgetter(device_column.index), cells))) if device_column else [""] * len(rows)
        if self.ids_by_name.keys() >= set(names) and (times := self.time_source.read_times(cells)):
            return rows, times, list(map(self.ids_by_name.__getitem__, names))
        valid_rows, times, devices = [], [], []
        for row, name in zip(rows, names, strict=True):
            try:
                device = self.ids_by_name[name] if name in self.ids_by_name else self._register_device(name)
                times.append(self.time_source.read_time(row[1], device))
            except InputError as error:
                if any(row[1][signal.column.index].strip() for signal in self.signals):
                    self._buffer_problem(row[0], f"Skipped a row because {error}.")
            else:
                valid_rows.append(row)
                devices.append(device)
        return valid_rows, times, devices

    def _register_device(self, name: str) -> str:
        if "device" in self.columns_by_field and (
            not name or (name.lower() == "null" and FROM_ARRIVAL_COLUMN not in self.columns_by_field)
        ):
            raise InputError("it has no device id")
        name = _FORMULA_ESCAPE.sub("", name)
        return self.ids_by_name.setdefault(name, name and to_device_id(name))

    def _read_cell(self, line: int, signal: SignalReader, cell: str, cell_cache: Readings) -> tuple[Reading, bool]:
        """Return the reading in `cell`, and whether a reading of None counts as a reported failure."""
        try:
            value = signal.read_cell(cell)
        except InputError as error:
            self._buffer_problem(line, f"Left out a cell: {error}")
            return None, self.table.carries_values_forward
        if len(cell_cache) < _MAX_CACHED_CELLS and len(cell) < _MAX_CACHED_CELL_LENGTH:
            cell_cache[cell] = value
        # Under a standard field name, a failed reading still counts as a report, as it does in the service.
        return value, self.table.carries_values_forward or signal.column.header == signal.field

    def _apply_current_sign(self, current: Reading, cells: list[str]) -> Reading:
        """Return `current` with charging as positive. Some cyclers write the direction in a separate mode column."""
        if not current:
            return current
        mode = cells[self.columns_by_field["mode"].index].strip() if "mode" in self.columns_by_field else ""
        if mode and DISCHARGING_MODE.fullmatch(mode):
            return -abs(current)
        if mode and CHARGING_MODE.fullmatch(mode):
            return abs(current)
        return -current if self.invert_current else current

    def _update_statistics(self, block: RowBlock) -> None:
        latest_ts, readings = self._latest_ts, block.readings
        self.row_count += len(block.times)
        self.has_readings = self.has_readings or any(
            reading is not None for column in readings.values() for reading in column
        )
        if "i_bat" in readings and "v_bat" in readings:
            for row in zip(block.devices, block.times, readings["v_bat"], readings["i_bat"], strict=True):
                self._track_current_direction(*row)
        for ts, device in zip(block.times, block.devices, strict=True):
            previous_ts, latest_ts[device] = latest_ts.get(device, ts), ts
            if ts > previous_ts:
                self.forward_step_count += 1
            elif ts < previous_ts:
                self.backward_step_count += 1

    def _track_current_direction(self, device: str, ts: float, voltage: Reading, current: Reading) -> None:
        previous, self._previous_readings[device] = (
            self._previous_readings.get(device),
            (ts, voltage or 0.0, current or 0.0),
        )
        if previous and previous[1] and voltage and current:
            direction = (min(previous[2], current) > _MIN_CURRENT_A) - (max(previous[2], current) < -_MIN_CURRENT_A)
            self.voltage_change_with_current += (voltage - previous[1]) * direction * (-1 if ts < previous[0] else 1)
