"""Applies an operator's actions on alerts and cells to a device, within a batch's transaction."""

from schemas.events import AlertAcknowledged, AlertClosed, AlertUnacknowledged
from schemas.sample import to_utc_datetime
from service.ingest.change_set import ChangeSet
from service.ingest.sample_processor import SampleProcessor
from service.parsing.messages import inputs
from service.store import replay_inputs
from service.store.alert_projection import get_latest_alert
from service.store.devices import DeviceRecord
from twin import LATCHING_FAULTS


class OperatorActions:
    def __init__(self, changes: ChangeSet, sample_processor: SampleProcessor, now: float) -> None:
        self._changes, self._sample_processor, self._now = changes, sample_processor, now

    def replace_cell(self, device: DeviceRecord) -> None:
        event_ts = to_utc_datetime(self._now).timestamp()  # rounded to the resolution of an event's `ts`
        self._apply_to_twin(
            device, replay_inputs.OperatorChange(device.id, device.clock.latest_ts, event_ts, action="replaced")
        )

    def apply_alert_action(self, device: DeviceRecord, action: inputs.ApplyAlertAction) -> None:
        event = action.event
        self._changes.record_events([event])
        change = replay_inputs.OperatorChange(
            device.id, device.clock.latest_ts, event.ts.timestamp(), fault=event.fault
        )
        if isinstance(event, AlertClosed):
            change.action = event.verdict
        elif isinstance(event, AlertAcknowledged | AlertUnacknowledged) and event.fault in LATCHING_FAULTS:
            change.action = "acknowledged" if isinstance(event, AlertAcknowledged) else "unacknowledged"
        if change.action and (action.was_active or self._replaces_latest_verdict(device, event)):
            self._apply_to_twin(device, change)
        else:
            self._changes.operator_changes.append(
                replay_inputs.OperatorChange(device.id, change.after_ts, change.ts, action="recorded")
            )
        if action.was_active and (change.action, change.fault) == ("fixed", "device_offline"):
            self._sample_processor.reset_offline_deadline(device, device.twin.offline_timeout_s)

    def _replaces_latest_verdict(self, device: DeviceRecord, event: inputs.AlertActionEvent) -> bool:
        """Return True if `event` closes again the alert whose verdict decides whether the twin suppresses the fault."""
        if not isinstance(event, AlertClosed) or any(
            active_fault.fault == event.fault for active_fault in device.get_state().faults
        ):
            return False
        latest_alert = get_latest_alert(self._changes.connection, device.id, event.fault)
        return latest_alert is not None and latest_alert.id == event.alert_id and latest_alert.verdict is not None

    def _apply_to_twin(self, device: DeviceRecord, change: replay_inputs.OperatorChange) -> None:
        self._changes.operator_changes.append(change)
        self._changes.record_events(change.apply_to(device.twin))
        if change.action in replay_inputs.DATED_ACTIONS:
            device.clock.operator_action_ts = change.ts
