"""Queries about a device's daily summaries, and the board and samples that belong to an alert."""

from sqlalchemy import Connection, select

from schemas.api import Alert, Page
from schemas.board import Board
from schemas.fleet import Day
from schemas.sample import Sample
from service.parsing.values.times import DAY_S
from service.runtime.catalog import Catalog
from service.store.days import get_day_number, parse_day_row
from service.store.devices import load_devices, parse_stored_board
from service.store.queries.devices import Period, require_device
from service.store.queries.paging import Paging
from service.store.replay_inputs import load_operator_changes
from service.store.samples import reader
from service.store.tables import boards, days


def list_days(connection: Connection, catalog: Catalog, device: str, period: Period, paging: Paging) -> Page[Day]:
    """Return a page of daily summaries. The current day comes from the twin, and follows the stored days."""
    require_device(connection, device)
    first_day, last_day = (
        int((period.since or 0) // DAY_S),
        int((2**40 if period.until is None else period.until) // DAY_S),
    )
    today = load_devices(connection, catalog, [device])[0][device].twin.summarize_current_day()
    query = select(days).where(days.c.device == device, days.c.day.between(first_day, last_day))
    if today is None or not first_day <= get_day_number(today) <= last_day:
        rows, next_cursor = paging.fetch_page(connection, query, (days.c.day,), descending=period.descending)
        return Page([parse_day_row(row) for row in rows], next_cursor)
    query = query.where(days.c.day < get_day_number(today))
    rows, next_cursor = paging.fetch_page(connection, query, (days.c.day,), descending=period.descending)
    stored_days = [parse_day_row(row) for row in rows]
    if period.descending:
        return Page(stored_days if paging.cursor else [today, *stored_days], next_cursor)
    return Page(stored_days if next_cursor else [*stored_days, today], next_cursor)


def get_current_board(connection: Connection, device: str) -> Board:
    require_device(connection, device)
    return parse_stored_board(connection.execute(select(boards.c.board).where(boards.c.device == device)).scalar_one())


def get_alert_board(connection: Connection, alert: Alert) -> Board:
    """Return the board that applied when `alert` was raised."""
    later_changes = (
        change for change in load_operator_changes(connection, alert.device) if change.after_ts >= alert.ts.timestamp()
    )
    old_board = next((change.old_board for change in later_changes if change.old_board is not None), None)
    return get_current_board(connection, alert.device) if old_board is None else parse_stored_board(old_board)


def read_samples_between(
    connection: Connection, device: str, after_ts: float, until: float, limit: int
) -> list[Sample]:
    return reader.read_samples(connection, device, reader.get_next_float(after_ts), until, limit=limit)
