"""Finds the entries of a boards file that apply to a device."""

import fnmatch
import re
from collections.abc import Mapping

from schemas.board import BoardFields, apply_board_changes
from service.parsing.documents.boards import WILDCARD_KEY, is_pattern


class BoardsFile:
    def __init__(self, entries: Mapping[str, BoardFields]) -> None:
        self.entries, self.default_fields = entries, entries.get(WILDCARD_KEY, {})
        patterns = (key for key in entries if key != WILDCARD_KEY and is_pattern(key))
        self._patterns = [(key, re.compile(fnmatch.translate(key)).match) for key in patterns]

    @property
    def devices(self) -> list[str]:
        """The device ids that have an entry of their own."""
        return [key for key in self.entries if not is_pattern(key)]

    @property
    def has_patterns(self) -> bool:
        """Whether the file has a pattern other than `*`."""
        return bool(self._patterns)

    def find_matching_keys(self, device: str) -> tuple[str, ...]:
        """Return the patterns other than `*` that match `device`, in file order, and then its own key if it has one."""
        return (
            *(key for key, matches in self._patterns if matches(device)),
            *([device] if device in self.entries else ()),
        )

    def merge_device_fields(self, device: str) -> BoardFields:
        fields: BoardFields = {}
        for key in self.find_matching_keys(device):
            fields = apply_board_changes(fields, self.entries[key])
        return fields
