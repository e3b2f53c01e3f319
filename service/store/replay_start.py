"""Finds where a replay can start, given that some of a device's samples may have been deleted.

A twin that skips deleted samples reaches different conclusions from one that saw them, even long afterwards. So a
replay starts only at a state after which every sample is still stored: a checkpoint, or a device's first sample.

The retention worker records the newest deleted sample in the table `pruned`. Releases before format 0005 did not, and
neither does a DELETE in SQL, so an event, a day or a checkpoint whose samples are missing also counts as evidence of a
deletion.
"""

import msgspec
from sqlalchemy import Connection, Double, Text, bindparam, cast, func, select

from service.parsing.values.times import DAY_S
from service.store import replay_inputs
from service.store.database import upsert
from service.store.device_clock import TIMESTAMP_STEP_S
from service.store.samples import reader
from service.store.tables import archive, checkpoints, days, pruned, samples
from twin import MIN_TS

# Maximum ratio of consecutive report intervals; a larger one may hide a missing sample.
_MAX_INTERVAL_RATIO = 1.5
# One checkpoint interval, plus one day because a deletion's time is known only to the day.
_MAX_SKIPPED_S = 2 * DAY_S

_DEVICE, _TS = bindparam("device_id", type_=Text), bindparam("timestamp", type_=Double)
_PRUNED_UNTIL = select(pruned.c.last_ts).where(pruned.c.device == _DEVICE)
_day_start = cast(days.c.day, Double) * DAY_S
_day_end = _day_start + DAY_S
_row_in_day = select(samples.c.ts).where(
    samples.c.device == _DEVICE, samples.c.ts >= _day_start, samples.c.ts < _day_end
)
_next_block_start = (
    select(archive.c.first_ts)
    .where(archive.c.device == _DEVICE, archive.c.last_ts >= _day_start)
    .order_by(archive.c.last_ts)
    .limit(1)
    .scalar_subquery()
)
_END_OF_LAST_EMPTY_DAY = select(func.max(_day_end)).where(
    days.c.device == _DEVICE,
    days.c.day >= bindparam("first_day"),
    ~_row_in_day.exists(),
    func.coalesce(_next_block_start, _day_end) >= _day_end,
)
_CHECKPOINT_TIMES = select(checkpoints.c.ts).where(checkpoints.c.device == _DEVICE)
_PREVIOUS_CHECKPOINT = _CHECKPOINT_TIMES.where(checkpoints.c.ts < _TS).order_by(checkpoints.c.ts.desc()).limit(1)
_LATER_CHECKPOINTS = _CHECKPOINT_TIMES.where(checkpoints.c.ts >= _TS).order_by(checkpoints.c.ts)


class ReplayStart(msgspec.Struct, frozen=True):
    """The twin is restored from `checkpoint_ts`, or is new if that is None. History may change from `boundary_ts` on.

    `deleted_until` is set if samples that the twin would need are deleted, and is the time of the newest of them.
    """

    checkpoint_ts: float | None
    boundary_ts: float
    deleted_until: float | None = None


def record_deletion(connection: Connection, device: str, ts: float) -> None:
    """Record that the device's sample at `ts` has been deleted."""
    if (pruned_until := get_pruned_until(connection, device)) is None or ts > pruned_until:
        upsert(connection, pruned, [{"device": device, "last_ts": ts}])


def get_pruned_until(connection: Connection, device: str) -> float | None:
    pruned_until: float | None = connection.scalar(_PRUNED_UNTIL, {"device_id": device})
    return pruned_until


def find_replay_start(connection: Connection, device: str, since: float, *, allow_gap: bool) -> ReplayStart | None:
    """Return the start of a replay that revises as much as possible from `since` on, or None if nothing can be.

    `allow_gap` is for new samples at `since`. If they would otherwise stay undiagnosed, such as a buffer from an
    outage that outlasted the retention, the replay may skip the deleted samples just before them.
    """
    if (
        boundary_ts := reader.find_first_ts(connection, device, reader.get_next_float(since - TIMESTAMP_STEP_S / 2))
    ) is None:
        return None
    previous_ts = connection.scalar(
        _PREVIOUS_CHECKPOINT, {"device_id": device, "timestamp": since - TIMESTAMP_STEP_S / 2}
    )
    if (deleted_until := _find_last_deletion(connection, device, previous_ts)) is None:
        return ReplayStart(previous_ts, boundary_ts)

    later_times = connection.scalars(
        _LATER_CHECKPOINTS, {"device_id": device, "timestamp": deleted_until - TIMESTAMP_STEP_S / 2}
    ).all()
    next_ts = next((ts for ts in later_times if _has_next_sample(connection, device, ts)), None)
    if allow_gap and since > deleted_until:
        is_gap_short = previous_ts is not None and deleted_until - previous_ts <= _MAX_SKIPPED_S
        if next_ts is None or (is_gap_short and next_ts - deleted_until > _MAX_SKIPPED_S):
            return ReplayStart(previous_ts, boundary_ts, deleted_until)
    if (
        next_ts is None
        or (next_sample_ts := reader.find_first_ts(connection, device, reader.get_next_float(next_ts))) is None
    ):
        return None
    return ReplayStart(next_ts, max(boundary_ts, next_sample_ts))


def _find_last_deletion(connection: Connection, device: str, checkpoint_ts: float | None) -> float | None:
    """Return the latest time after `checkpoint_ts` at which a sample is known to be deleted, or None."""
    start = MIN_TS if checkpoint_ts is None else checkpoint_ts
    times = (
        get_pruned_until(connection, device),
        replay_inputs.find_last_event_without_sample(connection, device, start),
        connection.scalar(_END_OF_LAST_EMPTY_DAY, {"device_id": device, "first_day": int(start // DAY_S) + 1}),
    )
    if later_times := [ts for ts in times if ts is not None and ts > start + TIMESTAMP_STEP_S / 2]:
        return max(later_times)
    return None if checkpoint_ts is None or _has_next_sample(connection, device, start) else start


def _has_next_sample(connection: Connection, device: str, checkpoint_ts: float) -> bool:
    """Return False if the sample that followed the checkpoint may have been deleted."""
    times = [record[0] for record in reader.read_records(connection, device, checkpoint_ts, limit=2)]
    if times[:1] == [checkpoint_ts] or get_pruned_until(connection, device) == checkpoint_ts:
        return True
    return len(times) == 2 and times[0] - checkpoint_ts < _MAX_INTERVAL_RATIO * (times[1] - times[0])
