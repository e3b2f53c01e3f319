"""Moves samples into and out of a device's packed blocks in the table `archive`. `reader` reads them."""

import math
from bisect import bisect_right
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Connection, Row, bindparam, delete, insert, select

from service.parsing.values.times import DAY_S
from service.store.bulk_insert import insert_rows
from service.store.samples.packing import pack_columns, unpack_columns
from service.store.samples.reader import (
    BLOCK_OVERLAPS_RANGE,
    RECORD_COLUMNS,
    SampleRecord,
    get_previous_float,
    merge_records,
)
from service.store.tables import archive, samples

MAX_BLOCK_SAMPLES = 2048  # reading one sample unpacks its whole block
# New samples are appended to a block until the row overhead is negligible. The time span is limited, because a block is
# deleted only when its newest sample expires.
_TARGET_FILL_FACTOR, _MAX_APPEND_SPAN_S = 1 / 4, 30 * DAY_S

_IS_DEVICE_BLOCK = archive.c.device == bindparam("device_id")
_OVERLAPPING_BLOCKS = select(archive).where(BLOCK_OVERLAPS_RANGE).order_by(archive.c.last_ts)
_PREVIOUS_BLOCK = (
    select(archive)
    .where(_IS_DEVICE_BLOCK, archive.c.last_ts <= bindparam("timestamp"))
    .order_by(archive.c.last_ts.desc())
    .limit(1)
)
_DELETE_BLOCK = delete(archive).where(_IS_DEVICE_BLOCK, archive.c.last_ts == bindparam("timestamp"))
_EXPIRED_BLOCKS = select(archive.c.first_ts, archive.c.last_ts, archive.c.samples).where(
    _IS_DEVICE_BLOCK, archive.c.received < bindparam("timestamp")
)


def archive_records(
    connection: Connection, device: str, new_records: Sequence[SampleRecord], received: float
) -> tuple[int, int]:
    """Archive the sorted `new_records`. If they overlap a stored block, archive only those up to that block's end.

    Return the number of records consumed, and how many of those had the time of an already archived sample.
    """
    first_ts = new_records[0][0]
    old_blocks = list(
        connection.execute(
            _OVERLAPPING_BLOCKS.limit(1),
            {"device_id": device, "range_start": first_ts, "range_end": new_records[-1][0]},
        )
    )
    if old_blocks:
        new_records = new_records[: bisect_right(new_records, old_blocks[0].last_ts, key=lambda record: record[0])]
    if not old_blocks or first_ts < old_blocks[0].first_ts:
        previous_block = connection.execute(
            _PREVIOUS_BLOCK, {"device_id": device, "timestamp": get_previous_float(first_ts)}
        ).first()
        if (
            previous_block
            and previous_block.samples < MAX_BLOCK_SAMPLES * _TARGET_FILL_FACTOR
            and first_ts - previous_block.first_ts < _MAX_APPEND_SPAN_S
        ):
            old_blocks.insert(0, previous_block)
    archived_records = [record for block in old_blocks for record in _pop_block(connection, block)]
    all_records = merge_records(archived_records, new_records) if archived_records else new_records
    received = max([received, *(block.received for block in old_blocks)])
    block_size = math.ceil(len(all_records) / math.ceil(len(all_records) / MAX_BLOCK_SAMPLES))
    for index in range(0, len(all_records), block_size):
        _insert_block(connection, device, all_records[index : index + block_size], received)
    return len(new_records), len(archived_records) + len(new_records) - len(all_records)


def restore_rows(connection: Connection, device: str, timestamps: Collection[float]) -> None:
    """Move the archived samples at `timestamps` back to the table `samples`, so that they can be updated."""
    column_names = ["device", "received", *(column.name for column in RECORD_COLUMNS)]
    for block in connection.execute(
        _OVERLAPPING_BLOCKS, {"device_id": device, "range_start": min(timestamps), "range_end": max(timestamps)}
    ).all():
        if any(ts in timestamps for ts in unpack_columns(block.data, 1)[0]):
            records = _pop_block(connection, block)
            rows = [(device, block.received, *record) for record in records if record[0] in timestamps]
            insert_rows(connection, samples, column_names, rows, "skip")
            if remaining_records := [record for record in records if record[0] not in timestamps]:
                _insert_block(connection, device, remaining_records, block.received)


def delete_expired_block(
    connection: Connection, device: str, received_before: float, kept_ranges: Sequence[tuple[float, float]]
) -> tuple[float, float, int] | None:
    """Delete one block that arrived before `received_before` and overlaps none of `kept_ranges`.

    Returns its first and last time and its sample count, or None if there is no such block.
    """
    conditions = ((archive.c.last_ts < first_ts) | (archive.c.first_ts > last_ts) for first_ts, last_ts in kept_ranges)
    query = _EXPIRED_BLOCKS.where(*conditions).order_by(archive.c.received, archive.c.last_ts).limit(1)
    if block := connection.execute(query, {"device_id": device, "timestamp": received_before}).first():
        connection.execute(_DELETE_BLOCK, {"device_id": device, "timestamp": block.last_ts})
        return block.first_ts, block.last_ts, block.samples
    return None


def _insert_block(connection: Connection, device: str, records: Sequence[SampleRecord], received: float) -> None:
    row = {"device": device, "first_ts": records[0][0], "last_ts": records[-1][0], "samples": len(records)}
    connection.execute(
        insert(archive), row | {"received": received, "data": pack_columns(list(zip(*records, strict=True)))}
    )


def _pop_block(connection: Connection, block: Row[Any]) -> list[SampleRecord]:
    connection.execute(_DELETE_BLOCK, {"device_id": block.device, "timestamp": block.last_ts})
    return list(zip(*unpack_columns(block.data), strict=True))
