"""Routes under /api/v1/devices."""

import time
from typing import Annotated, Any, cast, get_args

import msgspec
from litestar import Router, delete, get, post, put
from litestar.di import Provide
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter

from schemas.api import BoardLayers, Chart, Imported, Page, Rediagnose, Rediagnosis, StoredSample
from schemas.board import parse_board_fields
from schemas.errors import InputError
from schemas.events import CycleFinished, Event
from schemas.sample import NUMERIC_SIGNALS, Sample, check_device_id
from schemas.state import DeviceState
from service.api.parameters import (
    ContextDep,
    DeviceFilterDep,
    NamesParameter,
    OrderParameter,
    PagingDep,
    PeriodDep,
    TimeParameter,
    parse_choices,
    parse_device_filter,
    parse_period,
)
from service.parsing.messages import inputs
from service.parsing.messages.limits import check_sample_count
from service.parsing.messages.timestamps import MAX_CLOCK_LEAD_S, MIN_IMPORTED_TIMESTAMP
from service.parsing.values.fields import check_reading_range
from service.parsing.values.times import parse_time
from service.store.queries import devices as queries
from service.store.queries.devices import DeviceSort

_EVENT_TYPES = [str(event_type.__struct_config__.tag) for event_type in get_args(Event)]


@get("/", dependencies={"filters": Provide(parse_device_filter)})
async def list_devices(
    context: ContextDep,
    filters: DeviceFilterDep,
    paging: PagingDep,
    sort: FromQuery[DeviceSort] = "severity",
    order: OrderParameter = "asc",
) -> Page[DeviceState]:
    """List devices, by default most severe first. `sort=urgency` gives the order of the visit list."""
    return await context.database.read(queries.list_devices, context.catalog, filters, paging, sort, order == "desc")


@get("/{device:str}")
async def get_device(context: ContextDep, device: FromPath[str]) -> DeviceState:
    """Get a device's state as of its latest sample."""
    return await context.database.read(queries.get_device, context.catalog, device)


@delete("/{device:str}")
async def delete_device(context: ContextDep, device: FromPath[str]) -> None:
    """Delete a device with its samples, events and alerts. It is registered again if it continues to publish."""
    await context.database.read(queries.require_device, device)
    await context.submit_command(inputs.DeleteDevice(device))


@get("/{device:str}/board")
async def get_board(context: ContextDep, device: FromPath[str], unregistered: FromQuery[bool] = False) -> BoardLayers:
    """Get the layers of the device's board. With `unregistered`, an unknown device gets those of the boards file."""
    if not unregistered:
        await context.database.read(queries.require_device, device)
    return await context.database.read(queries.get_board_layers, context.catalog, device)


@put("/{device:str}/board")
async def put_board(context: ContextDep, device: FromPath[str], data: JSONBody[dict[str, Any]]) -> DeviceState:
    """Replace the operator's layer of the board. The device need not have reported yet."""
    fields = parse_board_fields(data)
    context.catalog.validate_fields(fields)
    await context.submit_command(inputs.SetBoard(check_device_id(device), fields))
    return await context.database.read(queries.get_device, context.catalog, device)


@get("/{device:str}/samples")
async def list_samples(
    context: ContextDep, device: FromPath[str], period: PeriodDep, paging: PagingDep
) -> Page[StoredSample]:
    """List the samples as the device sent them."""
    return await context.database.read(queries.list_samples, device, period, paging)


@post("/{device:str}/samples", status_code=200)
async def import_samples(context: ContextDep, device: FromPath[str], data: JSONBody[list[Sample]]) -> Imported:
    """Add samples to the history.

    Samples older than the latest are diagnosed in the background. A sample is ignored if its timestamp is already
    stored.
    """
    check_sample_count(len(data), context.settings.limits)
    max_ts = time.time() + MAX_CLOCK_LEAD_S
    for sample in data:
        if not MIN_IMPORTED_TIMESTAMP <= sample.ts <= max_ts:
            raise InputError(f"A sample's ts is {sample.ts:.0f}; it must be epoch seconds, from 2000 up to now.")
        for name in NUMERIC_SIGNALS:
            check_reading_range(name, getattr(sample, name) or 0)
    samples = [msgspec.structs.replace(sample, ts=round(sample.ts, 6)) for sample in data]
    return Imported(
        len(data), await context.submit_command(inputs.ImportSamples(check_device_id(device), samples)) if data else 0
    )


@post("/{device:str}/rediagnose", status_code=202)
async def rediagnose(
    context: ContextDep, device: FromPath[str], data: JSONBody[Rediagnose | None] = None, since: TimeParameter = None
) -> Rediagnosis:
    """Diagnose the stored samples again with the current board and release, in the background."""
    start = since if data is None or data.since is None else data.since
    if isinstance(start, str) and not start.strip():
        raise InputError("The body's `since` is empty; give it a value, or omit it.")
    command = inputs.RediagnoseDevice(device, None if start is None else parse_time(start))
    await context.database.read(queries.require_device, device)
    await context.submit_command(command)
    return await context.database.read(queries.get_rediagnosis_status, device)


@get("/{device:str}/rediagnose")
async def get_rediagnosis(context: ContextDep, device: FromPath[str]) -> Rediagnosis:
    """Get whether the history is still being diagnosed, after a rediagnosis request, an import or late samples."""
    return await context.database.read(queries.get_rediagnosis_status, device)


@get("/{device:str}/events")
async def list_events(
    context: ContextDep, device: FromPath[str], period: PeriodDep, paging: PagingDep, type: NamesParameter = None
) -> Page[Event]:
    """List the device's events."""
    event_types = parse_choices("event type", type, _EVENT_TYPES)
    return await context.database.read(queries.list_events, device, event_types, period, paging)


@get("/{device:str}/cycles")
async def list_cycles(
    context: ContextDep, device: FromPath[str], period: PeriodDep, paging: PagingDep
) -> Page[CycleFinished]:
    """List the device's charge cycles, ordered by their end time."""
    page = await context.database.read(queries.list_events, device, ["cycle_finished"], period, paging)
    return cast("Page[CycleFinished]", page)


@get("/{device:str}/chart")
async def get_chart(
    context: ContextDep,
    device: FromPath[str],
    period: PeriodDep,
    points: Annotated[int, QueryParameter(ge=10, le=10_000)] = 1500,
) -> Chart:
    """Get time series, phases, alerts and the forecast for plotting.

    The default period is the 24 hours up to the latest sample.
    """
    return await context.database.read(queries.get_chart, context.catalog, device, period, points)


router = Router(
    "/devices",
    tags=["Devices"],
    dependencies={"period": Provide(parse_period)},
    route_handlers=[
        list_devices,
        get_device,
        delete_device,
        get_board,
        put_board,
        list_samples,
        import_samples,
        rediagnose,
        get_rediagnosis,
        list_events,
        list_cycles,
        get_chart,
    ],
)
