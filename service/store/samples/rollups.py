"""Min/max rollups of a device's samples, so that a chart of a long period does not read every sample.

A row of the table `outlines` summarizes all samples after `after_ts` and up to `last_ts`, archived or not. The
retention worker adds rows up to the twin's snapshot, and any change to those samples deletes the row. A chart reads the
samples wherever no row has enough resolution, so a missing row only makes it slower.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

from sqlalchemy import Connection, bindparam, delete, func, insert, select

from schemas.sample import SIGNALS, Sample
from service.store.samples import reader
from service.store.samples.packing import Columns, pack_columns, unpack_columns
from service.store.tables import sample_rollups
from twin import MAX_TS, MIN_TS

SAMPLES_PER_ROLLUP = 1024
_BUCKETS_PER_ROLLUP = 64  # buckets of equal duration
# With fewer, reading every sample is as fast, and keeps the exact time of each extreme.
_MAX_RAW_SAMPLES_PER_POINT = 4
_PAGE_SIZE = 5000

# Buckets are stored as columns: first times, last times, the minimum of each signal, then the maximum of each signal.
_SIGNALS = reader.SAMPLE_FIELDS[1 : 1 + len(SIGNALS)]
_AGGREGATES: list[Callable[..., Any]] = [min, max, *[min] * len(_SIGNALS), *[max] * len(_SIGNALS)]

_IS_DEVICE_ROLLUP = sample_rollups.c.device == bindparam("device_id")
_LAST_ROLLUP_END = select(func.max(sample_rollups.c.last_ts)).where(_IS_DEVICE_ROLLUP)
_IS_WITHIN_RANGE = (
    _IS_DEVICE_ROLLUP,
    sample_rollups.c.last_ts.between(bindparam("range_start"), bindparam("range_end")),
    sample_rollups.c.first_ts >= bindparam("range_start"),
)
_ROLLUP_END_TIMES = select(sample_rollups.c.last_ts).where(*_IS_WITHIN_RANGE)
_ROLLUPS_IN_RANGE = select(sample_rollups).where(*_IS_WITHIN_RANGE).order_by(sample_rollups.c.last_ts)
_DELETE_OVERLAPPING = delete(sample_rollups).where(
    _IS_DEVICE_ROLLUP,
    sample_rollups.c.last_ts >= bindparam("range_start"),
    sample_rollups.c.first_ts <= bindparam("range_end"),
)


def append_rollup(connection: Connection, device: str, until: float) -> bool:
    """Append one rollup of samples up to `until`. Return False if there are too few samples for one."""
    previous_end_ts = connection.scalar(_LAST_ROLLUP_END, {"device_id": device}) or MIN_TS
    records = reader.read_records(
        connection, device, reader.get_next_float(previous_end_ts), until, limit=SAMPLES_PER_ROLLUP
    )
    if len(records) < SAMPLES_PER_ROLLUP:
        return False
    first_ts, last_ts = records[0][0], records[-1][0]
    data = pack_columns(
        _merge_buckets(_convert_to_buckets(records), first_ts, (last_ts - first_ts) / _BUCKETS_PER_ROLLUP)
    )
    row = {"device": device, "after_ts": previous_end_ts, "first_ts": first_ts, "last_ts": last_ts, "data": data}
    connection.execute(insert(sample_rollups), row)
    return True


def invalidate_range(connection: Connection, device: str, first_ts: float, last_ts: float) -> None:
    """Delete the rollups that overlap a range of deleted samples."""
    connection.execute(_DELETE_OVERLAPPING, {"device_id": device, "range_start": first_ts, "range_end": last_ts})


def invalidate_from(connection: Connection, start_times: Mapping[str, float]) -> None:
    """Delete each device's rollups from its time in `start_times` on, since new ones are appended after the last."""
    if start_times:
        connection.execute(
            _DELETE_OVERLAPPING,
            [{"device_id": device, "range_start": ts, "range_end": MAX_TS} for device, ts in start_times.items()],
        )


