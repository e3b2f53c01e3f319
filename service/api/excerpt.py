"""Exports the samples around an alert as an anonymized CSV file that `replay` reads."""

from collections.abc import AsyncIterator

import msgspec

from schemas.api import Alert
from schemas.board import BoardFields
from schemas.errors import InputError
from schemas.sample import SIGNALS, Sample
from service.parsing.values.times import DAY_S
from service.store.database import Database
from service.store.devices import serialize_board
from service.store.queries import cell_history

_LEAD_TIME_S, _TRAIL_TIME_S = 7 * DAY_S, DAY_S  # a twin needs days of samples to learn a device's usage pattern
_PAGE_SIZE = 5000
_IDENTIFYING_FIELDS = ("name", "tags", "site")


async def read_anonymized_board(database: Database, alert: Alert) -> BoardFields:
    """Return the device's board at the time of `alert`, without the fields that identify the device."""
    fields = serialize_board(await database.read(cell_history.get_alert_board, alert))
    return {name: value for name, value in fields.items() if name not in _IDENTIFYING_FIELDS}


async def read_excerpt(database: Database, alert: Alert) -> AsyncIterator[str | bytes]:
    """Return the chunks of the CSV file. Its first line is a comment with the alert, its verdict and the board."""
    end_ts = (alert.cleared_at.timestamp() + _TRAIL_TIME_S) if alert.cleared_at else 2.0**37
    first_page = await database.read(
        cell_history.read_samples_between, alert.device, alert.since.timestamp() - _LEAD_TIME_S, end_ts, _PAGE_SIZE
    )
    if not first_page:
        raise InputError("The samples around this alert have been deleted; see retention_days and archive_days.")
    metadata = {"fault": alert.fault, "since": alert.since, "raised": alert.ts, "cleared": alert.cleared_at}
    metadata |= {"verdict": alert.verdict, "board": await read_anonymized_board(database, alert)}  # type: ignore[dict-item]

    async def iter_chunks() -> AsyncIterator[str | bytes]:
        yield b"# " + msgspec.json.encode(metadata) + b"\n"
        yield ",".join(("ts", *SIGNALS)) + "\n"
        page = first_page
        while page:
            yield "".join(map(_format_csv_row, page))
            page = await database.read(cell_history.read_samples_between, alert.device, page[-1].ts, end_ts, _PAGE_SIZE)

    return iter_chunks()


def _format_csv_row(sample: Sample) -> str:
    values = (getattr(sample, name) for name in ("ts", *SIGNALS))
    return ",".join("" if value is None else str(value).lower() for value in values) + "\n"
