"""Assigns timestamps to incoming samples, stores them, and passes them to the live twin or schedules a revision."""

import math
from collections.abc import Iterable, Mapping
from operator import attrgetter

from schemas.errors import InputError
from schemas.sample import Sample
from service.ingest.change_set import ChangeSet
from service.ingest.device_link import get_upload_timeout_s
from service.ingest.job import Job
from service.ingest.revision.rewrite import RewriteResult
from service.ingest.revision.schedule import DEBOUNCE_S
from service.ingest.timestamps import assign_timestamps
from service.ingest.timestamps.backlog_correction import shift_future_samples
from service.ingest.timestamps.event_correction import shift_future_records
from service.parsing.messages import inputs
from service.parsing.messages.assembly import SampleAssembler
from service.store import replay_inputs
from service.store.device_clock import ArrivalContext, TimestampedSample
from service.store.devices import SAMPLES_PER_SNAPSHOT, DeviceRecord, compute_next_checkpoint_ts

# The fraction by which the learned offline timeout may differ from the stored one before it is saved.
_TIMEOUT_SAVE_TOLERANCE = 0.2
# A backlog has ended when no message has arrived for this many of its message intervals.
_BACKLOG_END_INTERVALS = 3
_MAX_LIVE_SAMPLES = 3000
_LIVE_TAIL_SAMPLES = 500


class CapacityError(InputError):
    """A rejection that can occur thousands of times, so it is counted in one row without the payloads."""


