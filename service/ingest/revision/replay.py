"""Replays a device's stored inputs through a second twin, from a checkpoint to the present."""

import math
from collections import deque
from typing import Self

from sqlalchemy import Connection

from schemas.board import Board
from schemas.events import Event
from schemas.fleet import Day
from service.ingest.revision.rewrite import load_alerts_as_of
from service.parsing.values.times import DAY_S
from service.runtime.catalog import Catalog
from service.store import replay_inputs
from service.store.days import get_day_number
from service.store.devices import compute_next_checkpoint_ts, parse_stored_board
from service.store.replay_inputs import OperatorChange, ReplayedEvent
from service.store.replay_start import ReplayStart, find_replay_start
from twin import MIN_TS, Twin, to_epoch_day

# A checkpoint is saved this many samples before the end, because a device that was late once is likely to be late
# again.
_FINAL_CHECKPOINT_OFFSET = 10


class TwinReplay:
    """Collects `events` from the sample at `boundary` on. Earlier samples only rebuild the twin's state."""

    def __init__(self, twin: Twin, start: ReplayStart, catalog: Catalog) -> None:
        self.twin, self.boundary, self._catalog = twin, start.boundary_ts, catalog
        self._deleted_until = start.deleted_until
        self.events: list[ReplayedEvent] = []
        self.days: list[Day] = []
        self.operator_changes: list[OperatorChange] = []
        self.sample_count = 0
        self._start_ts = twin.last_ts or MIN_TS
        self._applied_change_ids: set[int] = set()
        self._checkpoint_due = compute_next_checkpoint_ts(twin) if twin.last_ts else None

    @classmethod
    def create(cls, connection: Connection, catalog: Catalog, live_twin: Twin, since: float) -> Self | None:
        """Start a replay for `live_twin`. Return None if the stored samples allow no revision from `since` on."""
        device = live_twin.device
        if (start := find_replay_start(connection, device, since, allow_gap=True)) is None:
            return None
        start_ts = MIN_TS if start.checkpoint_ts is None else start.checkpoint_ts
        later_changes = [
            change for change in replay_inputs.load_operator_changes(connection, device) if change.after_ts >= start_ts
        ]
        board = _find_board_before(later_changes, live_twin, catalog)
        if checkpoint := replay_inputs.rewind_to_checkpoint(connection, device, start.checkpoint_ts):
            return cls(Twin.restore(device, board, catalog.get_chip(board), checkpoint), start, catalog)
        twin = Twin(device, board, catalog.get_chip(board))
        if start.deleted_until is not None:
            twin.inherit_cell_aging(live_twin)
        return cls(twin, start, catalog)

    @property
    def first_day(self) -> int:
        """The first day whose summary the replay replaces. A day that has lost samples keeps its stored one."""
        first_day = min([to_epoch_day(self.boundary), *map(get_day_number, self.days[:1])])
        return first_day if self._deleted_until is None else max(first_day, math.ceil(self._deleted_until / DAY_S))

    @property
    def position_ts(self) -> float:
        """The timestamp up to which the replay has run. It will still read any sample that is stored after it."""
        return max(self.twin.last_ts or MIN_TS, self.boundary)

    def run_step(
        self, connection: Connection, live_twin: Twin, max_samples: int, checkpoints: dict[tuple[str, float], bytes]
    ) -> bool:
        """Replay up to `max_samples` samples, add to `checkpoints`, and return True if no samples remain."""
        twin = self.twin
        samples = replay_inputs.read_samples_after(connection, twin.device, twin.last_ts or MIN_TS, max_samples + 1)
        is_finished = len(samples) <= max_samples
        final_checkpoint_sample = (
            samples[-1 - _FINAL_CHECKPOINT_OFFSET] if is_finished and len(samples) > _FINAL_CHECKPOINT_OFFSET else None
        )
        self.operator_changes = replay_inputs.load_operator_changes(connection, twin.device)
        pending_changes = deque(
            change
            for change in self.operator_changes
            if change.after_ts >= self._start_ts and change.id not in self._applied_change_ids
        )
        for sample in samples[:max_samples]:
            while pending_changes and pending_changes[0].after_ts < sample.ts:
                self._apply_next_change(pending_changes, live_twin)
            if (twin.last_ts or MIN_TS) < self.boundary <= sample.ts:
                alerts_at_boundary = load_alerts_as_of(
                    connection, twin.device, self.boundary, self.operator_changes, self.boundary
                )
                twin.set_active_alerts(alert for alert in alerts_at_boundary.values() if alert.state == "active")
            if events := twin.observe(sample):
                self._collect_events(sample.ts, events)
            if twin.completed_day and sample.ts >= self.boundary:
                self.days.append(twin.completed_day)
            twin.completed_day = None
            if self._checkpoint_due is None:
                self._checkpoint_due = compute_next_checkpoint_ts(twin)
            elif sample.ts >= self._checkpoint_due or sample is final_checkpoint_sample:
                checkpoints[twin.device, sample.ts], self._checkpoint_due = (
                    twin.save(),
                    compute_next_checkpoint_ts(twin),
                )
        self.sample_count += min(len(samples), max_samples)
        while is_finished and pending_changes:
            self._apply_next_change(pending_changes, live_twin)
        return is_finished

    def _apply_next_change(self, pending_changes: deque[OperatorChange], live_twin: Twin) -> None:
        change = pending_changes.popleft()
        self._applied_change_ids.add(change.id)
        if change.action:
            self._collect_events(change.after_ts, change.apply_to(self.twin))
        else:
            board = _find_board_before(list(pending_changes), live_twin, self._catalog)
            self.twin.set_board(board, self._catalog.get_chip(board))

    def _collect_events(self, after_ts: float, events: list[Event]) -> None:
        if after_ts >= self.boundary:
            self.events += [ReplayedEvent(after_ts, event) for event in events]


def _find_board_before(changes: list[OperatorChange], live_twin: Twin, catalog: Catalog) -> Board:
    """Return the board that was in effect before `changes`. A board whose chip has no profile is skipped."""
    boards = (parse_stored_board(change.old_board) for change in changes if change.old_board is not None)
    return next((board for board in boards if board.chip in catalog.chips), live_twin.board)
