"""Finds a device's pending retention work, and does it in bounded steps. Events, alerts and days are never deleted."""

from collections.abc import Sequence
from typing import Any, Self

import msgspec
from sqlalchemy import ColumnElement, Connection, Double, bindparam, case, delete, func, select, text

from service.parsing.values.times import DAY_S
from service.runtime.settings import Settings
from service.store import replay_inputs, tables
from service.store.database import build_materialized_cte
from service.store.replay_start import get_pruned_until, record_deletion
from service.store.samples import archive, reader, rollups
from service.store.tables import (
    IS_FUTURE_DATED_SQL,
    MAX_FUTURE_OFFSET_S,
    alerts,
    checkpoints,
    outbox,
    sample_rollups,
    samples,
    twins,
)
from twin import MAX_TS, MIN_TS

_MAX_DELETED_ROWS_PER_STEP = 5000
# Archiving is delayed so that a block's worth of samples accumulates: by half a day at the default of 30 days.
_ARCHIVE_DELAY_FRACTION, _MAX_ARCHIVE_DELAY_S = 1 / 60, DAY_S / 2
_MAX_COUNT_DELAY_S = 3 * DAY_S
# A checkpoint is the size of hundreds of archived samples. Samples before the oldest checkpoint cannot be diagnosed
# again, so an archive with an age limit keeps at least `_MIN_ARCHIVE_CHECKPOINTS`.
_MAX_CHECKPOINT_INTERVAL_S, _MIN_ARCHIVE_CHECKPOINTS = 30 * DAY_S, 12
# An active alert keeps the samples from its onset, at most `_MAX_ONSET_S` back, to its raising, with a margin.
_MAX_ONSET_S, _CURVE_MARGIN_S = 7 * DAY_S, DAY_S


class RetentionCutoffs(msgspec.Struct, frozen=True):
    """Cutoffs on the arrival time of samples.

    When a device has a row from before `trigger_ts`, all its rows from before `row_cutoff_ts` are archived (if
    `is_archiving`) or deleted. Blocks from before `block_cutoff_ts` are deleted.
    """

    row_cutoff_ts: float
    trigger_ts: float
    block_cutoff_ts: float
    is_archiving: bool
    checkpoint_interval_s: float

    @classmethod
    def from_settings(cls, now: float, settings: Settings) -> Self:
        row_days, archive_days = settings.get_row_days(), settings.get_archive_days()
        row_cutoff_ts, block_cutoff_ts = (now - days * DAY_S if days else MIN_TS for days in (row_days, archive_days))
        is_archiving = archive_days is not None and block_cutoff_ts < row_cutoff_ts
        delay_s = min(_ARCHIVE_DELAY_FRACTION * row_days * DAY_S, _MAX_ARCHIVE_DELAY_S) if is_archiving else 0.0
        interval_s = min((now - block_cutoff_ts) / _MIN_ARCHIVE_CHECKPOINTS, _MAX_CHECKPOINT_INTERVAL_S)
        return cls(row_cutoff_ts, row_cutoff_ts - delay_s, block_cutoff_ts, is_archiving, interval_s)


class RetentionTask(msgspec.Struct):
    """The pending retention work of one device. Its expired rows have times from `since` to `until`.

    `first_rollup_ts` and `second_checkpoint_ts` let most steps skip the statements that delete rollups and checkpoints.
    """

    device: str
    since: float | None
    until: float
    has_expired_blocks: bool
    needs_rollup: bool
    first_rollup_ts: float
    second_checkpoint_ts: float

    @property
    def is_done(self) -> bool:
        return self.since is None and not (self.has_expired_blocks or self.needs_rollup)


def _build_minimum(left: ColumnElement[float], right: ColumnElement[float] | float) -> ColumnElement[float]:
    return case((left < right, left), else_=right)


