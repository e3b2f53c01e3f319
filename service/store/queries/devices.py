"""Queries about the fleet, its devices and their history."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

import msgspec
from sqlalchemy import Column, ColumnElement, Connection, Text, case, cast, false, func, or_, select

from schemas.api import BoardLayers, Chart, Fleet, Page, Rediagnosis, Rejected, StoredSample
from schemas.events import FAULTS, PHASES, Event, Fault
from schemas.sample import to_utc_datetime
from schemas.state import DeviceState
from service.parsing.values.times import DAY_S
from service.runtime.catalog import Catalog
from service.store.alert_projection import parse_event_row, select_latest_ids
from service.store.database import Unindexed, build_materialized_cte, convert_row_to_dict
from service.store.devices import RANKS, delimit_fault, load_board_fields, load_device_states, load_devices
from service.store.queries.chart import build_chart, build_chart_from_buckets
from service.store.queries.name_lookup import require_names
from service.store.queries.paging import Paging
from service.store.samples import reader, rollups
from service.store.tables import (
    device_tags,
    devices,
    events,
    maintenance,
    rejected,
    samples,
    shards,
    twins,
)
from service.store.urgency import ACKNOWLEDGED_TIER_OFFSET, DANGER_TIER
from twin import MAX_TS, MIN_TS

# A month has about a thousand events. Decoding their JSON text directly is ten times faster, and a chart needs no ids.
_decode_event = msgspec.json.Decoder(Event).decode


class Period(msgspec.Struct, frozen=True):
    """A time range that includes both ends. None means unbounded."""

    since: float | None = None
    until: float | None = None
    descending: bool = False

    def build_conditions(self, column: Column[float]) -> list[ColumnElement[bool]]:
        lower_bound = [] if self.since is None else [column >= self.since]
        return lower_bound + ([] if self.until is None else [column <= self.until])


class DeviceFilter(msgspec.Struct, frozen=True, kw_only=True):
    """A device must match every field that is set, and any one of a field's values."""

    q: str | None = None
    phase: Sequence[str] = ()
    fault: Sequence[str] = ()
    severity: Sequence[str] = ()
    tag: Sequence[str] = ()
    chip: Sequence[str] = ()
    online: bool | None = None
    site: Sequence[str] = ()
    device: Sequence[str] = ()

    def build_conditions(self) -> list[ColumnElement[bool]]:
        columns = ((devices.c.phase, self.phase), (devices.c.chip, self.chip), (devices.c.site, self.site))
        ranks = [RANKS.index(name) for name in self.severity]
        conditions: list[ColumnElement[bool]] = [
            column.in_(values)
            for column, values in (*columns, (devices.c.id, self.device), (devices.c.rank, ranks))
            if values
        ]
        if self.q and self.q.strip():
            conditions.append(build_search_condition(self.q))
        if self.online is not None:
            conditions.append(devices.c.online == self.online)
        if self.tag:
            conditions.append(
                Unindexed(devices.c.id).in_(select(device_tags.c.device).where(device_tags.c.tag.in_(self.tag)))
            )
        if self.fault:
            fault_conditions = (
                devices.c.faults.contains(delimit_fault(fault), autoescape=True) for fault in self.fault
            )
            conditions += [devices.c.rank < RANKS.index("ok"), or_(*fault_conditions)]
        return conditions


def build_search_condition(text: str) -> ColumnElement[bool]:
    """Return the condition that `text` is a substring of a device's id or name, ignoring case."""
    return devices.c.search.contains(text.strip().casefold(), autoescape=True)


DeviceSort = Literal["severity", "urgency", "name", "site", "phase", "v_bat", "charge", "left", "health", "heard"]
_NULL_SORT_VALUE = 1e300  # sorts unknown values last in both directions
_NUMERIC_SORT_COLUMNS = {"v_bat": "v_bat", "charge": "charge", "left": "empty_at", "health": "health", "heard": "heard"}


