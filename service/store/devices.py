"""Saves and loads devices. A twin is restored from its last snapshot and the samples stored after it."""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import batched
from typing import Any

import msgspec
from sqlalchemy import Connection, Select, delete, func, insert, select, true

from schemas.board import Board, BoardFields
from schemas.events import SEVERITIES, Event, Fault
from schemas.sample import Sample
from schemas.state import DeviceState
from service.parsing.messages.assembly import SampleAssembler
from service.parsing.values.times import DAY_S
from service.runtime.catalog import Catalog, intern_board
from service.store import tables
from service.store.alert_projection import load_acknowledged_faults
from service.store.database import MAX_IN_LIST, build_dialect_insert, upsert
from service.store.device_clock import CLOCK_WARNINGS, NO_TIMESTAMP, DeviceClock
from service.store.samples import reader
from service.store.urgency import NO_VISIT_TIER, compute_visit_priority
from twin import MAX_TS, Twin

RANKS = (*reversed(SEVERITIES), "ok")
"""The device's highest active severity, indexed by `devices.rank`."""

# The number of samples between snapshots. A snapshot costs about as much as four samples, but listing devices replays
# each one's samples since its last snapshot.
SAMPLES_PER_SNAPSHOT = 24
_PER_DEVICE_TABLES = (
    "device_tags",
    "boards",
    "twins",
    "checkpoints",
    "turns",
    "days",
    "events",
    "alerts",
    "archive",
    "outlines",
    "calibrations",
    "pruned",
)
_DEFAULT_BOARD_FIELDS = msgspec.to_builtins(Board())


class DeviceRecord(msgspec.Struct, gc=False):
    """A twin and the service's state for its device.

    `offline_timeout_s` is the time without a message after which it is offline, or None if no report is expected.
    `samples_until_snapshot` counts down to the next snapshot, and `has_unsaved_samples` is True if samples followed the
    last one. `next_checkpoint_ts` is the sample time of the next checkpoint. The history from `revise_from` on has a
    pending revision.
    """

    id: str
    twin: Twin
    online: bool = True
    offline_timeout_s: float | None = None
    assembly: SampleAssembler | None = None
    samples_until_snapshot: int = SAMPLES_PER_SNAPSHOT
    has_unsaved_samples: bool = False
    clock: DeviceClock = msgspec.field(default_factory=DeviceClock)
    next_checkpoint_ts: float | None = None
    revise_from: float | None = None

    def get_state(self) -> DeviceState:
        state = self.twin.state(online=self.online)
        if self.clock.fault:
            state.warnings = [*state.warnings, CLOCK_WARNINGS[self.clock.fault]]
        return state


def compute_next_checkpoint_ts(twin: Twin, interval_fraction: float = 1.0) -> float:
    """Return the next checkpoint's time. One is the size of ten samples, and lets a revision skip earlier samples."""
    period = twin.report_period_s or 60.0
    return (twin.last_ts or 0.0) + interval_fraction * min(240 * period, max(DAY_S, 24 * period))


def compute_initial_countdown(device: str) -> int:
    """Return a count that varies by device id, so that devices that report together do not snapshot together."""
    return 1 + zlib.crc32(device.encode()) % SAMPLES_PER_SNAPSHOT


