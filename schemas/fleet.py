"""Request and response bodies of the HTTP API for fleet operations: visits, sites, bulk changes and cell history."""

from datetime import date, datetime
from typing import Annotated, Literal

import msgspec

from schemas.api import NoteText
from schemas.board import Tag
from schemas.events import Fault, Phase, Severity, Verdict

Urgency = Literal["danger", "going_dark", "critical", "warning", "info"]
SiteFindingCause = Literal["power_cut", "dead_gateway", "dull_spell", "falling_behind"]


class Visit(msgspec.Struct, kw_only=True):
    """A device that needs a visit.

    `by` is when it is expected to shut down, or when a danger began; it is null if unknown. `alerts` are the ids of its
    active alerts, with that of `fault` first. `taken` is true if all of them are acknowledged, or if its site is
    `in_maintenance` and it has no danger. `devices` is more than 1 if the visit represents other devices of the site
    that failed with it; `why`, `severity`, `bring` and `alerts` then also cover their other faults.
    """

    device: str
    name: str | None
    site: str | None
    urgency: Urgency
    fault: Fault
    severity: Severity
    why: str
    by: datetime | None
    bring: list[str]
    state_of_charge: float | None
    taken: bool
    alerts: list[int]
    devices: int = 1
    in_maintenance: bool = False


class SiteFinding(msgspec.Struct, kw_only=True):
    """A problem that is detected by comparing a site's devices.

    `devices` is the number of affected devices, and `device` is the most urgent of them.
    """

    site: str
    cause: SiteFindingCause
    fault: Fault | None
    device: str
    devices: int
    since: datetime
    message: str


class Site(msgspec.Struct, kw_only=True):
    """A site's summary. `visits` counts its devices with an active alert, and `worst` is their highest severity."""

    site: str
    devices: int
    offline: int
    visits: int
    worst: Severity | None
    maintenance_until: datetime | None
    maintenance_note: str
    findings: list[SiteFinding]


class Maintenance(msgspec.Struct, forbid_unknown_fields=True):
    """A request to put a site in maintenance.

    `until` is a time, or a duration from now such as `4h`. The value `now` ends the maintenance.
    """

    site: Tag
    until: str | float
    note: NoteText | None = None


class Correlation(msgspec.Struct, kw_only=True):
    """How common a fault is among the devices with one chip or tag, compared with the rest of the fleet.

    The fault is active on `affected` of the group's `devices`, and on `others_affected` of the `others`. `stands_out`
    is true if the group's rate is at least twice that of the others, and the difference is statistically significant.
    `ever` counts the group's alerts of that fault, including cleared ones.
    """

    fault: Fault
    by: Literal["chip", "tag"]
    value: str
    affected: int
    devices: int
    others_affected: int
    others: int
    ever: int
    stands_out: bool


class Changed(msgspec.Struct, kw_only=True):
    """The result of a bulk change.

    `matched` counts the devices or alerts that the filters select, and `done` those that were changed, which is 0 in a
    dry run. `problem` is the error of the first one that could not be changed.
    """

    matched: int
    done: int
    problem: str | None = None


class Closing(msgspec.Struct, forbid_unknown_fields=True):
    """An operator's verdict: `fixed` if the fault was real and has been repaired, or `wrong` for a false alarm."""

    verdict: Verdict
    note: NoteText | None = None


class Verdicts(msgspec.Struct, kw_only=True):
    """The number of alerts of one fault that were closed with each verdict."""

    fault: Fault
    fixed: int
    wrong: int


class Measurement(msgspec.Struct, forbid_unknown_fields=True):
    """The cell's voltage as measured now with a meter.

    With `rediagnose`, the new gain is also applied to the stored samples. `force` accepts a gain that ADC error cannot
    explain, or that would hide an overvoltage.
    """

    v_bat: Annotated[float, msgspec.Meta(ge=1, le=5)]
    rediagnose: bool = False
    force: bool = False


class Calibration(msgspec.Struct, kw_only=True):
    """The volts that the device `read` and that the meter `measured`, and the gain that makes them agree."""

    read: float
    measured: float
    previous_gain: float
    v_bat_gain: float


class Day(msgspec.Struct, kw_only=True):
    """The summary of one UTC day of one device.

    `hours` is the observed time in each phase. `state_of_charge`, `capacity_mah`, `state_of_health` and
    `resistance_ohm` are the estimates at the end of the day.
    """

    day: date
    v_min: float | None
    v_mean: float | None
    v_max: float | None
    charged_mah: float | None
    hours: dict[Phase, float]
    state_of_charge: float | None
    capacity_mah: float | None
    state_of_health: float | None
    resistance_ohm: float | None
