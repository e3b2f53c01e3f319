"""Keyset pagination. A cursor is the sort key of the last row, so every page costs the same."""

import base64
import binascii
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import msgspec
from sqlalchemy import ColumnElement, Connection, Select, tuple_

from schemas.errors import InputError

_KEY_TYPES = {
    int: Annotated[int, msgspec.Meta(ge=0, le=2**62)],
    float: float,
    str: Annotated[str, msgspec.Meta(pattern=r"^[^\x00]*$")],
}


class Paging(msgspec.Struct, frozen=True):
    limit: int = 100
    cursor: str | None = None

    def fetch_page(
        self,
        connection: Connection,
        query: Select[*tuple[Any, ...]],
        key: Sequence[ColumnElement[Any]],
        *,
        descending: bool = False,
    ) -> tuple[Sequence[Any], str | None]:
        """Return one page of `query`, which must select the columns in `key`, and the next page's cursor."""
        if last_key := self.decode_cursor(key):
            query = query.where(tuple_(*key) < last_key if descending else tuple_(*key) > last_key)
        query = query.order_by(*(column.desc() if descending else column for column in key))
        rows = connection.execute(query.limit(self.limit + 1)).all()
        return self.split_page(rows, lambda row: [row._mapping[column] for column in key])

    def decode_cursor(self, key: Sequence[ColumnElement[Any]]) -> tuple[Any, ...] | None:
        """Return the sort key of the previous page's last row, or None on the first page."""
        return _decode_cursor(self.cursor, key) if self.cursor else None

    def split_page(
        self, rows: Sequence[Any], get_key: Callable[[Any], Sequence[Any]]
    ) -> tuple[Sequence[Any], str | None]:
        """Return the page and the next cursor, from `rows` that were read with a limit of `limit` + 1."""
        if len(rows) <= self.limit:
            return rows, None
        encoded_key = msgspec.json.encode(get_key(rows[self.limit - 1]))
        return rows[: self.limit], base64.urlsafe_b64encode(encoded_key).decode().rstrip("=")


def _decode_cursor(cursor: str, key: Sequence[ColumnElement[Any]]) -> tuple[Any, ...]:
    key_types = tuple(_KEY_TYPES[column.type.python_type] for column in key)
    try:
        last_key: tuple[Any, ...] = msgspec.json.decode(base64.urlsafe_b64decode(cursor + "=="), type=tuple[key_types])  # type: ignore[valid-type]
    except msgspec.DecodeError, binascii.Error, ValueError:
        raise InputError("The cursor is invalid for this list; pass the previous page's `next` unchanged.") from None
    return last_key