def load_devices(
    connection: Connection, catalog: Catalog, ids: Iterable[str]
) -> tuple[dict[str, DeviceRecord], list[Event]]:
    """Restore each device in `ids` that exists, and return the devices by id with any new events.

    Every event forces a snapshot, so the samples after a snapshot cause no events, unless a newer release interprets
    them differently. Such events are returned, except where a pending revision will generate them.
    """
    twins, boards = tables.twins, tables.boards
    devices_by_id: dict[str, DeviceRecord] = {}
    events: list[Event] = []
    for chunk in batched(ids, MAX_IN_LIST):
        query = (
            select(twins, boards.c.board, tables.devices.c.online)
            .join(boards, boards.c.device == twins.c.device)
            .join(tables.devices, tables.devices.c.id == twins.c.device)
            .where(twins.c.device.in_(chunk))
        )
        for row in connection.execute(query).all():
            board = parse_stored_board(row.board)
            twin = Twin.restore(row.device, board, catalog.get_chip(board), row.snapshot)
            assembly = msgspec.json.decode(row.assembly, type=SampleAssembler) if row.assembly else None
            countdown = compute_initial_countdown(row.device)
            device = devices_by_id[row.device] = DeviceRecord(
                row.device, twin, row.online, row.patience, assembly, countdown
            )
            device.next_checkpoint_ts, device.revise_from = row.checkpoint_due, row.revise_from
            if row.clock:
                device.clock = msgspec.json.decode(row.clock, type=DeviceClock)
        later_samples = _select_samples_after_snapshots(connection).where(twins.c.device.in_(chunk))
        for device_id, *fields, device_ts in connection.execute(later_samples).all():
            device = devices_by_id[device_id]
            new_events, device.has_unsaved_samples = device.twin.observe(Sample(*fields)), True
            events += new_events if device.revise_from is None else ()
            if device_ts is not None and device.clock.device_ts is not None:
                device.clock.is_running = device_ts > device.clock.device_ts
                device.clock.device_ts, device.clock.assigned_ts = device_ts, fields[0]
    for device in devices_by_id.values():
        # With a pending revision, the twin's `last_ts` may be a time from which its samples have been moved.
        latest_ts = None if device.revise_from is None else reader.find_last_ts(connection, device.id)
        device.clock.latest_ts = latest_ts or device.twin.last_ts or NO_TIMESTAMP
    return devices_by_id, events


def _select_samples_after_snapshots(connection: Connection) -> Select[*tuple[Any, ...]]:
    """Select the device id and the samples after each twin's snapshot, in order. These are never archived."""
    twins, samples = tables.twins, tables.samples
    is_after_snapshot = (samples.c.device == twins.c.device) & (samples.c.ts > twins.c.ts)
    if connection.dialect.name == "sqlite":
        return (
            select(twins.c.device, *reader.RECORD_COLUMNS)
            .join(samples, is_after_snapshot)
            .order_by(twins.c.device, samples.c.ts)
        )
    # PostgreSQL estimates that a half-open range matches a third of the table, and would scan it all for the join. The
    # ordered subquery forces a lookup for each device, and the upper bound makes that lookup use the index.
    device_samples = (
        select(*reader.RECORD_COLUMNS).where(is_after_snapshot, samples.c.ts < MAX_TS).order_by(samples.c.ts).lateral()
    )
    return (
        select(twins.c.device, device_samples)
        .join_from(twins, device_samples, true())
        .order_by(twins.c.device, device_samples.c.ts)
    )


def build_twin_rows(devices: Iterable[DeviceRecord], deadlines: Mapping[str, float]) -> list[dict[str, Any]]:
    return [
        {
            "device": device.id,
            "ts": NO_TIMESTAMP if device.twin.last_ts is None else device.twin.last_ts,
            "patience": device.offline_timeout_s,
            "assembly_due": device.assembly.deadline if device.assembly else None,
            "assembly": msgspec.json.encode(device.assembly) if device.assembly else None,
            "snapshot": device.twin.save(),
            "deadline": deadlines.get(device.id),
            "clock": device.clock.serialize(),
            "checkpoint_due": device.next_checkpoint_ts,
            "revise_from": device.revise_from,
        }
        for device in devices
    ]


def save_states(connection: Connection, shard: int, states: Sequence[DeviceState]) -> None:
    """Store the columns by which device lists are sorted and filtered. The devices' alerts must already be stored."""
    acknowledged_by_device = load_acknowledged_faults(connection, (state.id for state in states if state.faults))
    upsert(
        connection,
        tables.devices,
        [_build_state_row(state, acknowledged_by_device.get(state.id, ())) | {"shard": shard} for state in states],
    )


