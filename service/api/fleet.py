"""Routes under /api/v1 that concern the whole fleet."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Annotated

import msgspec
from litestar import Router, get
from litestar.di import Provide
from litestar.params import HeaderParameter
from litestar.response import Stream

from schemas.api import Fleet, Page, Rejected
from schemas.events import Event
from service.api.credentials import find_session_role
from service.api.parameters import (
    AnyRequest,
    ContextDep,
    DeviceFilterDep,
    NamesParameter,
    PagingDep,
    parse_device_filter,
    split_names,
)
from service.store.database import is_outage
from service.store.queries import devices as queries

_POLL_INTERVAL_S = 0.25
_KEEP_ALIVE_INTERVAL_S = 15.0  # proxies close a stream that is idle for much longer
_STREAM_PAGE_SIZE = 500
_REDACTED_REASON = "Only operators see the reason, since it may quote the payload."


@get("/fleet", dependencies={"filters": Provide(parse_device_filter)})
async def get_fleet(context: ContextDep, filters: DeviceFilterDep) -> Fleet:
    """Count the matching devices by phase, severity and active fault, and count all samples and rejected messages."""
    return await context.database.read(queries.get_fleet_summary, filters)


@get("/rejected")
async def list_rejected(context: ContextDep, request: AnyRequest, paging: PagingDep) -> Page[Rejected]:
    """List rejected messages, most recent first. Only operators get their payloads and reasons."""
    page = await context.database.read(queries.list_rejected, paging)
    if request.auth == "operator":
        return page
    return Page([msgspec.structs.replace(item, reason=_REDACTED_REASON, payload="") for item in page.items], page.next)


@get("/stream", media_type="text/event-stream")
async def stream(
    context: ContextDep,
    request: AnyRequest,
    device: NamesParameter = None,
    last_event_id: Annotated[int | None, HeaderParameter(name="Last-Event-ID", ge=0, le=2**62)] = None,
) -> Stream:
    """Stream events as server-sent events, each as JSON, starting now or after `Last-Event-ID`."""
    device_ids = split_names("device", device)
    start_id = await context.get_last_event_id() if last_event_id is None else last_event_id

    async def iter_messages() -> AsyncIterator[bytes]:
        last_id, last_sent_at = start_id, time.monotonic()
        yield b"retry: 2000\nid: %d\n\n" % last_id
        while not context.is_closing:
            events: list[Event] = []
            try:
                newest_id = await context.get_last_event_id()
                # Checked after `newest_id` is read, so that no event committed after the sign-out is sent.
                if request.user and await find_session_role(context, request.user) is None:
                    return
                events, last_id = await context.database.read(
                    queries.read_events_after, last_id, newest_id, device_ids, _STREAM_PAGE_SIZE
                )
            except Exception as error:
                if not is_outage(error):
                    raise
            if events or time.monotonic() - last_sent_at > _KEEP_ALIVE_INTERVAL_S:
                yield b"".join(map(_encode_event, events)) or b":\n\n"
                last_sent_at = time.monotonic()
            if len(events) < _STREAM_PAGE_SIZE:
                await asyncio.sleep(_POLL_INTERVAL_S)

    return Stream(iter_messages(), media_type="text/event-stream", headers={"X-Accel-Buffering": "no"})


def _encode_event(event: Event) -> bytes:
    return b"id: %d\ndata: %s\n\n" % (event.id or 0, msgspec.json.encode(event))


router = Router("/", tags=["Fleet"], route_handlers=[get_fleet, list_rejected, stream])