class SampleProcessor:
    def __init__(self, changes: ChangeSet) -> None:
        self._changes, self._registry, self._limits = changes, changes.registry, changes.config.settings.limits

    def prefetch_duplicates(self, items: Iterable[object]) -> None:
        """Load, in one query, the stored samples that `items` may duplicate."""
        devices, latest_ts_by_device, sample_keys = self._registry.devices, dict[str, float](), set[tuple[str, float]]()
        for item in items:
            if type(item) is inputs.Telemetry or type(item) is inputs.ImportSamples:
                if type(item) is inputs.Telemetry and len(item.samples) > _MAX_LIVE_SAMPLES:
                    continue  # a long buffer makes its own bulk lookup, if it needs one
                device = devices.get(device_id := item.device)
                max_ts = previous_max_ts = latest_ts_by_device.get(device_id) or (
                    device.clock.latest_ts if device else 0.0
                )
                for sample in item.samples:
                    if sample.ts > max_ts:
                        max_ts = sample.ts
                    elif sample.ts <= previous_max_ts and (
                        type(item) is inputs.ImportSamples or not sample.ts_from_arrival
                    ):
                        sample_keys.add((device_id, sample.ts))
                latest_ts_by_device[device_id] = max_ts
        if sample_keys:
            self._changes.samples.prefetch_samples(sample_keys)

    def receive_telemetry(self, device: DeviceRecord, telemetry: inputs.Telemetry, job: Job, sent_at: float) -> None:
        """Process samples from the device itself, and mark it online.

        `sent_at` is the wall-clock time at which it sent the last sample.
        """
        twin, link, limits, samples = device.twin, self._registry.links[device.id], self._limits, telemetry.samples
        if job.retained and max(sample.ts for sample in samples) <= device.clock.latest_ts:
            # An old retained message does not show that the device is online.
            return
        if job.acknowledge_at is not None:
            job.acknowledge_at = max(job.acknowledge_at, link.reserve_tokens(len(samples), job.monotonic_s, limits))
        elif not link.try_consume(len(samples), job.monotonic_s, limits):
            raise CapacityError(
                f"The device sends more than limits.device_rate, {limits.device_rate:g} samples a second, "
                f"and has used up limits.device_burst, {limits.device_burst} samples."
            )
        if device.offline_timeout_s is None:
            self._changes.record_events(twin.mark_online(job.arrival_ts))
        if not device.online:
            self.set_online(device, online=True)
        elapsed_s, link.last_message_at = job.monotonic_s - link.last_message_at, job.monotonic_s
        if len(samples) == 1 and device.clock.accept_in_order_sample(samples[0]):
            self._process_samples(device, [TimestampedSample(samples[0], None)], job)
            timeout_s = twin.offline_timeout_s
        else:
            records = self._assign_timestamps(device, telemetry, job, sent_at, elapsed_s)
            self._process_samples(device, records, job)
            timestamps = [record.sample.ts for record in records] or [sample.ts for sample in samples]
            timeout_s = max(twin.offline_timeout_s, get_upload_timeout_s(max(timestamps) - min(timestamps), elapsed_s))
        if device.id in self._registry.revisions.debts:
            self._registry.revisions.reduce_debt(
                device.id, len(samples), job.monotonic_s, elapsed_s if elapsed_s < math.inf else 0.0
            )
        self.reset_offline_deadline(device, timeout_s)

    def assemble_fragment(self, device: DeviceRecord, item: inputs.Fragment | inputs.CloseSample, job: Job) -> None:
        """Add a fragment to the device's open sample, or close that sample. Process the sample once it is complete."""
        assembly = device.assembly = device.assembly or SampleAssembler()
        sample = (
            assembly.add_fragment(item, job.arrival_ts)
            if isinstance(item, inputs.Fragment)
            else assembly.close_sample()
        )
        self._changes.ids_to_save.add(device.id)
        if (due_at := assembly.deadline) is not None:
            self._registry.assembly_deadlines[device.id] = due_at
        if sample is not None:
            # A sample that is closed by a timeout may be older than the device's last will, so the device stays
            # offline.
            stays_offline = isinstance(item, inputs.CloseSample) and not device.online
            self.receive_telemetry(device, inputs.Telemetry(device.id, [sample]), job, sample.ts)
            self.set_online(device, online=not stays_offline)
        elif isinstance(item, inputs.Fragment) and not item.retained:
            self.set_online(device, online=True)

    def assemble_buffer(self, device: DeviceRecord, fragments: Iterable[inputs.Fragment], job: Job) -> None:
        """Assemble many fragments of one message, and receive the completed samples as one buffer."""
        assembly = device.assembly = device.assembly or SampleAssembler()
        samples = [sample for fragment in fragments if (sample := assembly.add_fragment(fragment, job.arrival_ts))]
        self._changes.ids_to_save.add(device.id)
        if (due_at := assembly.deadline) is not None:
            self._registry.assembly_deadlines[device.id] = due_at
        if samples:
            self.receive_telemetry(device, inputs.Telemetry(device.id, samples), job, samples[-1].ts)

    def import_samples(self, device: DeviceRecord, samples: list[Sample], job: Job) -> None:
        """Store imported `samples` with their timestamps unchanged. A timestamp that is already stored is skipped."""
        clock, store = device.clock, self._changes.samples
        unique_samples = {sample.ts: sample for sample in reversed(samples)}.values()
        new_samples = [
            sample
            for sample in unique_samples
            if sample.ts > clock.latest_ts or store.find_sample(device.id, sample.ts) is None
        ]
        self._process_samples(
            device, [TimestampedSample(sample, None) for sample in sorted(new_samples, key=attrgetter("ts"))], job
        )
        clock.latest_ts = max([clock.latest_ts, *(sample.ts for sample in new_samples)])

    def set_online(self, device: DeviceRecord, online: bool) -> None:
        if device.online != online:
            device.online = online
            self._changes.changed_ids.add(device.id)

    def reset_offline_deadline(self, device: DeviceRecord, timeout_s: float) -> None:
        """Set the device's offline deadline to `timeout_s` of listening time from now."""
        self._registry.offline_deadlines[device.id] = self._registry.listening_s + timeout_s
        if (
            device.offline_timeout_s is None
            or abs(timeout_s - device.offline_timeout_s) > _TIMEOUT_SAVE_TOLERANCE * timeout_s
        ):
            device.offline_timeout_s = timeout_s
            self._changes.ids_to_save.add(device.id)

    def invalidate_history(self, device: DeviceRecord, ts: float, *, restart: bool = False) -> bool:
        """Mark the device's history as invalid from `ts` on. Return False if a running replay will reach `ts` anyway.

        Set `restart` if more than samples have changed, because a replay reads its other inputs only when it starts.
        """
        replay = self._registry.replays.get(device.id)
        if replay and ts > replay.position_ts and not restart:
            return False
        self._registry.replays.pop(device.id, None)
        if device.revise_from is None or ts < device.revise_from:
            device.revise_from = ts
            self._changes.ids_to_save.add(device.id)
        return True

    def move_samples(self, device: DeviceRecord, moves: Mapping[float, float]) -> None:
        """Change the timestamps of stored samples. `moves` maps each old timestamp to the new one."""
        self._changes.samples.move_samples(device.id, moves)
        self._changes.ids_to_save.add(device.id)
        self.invalidate_history(device, min(*moves, *moves.values()))

    def run_shift_step(self, device: DeviceRecord, now: float) -> bool:
        """Shift back one chunk of the device's future-dated samples. Return True if more steps are needed."""
        changes, clock = self._changes, device.clock
        if device.id in self._registry.replays:
            return False
        step_samples = changes.config.tuning.shift_step_samples
        if moves := shift_future_samples(
            changes.connection, device.id, clock, device.twin.report_period_s, now, step_samples
        ):
            old_ts, new_ts = next(iter(moves.items()))
            if alerts := shift_future_records(changes.connection, device.id, old_ts - new_ts, now):
                changes.record_rewrite(device.id, RewriteResult(alerts=alerts))
                changes.changed_ids.add(device.id)
            self.move_samples(device, moves)
        changes.ids_to_save.add(device.id)
        return clock.shift is not None

    def reposition_operator_changes(self, device: DeviceRecord) -> bool:
        """Reposition operator changes among the samples that have arrived since.

        Return True if a revision is needed.
        """
        self._changes.samples.flush()
        since = replay_inputs.reposition_operator_changes(self._changes.connection, device.id)
        return since is not None and self.invalidate_history(device, since, restart=True)

    def _assign_timestamps(
        self, device: DeviceRecord, telemetry: inputs.Telemetry, job: Job, sent_at: float, elapsed_s: float
    ) -> list[TimestampedSample]:
        clock = device.clock
        previous_fault, previous_unit, stopped_at, had_pending_ties = (
            clock.fault,
            clock.unit_s,
            clock.stopped_at,
            clock.has_pending_ties,
        )
        context = ArrivalContext(
            device.id, clock, self._changes.samples, device.twin.report_period_s, sent_at, job.monotonic_s, elapsed_s
        )
        records = assign_timestamps(context, telemetry)
        if (clock.fault, clock.unit_s) != (previous_fault, previous_unit):
            self._changes.changed_ids.add(device.id)
        if had_pending_ties or clock.has_pending_ties or clock.stopped_at != stopped_at:
            self._changes.ids_to_save.add(device.id)
        if context.moves:
            self.move_samples(device, context.moves)
        if context.moves or context.needs_correction:
            self.invalidate_history(device, clock.latest_ts, restart=True)
            debounce_s = (
                max(DEBOUNCE_S, _BACKLOG_END_INTERVALS * elapsed_s)
                if context.is_in_burst(context.report_period_s or 0.0)
                else DEBOUNCE_S
            )
            self._registry.revisions.debounce_revision(device.id, job.monotonic_s, debounce_s)
        return records

    def _process_samples(self, device: DeviceRecord, records: list[TimestampedSample], job: Job) -> None:
        """Store `records`, and pass those that are in order to the live twin. Late ones schedule a revision."""
        twin, changes = device.twin, self._changes
        # The twin was saved by a release that made no checkpoints.
        if device.next_checkpoint_ts is None and twin.last_ts:
            self._save_checkpoint(device)
        first_late_ts = None
        # The live twin gets only the end of a long buffer, which gives the current state. A revision then replays the
        # whole buffer.
        deferred_count = _count_deferred_samples(len(records), job) if len(records) > 1 else 0
        if deferred_count:
            for record in records[:deferred_count]:
                stamp = record.device_ts if record.sample.ts_from_arrival else None
                changes.samples.add_sample(device.id, job.arrival_ts, record.sample, stamp)
            changes.samples.mark_changed(device.id, first_late_ts := records[0].sample.ts)
        for record in records[deferred_count:]:
            sample = record.sample
            changes.samples.add_sample(
                device.id, job.arrival_ts, sample, record.device_ts if sample.ts_from_arrival else None
            )
            if (latest_ts := twin.last_ts) is not None and sample.ts <= latest_ts:
                first_late_ts = first_late_ts or sample.ts
                changes.samples.mark_changed(device.id, sample.ts)
            elif events := twin.observe(sample):
                changes.record_events(events)
            if twin.completed_day:
                changes.days.append((device.id, twin.completed_day))
                changes.ids_to_save.add(device.id)
                twin.completed_day = None
        needs_revision = bool(first_late_ts and self.invalidate_history(device, first_late_ts))
        if (last_action_ts := device.clock.operator_action_ts) and records and records[-1].sample.ts > last_action_ts:
            device.clock.operator_action_ts, needs_revision = (
                None,
                self.reposition_operator_changes(device) or needs_revision,
            )
        if needs_revision:
            self._registry.revisions.debounce_revision(device.id, job.monotonic_s, DEBOUNCE_S)
        if device.next_checkpoint_ts is None:
            device.next_checkpoint_ts = compute_next_checkpoint_ts(
                twin, device.samples_until_snapshot / SAMPLES_PER_SNAPSHOT
            )
            changes.ids_to_save.add(device.id)
        elif records and records[-1].sample.ts >= device.next_checkpoint_ts and device.revise_from is None:
            self._save_checkpoint(device)
        device.samples_until_snapshot -= len(records)
        device.has_unsaved_samples = True
        if device.samples_until_snapshot <= 0:
            changes.ids_to_save.add(device.id)
        link = self._registry.links[device.id]
        if link.refresh_at is None:
            self._registry.schedule_refresh(device.id, link)

    def _save_checkpoint(self, device: DeviceRecord) -> None:
        twin = device.twin
        self._changes.checkpoints[device.id, twin.last_ts or 0.0] = twin.save()
        device.next_checkpoint_ts = compute_next_checkpoint_ts(twin)
        self._changes.ids_to_save.add(device.id)


def _count_deferred_samples(sample_count: int, job: Job) -> int:
    """Return how many of a device's samples in `job` skip the live twin. The devices of one job share the limits."""
    item_count = len(job.items or ()) or 1
    if sample_count * item_count <= _MAX_LIVE_SAMPLES:
        return 0
    return sample_count - max(1, _LIVE_TAIL_SAMPLES // item_count)
