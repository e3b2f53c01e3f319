"""The database's copy of the most recently read boards file and chip profiles."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, Table, delete, func, insert, select, text

from schemas.board import BoardFields, parse_board_fields
from service.store.tables import boards_file, chip_profiles


def load_revisions(connection: Connection) -> tuple[int | None, ...]:
    """Return a value that changes with every save. A table's revision is its lowest `position`."""
    return tuple(_load_revision(connection, table) for table in (boards_file, chip_profiles))


def load_board_entries(connection: Connection) -> dict[str, BoardFields]:
    rows = connection.execute(select(boards_file.c.pattern, boards_file.c.fields).order_by(boards_file.c.position))
    return {pattern: parse_board_fields(fields) for pattern, fields in rows if fields or pattern != "*"}


def save_board_entries(connection: Connection, entries: Mapping[str, BoardFields]) -> None:
    """Replace the stored entries. Empty `entries` are stored as a `*` row with no fields, which holds the revision."""
    rows = [{"pattern": pattern, "fields": fields} for pattern, fields in (entries or {"*": {}}).items()]
    _replace_rows(connection, boards_file, rows)


def load_chip_profiles(connection: Connection) -> list[str]:
    return list(connection.scalars(select(chip_profiles.c.profile).order_by(chip_profiles.c.position)))


def save_chip_profiles(connection: Connection, profiles: Sequence[str]) -> None:
    _replace_rows(connection, chip_profiles, [{"profile": profile} for profile in profiles])


def _load_revision(connection: Connection, table: Table) -> int | None:
    revision: int | None = connection.scalar(select(func.min(table.c.position)))
    return revision


def _replace_rows(connection: Connection, table: Table, rows: Sequence[Mapping[str, object]]) -> None:
    if connection.dialect.name == "postgresql":  # workers that start together save concurrently
        connection.execute(text(f"LOCK TABLE {table.name} IN EXCLUSIVE MODE"))
    revision = (_load_revision(connection, table) or 0) + 1
    connection.execute(delete(table))
    connection.execute(insert(table), [{**row, "position": position} for position, row in enumerate(rows, revision)])
