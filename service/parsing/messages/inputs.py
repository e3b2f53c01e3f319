"""The inputs that can change a device: decoded messages, operator commands and scheduled inputs.

Commands are sent between cluster workers and may stay in a queue during an upgrade, so tags and encoded field names
must not change.
"""

from typing import Any

import msgspec

from schemas.api import Alert
from schemas.board import BoardFields
from schemas.events import AlertAcknowledged, AlertClosed, AlertNoted, AlertShelved, AlertUnacknowledged
from schemas.sample import Sample, to_utc_datetime


class DeviceInput(msgspec.Struct, tag=True, gc=False):
    """Base class of the inputs for one device."""

    device: str


class Telemetry(DeviceInput, tag="Telemetry"):
    """One or more complete samples, in the order in which they were sent.

    If a sample's timestamp was implausible, `device_timestamps` has the device's original value at the same index.
    """

    samples: list[Sample]
    device_timestamps: list[float | None] | None = msgspec.field(name="stamps", default=None)


class Fragment(DeviceInput, tag="Fragment"):
    """Some fields of a sample that arrives in several messages. A value of None is a failed reading.

    `retained` marks a retained MQTT message, which holds an old value and does not start a sample.
    """

    values: dict[str, float | bool | None]
    retained: bool


class Presence(DeviceInput, tag="Presence"):
    """A birth message or last will. Unless `registers_device` is set, it is ignored for an unknown device."""

    online: bool
    registers_device: bool = msgspec.field(name="registers", default=True)


class BoardReport(DeviceInput, tag="BoardReport"):
    """The board fields that a device reports. Empty `fields` clear its previous report."""

    fields: BoardFields


class Rejection(msgspec.Struct, gc=False):
    """A message, or part of one, that is invalid.

    `has_no_known_keys` is True if the payload is a single JSON object that was rejected because none of its keys is a
    telemetry or board field. Discovery may still be able to map such keys.
    """

    reason: str
    has_no_known_keys: bool = False


DecodedInput = Telemetry | Fragment | Presence | BoardReport | Rejection


class SetBoard(DeviceInput, tag="SetBoard"):
    """Replace the board fields that the operator has set for the device."""

    fields: BoardFields


class PatchBoard(DeviceInput, tag="PatchBoard"):
    """Update the operator's board fields. A value of None unsets a field, and empty `fields` reload the boards file."""

    fields: BoardFields


class ReplaceCell(DeviceInput, tag="ReplaceCell"):
    """An operator has fitted another cell."""


class ImportSamples(DeviceInput, tag="Import"):
    """Samples from a file. They do not affect whether the device is online."""

    samples: list[Sample]


AlertActionEvent = AlertAcknowledged | AlertUnacknowledged | AlertShelved | AlertNoted | AlertClosed


class ApplyAlertAction(DeviceInput, tag="Act"):
    """An operator's action on an alert. `was_active` is the alert's state at the time of the action."""

    event: AlertActionEvent
    was_active: bool = msgspec.field(name="active")


def build_alert_action(
    alert: Alert, event_type: type[AlertActionEvent], now: float, **event_fields: Any
) -> ApplyAlertAction:
    event = event_type(
        device=alert.device, ts=to_utc_datetime(now), fault=alert.fault, alert_id=alert.id, **event_fields
    )
    return ApplyAlertAction(alert.device, event, was_active=alert.state == "active")


class DeleteDevice(DeviceInput, tag="Delete"):
    """Delete the device and all its stored data."""


class RediagnoseDevice(DeviceInput, tag="Rediagnose"):
    """Replay the stored samples with the current board, starting at `since` if it is given."""

    since: float | None = None


class ContinueRevision(DeviceInput, tag="Revise"):
    """Advance the device's pending revision by at most `max_samples`.

    A revision that an operator requested (`is_requested`) has lower priority than one for late data.
    """

    max_samples: int = msgspec.field(name="samples")
    is_requested: bool = msgspec.field(name="asked")


class MarkOffline(DeviceInput, tag="Silence"):
    """The device's offline timeout has expired."""


class CloseSample(DeviceInput, tag="CloseSample"):
    """The deadline of the device's open sample has passed."""


class PublishState(DeviceInput, tag="Refresh"):
    """Publish the device's state. With `is_full_refresh`, also publish its alerts and discovery messages."""

    is_full_refresh: bool = msgspec.field(name="everything", default=False)


class SaveCheckpoint(DeviceInput, tag="Checkpoint"):
    """Store the current state of the device's twin."""


Command = SetBoard | PatchBoard | ReplaceCell | ImportSamples | ApplyAlertAction | DeleteDevice | RediagnoseDevice
ScheduledInput = MarkOffline | CloseSample | PublishState | SaveCheckpoint | ContinueRevision


def can_register_device(item: DeviceInput) -> bool:
    """Return True if `item` registers its device when the device is unknown."""
    if isinstance(item, Presence):
        return item.registers_device
    if isinstance(item, BoardReport):
        return bool(item.fields)
    return isinstance(item, Telemetry | Fragment | SetBoard | ImportSamples)
