"""A device's priority in the visit list: dangers first, then by time to empty. Acknowledged alerts come last."""

from collections.abc import Collection
from typing import NamedTuple, get_args

from schemas.events import DANGEROUS_FAULTS, Fault, is_danger
from schemas.fleet import Urgency
from schemas.state import ActiveFault, DeviceState
from service.parsing.values.times import DAY_S
from twin import CHARGING_PHASES

URGENCIES: tuple[Urgency, ...] = get_args(Urgency)
DANGER_TIER = URGENCIES.index("danger")
ACKNOWLEDGED_TIER_OFFSET = len(URGENCIES)
"""Added to the tier of a device whose alerts are all acknowledged, unless that is `DANGER_TIER`."""
NO_VISIT_TIER = 99
"""The tier of a device without an alert."""

_SECONDARY_FAULTS = ("battery_low", "battery_draining")  # another alert may give the cause of these
# The assumed runtime of a full cell; it sorts devices with no time to empty, and is never shown.
_DEFAULT_RUNTIME_S = 7 * DAY_S


class VisitPriority(NamedTuple):
    """Devices are sorted by `tier`, then by `sort_ts`. `primary_fault` is the reason for the visit."""

    tier: int
    sort_ts: float
    primary_fault: ActiveFault


def compute_visit_priority(state: DeviceState, acknowledged: Collection[Fault]) -> VisitPriority | None:
    """Rank by a danger, else by the unacknowledged alerts, else by all. Return None for a device without alerts."""
    if dangers := [active for active in state.faults if is_danger(active.fault, active.severity)]:
        primary_fault = min(
            dangers, key=lambda active: (active.fault in acknowledged, DANGEROUS_FAULTS.index(active.fault))
        )
        return VisitPriority(DANGER_TIER, primary_fault.since.timestamp(), primary_fault)
    unacknowledged = [active for active in state.faults if active.fault not in acknowledged]
    if not (faults := unacknowledged or state.faults):
        return None
    tier_offset = 0 if unacknowledged else ACKNOWLEDGED_TIER_OFFSET
    primary_fault = min(faults, key=lambda active: (active.severity == "info", active.fault in _SECONDARY_FAULTS))
    estimates, last_sample_ts = state.estimates, state.ts.timestamp() if state.ts else 0.0
    if primary_fault.severity != "info" and (time_to_empty_s := estimates.time_to_empty_s) is not None:
        return VisitPriority(
            tier_offset + URGENCIES.index("going_dark"), last_sample_ts + time_to_empty_s, primary_fault
        )
    is_discharging = state.phase not in (*CHARGING_PHASES, "done") and estimates.state_of_charge is not None
    if primary_fault.severity != "info" and is_discharging:
        time_to_empty_s = _DEFAULT_RUNTIME_S * (estimates.state_of_charge or 0.0) / 100
        return VisitPriority(
            tier_offset + URGENCIES.index("going_dark"), last_sample_ts + time_to_empty_s, primary_fault
        )
    return VisitPriority(
        tier_offset + URGENCIES.index(faults[0].severity), primary_fault.since.timestamp(), primary_fault
    )
