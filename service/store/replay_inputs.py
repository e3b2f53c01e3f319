"""The inputs for replaying a device's history: samples, operator changes between them, and checkpoints."""

import math
import zlib
from collections.abc import Iterable, Sequence
from itertools import batched, pairwise
from typing import Any, Literal

import msgspec
from sqlalchemy import Connection, Double, Text, bindparam, delete, func, insert, select, update

from schemas.board import BoardFields
from schemas.events import Event, Fault
from schemas.sample import Sample
from service.store.alert_projection import parse_event_row
from service.store.database import MAX_IN_LIST, upsert
from service.store.device_clock import TIMESTAMP_STEP_S
from service.store.samples import reader
from service.store.tables import alerts, checkpoints, events, operator_changes, samples
from twin import LATCHING_FAULTS, MAX_TS, MIN_TS, Twin

DATED_ACTIONS = ("replaced", "fixed", "wrong")
_CHANGE_COLUMN_NAMES = ("device", "after_ts", "ts", "old_board", "act", "fault")  # in OperatorChange's field order
_DEVICE, _TS = bindparam("device_id", type_=Text), bindparam("timestamp", type_=Double)


class OperatorChange(msgspec.Struct, gc=False):
    """A board change or an operator's `action`, which the twin received after the sample at `after_ts`.

    `old_board` applied until then. The next board is the `old_board` of the next change, or else the current board. The
    action `recorded` does not affect the twin. It only gives an action on an alert its position among the samples. The
    values of `action` are stored in the column `turns.act`, and must not change.
    """

    device: str
    after_ts: float
    ts: float
    old_board: BoardFields | None = None
    action: Literal["acknowledged", "unacknowledged", "fixed", "wrong", "replaced", "recorded"] | None = None
    fault: Fault | None = None
    id: int = 0

    def apply_to(self, twin: Twin) -> list[Event]:
        """Apply `action` to `twin`, and return the resulting events."""
        if self.action == "recorded":
            return []
        if self.action == "replaced" or self.fault is None:
            return twin.replace_cell(self.ts)
        if self.action == "fixed" or self.action == "wrong":
            return twin.close_alert(self.fault, self.action, self.ts)
        if self.action == "acknowledged":
            return twin.acknowledge_alert(self.fault, self.ts)
        twin.unacknowledge_alert(self.fault)
        return []


class ReplayedEvent(msgspec.Struct, gc=False):
    """An event, with the time of the twin's latest sample when it emitted the event."""

    after_ts: float
    event: Event

    def get_sort_key(self) -> tuple[float, bool]:
        """Return the sort key within one `after_ts`: the sample's events, then each action and the event it caused."""
        ts = self.event.ts.timestamp()
        is_action = self.event.type in _ACTION_TYPES
        return (ts if is_action or abs(ts - self.after_ts) > TIMESTAMP_STEP_S else -math.inf), not is_action