_last_rollup = (
    select(sample_rollups)
    .where(sample_rollups.c.device == twins.c.device)
    .order_by(sample_rollups.c.last_ts.desc())
    .limit(1)
)
_rollup_end, _rollup_duration = (
    _last_rollup.with_only_columns(expression).scalar_subquery()
    for expression in (sample_rollups.c.last_ts, sample_rollups.c.last_ts - sample_rollups.c.first_ts)
)
_requested = build_materialized_cte(
    select(
        twins.c.device,
        twins.c.ts,
        func.coalesce(_rollup_end, MIN_TS).label("rollup_end"),
        _rollup_duration.label("rollup_duration"),
    ).where(twins.c.device.in_(bindparam("ids", expanding=True)))
).c
_archive_columns, _TRIGGER_TS = tables.archive.c, bindparam("trigger_ts", type_=Double)
_is_device_sample = samples.c.device == _requested.device
# Nearly every sample's `ts` is before or just after its arrival, so expired rows are at the start of a device's range.
_FIRST_EXPIRED_TS = (
    select(samples.c.ts)
    .where(
        _is_device_sample,
        samples.c.ts <= _build_minimum(_requested.ts, _TRIGGER_TS + MAX_FUTURE_OFFSET_S),
        samples.c.received < _TRIGGER_TS,
    )
    .order_by(samples.c.ts)
    .limit(1)
)
# Future-dated samples have a partial index. `+ 0` stops the planner from using the primary key instead.
_LAST_EXPIRED_FUTURE_TS = select(func.max(samples.c.ts + 0)).where(
    _is_device_sample, text(IS_FUTURE_DATED_SQL), samples.c.received < _TRIGGER_TS, samples.c.ts + 0 <= _requested.ts
)
_FIRST_BLOCK_ARRIVAL = select(func.min(_archive_columns.received)).where(_archive_columns.device == _requested.device)
_rows_after_rollup = select(samples.c.ts).where(
    _is_device_sample, samples.c.ts > _requested.rollup_end, samples.c.ts <= _requested.ts
)
_last_row_of_next_rollup = _rows_after_rollup.order_by(samples.c.ts).offset(rollups.SAMPLES_PER_ROLLUP - 1).limit(1)
_archived_count_after_rollup = select(func.sum(_archive_columns.samples)).where(
    _archive_columns.device == _requested.device,
    _archive_columns.last_ts > _requested.rollup_end,
    _archive_columns.first_ts > _requested.rollup_end,
)
_NEEDS_ROLLUP = case(
    # Counting reads every sample, so it is skipped until the previous rollup's duration has passed.
    (
        _requested.ts - _requested.rollup_end
        < _build_minimum(func.coalesce(_requested.rollup_duration, 0), _MAX_COUNT_DELAY_S),
        False,
    ),
    (_last_row_of_next_rollup.scalar_subquery().is_not(None), True),
    else_=func.coalesce(_archived_count_after_rollup.scalar_subquery(), 0) >= rollups.SAMPLES_PER_ROLLUP,
)
_ROLLUP_START_TIMES = (
    select(sample_rollups.c.first_ts)
    .where(sample_rollups.c.device == _requested.device)
    .order_by(sample_rollups.c.last_ts)
)
_CHECKPOINT_TIMES = select(checkpoints.c.ts).where(checkpoints.c.device == _requested.device).order_by(checkpoints.c.ts)
_PENDING_WORK = select(
    _requested.device,
    _FIRST_EXPIRED_TS.scalar_subquery(),
    _LAST_EXPIRED_FUTURE_TS.scalar_subquery(),
    _FIRST_BLOCK_ARRIVAL.scalar_subquery() < bindparam("block_cutoff_ts"),
    _NEEDS_ROLLUP,
    func.coalesce(_ROLLUP_START_TIMES.limit(1).scalar_subquery(), MAX_TS),
    func.coalesce(_CHECKPOINT_TIMES.offset(1).limit(1).scalar_subquery(), MAX_TS),
).order_by(_requested.device)

_IS_EXPIRED = (samples.c.device == bindparam("device_id"), samples.c.received < bindparam("timestamp"))
_IS_EXPIRED_IN_RANGE = (*_IS_EXPIRED, samples.c.ts.between(bindparam("range_start"), bindparam("range_end")))
_ROWS_TO_ARCHIVE = (
    select(*reader.RECORD_COLUMNS, samples.c.received)
    .where(*_IS_EXPIRED_IN_RANGE)
    .order_by(samples.c.ts)
    .limit(archive.MAX_BLOCK_SAMPLES)
)
_DELETE_ARCHIVED_ROWS = delete(samples).where(*_IS_EXPIRED_IN_RANGE)
_last_deleted_row = (
    select(samples.c.ts)
    .where(*_IS_EXPIRED_IN_RANGE)
    .order_by(samples.c.ts)
    .offset(_MAX_DELETED_ROWS_PER_STEP - 1)
    .limit(1)
)
_delete_until = func.coalesce(_last_deleted_row.correlate(None).scalar_subquery(), bindparam("range_end"))
_DELETE_EXPIRED_ROWS = (
    delete(samples)
    .where(*_IS_EXPIRED, samples.c.ts.between(bindparam("range_start"), _delete_until))
    .returning(samples.c.ts)
)
_ACTIVE_ALERTS = select(alerts.c.since, alerts.c.ts).where(
    alerts.c.device == bindparam("device_id"), alerts.c.cleared_at.is_(None)
)


def find_retention_tasks(
    connection: Connection, devices: Sequence[str], cutoffs: RetentionCutoffs
) -> list[RetentionTask]:
    """Return a task for each of `devices` with pending work. This only reads, so it blocks no writer."""
    tasks = []
    parameters = {"ids": devices, "trigger_ts": cutoffs.trigger_ts, "block_cutoff_ts": cutoffs.block_cutoff_ts}
    for device, first_ts, future_ts, has_expired_blocks, needs_rollup, *start_times in connection.execute(
        _PENDING_WORK, parameters
    ):
        since = cutoffs.trigger_ts + MAX_FUTURE_OFFSET_S if first_ts is None and future_ts is not None else first_ts
        until = max(cutoffs.row_cutoff_ts + MAX_FUTURE_OFFSET_S, future_ts or MIN_TS)
        tasks.append(RetentionTask(device, since, until, bool(has_expired_blocks), bool(needs_rollup), *start_times))
    return [task for task in tasks if not task.is_done]


