"""Queries about sites and their maintenance. Maintenance is stored per site, and changes no alert."""

from collections.abc import Iterable, Sequence
from itertools import batched

from sqlalchemy import Connection, case, delete, func, select

from schemas.api import Page
from schemas.events import SEVERITIES
from schemas.fleet import Site
from schemas.sample import to_utc_datetime
from service.store.database import MAX_IN_LIST, upsert
from service.store.devices import RANKS
from service.store.queries.name_lookup import require_names
from service.store.queries.paging import Paging
from service.store.site_findings import load_site_findings
from service.store.tables import devices, maintenance


def list_sites(connection: Connection, site_names: Sequence[str], now: float, paging: Paging) -> Page[Site]:
    """Return a page of sites sorted by name: those in `site_names`, or all if it is empty."""
    counts = (
        func.count(),
        func.count(case((~devices.c.online, 1))),
        func.count(case((devices.c.rank < RANKS.index("ok"), 1))),
        func.min(devices.c.rank),
    )
    query = select(devices.c.site, *counts).where(
        devices.c.site.in_(site_names) if site_names else devices.c.site.is_not(None)
    )
    rows, next_cursor = paging.fetch_page(connection, query.group_by(devices.c.site), (devices.c.site,))
    names = [row.site for row in rows]
    maintenance_by_site, findings = get_maintenance(connection, names, now), load_site_findings(connection, names)
    return Page(
        [
            Site(
                site=site,
                devices=count,
                offline=offline_count,
                visits=visit_count,
                worst=SEVERITIES[-1 - rank] if visit_count else None,
                maintenance_until=to_utc_datetime(maintenance_by_site[site][0])
                if site in maintenance_by_site
                else None,
                maintenance_note=maintenance_by_site[site][1] if site in maintenance_by_site else "",
                findings=[finding for finding in findings if finding.site == site],
            )
            for site, count, offline_count, visit_count, rank in rows
        ],
        next_cursor,
    )


def set_maintenance(connection: Connection, site: str, until: float, note: str, now: float) -> None:
    """Start, change or end the maintenance of `site`. An `until` that is not after `now` ends it."""
    require_names(connection, "site", [site])
    upsert(connection, maintenance, [{"site": site, "until": until, "note": note}])
    connection.execute(delete(maintenance).where(maintenance.c.until <= now))


def get_maintenance(connection: Connection, sites: Iterable[str], now: float) -> dict[str, tuple[float, str]]:
    """Return the end time and the note for each of `sites` that is in maintenance at `now`."""
    query = select(maintenance).where(maintenance.c.until > now)
    rows = (
        row
        for chunk in batched(sites, MAX_IN_LIST)
        for row in connection.execute(query.where(maintenance.c.site.in_(chunk)))
    )
    return {row.site: (row.until, row.note) for row in rows}
