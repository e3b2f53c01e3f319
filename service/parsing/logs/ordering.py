"""Sorts a log's rows by time and makes each device's timestamps unique."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

import msgspec

from schemas.errors import InputError
from service.parsing.logs.blocks import LogEntry, Readings, RowBlock

# Values that a device reports one by one follow each other within this many seconds.
_MERGE_WINDOW_S = 1.0
# A minute of rows at 100 Hz. More rows with one time mean a stuck clock, and must not fill the memory.
_MAX_ROWS_PER_TIMESTAMP = 6000
_encode = msgspec.msgpack.Encoder().encode
_decode_entry, _decode_block = msgspec.msgpack.Decoder(LogEntry).decode, msgspec.msgpack.Decoder(RowBlock).decode


class EntrySpool:
    """Stores entries in a temporary SQLite database, which sorts in a few megabytes of memory and is deleted on close.

    Entries are stored in blocks, and get one database row each only if they must be sorted. `is_sorted_and_unique` is
    True if the log was in time order and no device has two rows with the same timestamp.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE block (block BLOB)")
        self._db.execute("CREATE TABLE entry (ts REAL, entry BLOB)")
        self._is_sorted = self.is_sorted_and_unique = True

    def write_blocks(self, blocks: Iterable[RowBlock]) -> None:
        remaining_blocks, latest_ts, devices_at_latest_ts = iter(blocks), -math.inf, set[str]()
        with _translate_disk_errors():
            for block in remaining_blocks:
                if block.times[0] < latest_ts or block.times != sorted(block.times):
                    self._is_sorted = self.is_sorted_and_unique = False
                    entries = _flatten_blocks(chain(self.iter_blocks(), [block], remaining_blocks))
                    self._db.executemany(
                        "INSERT INTO entry VALUES (?, ?)", ((entry[0], _encode(entry)) for entry in entries)
                    )
                    return
                self._db.execute("INSERT INTO block VALUES (?)", [_encode(block)])
                for ts, device in zip(block.times, block.devices, strict=True):
                    if ts != latest_ts:
                        latest_ts, devices_at_latest_ts = ts, {device}
                    elif device in devices_at_latest_ts:
                        self.is_sorted_and_unique = False
                    else:
                        devices_at_latest_ts.add(device)

    def iter_sorted_entries(self, *, newest_first: bool) -> Iterator[LogEntry]:
        """Return the entries, oldest first. Entries with equal timestamps keep the order in which they were logged."""
        if self._is_sorted:
            return _flatten_blocks(self.iter_blocks())
        return self._select_entries(f"ORDER BY ts, rowid {'DESC' if newest_first else 'ASC'}")

    def get_time_range(self, device: str | None) -> tuple[float, float]:
        """Return the first and last timestamp of `device`, or of all devices if it is None."""
        first_ts, last_ts = math.inf, -math.inf
        for ts, entry_device, _ in _flatten_blocks(self.iter_blocks()) if self._is_sorted else self._select_entries(""):
            if device in (None, entry_device):
                first_ts, last_ts = min(first_ts, ts), max(last_ts, ts)
        return first_ts, last_ts

    def iter_blocks(self) -> Iterator[RowBlock]:
        """Yield the stored blocks. They hold the whole log only if it was already sorted."""
        with _translate_disk_errors():
            for (block,) in self._db.execute("SELECT block FROM block ORDER BY rowid"):
                yield _decode_block(block)

    def _select_entries(self, order_clause: str) -> Iterator[LogEntry]:
        with _translate_disk_errors():
            for (entry,) in self._db.execute(f"SELECT entry FROM entry {order_clause}"):
                yield _decode_entry(entry)

    def close(self) -> None:
        self._db.close()


def _flatten_blocks(blocks: Iterable[RowBlock]) -> Iterator[LogEntry]:
    return chain.from_iterable(map(RowBlock.to_entries, blocks))


@contextmanager
def _translate_disk_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise InputError(
            f"Cannot write the temporary sort database: {error}. Set TMPDIR to a directory with more free space."
        ) from None


def merge_partial_entries(entries: Iterable[LogEntry], *, carry_forward: bool) -> Iterator[LogEntry]:
    """Merge a device's entries that are within `_MERGE_WINDOW_S` of each other.

    With `carry_forward`, each value is repeated in later entries until it is replaced or fails.
    """
    pending: dict[str, LogEntry] = {}
    carried_values: dict[str, Readings] = {}

    def pop_entry(device: str) -> LogEntry:
        ts, _, values = pending.pop(device)
        if carry_forward:
            values = carried_values[device] = carried_values.get(device, {}) | values
        return ts, device, values

    for ts, device, values in entries:
        # `pending` is in time order, so popping from the front keeps the output sorted.
        has_repeated_signal = device in pending and not pending[device][2].keys().isdisjoint(values)
        while pending and (has_repeated_signal or ts - next(iter(pending.values()))[0] > _MERGE_WINDOW_S):
            yield pop_entry(next(iter(pending)))
            has_repeated_signal = has_repeated_signal and device in pending
        pending.setdefault(device, (ts, device, {}))[2].update(values)
    while pending:
        yield pop_entry(next(iter(pending)))


class DuplicateTimeResolver:
    """Spreads rows with equal timestamps over `resolution_s`, because a twin needs strictly increasing timestamps.

    A row that duplicates the previous one is dropped, and a row that only adds other signals is merged into it.
    """

    def __init__(self, resolution_s: float) -> None:
        self._resolution_s = resolution_s
        self.duplicate_count = self.spread_count = self.dropped_count = 0

    def resolve_entries(self, entries: Iterable[LogEntry]) -> Iterator[LogEntry]:
        # Each device's first entry at `current_ts`.
        first_entries: dict[str, LogEntry] = {}
        # All rows at `current_ts`, for each device that has more than one.
        rows_by_device: dict[str, list[Readings]] = {}
        current_ts, interval_s = 0.0, self._resolution_s
        for entry in entries:
            ts, device, values = entry
            if ts != current_ts and first_entries:
                interval_s = ts - current_ts if ts - current_ts < self._resolution_s else self._resolution_s
                yield from (
                    self._spread_rows(first_entries, rows_by_device, interval_s)
                    if rows_by_device
                    else first_entries.values()
                )
                first_entries, rows_by_device = {}, {}
            current_ts = ts
            if device in first_entries:
                self._add_row(rows_by_device.setdefault(device, [first_entries[device][2]]), values)
            else:
                first_entries[device] = entry
        yield from self._spread_rows(first_entries, rows_by_device, interval_s)

    def _add_row(self, rows: list[Readings], values: Readings) -> None:
        if rows[-1] == values:
            self.duplicate_count += 1
        elif rows[-1].keys().isdisjoint(values):
            rows[-1] = rows[-1] | values
        elif len(rows) < _MAX_ROWS_PER_TIMESTAMP:
            rows.append(values)
        else:
            self.dropped_count += 1

    def _spread_rows(
        self, first_entries: dict[str, LogEntry], rows_by_device: dict[str, list[Readings]], interval_s: float
    ) -> Iterator[LogEntry]:
        for ts, device, first_values in first_entries.values():
            rows = rows_by_device.get(device, [first_values])
            kept_rows = (
                rows if len(rows) == 1 else rows[: max(1, int(interval_s * 1e5))]
            )  # times are kept to the microsecond
            self.dropped_count += len(rows) - len(kept_rows)
            self.spread_count += len(kept_rows) if len(kept_rows) > 1 else 0
            for index, values in enumerate(kept_rows):
                yield ts + interval_s * index / len(kept_rows), device, values