def _build_state_row(state: DeviceState, acknowledged: Collection[Fault]) -> dict[str, Any]:
    last_sample_ts, time_to_empty_s = state.ts.timestamp() if state.ts else None, state.estimates.time_to_empty_s
    priority = compute_visit_priority(state, acknowledged)
    return {
        "id": state.id,
        "name": state.board.name,
        "search": f"{state.id}\n{state.board.name or ''}".casefold(),
        "chip": state.board.chip,
        "phase": state.phase,
        "rank": RANKS.index(state.faults[0].severity if state.faults else "ok"),
        "online": state.online,
        "site": state.board.site,
        "supply": state.supply,
        "heard": last_sample_ts,
        "v_bat": state.readings.get("v_bat"),
        "charge": state.estimates.state_of_charge,
        "health": state.estimates.state_of_health,
        "empty_at": None if last_sample_ts is None or time_to_empty_s is None else last_sample_ts + time_to_empty_s,
        "visit_tier": priority.tier if priority else NO_VISIT_TIER,
        "visit_at": priority.sort_ts if priority else 0.0,
        "visit_fault": priority.primary_fault.fault if priority else None,
        "faults": "".join(delimit_fault(active.fault) for active in state.faults),
    }


def delimit_fault(fault: str) -> str:
    """Return `fault` as written in `devices.faults`. The delimiters prevent a match inside another fault's name."""
    return f"<{fault}>"


def parse_stored_board(fields: BoardFields) -> Board:
    return intern_board(msgspec.convert(fields, Board))


def serialize_board(board: Board) -> BoardFields:
    return {
        field_name: value
        for field_name, value in msgspec.to_builtins(board).items()
        if value != _DEFAULT_BOARD_FIELDS[field_name]
    }


def load_board_fields(connection: Connection, ids: Iterable[str]) -> dict[str, tuple[BoardFields, BoardFields]]:
    """Return the board fields that each device reported and those that the operator set, by device id."""
    boards = tables.boards
    query = select(boards.c.device, boards.c.reported, boards.c.operator)
    return {
        device: (reported, operator)
        for chunk in batched(ids, MAX_IN_LIST)
        for device, reported, operator in connection.execute(query.where(boards.c.device.in_(chunk)))
    }


def save_boards(connection: Connection, boards: dict[str, tuple[BoardFields, BoardFields, Board]]) -> None:
    rows: list[dict[str, Any]] = []
    for device, (reported, operator, board) in boards.items():
        rows.append({"device": device, "reported": reported, "operator": operator, "board": serialize_board(board)})
    upsert(connection, tables.boards, rows)
    for chunk in batched(boards, MAX_IN_LIST):
        connection.execute(delete(tables.device_tags).where(tables.device_tags.c.device.in_(chunk)))
    if tags := [{"device": device, "tag": tag} for device, (*_, board) in boards.items() for tag in set(board.tags)]:
        connection.execute(insert(tables.device_tags), tags)


def delete_device(connection: Connection, device: str) -> int:
    """Delete all stored data of `device`, and return the number of deleted samples."""
    connection.execute(delete(tables.devices).where(tables.devices.c.id == device))
    archived_count = (
        connection.scalar(select(func.sum(tables.archive.c.samples)).where(tables.archive.c.device == device)) or 0
    )
    for table_name in _PER_DEVICE_TABLES:
        table = tables.metadata.tables[table_name]
        connection.execute(delete(table).where(table.c.device == device))
    connection.execute(
        build_dialect_insert(connection, tables.deleted_devices).on_conflict_do_nothing(), {"device": device}
    )
    return archived_count + connection.execute(delete(tables.samples).where(tables.samples.c.device == device)).rowcount


def find_deleted_ids(connection: Connection, ids: Iterable[str]) -> set[str]:
    """Return those of `ids` that have been deleted at any time."""
    device = tables.deleted_devices.c.device
    return {
        device_id
        for chunk in batched(ids, MAX_IN_LIST)
        for device_id in connection.scalars(select(device).where(device.in_(chunk)))
    }


def load_device_states(connection: Connection, catalog: Catalog, ids: Sequence[str]) -> list[DeviceState]:
    """Return the states as of the last committed sample, in the order of `ids`."""
    devices_by_id, _ = load_devices(connection, catalog, ids)
    return [devices_by_id[device].get_state() for device in ids if device in devices_by_id]
