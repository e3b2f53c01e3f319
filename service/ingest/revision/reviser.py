"""Runs one step of a device's revision, within a batch's transaction."""

from service.ingest.change_set import ChangeSet
from service.ingest.revision.replay import TwinReplay
from service.ingest.revision.rewrite import rewrite_history
from service.ingest.sample_processor import SampleProcessor
from service.parsing.messages import inputs
from service.store import replay_inputs
from service.store.alert_projection import load_active_alerts
from service.store.days import replace_days
from service.store.devices import DeviceRecord, compute_next_checkpoint_ts
from service.store.replay_start import find_replay_start
from twin import MIN_TS


class Reviser:
    def __init__(self, changes: ChangeSet, sample_processor: SampleProcessor, now: float) -> None:
        self._changes, self._sample_processor, self._now = changes, sample_processor, now

    def request_rediagnosis(self, device: DeviceRecord, since: float | None) -> None:
        """Schedule a revision with the current board, from `since` or the first later time that needs no deleted
        sample.
        """
        connection = self._changes.connection
        start = find_replay_start(connection, device.id, MIN_TS if since is None else since, allow_gap=False)
        if start is None:
            return
        if start.checkpoint_ts is not None:
            since = start.boundary_ts
        replay_inputs.backdate_board(connection, device.id, since, self._now)
        self._sample_processor.invalidate_history(device, MIN_TS if since is None else since, restart=True)
        self._changes.registry.revisions.request_revision(device.id)

    def run_step(self, device: DeviceRecord, step: inputs.ContinueRevision) -> None:
        changes, live_twin = self._changes, device.twin
        connection, registry = changes.connection, changes.registry
        if (replay := registry.replays.get(device.id)) is None:
            self._sample_processor.reposition_operator_changes(device)
            if device.revise_from is not None:
                replay = TwinReplay.create(connection, changes.config.catalog, live_twin, device.revise_from)
        if replay and not replay.run_step(connection, live_twin, step.max_samples, changes.checkpoints):
            registry.replays[device.id] = replay
            return registry.revisions.requeue_step(step)
        registry.replays.pop(device.id, None)
        device.revise_from = None
        changes.ids_to_save.add(device.id)
        if replay:
            registry.revisions.add_debt(step, replay.sample_count)
            self._store_result(device, replay)
        return None

    def _store_result(self, device: DeviceRecord, replay: TwinReplay) -> None:
        """Rewrite the stored events, alerts and days from `replay`, and make its twin the live one."""
        connection, repeat_s = self._changes.connection, self._changes.config.settings.repeat_hours * 3600
        result = rewrite_history(
            connection, device.id, replay.boundary, replay.events, replay.operator_changes, repeat_s, self._now
        )
        replace_days(connection, device.id, replay.first_day, replay.days)
        replay.twin.set_active_alerts(load_active_alerts(connection, device.id))
        device.twin, device.next_checkpoint_ts = replay.twin, compute_next_checkpoint_ts(replay.twin)
        self._changes.record_rewrite(device.id, result)
        self._changes.ids_to_publish.add(device.id)
