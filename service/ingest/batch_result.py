"""The changes of a committed batch, for the code that publishes and notifies them."""

from collections.abc import Callable, Iterable

import msgspec

from schemas.events import Event, is_danger
from schemas.state import DeviceState
from service.store.alert_projection import AppliedEvent
from service.store.outbox import OutboxMessage


class BatchResult(msgspec.Struct, kw_only=True):
    """The result of one batch. `states` has every device that the other fields name, except `deleted_states`.

    - `announced_ids`: devices that are new, have a new board, or are being republished.
    - `active_diagnoses`: the active alerts of devices that are being republished, or whose alerts a revision changed.
    - `is_import`: whether the batch imported historical samples.
    - `revised_events`: the events that a revision added.
    - `revised_entries`: the alert changes of a revision that may cause a notification.
    - `inactive_faults`: the (device, fault) of each alert that a revision changed and that is not active.
    """

    now: float
    entries: list[AppliedEvent] = []
    states: dict[str, DeviceState] = {}
    announced_ids: set[str] = set()
    active_diagnoses: list[Event] = []
    deleted_states: list[DeviceState] = []
    is_import: bool = False
    revised_events: list[Event] = []
    revised_entries: list[AppliedEvent] = []
    inactive_faults: list[tuple[str, str]] = []

    def get_notifiable_entries(self) -> list[AppliedEvent]:
        """Return the entries that may cause a notification. For an import, only dangers that remain active do."""
        if not self.is_import:
            return self.entries + self.revised_entries
        latest_alerts = {entry.new_alert.id: entry.new_alert for entry in self.entries if entry.new_alert}
        danger_counts = {
            alert.id: alert.count
            for alert in latest_alerts.values()
            if alert.state == "active" and is_danger(alert.fault, alert.severity)
        }
        return [
            entry
            for entry in self.entries
            if entry.new_alert and danger_counts.get(entry.new_alert.id) == entry.new_alert.count
        ] + self.revised_entries


OutboxProducer = Callable[[BatchResult], Iterable[OutboxMessage]]
"""Builds outbox messages from a result. It runs in the batch's transaction, so they commit with the batch."""
