"""Writes samples. Every message writes to this table, so the inserts bypass SQLAlchemy's statement builder."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import msgspec
from sqlalchemy import Connection, bindparam, case, delete, select, update

from schemas.sample import Sample
from service.store import tables
from service.store.bulk_insert import RowStream
from service.store.samples import archive, reader, rollups
from service.store.samples.reader import SAMPLE_FIELDS
from twin import to_epoch_day

_COLUMN_NAMES = ("device", "received", "device_clock", *SAMPLE_FIELDS)
# Searched for a resent sample that the device clock's current offset does not locate.
RECENT_SAMPLE_COUNT = 2000
_ROWS_PER_SEND = 250
_MAX_KEY_LOOKUPS = 3000


class _RecentSamples(msgspec.Struct):
    """The retimed samples in a device's last `row_limit` rows, which start at `first_ts`, by device timestamp."""

    row_limit: int
    first_ts: float
    by_device_ts: dict[float, list[Sample]]


class SampleStore:
    """Buffers and writes one transaction's samples. Its lookups include the samples that are still buffered."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._rows: list[tuple[Any, ...]] = []
        self._cache: dict[tuple[str, float], Sample | None] = {}
        self._recent: dict[str, _RecentSamples] = {}
        self._changed_from: dict[str, float] = {}
        self.stream = RowStream(connection, tables.samples, _COLUMN_NAMES)

    @property
    def stored_count(self) -> int:
        return self.stream.written_count

    def add_sample(self, device: str, received: float, sample: Sample, device_ts: float | None = None) -> None:
        """Buffer `sample`. `device_ts` is the device's raw timestamp, if the sample was assigned a different time."""
        self._rows.append((device, received, device_ts, *msgspec.structs.astuple(sample)))
        if self._cache and (device, sample.ts) in self._cache:
            self._cache[device, sample.ts] = sample
        if device_ts is not None and (recent := self._recent.get(device)):
            recent.by_device_ts.setdefault(device_ts, []).append(sample)
        if len(self._rows) == _ROWS_PER_SEND:
            self.send_rows()

    def mark_changed(self, device: str, ts: float) -> None:
        """Record that the history of `device` changed from `ts` on, so that `flush` deletes its stale rollups."""
        self._changed_from[device] = min(ts, self._changed_from.get(device, ts))

    def flush(self) -> None:
        self.send_rows()
        self.stream.wait()
        rollups.invalidate_from(self._connection, self._changed_from)
        self._changed_from = {}

    def send_rows(self) -> None:
        """Send the buffered rows to the database without waiting for the result."""
        rows, self._rows = self._rows, []
        self.stream.send_rows(rows)

    def prefetch_samples(self, keys: Collection[tuple[str, float]]) -> None:
        """Load the samples for `keys` in bulk, so that `find_sample` need not query for each."""
        if not (missing_keys := [key for key in keys if key not in self._cache]):
            return
        self.flush()
        self._cache |= dict.fromkeys(missing_keys)
        (device, first_ts), (last_device, last_ts) = min(missing_keys), max(missing_keys)
        if len(missing_keys) > _MAX_KEY_LOOKUPS and device == last_device:
            # A resent buffer covers a contiguous range, which is read faster than each of its keys.
            records = reader.read_records(self._connection, device, first_ts, last_ts, limit=len(missing_keys))
            self._cache |= {(device, record[0]): reader.build_sample(record) for record in records}
            missing_keys = (
                [key for key in missing_keys if key[1] > records[-1][0]] if len(records) == len(missing_keys) else []
            )
        self._cache |= reader.find_samples(self._connection, missing_keys)

    def find_sample(self, device: str, ts: float) -> Sample | None:
        if (device, ts) not in self._cache:
            self.prefetch_samples([(device, ts)])
        return self._cache[device, ts]

    def find_retimed(
        self, device: str, device_timestamps: Collection[float], sample_count: int, window: tuple[float, float] | None
    ) -> list[tuple[float, Sample]]:
        """Return the samples sent with one of `device_timestamps` but stored under another time, each with that value.

        Searches the recent samples, enough to cover a message of `sample_count`, and the time range `window`.
        """
        recent = self._recent.get(device)
        if recent is None or recent.row_limit < RECENT_SAMPLE_COUNT + sample_count:
            recent = self._recent[device] = self._load_recent(device, RECENT_SAMPLE_COUNT + 2 * sample_count)
        matches = [
            (device_ts, sample) for device_ts in device_timestamps for sample in recent.by_device_ts.get(device_ts, ())
        ]
        if window and window[0] < recent.first_ts:
            self.flush()
            table = tables.samples.c
            query = select(*reader.RECORD_COLUMNS).where(
                table.device == device,
                table.ts.between(window[0], min(window[1], reader.get_previous_float(recent.first_ts))),
                table.device_clock.between(min(device_timestamps), max(device_timestamps)),
            )
            records = self._connection.execute(query.order_by(table.ts.desc()).limit(recent.row_limit)).all()
            matches += [
                (record[-1], reader.build_sample(record)) for record in records if record[-1] in device_timestamps
            ]
        return matches

    def _load_recent(self, device: str, row_limit: int) -> _RecentSamples:
        self.flush()
        table = tables.samples.c
        times = select(table.ts).where(table.device == device).order_by(table.ts.desc())
        first_ts = self._connection.scalar(times.offset(row_limit - 1).limit(1))
        query = select(*reader.RECORD_COLUMNS).where(table.device == device, table.device_clock.is_not(None))
        by_device_ts: dict[float, list[Sample]] = {}
        for record in self._connection.execute(query.where(table.ts >= first_ts) if first_ts else query).all():
            by_device_ts.setdefault(record[-1], []).append(reader.build_sample(record))
        return _RecentSamples(row_limit, first_ts or -math.inf, by_device_ts)

    def has_samples_between(self, device: str, first_ts: float, last_ts: float) -> bool:
        self.flush()
        return reader.find_first_ts(self._connection, device, first_ts, last_ts) is not None

    def move_samples(self, device: str, moves: Mapping[float, float]) -> None:
        """Change sample times by `moves` (old to new). Their events and operator changes move too, until a revision."""
        self.flush()
        self._cache = {key: sample for key, sample in self._cache.items() if key[0] != device}
        self._recent.pop(device, None)
        archive.restore_rows(self._connection, device, moves)
        self.mark_changed(device, min(*moves, *moves.values()))
        samples, events, operator_changes = tables.samples, tables.events, tables.operator_changes
        days = tables.days.c
        is_in_range = days.day.between(to_epoch_day(min(moves)), to_epoch_day(max(moves)))
        self._connection.execute(delete(tables.days).where(days.device == device, is_in_range))
        raw_timestamp = case((samples.c.ts_from_arrival, samples.c.device_clock), else_=samples.c.ts)
        for table, column, extra_values in (
            (samples, samples.c.ts, {"device_clock": raw_timestamp, "ts_from_arrival": True}),
            (events, events.c.ts, {}),
            (operator_changes, operator_changes.c.after_ts, {}),
        ):
            is_device_row = table.c.device == device
            stored_times = self._connection.scalars(
                select(column).where(is_device_row, column.between(min(moves), max(moves)))
            )
            if pairs := [{"old": ts, "new": moves[ts]} for ts in sorted(set(stored_times)) if ts in moves]:
                statement = update(table).where(is_device_row, column == bindparam("old"))
                self._connection.execute(statement.values({column.name: bindparam("new"), **extra_values}), pairs)
