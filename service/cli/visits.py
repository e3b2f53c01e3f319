"""`chargetwin visits`, `sites`, `maintenance` and `correlations`."""

from datetime import UTC, datetime
from typing import Annotated

import typer
from rich.text import Text

from schemas.api import Page
from schemas.fleet import Correlation, Maintenance, Site, Visit
from service.cli import options
from service.cli.options import (
    DEFAULT_TABLE_ROW_LIMIT,
    CsvOption,
    JsonOption,
    NoteOption,
    SearchOption,
    SitesOption,
    TokenOption,
    UntilOption,
    UrlOption,
)
from service.cli.output import (
    console,
    format_number,
    print_csv,
    print_json,
    print_json_list,
    print_table,
    warn_if_truncated,
)
from service.cli.timeline import SEVERITY_STYLES, format_elapsed_time, format_utc_time
from service.client import Client
from service.parsing.values.formatting import escape_unprintable


def list_visits(
    site: SitesOption = None,
    fault: options.FaultsOption = None,
    severity: options.SeveritiesOption = None,
    tag: options.TagsOption = None,
    chip: options.ChipsOption = None,
    search: SearchOption = None,
    limit: options.LimitOption = None,
    as_csv: CsvOption = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """List the devices that need a visit. Dangers come first, then the devices that will shut down soonest."""
    filters = {"site": site, "fault": fault, "severity": severity, "tag": tag, "chip": chip, "q": search}
    visits = Client(url, token).iter_items(
        "/visits", Visit, filters, limit or (None if as_json or as_csv else DEFAULT_TABLE_ROW_LIMIT)
    )
    if as_json:
        return print_json_list(visits)
    if as_csv:
        return print_csv(Visit, visits)
    rows = [_format_row(visit) for visit in visits]
    print_table(["device", "site", "by", "why"], rows, empty_message="No device needs a visit.")
    return warn_if_truncated(len(rows), limit or DEFAULT_TABLE_ROW_LIMIT)


def _format_row(visit: Visit) -> list[str | Text]:
    device_label = (
        visit.device + (f" ({visit.name})" if visit.name else "") + f" +{visit.devices - 1}" * (visit.devices > 1)
    )
    status_suffix = " (in maintenance)" if visit.in_maintenance else " (acknowledged)" * visit.taken
    fault = (
        visit.fault + status_suffix,
        "dim" if visit.taken and visit.urgency != "danger" else SEVERITY_STYLES[visit.severity],
    )
    reason = Text.assemble(fault, f": {escape_unprintable(visit.why)} ", (f"Bring {'; '.join(visit.bring)}.", "dim"))
    return [device_label, visit.site or "-", _format_deadline(visit), reason]


def _format_deadline(visit: Visit) -> str:
    if visit.by is None:
        return f"{format_number(visit.state_of_charge)} % left" if visit.urgency == "going_dark" else "-"
    remaining_s = (visit.by - datetime.now(UTC)).total_seconds()
    return (
        "now" if visit.urgency == "danger" else f"in {format_elapsed_time(remaining_s)}" if remaining_s > 0 else "dark?"
    )


def list_sites(
    site: SitesOption = None, as_json: JsonOption = False, url: UrlOption = None, token: TokenOption = None
) -> None:
    """List the sites, with findings that compare their devices."""
    sites = Client(url, token).iter_items("/sites", Site, {"site": site})
    if as_json:
        return print_json_list(sites)
    rows = [
        [
            site_summary.site,
            str(site_summary.devices),
            str(site_summary.offline),
            str(site_summary.visits),
            _format_remarks(site_summary),
        ]
        for site_summary in sites
    ]
    empty_message = "No device has a site; `chargetwin board` sets one."
    return print_table(["site", "devices", "offline", "visits", "remarks"], rows, empty_message=empty_message)


def _format_remarks(site: Site) -> str:
    maintenance_remarks = (
        [f"In maintenance until {format_utc_time(site.maintenance_until)} UTC."] if site.maintenance_until else []
    )
    return " ".join([*maintenance_remarks, *(finding.message for finding in site.findings)])


def set_maintenance(
    site: Annotated[str, typer.Argument(metavar="SITE")],
    until: UntilOption,
    note: NoteOption = "",
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
) -> None:
    """Suspend a site's notifications, except those of dangers."""
    site_summary = Client(url, token).request_json(
        "/maintenance", Site, body=Maintenance(site, until, note), method="PUT"
    )
    if as_json:
        return print_json(site_summary)
    outcome = (
        f"in maintenance until {format_utc_time(site_summary.maintenance_until)} UTC"
        if site_summary.maintenance_until
        else "in service"
    )
    return console.print(f"{escape_unprintable(site_summary.site)} is {outcome}.")


def list_correlations(
    limit: options.LimitOption = None, as_json: JsonOption = False, url: UrlOption = None, token: TokenOption = None
) -> None:
    """Show which active faults correlate with a chip or tag."""
    correlations = (
        Client(url, token)
        .request_json("/correlations", Page[Correlation], query={"limit": min(limit or 20, 1000)})
        .items
    )
    if as_json:
        return print_json_list(correlations)
    rows = [
        [
            correlation.fault,
            f"{correlation.by} {correlation.value}",
            _format_proportion(correlation.affected, correlation.devices),
            _format_proportion(correlation.others_affected, correlation.others),
            "stands out" if correlation.stands_out else "",
        ]
        for correlation in correlations
    ]
    return print_table(
        ["fault", "group", "in it", "elsewhere", ""], rows, empty_message="No chip or tag has an active fault."
    )


def _format_proportion(count: int, total: int) -> str:
    return f"{count:,} of {total:,} ({100 * count / total:.0f} %)"
