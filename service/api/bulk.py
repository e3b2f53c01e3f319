"""Routes that change every device or alert that matches the filters. `dry_run=true` only counts the matches."""

import time
from typing import Any

import msgspec
from litestar import Router, patch, post
from litestar.di import Provide
from litestar.params import FromQuery, JSONBody

from schemas.api import Note, Shelving
from schemas.board import parse_board_changes
from schemas.errors import InputError
from schemas.events import AlertAcknowledged, AlertShelved
from schemas.fleet import Changed
from schemas.sample import to_utc_datetime
from service.api.context import ApiContext
from service.api.parameters import (
    AlertFilterDep,
    ContextDep,
    DeviceFilterDep,
    parse_alert_filter,
    parse_device_filter,
    parse_end_time,
)
from service.ingest.bulk import submit_commands
from service.parsing.messages.inputs import PatchBoard, build_alert_action
from service.store.queries import alerts as alert_queries
from service.store.queries import devices
from service.store.queries.alerts import AlertFilter
from service.store.queries.devices import DeviceFilter


@patch("/boards", dependencies={"filters": Provide(parse_device_filter)})
async def patch_boards(
    context: ContextDep, filters: DeviceFilterDep, data: JSONBody[dict[str, Any]], dry_run: FromQuery[bool] = False
) -> Changed:
    """Set fields in the operator's board layer of each matching device. A null value unsets a field."""
    _require_filter(filters)
    fields = parse_board_changes(data)
    context.catalog.validate_fields({name: value for name, value in fields.items() if value is not None})
    if dry_run:
        return Changed(matched=await context.database.read(devices.count_devices, filters), done=0)
    if not fields:
        raise InputError('Give the fields to set, as in {"capacity_mah": 2000}.')
    device_ids = await context.database.read(devices.list_device_ids, filters)
    return await submit_commands(context.submit_command, [PatchBoard(device, fields) for device in device_ids])


@post("/alerts/ack", status_code=200, dependencies={"filters": Provide(parse_alert_filter)})
async def acknowledge_alerts(
    context: ContextDep, filters: AlertFilterDep, data: JSONBody[Note | None] = None, dry_run: FromQuery[bool] = False
) -> Changed:
    """Acknowledge each matching unacknowledged alert. Only active alerts match, unless `state` or `id` is given."""
    _require_filter(filters)
    if filters.acknowledged:
        return Changed(matched=0, done=0)
    filters = msgspec.structs.replace(filters, acknowledged=False)
    return await _submit_actions(
        context, filters, dry_run, AlertAcknowledged, time.time(), note=(data and data.note) or ""
    )


@post("/alerts/shelve", status_code=200, dependencies={"filters": Provide(parse_alert_filter)})
async def shelve_alerts(
    context: ContextDep, filters: AlertFilterDep, data: JSONBody[Shelving], dry_run: FromQuery[bool] = False
) -> Changed:
    """Shelve each matching alert until a given time. Only active alerts match, unless `state` or `id` is given.

    A danger is shelved only if it is listed in `id`.
    """
    _require_filter(filters)
    now = time.time()
    until = parse_end_time(data.until, now)
    filters = msgspec.structs.replace(filters, excludes_dangers=until > to_utc_datetime(now) and not filters.id)
    return await _submit_actions(context, filters, dry_run, AlertShelved, now, until=until, note=data.note or "")


async def _submit_actions(
    context: ApiContext,
    filters: AlertFilter,
    dry_run: bool,
    action_type: type[AlertAcknowledged | AlertShelved],
    now: float,
    **event_fields: Any,
) -> Changed:
    if not (filters.state or filters.id):
        filters = msgspec.structs.replace(filters, state=["active"])
    if dry_run:
        return Changed(matched=await context.database.read(alert_queries.count_matching_alerts, filters), done=0)
    alerts = await context.database.read(alert_queries.find_matching_alerts, filters)
    return await submit_commands(
        context.submit_command, [build_alert_action(alert, action_type, now, **event_fields) for alert in alerts]
    )


def _require_filter(filters: DeviceFilter | AlertFilter) -> None:
    if not filters.build_conditions():
        raise InputError("Select what to change with at least one filter, such as `device`, `site`, `tag` or `fault`.")


router = Router("/", tags=["In bulk"], route_handlers=[patch_boards, acknowledge_alerts, shelve_alerts])
