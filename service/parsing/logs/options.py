"""Options with which the user resolves ambiguities in a log."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal

from schemas.errors import InputError, build_unknown_name_error, quote_value
from schemas.sample import SIGNALS
from service.parsing.values.dates import DateOrder
from service.parsing.values.fields import normalize_key
from service.parsing.values.numbers import DecimalMark

CurrentDirection = Literal["charge", "discharge"]

FIELDS = ("ts", "device", *SIGNALS)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """One field for each flag. `scaled` names the signals whose unit the board's gain already converts."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    device: str | None = None
    date_order: DateOrder | None = None
    timezone: tzinfo | None = None
    start: float | None = None
    period: float | None = None
    restart_gap: float | None = None
    decimal: DecimalMark | None = None
    positive_current: CurrentDirection | None = None
    encoding: str | None = None
    sheet: str | None = None
    scaled: frozenset[str] = frozenset()


def parse_field_pairs(flag: str, example: str, arguments: Iterable[str]) -> dict[str, str]:
    """Parse the FIELD=VALUE `arguments` of the repeatable `flag`. `example` is shown in errors."""
    spellings = {normalize_key(name): name for name in FIELDS}
    pairs: dict[str, str] = {}
    for pair in arguments:
        key, separator, value = pair.partition("=")
        if not separator:
            raise InputError(f"{flag} takes a pair such as {example}, not {quote_value(pair)}.")
        name = spellings.get(normalize_key(key))
        if name is None:
            raise build_unknown_name_error(f"{flag} field", key, FIELDS)
        if pairs.setdefault(name, value.strip()) != value.strip():
            raise InputError(f"{flag} is given twice for {name}.")
    return pairs
