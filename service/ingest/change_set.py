"""Collects the changes of one transaction, so that they are written in few statements."""

from collections import Counter
from collections.abc import Callable

import msgspec
from sqlalchemy import Connection

from schemas.api import Alert
from schemas.board import Board, BoardFields
from schemas.events import Event
from schemas.fleet import Day
from schemas.state import DeviceState
from service.ingest.batch_result import BatchResult, OutboxProducer
from service.ingest.registry import DeviceRegistry
from service.ingest.revision.late_dangers import escalate_late_dangers
from service.ingest.revision.rewrite import RewriteResult
from service.ingest.tuning import IngestTuning
from service.runtime.catalog import Catalog
from service.runtime.settings import Settings
from service.store import devices as device_store
from service.store import replay_inputs
from service.store.alert_counters import AlertCounterUpdate
from service.store.alert_projection import load_active_diagnoses, record_events
from service.store.database import upsert
from service.store.days import save_days
from service.store.devices import SAMPLES_PER_SNAPSHOT
from service.store.outbox import enqueue_messages
from service.store.rejections import RejectionRecord, record_rejections
from service.store.samples.writer import SampleStore
from service.store.shards import ShardClaim
from service.store.tables import twins


class IngestConfig(msgspec.Struct, frozen=True):
    """The configuration that all batches of a pipeline share."""

    settings: Settings
    catalog: Catalog
    outbox_producers: list[OutboxProducer]
    tuning: IngestTuning = IngestTuning()


class ChangeSet:
    """The pending writes of one transaction.

    A device in `changed_ids` has both its twin and its state stored, and its state published. `ids_to_save` stores only
    the twin, and `ids_to_publish` stores and publishes only the state. `ids_to_republish` also publishes the device's
    other retained messages again.
    """

    def __init__(
        self, connection: Connection, config: IngestConfig, registry: DeviceRegistry, result: BatchResult
    ) -> None:
        self.connection, self.config, self.registry, self.result = connection, config, registry, result
        self.samples = SampleStore(connection)
        self.boards: dict[str, tuple[BoardFields, BoardFields, Board]] = {}
        self.operator_changes: list[replay_inputs.OperatorChange] = []
        self.checkpoints: dict[tuple[str, float], bytes] = {}
        self.days: list[tuple[str, Day]] = []
        self.rejections: Counter[RejectionRecord] = Counter()
        self.changed_ids: set[str] = set()
        self.ids_to_save: set[str] = set()
        self.ids_to_publish: set[str] = set()
        self.ids_to_republish: list[str] = []
        self.states_to_delete: list[DeviceState] = []
        self._events: list[Event] = []
        self._revised_alerts: list[tuple[Alert | None, Alert]] = []

    def record_events(self, events: list[Event]) -> None:
        self._events += events
        self.changed_ids.update(event.device for event in events)

    def record_rewrite(self, device: str, result: RewriteResult) -> None:
        """Add the `result` of a revision, which has already stored its events and alerts."""
        self._revised_alerts += result.alerts
        self.result.revised_events += result.events
        self.result.revised_entries += [
            *result.notifiable_entries,
            *escalate_late_dangers(self.connection, device, result),
        ]
        if result.events:
            self.changed_ids.add(device)

    def write(self, claim: ShardClaim, monotonic_s: float, on_waiting: Callable[[], object]) -> None:
        """Write all changes and fill in `result`. `on_waiting` is called when the CPU-bound part is finished."""
        connection, registry, result, settings = self.connection, self.registry, self.result, self.config.settings
        self.samples.send_rows()
        for device_id in sorted(self.ids_to_publish | self.changed_ids):
            result.states[device_id] = registry.devices[device_id].get_state()
            link = registry.links[device_id]
            link.published_at, link.refresh_at = monotonic_s, None
        devices_to_save = [registry.devices[device] for device in sorted(self.ids_to_save | self.changed_ids)]
        snapshots = device_store.build_twin_rows(devices_to_save, registry.offline_deadlines)
        for device in devices_to_save:
            device.samples_until_snapshot = device.samples_until_snapshot % SAMPLES_PER_SNAPSHOT or SAMPLES_PER_SNAPSHOT
            device.has_unsaved_samples = False
        on_waiting()
        self.samples.flush()
        alert_counters = AlertCounterUpdate(connection, self.boards)
        upsert(connection, twins, snapshots)
        device_store.save_boards(connection, self.boards)
        replay_inputs.save_operator_changes(connection, self.operator_changes)
        replay_inputs.save_checkpoints(connection, self.checkpoints)
        save_days(connection, self.days)
        result.entries = record_events(connection, self._events, settings.repeat_hours * 3600)
        device_store.save_states(connection, claim.shard, list(result.states.values()))
        result.announced_ids = {*self.boards, *self.ids_to_republish}
        self._collect_active_alerts()
        alert_counters.add_changes(
            [*((entry.old_alert, entry.new_alert) for entry in result.entries), *self._revised_alerts],
            result.states,
            self.states_to_delete,
        )
        deleted_sample_count = sum(map(self._delete_device, self.states_to_delete))
        record_rejections(connection, self.rejections, result.now, settings.limits.rejected_kept)
        enqueue_messages(
            connection, [message for produce in self.config.outbox_producers for message in produce(result)]
        )
        sample_count_delta = self.samples.stored_count - deleted_sample_count
        claim.confirm_and_update_totals(
            connection,
            stored_count=sample_count_delta,
            rejected_count=self.rejections.total(),
            listened_s=registry.listening_s,
        )
        # Saved last, because all shards share these rows and wait for their locks.
        alert_counters.save()

    def _collect_active_alerts(self) -> None:
        """Set the active and inactive alerts in `result`, for devices that were revised or are republished."""
        result, revised_faults = self.result, {(alert.device, alert.fault) for _, alert in self._revised_alerts}
        if devices := sorted({*self.ids_to_republish, *(device for device, _ in revised_faults)}):
            result.active_diagnoses = load_active_diagnoses(self.connection, devices)
        active_faults = {
            (device, active_fault.fault)
            for device, _ in revised_faults
            for active_fault in result.states[device].faults
        }
        result.inactive_faults = sorted(revised_faults - active_faults)

    def _delete_device(self, state: DeviceState) -> int:
        """Delete the device of `state`, and return the number of samples deleted."""
        self.registry.unload_devices([state.id])
        self.result.deleted_states.append(state)
        self.result.states.pop(state.id, None)
        self.result.entries = []
        return device_store.delete_device(self.connection, state.id)