# The events that a twin derives from samples. `device_offline` comes from the service, and actions from operators.
_ALERT_TYPES = ("alert_raised", "alert_updated", "alert_cleared")
_ACTION_TYPES = ("alert_acknowledged", "alert_unacknowledged", "alert_shelved", "alert_noted", "alert_closed")
_IS_TWIN_EVENT = events.c.type.in_(("phase_changed", "cycle_finished", "cell_replaced")) | (
    events.c.type.in_(_ALERT_TYPES) & (alerts.c.fault != "device_offline") & ~alerts.c.retracted
)
_DEVICE_EVENTS = (
    select(events).join(alerts, alerts.c.id == events.c.alert_id, isouter=True).where(events.c.device == _DEVICE)
)
_TWIN_EVENTS = _DEVICE_EVENTS.where(_IS_TWIN_EVENT, events.c.ts >= _TS).order_by(events.c.ts, events.c.id)
_SAMPLE_AT_EVENT = select(samples.c.ts).where(
    samples.c.device == events.c.device,
    samples.c.ts.between(events.c.ts - TIMESTAMP_STEP_S / 2, events.c.ts + TIMESTAMP_STEP_S / 2),
)
_CHANGE_AT_EVENT = select(operator_changes.c.id).where(
    operator_changes.c.device == events.c.device, operator_changes.c.ts == events.c.ts
)
_IS_CAUSED_BY_SAMPLE = (
    _IS_TWIN_EVENT
    & ~_CHANGE_AT_EVENT.exists()
    & ((events.c.type != "alert_cleared") | alerts.c.fault.not_in(LATCHING_FAULTS))
)
_EVENT_TIMES_WITHOUT_ROW = (
    _DEVICE_EVENTS.with_only_columns(events.c.ts)
    .where(_IS_CAUSED_BY_SAMPLE, events.c.ts >= _TS, ~_SAMPLE_AT_EVENT.exists())
    .order_by(events.c.ts.desc())
)
_LAST_TWIN_EVENT_TS = _DEVICE_EVENTS.with_only_columns(func.max(events.c.ts)).where(
    _IS_CAUSED_BY_SAMPLE, events.c.ts < _TS
)
_DEVICE_CHANGES = select(*(operator_changes.c[name] for name in (*_CHANGE_COLUMN_NAMES, "id"))).where(
    operator_changes.c.device == _DEVICE
)
_IS_DEVICE_CHECKPOINT = checkpoints.c.device == _DEVICE
_CHECKPOINT = select(checkpoints.c.snapshot).where(_IS_DEVICE_CHECKPOINT, checkpoints.c.ts == _TS)
_DELETE_LATER_CHECKPOINTS = delete(checkpoints).where(_IS_DEVICE_CHECKPOINT, checkpoints.c.ts > _TS)
_OLDEST_ROW_TS = select(func.min(samples.c.ts)).where(samples.c.device == _DEVICE, samples.c.ts > _TS).scalar_subquery()
_CHECKPOINT_TIMES_BEFORE_ROWS = (
    select(checkpoints.c.ts)
    .where(_IS_DEVICE_CHECKPOINT, checkpoints.c.ts < func.coalesce(_OLDEST_ROW_TS, MAX_TS))
    .order_by(checkpoints.c.ts)
)
_DELETE_CHECKPOINT = delete(checkpoints).where(_IS_DEVICE_CHECKPOINT, checkpoints.c.ts == _TS)


def find_last_event_without_sample(connection: Connection, device: str, since: float) -> float | None:
    """Return the time of the last event from `since` on whose sample has been deleted."""
    event_times = connection.scalars(_EVENT_TIMES_WITHOUT_ROW, {"device_id": device, "timestamp": since}).all()
    return reader.find_first_unarchived_ts(connection, device, event_times, TIMESTAMP_STEP_S / 2)


def read_samples_after(connection: Connection, device: str, ts: float, limit: int) -> list[Sample]:
    return reader.read_samples(connection, device, reader.get_next_float(ts), limit=limit)


def find_previous_sample_ts(connection: Connection, device: str, ts: float) -> float | None:
    """Return the time of the last sample before `ts`, including a deleted sample that is known from its event."""
    ts -= TIMESTAMP_STEP_S / 2
    sample_ts = reader.find_last_ts(connection, device, until=reader.get_previous_float(ts))
    times = (sample_ts, connection.scalar(_LAST_TWIN_EVENT_TS, {"device_id": device, "timestamp": ts}))
    return max((candidate for candidate in times if candidate is not None), default=None)


def read_twin_events(
    connection: Connection, device: str, since: float, changes: Sequence[OperatorChange]
) -> list[ReplayedEvent]:
    """Return the twin's stored events from the sample at `since` on. An event caused by a change has its time."""
    positions = _map_action_positions(changes)
    earliest_ts = min([since, *(ts for ts, after_ts in positions.items() if after_ts >= since)])
    rows = connection.execute(_TWIN_EVENTS, {"device_id": device, "timestamp": earliest_ts})
    replayed_events = (ReplayedEvent(positions.get(row.ts, row.ts), parse_event_row(row)) for row in rows)
    return sorted(
        (replayed for replayed in replayed_events if replayed.after_ts >= since), key=lambda replayed: replayed.after_ts
    )


def read_alert_events(
    connection: Connection, alert_ids: Iterable[int], changes: Sequence[OperatorChange]
) -> list[ReplayedEvent]:
    """Return the twin's events of these alerts, in sample order."""
    return _read_events(connection, alert_ids, _ALERT_TYPES, changes)


def read_actions(
    connection: Connection, alert_ids: Iterable[int], changes: Sequence[OperatorChange]
) -> list[ReplayedEvent]:
    """Return operators' actions on these alerts in sample order. One with no OperatorChange is sorted by its time."""
    return _read_events(connection, alert_ids, _ACTION_TYPES, changes)


