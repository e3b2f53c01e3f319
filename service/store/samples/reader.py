"""Reads a device's samples from both the rows of `samples` and the packed blocks of `archive`.

A device's blocks do not overlap each other, but rows such as late samples may lie within a block's range. All time
ranges are inclusive.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import batched
from typing import Any

import msgspec
from sqlalchemy import Connection, CursorResult, Double, Text, bindparam, func, select

from schemas.sample import Sample
from service.store.samples.packing import unpack_columns
from service.store.tables import archive, samples
from twin import MAX_TS, MIN_TS

SAMPLE_FIELDS = Sample.__struct_fields__
RECORD_COLUMNS = [samples.c[name] for name in (*SAMPLE_FIELDS, "device_clock")]
"""The columns of a `SampleRecord`. Blocks store their columns in this order, so a new signal needs a new format."""

SampleRecord = Sequence[Any]
SampleKey = tuple[str, float]

_DEVICE, _RANGE_START, _RANGE_END = (
    bindparam("device_id", type_=Text),
    bindparam("range_start", type_=Double),
    bindparam("range_end", type_=Double),
)
_ROWS_IN_RANGE = select(*RECORD_COLUMNS).where(
    samples.c.device == _DEVICE, samples.c.ts.between(_RANGE_START, _RANGE_END)
)
_ROW_QUERIES = [
    _ROWS_IN_RANGE.order_by(order).limit(bindparam("limit")) for order in (samples.c.ts, samples.c.ts.desc())
]
_archive_alias = archive.alias()
_LAST_BLOCK_END = (
    select(func.min(_archive_alias.c.last_ts))
    .where(_archive_alias.c.device == _DEVICE, _archive_alias.c.last_ts >= _RANGE_END)
    .scalar_subquery()
)
BLOCK_OVERLAPS_RANGE = (
    (archive.c.device == _DEVICE)
    & archive.c.last_ts.between(_RANGE_START, func.coalesce(_LAST_BLOCK_END, _RANGE_END))
    & (archive.c.first_ts <= _RANGE_END)
)
"""Matches the blocks of `device_id` that overlap the range from `range_start` to `range_end`."""
_BLOCKS_IN_RANGE = select(archive.c.first_ts, archive.c.last_ts, archive.c.data).where(BLOCK_OVERLAPS_RANGE)
_NEXT_BLOCK_QUERIES = [
    _BLOCKS_IN_RANGE.order_by(order).limit(1) for order in (archive.c.last_ts, archive.c.last_ts.desc())
]

_POSTGRES_KEYS_SQL = "SELECT r->>0, (r->>1)::float8 FROM jsonb_array_elements(%s::jsonb) AS r"
_FIND_ROWS_SQL = (
    f"SELECT device, {', '.join(SAMPLE_FIELDS)} FROM requested JOIN samples ON device = key_device AND ts = key_ts"
)
_ARCHIVE_CANDIDATES_SQL = (
    "SELECT key_device, key_ts FROM requested "
    "WHERE key_ts <= (SELECT max(last_ts) FROM archive WHERE device = key_device)"
)


def get_next_float(ts: float) -> float:
    """Return the smallest float greater than `ts`, to exclude `ts` from an inclusive range."""
    return math.nextafter(ts, math.inf)


def get_previous_float(ts: float) -> float:
    return math.nextafter(ts, -math.inf)


def build_sample(record: SampleRecord) -> Sample:
    return Sample(*record[:-1])


def read_records(
    connection: Connection,
    device: str,
    since: float = MIN_TS,
    until: float = MAX_TS,
    *,
    limit: int,
    descending: bool = False,
) -> Sequence[SampleRecord]:
    """Return the first `limit` records in the range, or the last `limit` in reverse order if `descending`."""
    row_records = connection.execute(
        _ROW_QUERIES[descending], {"device_id": device, "range_start": since, "range_end": until, "limit": limit}
    ).all()
    if len(row_records) == limit:
        since, until = (row_records[-1][0], until) if descending else (since, row_records[-1][0])
    archived_records: list[SampleRecord] = []
    for block in _iterate_blocks(connection, device, since, until, descending=descending):
        archived_records += zip(*(column[::-1] if descending else column for column in block), strict=True)
        if len(archived_records) >= limit:
            break
    if not (row_records and archived_records):
        return row_records or archived_records[:limit]
    return merge_records(archived_records, row_records, descending=descending)[:limit]


def merge_records(
    archived_records: Iterable[SampleRecord], row_records: Iterable[SampleRecord], *, descending: bool = False
) -> list[SampleRecord]:
    """Merge records by time. For equal times the archived record wins, because it arrived first."""
    records_by_ts = {record[0]: record for source in (row_records, archived_records) for record in source}
    return [records_by_ts[ts] for ts in sorted(records_by_ts, reverse=descending)]


def read_samples(
    connection: Connection,
    device: str,
    since: float = MIN_TS,
    until: float = MAX_TS,
    *,
    limit: int,
    descending: bool = False,
) -> list[Sample]:
    return list(map(build_sample, read_records(connection, device, since, until, limit=limit, descending=descending)))


def find_first_ts(connection: Connection, device: str, since: float = MIN_TS, until: float = MAX_TS) -> float | None:
    return next((record[0] for record in read_records(connection, device, since, until, limit=1)), None)


def find_last_ts(connection: Connection, device: str, since: float = MIN_TS, until: float = MAX_TS) -> float | None:
    return next(
        (record[0] for record in read_records(connection, device, since, until, limit=1, descending=True)), None
    )


def find_samples(connection: Connection, keys: Collection[SampleKey]) -> dict[SampleKey, Sample]:
    """Return the stored samples for `keys`, each of which is a device id and a time."""
    samples_by_key: dict[SampleKey, Sample] = {}
    candidate_times: dict[str, list[float]] = {}
    for chunk in batched(keys, 400):
        samples_by_key |= {
            (device, fields[0]): Sample(*fields)
            for device, *fields in _query_keys(connection, list(chunk), _FIND_ROWS_SQL)
        }
        if missing_keys := [key for key in chunk if key not in samples_by_key]:
            for device, ts in _query_keys(connection, missing_keys, _ARCHIVE_CANDIDATES_SQL):
                candidate_times.setdefault(device, []).append(ts)
    for device, timestamps in candidate_times.items():
        for ts, block, index in _locate_in_blocks(connection, device, sorted(timestamps, reverse=True), 0.0):
            if block:
                samples_by_key[device, ts] = build_sample([column[index] for column in block])
    return samples_by_key


def find_first_unarchived_ts(
    connection: Connection, device: str, timestamps: Iterable[float], tolerance_s: float
) -> float | None:
    """Return the first of the descending `timestamps` that has no archived sample within `tolerance_s`."""
    return next(
        (
            ts
            for ts, block, _ in _locate_in_blocks(connection, device, timestamps, tolerance_s, column_count=1)
            if not block
        ),
        None,
    )


def _locate_in_blocks(
    connection: Connection,
    device: str,
    timestamps: Iterable[float],
    tolerance_s: float,
    column_count: int | None = None,
) -> Iterator[tuple[float, list[list[Any]] | None, int]]:
    """Yield each of the descending `timestamps` with the block and index of a sample within `tolerance_s`.

    The block is None if there is no such sample.
    """
    block: list[list[Any]] | None = None
    block_start_ts = math.inf
    for ts in timestamps:
        if ts + tolerance_s < block_start_ts:
            block = next(
                _iterate_blocks(
                    connection, device, MIN_TS, ts + tolerance_s, descending=True, column_count=column_count
                ),
                None,
            )
            block_start_ts = block[0][0] if block else -math.inf
        index = bisect_left(block[0], ts - tolerance_s) if block else 0
        yield ts, block if block and index < len(block[0]) and block[0][index] <= ts + tolerance_s else None, index


def _iterate_blocks(
    connection: Connection,
    device: str,
    since: float,
    until: float,
    *,
    descending: bool,
    column_count: int | None = None,
) -> Iterator[list[list[Any]]]:
    """Yield the columns of each block, trimmed to the range. Blocks are fetched lazily."""
    while since <= until and (
        row := connection.execute(
            _NEXT_BLOCK_QUERIES[descending], {"device_id": device, "range_start": since, "range_end": until}
        ).first()
    ):
        columns = unpack_columns(row.data, column_count)
        start, end = bisect_left(columns[0], since), bisect_right(columns[0], until)
        yield [column[start:end] for column in columns]
        since, until = (since, get_previous_float(row.first_ts)) if descending else (get_next_float(row.last_ts), until)


def _query_keys(connection: Connection, keys: list[SampleKey], query: str) -> CursorResult[*tuple[Any, ...]]:
    """Run `query` with a CTE named `requested` that holds `keys`."""
    if connection.dialect.name == "sqlite":
        keys_sql, values = f"VALUES {', '.join(['(?, ?)'] * len(keys))}", tuple(value for key in keys for value in key)
    else:
        keys_sql, values = _POSTGRES_KEYS_SQL, (msgspec.json.encode(keys).decode(),)
    return connection.exec_driver_sql(f"WITH requested (key_device, key_ts) AS ({keys_sql}) {query}", values)