def apply_retention_step(
    connection: Connection, task: RetentionTask, needed_after: float, cutoffs: RetentionCutoffs
) -> int:
    """Do the next step of `task`, and return the decrease in the number of stored samples.

    Samples after `needed_after` are not changed, and those in the curve of an active alert are not deleted.
    """
    device, deleted_count = task.device, 0
    if task.since is not None:
        parameters = {
            "device_id": device,
            "range_start": task.since,
            "range_end": min(task.until, needed_after),
            "timestamp": cutoffs.row_cutoff_ts,
        }
        deleted_count, task.since = (_archive_expired_rows if cutoffs.is_archiving else _delete_expired_rows)(
            connection, task, parameters
        )
        if task.since is None and task.second_checkpoint_ts <= task.until:
            _thin_checkpoints(connection, device, cutoffs)
    elif task.has_expired_blocks:
        kept_ranges = [*_get_curve_ranges(connection, device), (reader.get_next_float(needed_after), MAX_TS)]
        if deleted_block := archive.delete_expired_block(connection, device, cutoffs.block_cutoff_ts, kept_ranges):
            first_ts, last_ts, deleted_count = deleted_block
            record_deletion(connection, device, last_ts)
            rollups.invalidate_range(connection, device, first_ts, last_ts)
        else:
            task.has_expired_blocks = False
            _thin_checkpoints(connection, device, cutoffs)
    else:
        task.needs_rollup = rollups.append_rollup(connection, device, needed_after)
    return deleted_count


def _thin_checkpoints(connection: Connection, device: str, cutoffs: RetentionCutoffs) -> None:
    replay_inputs.thin_checkpoints(
        connection, device, get_pruned_until(connection, device), cutoffs.checkpoint_interval_s
    )


def _get_curve_ranges(connection: Connection, device: str) -> list[tuple[float, float]]:
    """Return the first and last sample time that each active alert keeps, sorted by the first."""
    return sorted(
        (max(since, raised_ts - _MAX_ONSET_S) - _CURVE_MARGIN_S, raised_ts + _CURVE_MARGIN_S)
        for since, raised_ts in connection.execute(_ACTIVE_ALERTS, {"device_id": device})
    )


def _delete_expired_rows(
    connection: Connection, task: RetentionTask, parameters: dict[str, Any]
) -> tuple[int, float | None]:
    """Delete expired rows up to the next curve. Return their count, and the time to resume at if there may be more."""
    curves = _get_curve_ranges(connection, task.device)
    curve = next(
        (
            (first_ts, last_ts)
            for first_ts, last_ts in curves
            if first_ts <= parameters["range_end"] and last_ts >= parameters["range_start"]
        ),
        None,
    )
    deleted_times = connection.scalars(
        _DELETE_EXPIRED_ROWS, parameters | {"range_end": reader.get_previous_float(curve[0])} if curve else parameters
    ).all()
    if deleted_times:
        record_deletion(connection, task.device, max(deleted_times))
        if task.first_rollup_ts <= max(deleted_times):
            rollups.invalidate_range(connection, task.device, min(deleted_times), max(deleted_times))
    if len(deleted_times) == _MAX_DELETED_ROWS_PER_STEP:
        return len(deleted_times), max(deleted_times)
    return len(deleted_times), reader.get_next_float(curve[1]) if curve else None


def _archive_expired_rows(
    connection: Connection, task: RetentionTask, parameters: dict[str, object]
) -> tuple[int, float | None]:
    rows = connection.execute(_ROWS_TO_ARCHIVE, parameters).all()
    if not rows:
        return 0, None
    archived_count, duplicate_count = archive.archive_records(
        connection, task.device, [row[:-1] for row in rows], max(row[-1] for row in rows)
    )
    last_ts = rows[archived_count - 1].ts
    connection.execute(_DELETE_ARCHIVED_ROWS, parameters | {"range_end": last_ts})
    return duplicate_count, last_ts if archived_count < len(
        rows
    ) or archived_count == archive.MAX_BLOCK_SAMPLES else None


def has_archive(connection: Connection) -> bool:
    return connection.scalar(select(_archive_columns.device).limit(1)) is not None


def delete_expired_notifications(connection: Connection, due_before: float) -> int:
    """Delete notifications that were due before `due_before`, whose route is failing or removed. Return the count.

    Notifications of dangers have `retain` set, and are kept.
    """
    return connection.execute(
        delete(outbox).where(outbox.c.due > 0, outbox.c.due < due_before, ~outbox.c.retain)
    ).rowcount
