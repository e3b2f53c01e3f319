"""Routes under /api/v1 for the visit list, sites, maintenance, and fault correlations by chip and tag."""

import time
from typing import Annotated

from litestar import Router, get, put
from litestar.di import Provide
from litestar.params import JSONBody, QueryParameter
from litestar.response import Stream

from schemas.api import Page
from schemas.fleet import Correlation, Maintenance, Site, Visit
from schemas.sample import to_utc_datetime
from service.api.download import stream_list_as_file
from service.api.parameters import (
    ContextDep,
    DeviceFilterDep,
    FormatParameter,
    NamesParameter,
    PagingDep,
    parse_device_filter,
    parse_end_time,
)
from service.store.queries import correlation, sites, visits
from service.store.queries.paging import Paging


@get("/visits")
async def list_visits(context: ContextDep, filters: DeviceFilterDep, paging: PagingDep) -> Page[Visit]:
    """List the devices that need a visit: dangers first, then by expected shutdown time.

    Acknowledged visits come last, except for dangers.
    """
    return await context.database.read(visits.list_visits, filters, paging)


@get("/visits/export")
async def export_visits(context: ContextDep, filters: DeviceFilterDep, format: FormatParameter = "csv") -> Stream:
    """Download the visit list as one file."""

    async def read_page(paging: Paging) -> Page[Visit]:
        return await context.database.read(visits.list_visits, filters, paging)

    return await stream_list_as_file("visits", format, Visit, read_page)


@get("/sites")
async def list_sites(context: ContextDep, paging: PagingDep, site: NamesParameter = None) -> Page[Site]:
    """List each site's counts, its maintenance, and the findings from comparing its devices."""
    return await context.database.read(sites.list_sites, site or (), time.time(), paging)


@put("/maintenance")
async def put_maintenance(context: ContextDep, data: JSONBody[Maintenance]) -> Site:
    """Suspend a site's notifications until a given time, except those of dangers.

    Alerts that are still active when the maintenance ends are notified then.
    """
    now = time.time()
    until = parse_end_time(data.until, now, "end the maintenance")
    end_ts = until.timestamp() if until > to_utc_datetime(now) else now
    await context.database.write(sites.set_maintenance, data.site, end_ts, data.note or "", now)
    return (await context.database.read(sites.list_sites, [data.site], now, Paging())).items[0]


@get("/correlations")
async def list_correlations(
    context: ContextDep, limit: Annotated[int, QueryParameter(ge=1, le=1000)] = 100
) -> Page[Correlation]:
    """List active faults by chip and by tag, compared with the rest of the fleet. Significant ones come first."""
    return Page(await context.database.read(correlation.find_correlations, limit), None)


router = Router(
    "/",
    tags=["Visits"],
    dependencies={"filters": Provide(parse_device_filter)},
    route_handlers=[list_visits, export_visits, list_sites, put_maintenance, list_correlations],
)
