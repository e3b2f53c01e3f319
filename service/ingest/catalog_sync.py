"""Synchronizes a catalog with its files and with their copy in the database.

An instance that has a boards file or chip files saves them. An instance that has none loads the stored copy, and
polls it for changes.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from sqlalchemy import Connection

from schemas.errors import InputError
from service.ingest.boards_file import find_outdated_boards
from service.runtime.catalog import Catalog
from service.runtime.health import Health
from service.store import catalog_files
from service.store.database import Database
from service.store.retry import retry_with_warning
from twin import load_chips

log = logging.getLogger("chargetwin")

_POLL_INTERVAL_S = 1.0


class CatalogSync:
    def __init__(self, catalog: Catalog, database: Database, health: Health) -> None:
        self._catalog, self._database, self._health = catalog, database, health
        self._loaded_revisions: tuple[int | None, ...] = ()

    async def synchronize(self) -> None:
        """Load what no file provides, and save what the files provide. Call this before any board is computed."""
        await self._database.read(self._load_stored_copy)
        if self._catalog.chip_profiles:
            await self._database.write(self._save_chip_profiles)
        if self._catalog.file:
            await self._database.write(self._save_board_entries)

    async def run(self) -> None:
        """Poll until cancelled. If the file is invalid or missing, the previous entries stay in use."""
        while True:
            await asyncio.sleep(_POLL_INTERVAL_S)
            try:
                await self._retry_query(lambda: self._database.read(self._load_stored_copy))
                if await asyncio.to_thread(self._catalog.reload_if_changed):
                    self._health.mark_recovered("boards")
                    log.info("Read the boards file again.")
                    await self._retry_query(lambda: self._database.write(self._save_board_entries))
            except InputError as error:
                self._health.report_warning("boards", f"{error} The previous boards stay in use.")

    async def _retry_query(self, query: Callable[[], Awaitable[None]]) -> None:
        await retry_with_warning(
            query, self._health, "database/catalog", "Cannot access the stored copy of the boards file"
        )

    def _load_stored_copy(self, connection: Connection) -> None:
        catalog, revisions = self._catalog, catalog_files.load_revisions(connection)
        if revisions == self._loaded_revisions:
            return
        self._loaded_revisions = revisions
        profiles = [] if catalog.chip_profiles else catalog_files.load_chip_profiles(connection)
        entries = catalog.board_entries if catalog.file else catalog_files.load_board_entries(connection)
        chips = load_chips(profiles) if profiles else catalog.chips
        if chips == catalog.chips and list(entries.items()) == list(catalog.board_entries.items()):
            return
        catalog.update(entries, chips)
        if profiles:
            log.info("No chip file is given; using the stored chip profiles (%d).", len(profiles))
        if entries and not catalog.file:
            log.info(
                "No boards file is given; using the stored entries of the last one (%d). "
                "To remove them, start with an empty .toml file as --boards.",
                len(entries),
            )

    def _save_chip_profiles(self, connection: Connection) -> None:
        catalog, stored_profiles = self._catalog, catalog_files.load_chip_profiles(connection)
        if stored_profiles != catalog.chip_profiles:
            find_outdated_boards(connection, catalog)  # raises if a stored device needs a profile that would be deleted
            catalog_files.save_chip_profiles(connection, catalog.chip_profiles)
            if stored_profiles:
                log.warning(
                    "The chip files differ from the stored chip profiles (%d), and replace them.", len(stored_profiles)
                )

    def _save_board_entries(self, connection: Connection) -> None:
        entries, stored_entries = self._catalog.board_entries, catalog_files.load_board_entries(connection)
        if list(entries.items()) != list(stored_entries.items()):
            catalog_files.save_board_entries(connection, entries)
        if removed_patterns := [
            pattern for pattern, fields in stored_entries.items() if fields and pattern not in entries
        ]:
            log.warning(
                "Entries removed from the boards file: %d, the first being %r.",
                len(removed_patterns),
                removed_patterns[0],
            )
