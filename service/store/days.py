"""Storage of daily summaries, which are kept until their device is deleted."""

from collections.abc import Iterable
from datetime import date
from typing import Any

import msgspec
from sqlalchemy import Connection, Row, bindparam, delete

from schemas.fleet import Day
from service.store.database import convert_row_to_dict, upsert
from service.store.tables import days

_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
_DELETE_FROM_DAY = delete(days).where(days.c.device == bindparam("device_id"), days.c.day >= bindparam("first_day"))


def get_day_number(day: Day) -> int:
    """Return the number of days from 1970-01-01 to `day`."""
    return day.day.toordinal() - _EPOCH_ORDINAL


def parse_day_row(row: Row[Any]) -> Day:
    return msgspec.convert(convert_row_to_dict(row) | {"day": date.fromordinal(_EPOCH_ORDINAL + row.day)}, Day)


def save_days(connection: Connection, finished_days: Iterable[tuple[str, Day]]) -> None:
    rows = {
        (device, day.day): msgspec.structs.asdict(day) | {"device": device, "day": get_day_number(day)}
        for device, day in finished_days
    }
    upsert(connection, days, list(rows.values()))


def replace_days(connection: Connection, device: str, first_day: int, finished_days: list[Day]) -> None:
    """Replace the device's stored days from `first_day` on with those in `finished_days`."""
    connection.execute(_DELETE_FROM_DAY, {"device_id": device, "first_day": first_day})
    save_days(connection, ((device, day) for day in finished_days if get_day_number(day) >= first_day))