def _read_events(
    connection: Connection, alert_ids: Iterable[int], types: Sequence[str], changes: Sequence[OperatorChange]
) -> list[ReplayedEvent]:
    positions = _map_action_positions(changes)
    query = select(events).where(events.c.type.in_(types))
    rows = [
        row
        for ids in batched(alert_ids, MAX_IN_LIST)
        for row in connection.execute(query.where(events.c.alert_id.in_(ids)))
    ]
    rows.sort(key=lambda row: (positions.get(row.ts, row.ts), row.id))
    return [ReplayedEvent(positions.get(row.ts, row.ts), parse_event_row(row)) for row in rows]


def _map_action_positions(changes: Sequence[OperatorChange]) -> dict[float, float]:
    """Map the time of each action to the time of the sample that preceded it."""
    return {change.ts: change.after_ts for change in changes if change.action}


def load_operator_changes(connection: Connection, device: str) -> list[OperatorChange]:
    return sorted(
        (OperatorChange(*row) for row in connection.execute(_DEVICE_CHANGES, {"device_id": device})),
        key=lambda change: (change.after_ts, change.id),
    )


def save_operator_changes(connection: Connection, changes: Sequence[OperatorChange]) -> None:
    if changes:
        rows = [
            dict(zip(_CHANGE_COLUMN_NAMES, msgspec.structs.astuple(change)[:-1], strict=True)) for change in changes
        ]
        connection.execute(insert(operator_changes), rows)


def reposition_operator_changes(connection: Connection, device: str) -> float | None:
    """Move each cell replacement or alert closure after any late samples that predate it, such as buffered ones.

    A change is moved only once a sample after its time exists. Return the time from which the history must be revised,
    or None if nothing moved.
    """
    since = None
    for change in load_operator_changes(connection, device):
        if (
            change.action in DATED_ACTIONS
            and reader.find_first_ts(connection, device, reader.get_next_float(change.ts)) is not None
        ):
            last_ts = reader.find_last_ts(connection, device, until=reader.get_previous_float(change.ts))
            if last_ts is not None and last_ts > change.after_ts:
                connection.execute(
                    update(operator_changes).where(operator_changes.c.id == change.id).values(after_ts=last_ts)
                )
                since = change.after_ts if since is None else since
    return since


def backdate_board(connection: Connection, device: str, since: float | None, now: float) -> None:
    """Make the current board apply from `since` on, or to the whole history if `since` is None."""
    start = -MAX_TS if since is None else since - TIMESTAMP_STEP_S
    superseded_changes = [
        change
        for change in load_operator_changes(connection, device)
        if change.old_board is not None and change.after_ts >= start
    ]
    for chunk in batched((change.id for change in superseded_changes), MAX_IN_LIST):
        connection.execute(delete(operator_changes).where(operator_changes.c.id.in_(chunk)))
    if superseded_changes and since is not None:
        save_operator_changes(connection, [OperatorChange(device, start, now, superseded_changes[0].old_board)])


def rewind_to_checkpoint(connection: Connection, device: str, checkpoint_ts: float | None) -> bytes | None:
    """Return the twin saved at `checkpoint_ts`, and delete the later checkpoints, which the replay writes again."""
    connection.execute(
        _DELETE_LATER_CHECKPOINTS,
        {"device_id": device, "timestamp": -MAX_TS if checkpoint_ts is None else checkpoint_ts},
    )
    if checkpoint_ts is None:
        return None
    return zlib.decompress(
        connection.execute(_CHECKPOINT, {"device_id": device, "timestamp": checkpoint_ts}).scalar_one()
    )


def save_checkpoints(connection: Connection, snapshots: dict[tuple[str, float], bytes]) -> None:
    rows: list[dict[str, Any]] = [
        {"device": device, "ts": ts, "snapshot": zlib.compress(snapshot, 1)}
        for (device, ts), snapshot in snapshots.items()
    ]
    upsert(connection, checkpoints, rows)


def thin_checkpoints(connection: Connection, device: str, pruned_until: float | None, interval_s: float) -> None:
    """Keep the last checkpoint among the deleted samples, and one in every `interval_s` among the archived samples."""
    start = MIN_TS if pruned_until is None else pruned_until
    times = connection.scalars(_CHECKPOINT_TIMES_BEFORE_ROWS, {"device_id": device, "timestamp": start}).all()
    if len(times) < 2:
        return
    oldest_ts = reader.find_first_ts(connection, device, reader.get_next_float(start)) or MAX_TS
    obsolete_keys = [
        {"device_id": device, "timestamp": ts}
        for ts, next_ts in pairwise(times)
        if next_ts < oldest_ts or (ts >= oldest_ts and ts // interval_s == next_ts // interval_s)
    ]
    if obsolete_keys:
        connection.execute(_DELETE_CHECKPOINT, obsolete_keys)