def read_samples_if_few(
    connection: Connection, device: str, since: float, until: float, max_points: int
) -> list[Sample] | None:
    """Return the period's samples, or None if there are so many that the caller must use `read_buckets`."""
    max_samples = _MAX_RAW_SAMPLES_PER_POINT * max_points
    excess_rollup = _ROLLUP_END_TIMES.offset(max_samples // SAMPLES_PER_ROLLUP).limit(1)
    if connection.scalar(excess_rollup, {"device_id": device, "range_start": since, "range_end": until}) is not None:
        return None
    records = reader.read_records(connection, device, since, until, limit=max_samples + 1)
    return None if len(records) > max_samples else list(map(reader.build_sample, records))


def read_buckets(
    connection: Connection, device: str, since: float, until: float, max_points: int
) -> list[tuple[Sample, Sample]]:
    """Downsample the period to buckets of equal duration. Each is a pair of samples that hold its extremes."""
    first_ts, last_ts = (
        find_ts(connection, device, since, until) for find_ts in (reader.find_first_ts, reader.find_last_ts)
    )
    if first_ts is None or last_ts is None:
        return []
    # A bucket takes two chart rows, and one more for a gap after it.
    width = (last_ts - first_ts + 1e-3) / max(max_points // 3, 1)
    chunks = list(_iterate_bucket_chunks(connection, device, first_ts, last_ts, width))
    buckets = [list(chain.from_iterable(column)) for column in zip(*chunks, strict=True)]
    rows = list(zip(*_merge_buckets(buckets, first_ts, width), strict=True))
    return [_build_sample_pair(row, next_row) for row, next_row in pairwise([*rows, rows[-1]])]


def _iterate_bucket_chunks(
    connection: Connection, device: str, first_ts: float, last_ts: float, width: float
) -> Iterator[Columns]:
    """Yield the range's buckets in order, from rollups with enough resolution and otherwise from the samples."""

    def aggregate_samples(since: float, until: float) -> Iterator[Columns]:
        while since <= until and (records := reader.read_records(connection, device, since, until, limit=_PAGE_SIZE)):
            yield _merge_buckets(_convert_to_buckets(records), first_ts, width)
            since = reader.get_next_float(records[-1][0] if len(records) == _PAGE_SIZE else until)

    since = first_ts
    for row in connection.execute(
        _ROLLUPS_IN_RANGE, {"device_id": device, "range_start": first_ts, "range_end": last_ts}
    ).all():
        # A stored bucket counts entirely towards the chart bucket in which it starts.
        if (row.last_ts - row.first_ts) / _BUCKETS_PER_ROLLUP <= width:
            yield from aggregate_samples(since, row.after_ts)
            yield unpack_columns(row.data)
            since = reader.get_next_float(row.last_ts)
    yield from aggregate_samples(since, last_ts)


def _convert_to_buckets(records: Sequence[reader.SampleRecord]) -> Columns:
    times, *signals = list(zip(*records, strict=True))[: 1 + len(_SIGNALS)]
    return [times, times, *signals, *signals]


def _merge_buckets(buckets: Columns, start: float, width: float) -> Columns:
    """Merge the buckets that start in the same interval of `width` seconds, counted from `start`."""
    times, boundaries = buckets[0], [0]
    while (index := boundaries[-1]) < len(times):
        boundaries.append(bisect_left(times, start + ((times[index] - start) // width + 1) * width, index + 1))
    slices = [slice(*pair) for pair in pairwise(boundaries)]
    return [
        _aggregate_column(aggregate, column, slices) for aggregate, column in zip(_AGGREGATES, buckets, strict=True)
    ]


def _aggregate_column(aggregate: Callable[..., Any], column: Sequence[Any], slices: list[slice]) -> list[Any]:
    if (null_count := column.count(None)) == len(column):
        return [None] * len(slices)
    if null_count:
        return [
            aggregate([value for value in column[bucket_slice] if value is not None], default=None)
            for bucket_slice in slices
        ]
    return [aggregate(column[bucket_slice]) for bucket_slice in slices]


def _build_sample_pair(row: Sequence[Any], next_row: Sequence[Any]) -> tuple[Sample, Sample]:
    """Convert a bucket to two samples. The order of its extremes is unknown, so each signal trends to the next one."""
    first_sample, last_sample, signal_count = Sample(row[0]), Sample(row[1]), len(_SIGNALS)
    for index, signal in enumerate(_SIGNALS, 2):
        if (low := row[index]) is not None:
            high, next_low, next_high = row[index + signal_count], next_row[index], next_row[index + signal_count]
            is_falling = next_low is not None and next_low + next_high < low + high
            setattr(first_sample, signal, high if is_falling else low)
            setattr(last_sample, signal, low if is_falling else high)
    return first_sample, last_sample
