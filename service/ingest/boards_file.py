"""Applies a changed boards file to the devices that are already stored."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

import msgspec
from sqlalchemy import Connection, Text, cast, select

from schemas.errors import InputError
from service.ingest.bulk import submit_commands
from service.parsing.messages.inputs import Command, PatchBoard
from service.runtime.catalog import Catalog
from service.runtime.health import Health, UnavailableError
from service.store.database import Database
from service.store.devices import parse_stored_board
from service.store.retry import retry_with_warning
from service.store.tables import boards, devices

_POLL_INTERVAL_S = 1.0


def find_outdated_boards(connection: Connection, catalog: Catalog, shard: int | None = None) -> list[PatchBoard]:
    """Return a command for each stored board in `shard` (default: all shards) that differs from `catalog`.

    Raise `InputError` if a board's chip no longer has a profile.
    """
    is_current_cache: dict[tuple[object, ...], bool] = {}

    def is_current(device: str, reported_json: str, operator_json: str, board_json: str) -> bool:
        if (key := (catalog.get_entry_keys(device), reported_json, operator_json, board_json)) not in is_current_cache:
            stored_board = parse_stored_board(msgspec.json.decode(board_json))
            expected_board = catalog.resolve_board(
                device, msgspec.json.decode(reported_json), msgspec.json.decode(operator_json)
            )
            for chip in {stored_board.chip, expected_board.chip} - catalog.chips.keys():
                raise InputError(f"Stored devices have the chip {chip!r}; give its profile with --chip-file.")
            is_current_cache[key] = stored_board == expected_board
        return is_current_cache[key]

    json_columns = (cast(boards.c[name], Text) for name in ("reported", "operator", "board"))
    query = select(boards.c.device, *json_columns).join(devices, devices.c.id == boards.c.device)
    shard_query = query if shard is None else query.where(devices.c.shard == shard)
    return [PatchBoard(row[0], {}) for row in connection.execute(shard_query) if not is_current(*row)]


async def run_board_update_loop(
    catalog: Catalog, database: Database, submit: Callable[[Command], Awaitable[int]], health: Health
) -> None:
    """Update the stored boards whenever `catalog` changes, until cancelled. One instance runs this.

    The commands are repeated until no board is outdated, because each device's writer must have reloaded the file too.
    """
    applied_version = catalog.version

    async def update_boards() -> bool:
        return not (await submit_commands(submit, await database.read(find_outdated_boards, catalog))).done

    while True:
        await asyncio.sleep(_POLL_INTERVAL_S)
        if (version := catalog.version) != applied_version:
            with contextlib.suppress(UnavailableError):
                if await retry_with_warning(
                    update_boards, health, "database/boards", "The changed boards file has not been applied yet"
                ):
                    applied_version = version
