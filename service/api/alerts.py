"""Routes under /api/v1/alerts."""

import time
from typing import Annotated, Any

from litestar import Router, delete, get, post
from litestar.di import Provide
from litestar.params import FromPath, JSONBody, QueryParameter
from litestar.response import Stream

from schemas.api import Alert, AlertCounts, Note, Page, Shelving
from schemas.board import BoardFields
from schemas.errors import InputError
from schemas.events import AlertAcknowledged, AlertClosed, AlertNoted, AlertShelved, AlertUnacknowledged, Event
from schemas.fleet import Closing, Verdicts
from service.api.context import ApiContext
from service.api.download import create_attachment, stream_list_as_file
from service.api.excerpt import read_anonymized_board, read_excerpt
from service.api.parameters import (
    AlertFilterDep,
    ContextDep,
    FormatParameter,
    OrderParameter,
    PagingDep,
    parse_alert_filter,
    parse_end_time,
)
from service.parsing.messages.inputs import AlertActionEvent, build_alert_action
from service.store.queries import alert_counts
from service.store.queries import alerts as queries


@get("/")
async def list_alerts(context: ContextDep, filters: AlertFilterDep, paging: PagingDep) -> Page[Alert]:
    """List alerts, most recently raised first. `since` and `until` apply to the time of raising."""
    return await context.database.read(queries.list_alerts, filters, paging)


@get("/counts")
async def count_alerts(context: ContextDep, filters: AlertFilterDep) -> AlertCounts:
    """Count the matching alerts by fault, chip and tag."""
    return await context.database.read(alert_counts.count_alerts, filters)


@get("/export")
async def export_alerts(context: ContextDep, filters: AlertFilterDep, format: FormatParameter = "csv") -> Stream:
    """Download all matching alerts as one file."""
    return await stream_list_as_file(
        "alerts", format, Alert, lambda paging: context.database.read(queries.list_alerts, filters, paging)
    )


@get("/verdicts")
async def list_verdicts(
    context: ContextDep, limit: Annotated[int, QueryParameter(ge=1, le=1000)] = 100
) -> Page[Verdicts]:
    """Count, for each fault, the alerts closed as fixed and as wrong."""
    return Page((await context.database.read(queries.count_verdicts))[:limit], None)


@get("/{alert_id:int}")
async def get_alert(context: ContextDep, alert_id: FromPath[int]) -> Alert:
    """Get one alert."""
    return await context.database.read(queries.get_alert, alert_id)


@get("/{alert_id:int}/history")
async def alert_history(
    context: ContextDep, alert_id: FromPath[int], paging: PagingDep, order: OrderParameter = "asc"
) -> Page[Event]:
    """List all events of an alert, including notes."""
    return await context.database.read(queries.list_alert_events, alert_id, paging, descending=order == "desc")


@post("/{alert_id:int}/ack", status_code=200)
async def acknowledge(context: ContextDep, alert_id: FromPath[int], data: JSONBody[Note | None] = None) -> Alert:
    """Acknowledge an alert. The acknowledgement ends if the fault recurs after clearing, or its severity rises."""
    return await _submit_action(context, alert_id, AlertAcknowledged, time.time(), note=(data and data.note) or "")


@post("/{alert_id:int}/shelve", status_code=200)
async def shelve(context: ContextDep, alert_id: FromPath[int], data: JSONBody[Shelving]) -> Alert:
    """Suppress an alert's notifications until a given time."""
    now = time.time()
    return await _submit_action(
        context, alert_id, AlertShelved, now, until=parse_end_time(data.until, now), note=data.note or ""
    )


@delete("/{alert_id:int}/ack", status_code=200)
async def unacknowledge(context: ContextDep, alert_id: FromPath[int]) -> Alert:
    """Withdraw an alert's acknowledgement."""
    return await _submit_action(context, alert_id, AlertUnacknowledged, time.time())


@post("/{alert_id:int}/close", status_code=200)
async def close(context: ContextDep, alert_id: FromPath[int], data: JSONBody[Closing]) -> Alert:
    """Close an alert with a verdict.

    If the fault persists, an alert closed as `fixed` is raised again. One closed as `wrong` is not, unless it is a
    danger.
    """
    return await _submit_action(context, alert_id, AlertClosed, time.time(), verdict=data.verdict, note=data.note or "")


@get("/{alert_id:int}/samples")
async def export_samples(context: ContextDep, alert_id: FromPath[int]) -> Stream:
    """Download the samples from a week before the alert to a day after it, as anonymized CSV for `replay`."""
    alert = await context.database.read(queries.get_alert, alert_id)
    return create_attachment(await read_excerpt(context.database, alert), f"{alert.fault}.csv")


@get("/{alert_id:int}/board")
async def export_board(context: ContextDep, alert_id: FromPath[int]) -> dict[str, BoardFields]:
    """Get a boards file for those samples: the board at the time of the alert, without its name, tags and site."""
    return {
        "*": await read_anonymized_board(context.database, await context.database.read(queries.get_alert, alert_id))
    }


@post("/{alert_id:int}/notes", status_code=200)
async def add_note(context: ContextDep, alert_id: FromPath[int], data: JSONBody[Note]) -> Alert:
    """Add a note to an alert's history."""
    if not (data.note or "").strip():
        raise InputError("The note is empty.")
    return await _submit_action(context, alert_id, AlertNoted, time.time(), note=data.note)


async def _submit_action(
    context: ApiContext, alert_id: int, action_type: type[AlertActionEvent], now: float, **event_fields: Any
) -> Alert:
    """Commit an operator's action of `action_type` on the alert, and return the updated alert."""
    alert = await context.database.read(queries.get_alert, alert_id)
    await context.submit_command(build_alert_action(alert, action_type, now, **event_fields))
    return await context.database.read(queries.get_alert, alert_id)


router = Router(
    "/alerts",
    tags=["Alerts"],
    dependencies={"filters": Provide(parse_alert_filter)},
    route_handlers=[
        *(list_alerts, count_alerts, export_alerts, list_verdicts, get_alert, alert_history),
        *(acknowledge, unacknowledge, shelve, close, add_note, export_samples, export_board),
    ],
)
