"""Checks that a device id, tag, site or chip exists, and suggests the nearest one if it does not.

A check costs one index lookup for each name. A suggestion compares a bounded number of candidates.
"""

from collections.abc import Iterable
from typing import Literal

from sqlalchemy import Column, Connection, select

from schemas.errors import InputError, find_nearest, quote_value
from service.store.tables import device_tags, devices

NameType = Literal["device", "tag", "site", "chip"]

_COLUMNS: dict[NameType, Column[str]] = {
    "device": devices.c.id,
    "tag": device_tags.c.tag,
    "site": devices.c.site,
    "chip": devices.c.chip,
}
_CANDIDATES_PER_QUERY = 100
_MAX_SUFFIX_LENGTH = 100  # SQLite limits the length of a LIKE pattern


class NotFoundError(InputError):
    """A device, alert, tag, site or sender does not exist. The HTTP status is 404."""


def is_known_name(connection: Connection, name_type: NameType, name: str) -> bool:
    column = _COLUMNS[name_type]
    return connection.scalar(select(column).where(column == name).limit(1)) is not None


def require_names(connection: Connection, name_type: NameType, names: Iterable[str]) -> None:
    """Raise NotFoundError for the first of `names` that no device has."""
    for name in dict.fromkeys(names):
        if not is_known_name(connection, name_type, name):
            subject = "There is no device" if name_type == "device" else f"No device has the {name_type}"
            nearest = find_nearest(name, _list_candidates(connection, _COLUMNS[name_type], name))
            raise NotFoundError(f"{subject} {quote_value(name)}" + (f"; did you mean {nearest!r}?" if nearest else "."))


def _list_candidates(connection: Connection, column: Column[str], name: str) -> set[str]:
    """Return the values next to `name` in index order, and those that end with its second half.

    One typo leaves either half of a name intact, so one of these queries usually finds the intended value.
    """
    values = select(column).distinct().limit(_CANDIDATES_PER_QUERY)
    queries = (
        values.where(column > name).order_by(column),
        values.where(column < name).order_by(column.desc()),
        values.where(column.iendswith(name[len(name) // 2 :][-_MAX_SUFFIX_LENGTH:], autoescape=True)),
    )
    return {value for query in queries for value in connection.scalars(query)}
