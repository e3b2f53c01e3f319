"""The visit list: which devices need a visit, why, by when, and with what equipment."""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from sqlalchemy import Connection, exists, select

from schemas.api import Page
from schemas.events import SEVERITIES, Fault
from schemas.fleet import SiteFinding, Visit
from schemas.sample import to_utc_datetime
from service.store.queries.devices import DeviceFilter, read_page_by_urgency
from service.store.queries.paging import Paging
from service.store.queries.sites import get_maintenance
from service.store.site_findings import load_site_findings
from service.store.tables import alerts, devices, site_findings
from service.store.urgency import ACKNOWLEDGED_TIER_OFFSET, NO_VISIT_TIER, URGENCIES

_MULTIMETER, _CELL, _SUPPLY, _BOARD = "a multimeter", "a charged cell", "a supply and cable", "a charger board"
_PANEL = "a cloth for the panel, and a spare panel"
_FIREPROOF_BAG = "a fireproof bag for the old cell"
_EQUIPMENT_BY_FAULT: dict[Fault, tuple[str, ...]] = {
    "ntc_out_of_range": ("a thermometer", _MULTIMETER),
    "thermal_limit": ("a larger PROG resistor, or a heat sink",),
    "input_reversed": (_MULTIMETER, _SUPPLY),
    "premature_termination": ("contact cleaner", _CELL, _BOARD),
    "battery_reversed": (_MULTIMETER, _BOARD),
    "battery_missing": (_CELL, "contact cleaner"),
    "input_weak": (_SUPPLY,),
    "input_lost": (_SUPPLY, _MULTIMETER),
    "input_overvoltage": (_MULTIMETER, _SUPPLY),
    "battery_overvoltage": (_MULTIMETER, _BOARD, _CELL, _FIREPROOF_BAG),
    "battery_deep_discharge": (_CELL, _FIREPROOF_BAG),
    "precharge_stalled": (_CELL, _FIREPROOF_BAG),
    "termination_blocked": ("a board with load sharing",),
    "battery_draining": (_CELL, _SUPPLY),
    "output_protection": (_MULTIMETER,),
    "capacity_fade": (_CELL,),
    "sensor_fault": (_MULTIMETER, "a laptop for the firmware"),
    "device_offline": (_CELL, "a laptop for the firmware"),
    "battery_low": (_CELL,),
    "unsafe_temperature": ("a thermometer", "shade or insulation"),
}
_EQUIPMENT_BY_SITE_CAUSE = {
    "power_cut": ("the key to the fuse box", _MULTIMETER),
    "dead_gateway": ("a spare gateway or router",),
}
_MAX_NAMED_DEVICES = 5  # for each other fault in a merged visit
_ACTIVE_ALERTS = (
    select(*alerts.c["device", "id", "fault", "severity", "message", "acknowledged"], devices.c.supply)
    .join(devices, devices.c.id == alerts.c.device)
    .where(alerts.c.cleared_at.is_(None))
    .order_by(alerts.c.id)
)


def list_visits(connection: Connection, device_filter: DeviceFilter, paging: Paging) -> Page[Visit]:
    """Return a page of visits. Devices that failed together are merged into one visit, unless a filter is set."""
    conditions = device_filter.build_conditions()
    if should_merge := not conditions:
        matches_finding = (site_findings.c.site == devices.c.site) & (site_findings.c.fault == devices.c.visit_fault)
        conditions.append(~exists().where(matches_finding, site_findings.c.device != devices.c.id))
    rows, next_cursor = read_page_by_urgency(connection, [devices.c.visit_tier < NO_VISIT_TIER, *conditions], paging)
    active_alerts: dict[str, list[Any]] = defaultdict(list)
    query = _ACTIVE_ALERTS.where(alerts.c.device.in_([row.id for row in rows]))
    for alert in connection.execute(query):
        active_alerts[alert.device].append(alert)
    sites = {row.site for row in rows if row.site}
    findings = {
        (finding.site, finding.fault): finding for finding in load_site_findings(connection, sites) if finding.fault
    }
    maintenance = get_maintenance(connection, sites, time.time())
    visits = []
    for row in (row for row in rows if row.id in active_alerts):
        finding = findings.get((row.site, row.visit_fault))
        visit = _build_visit(row, active_alerts[row.id], finding, in_maintenance=row.site in maintenance)
        if finding and should_merge:
            _merge_site_finding(connection, visit, finding)
        visits.append(visit)
    return Page(visits, next_cursor)


def _build_visit(device: Any, active_alerts: list[Any], finding: SiteFinding | None, *, in_maintenance: bool) -> Visit:
    """Build the visit from the rows of one device and its active alerts. `finding` adds its equipment."""
    active_alerts.sort(key=lambda alert: (alert.fault != device.visit_fault, -SEVERITIES.index(alert.severity)))
    urgency = URGENCIES[device.visit_tier % ACKNOWLEDGED_TIER_OFFSET]
    deadline_ts = device.visit_at if urgency == "danger" else device.empty_at if urgency == "going_dark" else None
    return Visit(
        device=device.id,
        name=device.name,
        site=device.site,
        urgency=urgency,
        fault=active_alerts[0].fault,
        severity=max((alert.severity for alert in active_alerts), key=SEVERITIES.index),
        why=active_alerts[0].message,
        by=None if deadline_ts is None else to_utc_datetime(deadline_ts // 1),
        bring=_extend_equipment(_EQUIPMENT_BY_SITE_CAUSE.get(finding.cause if finding else "", ()), active_alerts),
        state_of_charge=device.charge,
        taken=device.tier >= ACKNOWLEDGED_TIER_OFFSET or all(alert.acknowledged for alert in active_alerts),
        alerts=[alert.id for alert in active_alerts],
        in_maintenance=in_maintenance,
    )


def _merge_site_finding(connection: Connection, visit: Visit, finding: SiteFinding) -> None:
    """Extend `visit` to all devices that the list omits because of `finding`, with their other faults."""
    members = (devices.c.site == finding.site, devices.c.visit_fault == finding.fault)
    other_alerts = connection.execute(_ACTIVE_ALERTS.where(*members, alerts.c.fault != finding.fault)).all()
    devices_by_fault: dict[Fault, list[str]] = defaultdict(list)
    for alert in sorted(other_alerts, key=lambda alert: (-SEVERITIES.index(alert.severity), alert.device)):
        devices_by_fault[alert.fault].append(alert.device)
    other_faults_text = "; ".join(f"{fault} on {_format_device_list(ids)}" for fault, ids in devices_by_fault.items())
    visit.why = f"{finding.message} Other faults: {other_faults_text}." if other_faults_text else finding.message
    visit.devices = finding.devices
    visit.severity = max([visit.severity, *(alert.severity for alert in other_alerts)], key=SEVERITIES.index)
    visit.bring = _extend_equipment(visit.bring, other_alerts)
    visit.alerts += [alert.id for alert in other_alerts if alert.device != visit.device]


def _extend_equipment(equipment: Iterable[str], active_alerts: Iterable[Any]) -> list[str]:
    """Return `equipment` followed by what the alert rows in `active` need, without duplicates."""
    required_items = (
        _PANEL if item == _SUPPLY and alert.supply == "solar" else item
        for alert in active_alerts
        for item in _EQUIPMENT_BY_FAULT[alert.fault]
    )
    return list(dict.fromkeys([*equipment, *required_items]))


def _format_device_list(ids: list[str]) -> str:
    omitted_count = len(ids) - _MAX_NAMED_DEVICES
    return ", ".join(ids[:_MAX_NAMED_DEVICES]) + (f" and {omitted_count} more" if omitted_count > 0 else "")