def read_page_by_urgency(
    connection: Connection, conditions: Sequence[ColumnElement[bool]], paging: Paging, *, descending: bool = False
) -> tuple[Sequence[Any], str | None]:
    """Return a page of device rows by urgency, and the next cursor.

    Each row has a `tier`, in which site maintenance counts as an acknowledgement, except for a danger. Maintenance ends
    by the clock, so the stored tier does not include it. Sites in maintenance are queried separately, so that the other
    devices can be read in index order.
    """
    stored_tier, tiebreakers = devices.c.visit_tier, (devices.c.visit_at, devices.c.id)
    sites = connection.scalars(select(maintenance.c.site).where(maintenance.c.until > time.time())).all()
    is_in_maintenance = devices.c.site.in_(sites) if sites else false()
    tier = case(
        (
            (stored_tier > DANGER_TIER) & (stored_tier < ACKNOWLEDGED_TIER_OFFSET) & is_in_maintenance,
            stored_tier + ACKNOWLEDGED_TIER_OFFSET,
        ),
        else_=stored_tier,
    ).label("tier")
    ids, cursors = [], []
    for tier_column, partition in (
        (stored_tier, devices.c.site.is_(None) | ~is_in_maintenance),
        (tier, is_in_maintenance),
    ):
        query = select(tier_column, *tiebreakers).where(partition, *conditions)
        keys, next_cursor = paging.fetch_page(connection, query, (tier_column, *tiebreakers), descending=descending)
        ids += [key.id for key in keys]
        cursors.append(next_cursor)
    combined_query = select(devices, tier).where(devices.c.id.in_(ids))
    rows, next_cursor = paging.fetch_page(connection, combined_query, (tier, *tiebreakers), descending=descending)
    return rows, next_cursor or cursors[0] or cursors[1]


def _build_sort_key(sort: DeviceSort, descending: bool) -> list[ColumnElement[Any]]:
    if sort in _NUMERIC_SORT_COLUMNS:
        return [
            func.coalesce(devices.c[_NUMERIC_SORT_COLUMNS[sort]], -_NULL_SORT_VALUE if descending else _NULL_SORT_VALUE)
        ]
    keys: dict[str, list[ColumnElement[Any]]] = {
        "severity": [devices.c.rank],
        "name": [func.lower(func.coalesce(devices.c.name, devices.c.id), type_=Text)],
        "site": [func.coalesce(devices.c.site, "" if descending else "\U0010ffff")],
        "phase": [devices.c.phase, devices.c.rank],
    }
    return keys[sort]


def get_fleet_summary(connection: Connection, device_filter: DeviceFilter | None = None) -> Fleet:
    """Summarize the devices that match `device_filter`. `samples` and `rejected` always cover the whole fleet."""
    sample_count, rejected_count = connection.execute(
        select(func.sum(shards.c.samples), func.sum(shards.c.rejected))
    ).one()
    phases, severities, faults = dict.fromkeys(PHASES, 0), dict.fromkeys(RANKS, 0), Counter[Fault]()
    query = select(devices.c.rank, devices.c.phase, devices.c.faults).where(
        *device_filter.build_conditions() if device_filter else ()
    )
    matching_devices = (
        build_materialized_cte(query) if device_filter and (device_filter.q or device_filter.tag) else query.subquery()
    )
    for rank, phase, active_faults, count in connection.execute(
        select(matching_devices, func.count()).group_by(*matching_devices.c)
    ):
        phases[phase] += count
        severities[RANKS[rank]] += count
        faults.update({fault: count for fault in FAULTS if delimit_fault(fault) in active_faults})
    return Fleet(
        devices=sum(phases.values()),
        samples=int(sample_count or 0),
        rejected=int(rejected_count or 0),
        phases=phases,
        faults=dict(sorted(faults.items())),
        severities=severities,
    )


def list_devices(
    connection: Connection,
    catalog: Catalog,
    device_filter: DeviceFilter,
    paging: Paging,
    sort: DeviceSort,
    descending: bool,
) -> Page[DeviceState]:
    if sort == "urgency":
        rows, next_cursor = read_page_by_urgency(
            connection, device_filter.build_conditions(), paging, descending=descending
        )
    else:
        keys = (key.label(f"key_{index}") for index, key in enumerate(_build_sort_key(sort, descending)))
        matching_keys = select(*keys, devices.c.id).where(*device_filter.build_conditions()).subquery()
        rows, next_cursor = paging.fetch_page(
            connection, select(matching_keys), list(matching_keys.c), descending=descending
        )
    return Page(load_device_states(connection, catalog, [row.id for row in rows]), next_cursor)


def list_device_ids(connection: Connection, device_filter: DeviceFilter) -> list[str]:
    return list(
        connection.scalars(select(devices.c.id).where(*device_filter.build_conditions()).order_by(devices.c.id))
    )


def count_devices(connection: Connection, device_filter: DeviceFilter) -> int:
    return connection.scalar(select(func.count()).select_from(devices).where(*device_filter.build_conditions())) or 0


