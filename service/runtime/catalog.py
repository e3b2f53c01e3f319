"""The boards file and the chip profiles, which combine with reported and operator-set fields into a device's board."""

import functools
from collections.abc import Mapping
from pathlib import Path

import msgspec

from schemas.api import BoardLayers
from schemas.board import Board, BoardFields, merge_boards
from schemas.errors import InputError
from service.parsing.documents.boards import read_boards, read_chip_profiles
from service.parsing.documents.patterns import BoardsFile
from service.parsing.documents.text import read_text_file
from service.runtime.settings import Settings
from twin import Chip, find_chip, load_chips


class Catalog:
    """`version` is incremented by `update`. `file` is the boards file, and `chip_profiles` the chip files' texts."""

    def __init__(self, boards: Mapping[str, BoardFields], chips: dict[str, Chip], file: Path | None = None) -> None:
        self.version, self.file = -1, file
        self.chip_profiles: list[str] = []
        self._read_signature = self._polled_signature = _get_file_signature(file)
        self.update(boards, chips)

    @classmethod
    def from_settings(cls, settings: Settings) -> Catalog:
        file = Path(settings.boards).expanduser() if settings.boards else None
        profiles = read_chip_profiles(settings.chip_files)
        catalog = cls({}, load_chips(profiles), file)
        catalog.chip_profiles = profiles
        if file:
            catalog.update(read_boards(file), catalog.chips)
        return catalog

    def reload_if_changed(self) -> bool:
        """Reload `file` if it has changed, but not since the previous call: an editor may still be writing it."""
        previous, self._polled_signature = self._polled_signature, _get_file_signature(self.file)
        if self.file is None or previous != self._polled_signature or previous == self._read_signature:
            return False
        self._read_signature = previous
        entries = read_boards(self.file)
        if not entries and self.board_entries and not read_text_file(self.file).strip():
            raise InputError(
                f"{self.file} is empty, as after a failed write. To remove all entries, start with an empty .toml file."
            )
        self.update(entries, self.chips)
        return True

    def update(self, entries: Mapping[str, BoardFields], chips: dict[str, Chip]) -> None:
        """Replace the entries and the chips. If an entry names a chip not in `chips`, raise and change nothing."""
        for pattern, fields in entries.items():
            try:
                if "chip" in fields:
                    find_chip(fields["chip"], chips)
            except InputError as error:
                raise InputError(f"In the boards file, for {pattern!r}: {error}") from None
        self.chips, self._boards = chips, BoardsFile(entries)
        self.version += 1

    @property
    def board_entries(self) -> Mapping[str, BoardFields]:
        return self._boards.entries

    def validate_fields(self, fields: BoardFields) -> None:
        if "chip" in fields:
            find_chip(fields["chip"], self.chips)

    def has_entry(self, device: str) -> bool:
        """Return True if the boards file has an entry for exactly `device`, not counting patterns."""
        return device in self._boards.entries

    def get_entry_keys(self, device: str) -> tuple[str, ...]:
        return self._boards.find_matching_keys(device)

    @property
    def device_ids(self) -> list[str]:
        """The device ids that have their own entry in the boards file."""
        return self._boards.devices

    def get_chip(self, board: Board) -> Chip:
        return find_chip(board.chip, self.chips)

    def get_layers(self, device: str, reported: BoardFields, operator: BoardFields) -> BoardLayers:
        boards = self._boards
        return BoardLayers(
            fleet=boards.default_fields, reported=reported, file=boards.merge_device_fields(device), operator=operator
        )

    def resolve_board(self, device: str, reported: BoardFields, operator: BoardFields) -> Board:
        return intern_board(merge_boards(*msgspec.structs.astuple(self.get_layers(device, reported, operator))))


@functools.lru_cache(maxsize=1024)
def intern_board(board: Board) -> Board:
    """Return one shared object for equal boards. This saves memory, as a fleet has many devices and few boards."""
    return board


def _get_file_signature(file: Path | None) -> tuple[int, ...]:
    try:
        stat = file.stat() if file else None
    except OSError:
        return ()
    return (stat.st_mtime_ns, stat.st_size, stat.st_ino) if stat else ()
