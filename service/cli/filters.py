"""Device and alert filters, for the commands that list or change several at once."""

from collections.abc import Mapping

from schemas.errors import InputError
from schemas.fleet import Changed
from service.cli import options
from service.cli.output import console, print_json
from service.client import Query
from service.parsing.values.formatting import escape_unprintable, format_count


def build_alert_query(
    site: options.SitesOption = None,
    fault: options.FaultsOption = None,
    severity: options.SeveritiesOption = None,
    device: options.DeviceIdsOption = None,
    tag: options.TagsOption = None,
    chip: options.ChipsOption = None,
    search: options.SearchOption = None,
) -> Query:
    return {"site": site, "fault": fault, "severity": severity, "device": device, "tag": tag, "chip": chip, "q": search}


def require_ids_or_filters(ids: object, filters: Mapping[str, object], plural_noun: str) -> None:
    """Require either `ids` or `filters`, but not both. Omitting both must never select everything."""
    if bool(ids) == any(filters.values()):
        flags = ", ".join("--search" if name == "q" else f"--{name}" for name in filters)
        raise InputError(f"Either name the {plural_noun}, or select them with {flags}.")


def print_bulk_result(result: Changed, noun: str, verb: str, *, dry_run: bool, as_json: bool) -> None:
    """Print the result of a bulk change, and raise InputError if any part of it failed."""
    if as_json:
        print_json(result)
    elif dry_run:
        console.print(f"{format_count(result.matched, noun)} would be {verb}.")
    else:
        console.print(f"{verb.capitalize()} {format_count(result.done, noun)}.")
    if result.problem:
        raise InputError(f"{result.matched - result.done:,} could not be {verb}. {escape_unprintable(result.problem)}")