def require_device(connection: Connection, device: str) -> None:
    require_names(connection, "device", [device])


def get_device(connection: Connection, catalog: Catalog, device: str) -> DeviceState:
    require_device(connection, device)
    return load_device_states(connection, catalog, [device])[0]


def get_board_layers(connection: Connection, catalog: Catalog, device: str) -> BoardLayers:
    return catalog.get_layers(device, *load_board_fields(connection, [device]).get(device, ({}, {})))


def get_rediagnosis_status(connection: Connection, device: str) -> Rediagnosis:
    require_device(connection, device)
    since = connection.scalar(select(twins.c.revise_from).where(twins.c.device == device))
    return Rediagnosis(device, pending=since is not None)


def list_samples(connection: Connection, device: str, period: Period, paging: Paging) -> Page[StoredSample]:
    require_device(connection, device)
    since = MIN_TS if period.since is None else period.since
    until = MAX_TS if period.until is None else period.until
    if (last_key := paging.decode_cursor([samples.c.ts])) and period.descending:
        until = min(until, reader.get_previous_float(last_key[0]))
    elif last_key:
        since = max(since, reader.get_next_float(last_key[0]))
    fetched_records = reader.read_records(
        connection, device, since, until, limit=paging.limit + 1, descending=period.descending
    )
    records, next_cursor = paging.split_page(fetched_records, lambda record: [record[0]])
    return Page([StoredSample(to_utc_datetime(record[0]), *record[1:-1]) for record in records], next_cursor)


def list_events(
    connection: Connection, device: str, types: Sequence[str], period: Period, paging: Paging
) -> Page[Event]:
    require_device(connection, device)
    query = select(events).where(events.c.device == device, *period.build_conditions(events.c.ts))
    if types:
        query = query.where(events.c.type.in_(types))
    rows, next_cursor = paging.fetch_page(connection, query, (events.c.ts, events.c.id), descending=period.descending)
    return Page([parse_event_row(row) for row in rows], next_cursor)


def get_last_event_id(connection: Connection) -> int:
    return connection.scalar(select(func.max(events.c.id))) or 0


def read_events_after(
    connection: Connection, last_id: int, newest_id: int, device_ids: Sequence[str], limit: int
) -> tuple[list[Event], int]:
    """Return up to `limit` events with ids after `last_id` and up to `newest_id`, and the next call's `last_id`."""
    query = select(events).where(
        events.c.id.between(last_id + 1, newest_id), *([events.c.device.in_(device_ids)] if device_ids else [])
    )
    rows = connection.execute(query.order_by(events.c.id).limit(limit)).all()
    return [parse_event_row(row) for row in rows], rows[-1].id if len(rows) == limit else newest_id


def get_chart(connection: Connection, catalog: Catalog, device: str, period: Period, max_points: int) -> Chart:
    require_device(connection, device)
    twin = load_devices(connection, catalog, [device])[0][device].twin
    until = (twin.last_ts or time.time()) if period.until is None else period.until
    since = until - DAY_S if period.since is None else period.since
    until = max(since, until)
    # Before `since`, only the last event of each type and alert matters: the phase, and each alert's latest state.
    earlier_ids = select_latest_ids(
        events, (events.c.device == device) & (events.c.ts < since), events.c.type, events.c.alert_id
    )
    conditions = (events.c.device == device, events.c.id.in_(earlier_ids) | (events.c.ts >= since))
    query = select(cast(events.c.body, Text)).where(*conditions).order_by(events.c.ts, events.c.id)
    chart_events = map(_decode_event, connection.scalars(query).all())
    if (raw_samples := rollups.read_samples_if_few(connection, device, since, until, max_points)) is not None:
        return build_chart(twin, raw_samples, chart_events, since=since, until=until, max_points=max_points)
    buckets = rollups.read_buckets(connection, device, since, until, max_points)
    return build_chart_from_buckets(twin, buckets, chart_events, since=since, until=until, max_points=max_points)


def list_rejected(connection: Connection, paging: Paging) -> Page[Rejected]:
    rows, next_cursor = paging.fetch_page(connection, select(rejected), (rejected.c.ts, rejected.c.id), descending=True)
    return Page(
        [msgspec.convert(convert_row_to_dict(row) | {"ts": to_utc_datetime(row.ts)}, Rejected) for row in rows],
        next_cursor,
    )
