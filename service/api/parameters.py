"""Query parameters that several routes share, parsed into the store's filters. `query_validation` checks them first."""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any, Literal, get_args

from litestar import Request
from litestar.di import NamedDependency
from litestar.params import FromQuery, QueryParameter

from schemas.api import AlertState
from schemas.errors import InputError, build_unknown_name_error, quote_value
from schemas.events import FAULTS, PHASES, SEVERITIES, Verdict
from schemas.sample import to_utc_datetime
from service.api.context import ApiContext
from service.parsing.values.times import parse_time
from service.store.devices import RANKS
from service.store.queries.alerts import AlertFilter, require_alerts
from service.store.queries.devices import DeviceFilter, Period
from service.store.queries.paging import Paging

_ALERT_STATES = get_args(AlertState)

AnyRequest = Request[Any, Any, Any]

# A handler's argument must have the dependency's name: `context`, `paging`, `period` or `filters`.
ContextDep = NamedDependency[ApiContext]
PagingDep = NamedDependency[Paging]
PeriodDep = NamedDependency[Period]
DeviceFilterDep = NamedDependency[DeviceFilter]
AlertFilterDep = NamedDependency[AlertFilter]

OrderParameter = FromQuery[Literal["asc", "desc"]]
FormatParameter = FromQuery[Literal["csv", "json"]]
BooleanParameter = FromQuery[bool | None]
TimeParameter = Annotated[
    str | None, QueryParameter(description="ISO 8601, epoch seconds, or a duration before now such as 2h")
]
NamesParameter = Annotated[list[str] | None, QueryParameter(description="Repeat it to match any of several")]
SearchParameter = Annotated[
    str | None, QueryParameter(description="A substring of a device's id or name", max_length=200)
]
FaultsParameter = Annotated[list[str] | None, QueryParameter(description=f"Any of {', '.join(FAULTS)}")]
PhasesParameter = Annotated[list[str] | None, QueryParameter(description=f"Any of {', '.join(PHASES)}")]
SeveritiesParameter = Annotated[list[str] | None, QueryParameter(description=f"Any of {', '.join(SEVERITIES)}")]
StatesParameter = Annotated[list[str] | None, QueryParameter(name="state", description=" or ".join(_ALERT_STATES))]


def parse_choices(category: str, values: list[str] | None, valid_names: Iterable[str]) -> list[str]:
    """Return the lower-case names in `values`, which may be comma-separated. Each must be one of `valid_names`."""
    names = [name.lower() for name in split_names(category, values)]
    for name in set(names).difference(valid_names):
        raise build_unknown_name_error(category, name, valid_names)
    return names


def split_names(category: str, values: list[str] | None) -> list[str]:
    """Split each of `values` at its commas. A blank item is an error."""
    names = [name.strip() for value in values or () for name in value.split(",")]
    if "" in names:
        raise InputError(f"The {category} list {quote_value(','.join(values or ()))} has an empty item.")
    return names


def parse_chips(values: list[str] | None) -> list[str]:
    return [name.lower() for name in split_names("chip", values)]


def _parse_alert_id(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise InputError(f"An alert's id must be a number, not {quote_value(text)}.")
    return int(text)


def parse_end_time(until: str | float, now: float, cancel_action: str = "end the shelving") -> datetime:
    """Parse `until`, the end of a shelving or maintenance. `cancel_action` describes what the value `now` does."""
    if (end := parse_time(until, is_future=True, now=now)) < now:
        raise InputError(f"`until` is in the past; give a later time, or `now` to {cancel_action}.")
    return to_utc_datetime(end)


async def parse_paging(
    limit: Annotated[int, QueryParameter(ge=1, le=1000)] = 100, cursor: FromQuery[str | None] = None
) -> Paging:
    return Paging(limit, cursor)


async def parse_period(
    since: TimeParameter = None, until: TimeParameter = None, order: OrderParameter = "asc"
) -> Period:
    start, end = (parse_time(text) if text else None for text in (since, until))
    if start is not None and end is not None and start > end:
        raise InputError("`since` is later than `until`.")
    return Period(start, end, descending=order == "desc")


async def parse_device_filter(
    q: SearchParameter = None,
    phase: PhasesParameter = None,
    fault: FaultsParameter = None,
    severity: Annotated[list[str] | None, QueryParameter(description=f"Highest severity: {', '.join(RANKS)}")] = None,
    tag: NamesParameter = None,
    chip: NamesParameter = None,
    online: BooleanParameter = None,
    site: NamesParameter = None,
    device: NamesParameter = None,
) -> DeviceFilter:
    return DeviceFilter(
        q=q,
        phase=parse_choices("phase", phase, PHASES),
        fault=parse_choices("fault", fault, FAULTS),
        severity=parse_choices("severity", severity, RANKS),
        tag=tag or (),
        chip=parse_chips(chip),
        online=online,
        site=site or (),
        device=split_names("device", device),
    )


async def parse_alert_filter(
    context: ContextDep,
    states: StatesParameter = None,
    acknowledged: BooleanParameter = None,
    shelved: BooleanParameter = None,
    retracted: BooleanParameter = None,
    fault: FaultsParameter = None,
    severity: SeveritiesParameter = None,
    device: NamesParameter = None,
    tag: NamesParameter = None,
    chip: NamesParameter = None,
    site: NamesParameter = None,
    q: SearchParameter = None,
    id: NamesParameter = None,
    verdict: Annotated[list[str] | None, QueryParameter(description="How it was closed: fixed or wrong")] = None,
    since: TimeParameter = None,
    until: TimeParameter = None,
) -> AlertFilter:
    if alert_ids := [_parse_alert_id(text) for text in split_names("id", id)]:
        await context.database.read(require_alerts, alert_ids)
    return AlertFilter(
        state=parse_choices("state", states, _ALERT_STATES),
        acknowledged=acknowledged,
        shelved=shelved,
        retracted=retracted,
        fault=parse_choices("fault", fault, FAULTS),
        severity=parse_choices("severity", severity, SEVERITIES),
        device=split_names("device", device),
        tag=tag or (),
        chip=parse_chips(chip),
        site=site or (),
        q=q,
        id=alert_ids,
        verdict=parse_choices("verdict", verdict, get_args(Verdict)),
        period=await parse_period(since, until),
    )
