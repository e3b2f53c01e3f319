"""One transaction: applies inputs to their twins, and writes all resulting changes together."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
from sqlalchemy import Connection

from schemas.board import Board, BoardFields, apply_board_changes
from schemas.errors import InputError
from schemas.events import BoardChanged
from schemas.sample import to_utc_datetime
from service.ingest.batch_result import BatchResult
from service.ingest.change_set import ChangeSet, IngestConfig
from service.ingest.device_link import DeviceLink
from service.ingest.job import Job
from service.ingest.operator_actions import OperatorActions
from service.ingest.receipts import ReceiptLog
from service.ingest.registry import DeviceRegistry
from service.ingest.revision.reviser import Reviser
from service.ingest.sample_processor import CapacityError, SampleProcessor
from service.parsing.messages import inputs
from service.store import devices as device_store
from service.store import replay_inputs
from service.store.alert_counters import count_offline_devices
from service.store.device_clock import NO_TIMESTAMP
from service.store.devices import DeviceRecord
from service.store.rejections import RejectionRecord
from service.store.shards import ShardClaim
from twin import Twin

_BOARD_INPUT_TYPES = (inputs.BoardReport, inputs.SetBoard, inputs.PatchBoard)
_MAX_SINGLE_FRAGMENTS = 500  # per message; more are assembled in bulk


class _FragmentBuffer(inputs.DeviceInput):
    """All fragments of one device in one message, in order."""

    fragments: list[inputs.Fragment]


class Batch:
    """Modifies the registry's twins in place, so if the commit fails, the devices in `device_ids` must be unloaded."""

    changes: ChangeSet

    def __init__(
        self,
        config: IngestConfig,
        registry: DeviceRegistry,
        receipts: ReceiptLog,
        claim: ShardClaim,
        now: float,
        budget_s: float = math.inf,
    ) -> None:
        """The batch ends with the first message that exceeds `budget_s`. `job_count` is the number of jobs applied."""
        self._budget_s, self.job_count = budget_s, 0
        self._config, self._catalog, self._registry, self._claim, self._now = (
            config,
            config.catalog,
            registry,
            claim,
            now,
        )
        self._receipts = receipts
        self.device_ids: set[str] = set()
        self.device_count_delta = 0
        self.offline_ids: list[str] = []
        self.result = BatchResult(now=now)
        self._board_fields: dict[str, tuple[BoardFields, BoardFields]] = {}
        self._deleted_ids: set[str] = set()

    def run(self, connection: Connection, jobs: Sequence[Job], on_waiting: Callable[[], object] = lambda: None) -> None:
        """Apply `jobs` and write the changes.

        After calling `on_waiting`, this thread mostly waits for the database, and other threads can take the GIL.
        """
        self.changes = ChangeSet(connection, self._config, self._registry, self.result)
        self._sample_processor = SampleProcessor(self.changes)
        self._actions = OperatorActions(self.changes, self._sample_processor, self._now)
        self._reviser = Reviser(self.changes, self._sample_processor, self._now)
        self._load_state(connection, jobs)
        try:
            self._apply_jobs(jobs)
            self.changes.write(self._claim, time.monotonic(), on_waiting)
            self._receipts.save(connection, jobs[: self.job_count])
        finally:
            self.changes.samples.stream.abort()

    def _apply_jobs(self, jobs: Sequence[Job]) -> None:
        devices, receive = self._registry.devices, self._sample_processor.receive_telemetry
        deadline = time.monotonic() + self._budget_s
        for job in jobs:
            self.job_count += 1
            items = job.items or ()
            for item in _group_fragments(items) if len(items) > _MAX_SINGLE_FRAGMENTS else items:
                try:
                    if type(item) is inputs.Telemetry and (device := devices.get(item.device)):
                        receive(device, item, job, job.arrival_ts)  # the fast path, which nearly all items take
                    else:
                        self._apply_input(item, job)
                except InputError as error:
                    if not job.topic:
                        raise
                    stored_payload = b"" if isinstance(error, CapacityError) else job.payload
                    self.changes.rejections[RejectionRecord.from_message(job.topic, str(error), stored_payload)] += 1
            if job.payload and time.monotonic() >= deadline:
                break

    def _load_state(self, connection: Connection, jobs: Sequence[Job]) -> None:
        """Load the devices, board fields and stored samples that `jobs` need, in bulk."""
        items: list[Any] = [item for job in jobs for item in job.items or () if type(item) is not inputs.Rejection]
        self.device_ids = {item.device for item in items}
        unloaded_ids = [device for device in self.device_ids if device not in self._registry.devices]
        loaded_devices, events = device_store.load_devices(connection, self._catalog, unloaded_ids)
        self._registry.devices |= loaded_devices
        self._registry.links |= {device: DeviceLink() for device in loaded_devices}
        self.changes.record_events(events)
        board_device_ids = {item.device for item in items if type(item) in _BOARD_INPUT_TYPES}
        self._board_fields = device_store.load_board_fields(connection, board_device_ids)
        if len(unloaded_ids) > len(loaded_devices) and any(job.retained for job in jobs):
            self._deleted_ids = device_store.find_deleted_ids(
                connection, (device for device in unloaded_ids if device not in loaded_devices)
            )
        self._sample_processor.prefetch_duplicates(items)

    def _apply_input(self, item: inputs.DeviceInput | inputs.Rejection, job: Job) -> None:
        if isinstance(item, inputs.Rejection):
            raise InputError(item.reason)
        if isinstance(item, inputs.BoardReport | inputs.SetBoard):
            self._catalog.validate_fields(item.fields)
        device = self._registry.devices.get(item.device) or self._register_device(item, job)
        if device is None:
            return
        match item:
            case inputs.Telemetry():
                self._sample_processor.receive_telemetry(device, item, job, job.arrival_ts)
            case inputs.Fragment() | inputs.CloseSample():
                self._sample_processor.assemble_fragment(device, item, job)
            case _FragmentBuffer():
                self._sample_processor.assemble_buffer(device, item.fragments, job)
            case inputs.Presence():
                self._sample_processor.set_online(device, item.online)
            case inputs.BoardReport():
                self._set_board(device, item.fields, self._board_fields.get(device.id, ({}, {}))[1])
            case inputs.SetBoard():
                self._set_board(device, self._board_fields.get(device.id, ({}, {}))[0], item.fields)
            case inputs.PatchBoard():
                reported_fields, operator_fields = self._board_fields[device.id]
                self._set_board(device, reported_fields, apply_board_changes(operator_fields, item.fields))
            case inputs.ReplaceCell():
                self._actions.replace_cell(device)
            case inputs.ImportSamples():
                self.result.is_import = True
                self._sample_processor.import_samples(device, item.samples, job)
            case inputs.ApplyAlertAction():
                self._actions.apply_alert_action(device, item)
            case inputs.MarkOffline():
                self._mark_offline(device)
            case inputs.RediagnoseDevice():
                self._reviser.request_rediagnosis(device, item.since)
            case inputs.ContinueRevision():
                if self._sample_processor.run_shift_step(device, self._now):
                    self._registry.revisions.requeue_step(item)
                else:
                    self._reviser.run_step(device, item)
            case inputs.PublishState():
                self.changes.ids_to_publish.add(device.id)
                if item.is_full_refresh:
                    self.changes.ids_to_republish.append(device.id)
            case inputs.SaveCheckpoint():
                self.changes.ids_to_save.add(device.id)
            case inputs.DeleteDevice():
                self.changes.states_to_delete.append(device.get_state())
                self.device_count_delta -= 1

    def _register_device(self, item: inputs.DeviceInput, job: Job) -> DeviceRecord | None:
        """Create the device of `item`, or return None if `item` carries no data about it.

        A retained message does not recreate a deleted device.
        """
        if not (inputs.can_register_device(item) or isinstance(item, _FragmentBuffer)):
            return None
        if job.retained and item.device in self._deleted_ids:
            return None
        max_devices = self._config.settings.limits.devices
        excess_count = self._registry.device_count + self.device_count_delta - max_devices
        if excess_count >= 0 and excess_count >= self._offline_count and not self._catalog.has_entry(item.device):
            raise CapacityError(f"The fleet is full: limits.devices is {max_devices}.")
        self.device_count_delta += 1
        board = self._catalog.resolve_board(item.device, {}, {})
        twin = Twin(item.device, board, self._catalog.get_chip(board))
        is_online = not isinstance(item, inputs.SetBoard | inputs.ImportSamples)
        device = DeviceRecord(
            item.device, twin, is_online, samples_until_snapshot=device_store.compute_initial_countdown(item.device)
        )
        self._registry.devices[device.id], self._registry.links[device.id] = device, DeviceLink()
        self.changes.boards[device.id] = ({}, {}, board)
        self.changes.changed_ids.add(device.id)
        return device

    @functools.cached_property
    def _offline_count(self) -> int:
        """Offline devices do not count against `limits.devices`, so ids that change at each boot cannot fill it."""
        return count_offline_devices(self.changes.connection)

    def _set_board(self, device: DeviceRecord, reported_fields: BoardFields, operator_fields: BoardFields) -> None:
        board, old_board = self._catalog.resolve_board(device.id, reported_fields, operator_fields), device.twin.board
        if board == old_board and (reported_fields, operator_fields) == self._board_fields.get(device.id):
            return
        if board != old_board and device.clock.latest_ts != NO_TIMESTAMP:
            self.changes.operator_changes.append(
                replay_inputs.OperatorChange(
                    device.id, device.clock.latest_ts, self._now, device_store.serialize_board(old_board)
                )
            )
            self.changes.record_events([_build_board_changed_event(device.id, old_board, board, self._now)])
        device.twin.set_board(board, self._catalog.get_chip(board))
        self._board_fields[device.id] = (reported_fields, operator_fields)
        self.changes.boards[device.id] = (reported_fields, operator_fields, board)
        self.changes.changed_ids.add(device.id)
        if device.offline_timeout_s is not None:
            self._sample_processor.reset_offline_deadline(device, device.twin.offline_timeout_s)

    def _mark_offline(self, device: DeviceRecord) -> None:
        registry = self._registry
        self.changes.ids_to_save.add(device.id)
        # A deadline is stored only with a twin snapshot. After a crash, samples newer than the snapshot show that the
        # stored deadline is too early, so the timeout restarts.
        deadline = registry.initial_listening_s + (device.offline_timeout_s or 0.0)
        if (
            device.has_unsaved_samples
            and registry.links[device.id].last_message_at == -math.inf
            and deadline > registry.listening_s
        ):
            registry.offline_deadlines[device.id] = deadline
            return
        device.offline_timeout_s = None
        self._sample_processor.set_online(device, online=False)
        self.changes.record_events(device.twin.mark_offline(self._now))
        self.offline_ids.append(device.id)


def _group_fragments(
    items: Sequence[inputs.DeviceInput | inputs.Rejection],
) -> list[inputs.DeviceInput | inputs.Rejection]:
    """Replace each device's fragments with one `_FragmentBuffer`."""
    buffers: dict[str, list[inputs.Fragment]] = {}
    for item in items:
        if isinstance(item, inputs.Fragment):
            buffers.setdefault(item.device, []).append(item)
    other_items = [item for item in items if not isinstance(item, inputs.Fragment)]
    return [*(_FragmentBuffer(device, fragments) for device, fragments in buffers.items()), *other_items]


def _build_board_changed_event(device: str, old_board: Board, new_board: Board, now: float) -> BoardChanged:
    old_fields, new_fields = msgspec.to_builtins(old_board), msgspec.to_builtins(new_board)
    changed_names = [name for name in new_fields if new_fields[name] != old_fields[name]]
    board, previous_values = (
        {name: new_fields[name] for name in changed_names},
        {name: old_fields[name] for name in changed_names},
    )
    return BoardChanged(device=device, ts=to_utc_datetime(now), board=board, previous=previous_values)
