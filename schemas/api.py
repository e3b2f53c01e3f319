"""Request and response bodies of the HTTP API."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec

from schemas.board import BoardFields
from schemas.events import Confidence, Evidence, Fault, Phase, Severity, Verdict
from schemas.sample import Sample
from schemas.state import Forecast, Limits

AlertState = Literal["active", "cleared"]
NoteText = Annotated[str, msgspec.Meta(max_length=4000, pattern=r"^[^\x00]*$")]


class Page[T](msgspec.Struct):
    """One page of a list. Pass `next` as `cursor` to get the next page; it is null on the last page."""

    items: list[T]
    next: str | None


class Fleet(msgspec.Struct, kw_only=True):
    """Counts for the fleet.

    `faults` counts active alerts by fault. `severities` counts devices by the highest severity of their active alerts,
    or under `ok` if they have none.
    """

    devices: int
    samples: int
    rejected: int
    phases: dict[Phase, int]
    faults: dict[Fault, int]
    severities: dict[str, int]


class StoredSample(Sample):
    """A sample as the device sent it. A pin is true when asserted, and signals that were not sent are omitted."""

    ts: datetime  # type: ignore[assignment]


class Imported(msgspec.Struct):
    """`received` is the number of samples in the request, and `stored` the number that were new."""

    received: int
    stored: int


class Rediagnose(msgspec.Struct, forbid_unknown_fields=True):
    """A request to diagnose the samples from `since` again, or all stored samples if it is omitted.

    `since` is a time, or a duration before now such as `3d`.
    """

    since: str | float | None = None


class Rediagnosis(msgspec.Struct):
    """`pending` is true while part of the device's history is waiting to be diagnosed again."""

    device: str
    pending: bool


class Alert(msgspec.Struct, kw_only=True):
    """One fault on one device. `ts` is when it was last raised, and `count` how many times it has been raised.

    `retracted` is true if a later diagnosis found that the fault never occurred; such an alert is cleared and excluded
    from counts. `verdict` is set if an operator closed the alert. `name` and `site` are the device's current values,
    and `maintenance_until` is set while that site is in maintenance. Only the HTTP API sets these three fields.
    """

    id: int
    device: str
    state: AlertState
    acknowledged: bool
    shelved_until: datetime | None
    fault: Fault
    severity: Severity
    confidence: Confidence
    candidates: tuple[Fault, ...]
    ts: datetime
    since: datetime
    cleared_at: datetime | None
    count: int
    evidence: tuple[Evidence, ...]
    message: str
    advice: str
    settled_by: tuple[str, ...]
    retracted: bool = False
    verdict: Verdict | None = None
    name: str | None = None
    site: str | None = None
    maintenance_until: datetime | None = None


class AlertCounts(msgspec.Struct, kw_only=True):
    """The number of alerts that match the filters, in total and by fault, chip and tag."""

    total: int
    fault: dict[str, int]
    chip: dict[str, int]
    tag: dict[str, int]


class Note(msgspec.Struct, forbid_unknown_fields=True):
    """An operator's note on an alert."""

    note: NoteText | None = None


class Shelving(msgspec.Struct, forbid_unknown_fields=True):
    """A request to suppress an alert's notifications.

    `until` is a time, or a duration from now such as `2h`. The value `now` ends the shelving.
    """

    until: str | float
    note: NoteText | None = None


class SignIn(msgspec.Struct):
    """The operator token or the read-only token."""

    token: str


class Readiness(msgspec.Struct):
    """The service's health, by component.

    `problems` has a message for each component that prevents the service from working. `warnings` has one for each
    component that is degraded or has failed while samples are still ingested and diagnosed.
    """

    ready: bool
    problems: dict[str, str]
    warnings: dict[str, str] = {}


class BoardLayers(msgspec.Struct, kw_only=True):
    """The sources of a device's board fields. Each layer overrides the earlier ones; `PUT` replaces `operator`."""

    fleet: BoardFields
    reported: BoardFields
    file: BoardFields
    operator: BoardFields


class Rejected(msgspec.Struct, kw_only=True):
    """A rejected message, with the beginning of its payload. `count` is the number of similar messages received.

    For the reader role, `payload` is empty and `reason` is a fixed text.
    """

    id: int
    ts: datetime
    topic: str
    reason: str
    payload: str
    count: int


class Access(msgspec.Struct, kw_only=True):
    """The caller's role, and the broker and topic prefix that devices publish to. `broker` has no credentials."""

    role: Literal["operator", "reader"]
    token_required: bool
    broker: str
    prefix: str
    chips: list[str]
    version: str


class PhaseBand(msgspec.Struct):
    """An interval spent in one phase, in epoch seconds."""

    start: float
    end: float
    phase: Phase


class AlertMark(msgspec.Struct, kw_only=True):
    """One occurrence of a fault, in epoch seconds. `cleared` is null while the fault is active."""

    alert_id: int | None
    fault: Fault
    severity: Severity
    since: float
    raised: float
    cleared: float | None


class Chart(msgspec.Struct, kw_only=True):
    """A device's time series, downsampled for plotting.

    `series` has a list for each signal and for `current`, with the same length as `ts`. `forecast` is set if the chart
    includes the device's latest sample and the twin has an estimate of the time to empty or to full.
    """

    ts: list[float]
    series: dict[str, list[float | None]]
    phases: list[PhaseBand]
    alerts: list[AlertMark]
    limits: Limits
    forecast: Forecast | None = None
