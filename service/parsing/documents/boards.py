"""Reads boards files and users' chip profiles."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from schemas.board import Board, BoardFields, parse_board_fields
from schemas.errors import InputError, quote_value
from schemas.sample import DEVICE_ID_PATTERN, check_device_id
from service.parsing.documents.board_tables import (
    build_missing_header_error,
    find_text_table,
    find_workbook_table,
    iter_board_rows,
)
from service.parsing.documents.structured import parse_document
from service.parsing.documents.text import read_text_file
lazy from twin import Chip, load_chips

WILDCARD_KEY = "*"
_TABLE_SUFFIXES = (".csv", ".tsv")


def read_boards(path: Path | str) -> dict[str, BoardFields]:
    """Return validated board fields by device id or pattern, in file order.

    A file that holds a single board without a key applies to every device.
    """
    return _validate_entries(_read_entries(path), str(path))


def check_boards(document: Mapping[str, object], source_name: str) -> dict[str, BoardFields]:
    """Validate a parsed boards `document` as `read_boards` does. `source_name` identifies it in errors."""
    return _validate_entries(_list_entries(document), source_name)


def _validate_entries(entries: Iterable[tuple[str, str, object]], source_name: str) -> dict[str, BoardFields]:
    boards: dict[str, BoardFields] = {}
    for location, key, board in entries:
        device = key.strip()
        try:
            if device in boards:
                raise InputError("Its board is given twice.")
            _reject_nested_tables(device, board)
            boards[_validate_key(device)] = parse_board_fields(board)
        except InputError as error:
            raise InputError(f"In {source_name}, at {location}: {error}") from None
    return boards


def is_pattern(key: str) -> bool:
    """Return True if `key` is a glob pattern such as `s01-*` or `bay-?`."""
    return "*" in key or "?" in key


def _validate_key(key: str) -> str:
    if not is_pattern(key):
        return check_device_id(key)
    if not re.fullmatch(DEVICE_ID_PATTERN, re.sub(r"[*?]", "x", key)):
        raise InputError(f"The pattern {quote_value(key)} must be 1 to 64 letters, digits or the signs _ . : - * ?")
    return key


def _read_entries(path: Path | str) -> Iterable[tuple[str, str, object]]:
    """Return each entry's location for error messages, its key and its board, for any supported file format."""
    if table := find_workbook_table(path):
        return iter_board_rows(table, path)
    text = read_text_file(path)
    suffix = Path(path).suffix.lower()
    try:
        document = parse_document(text, path)
    except InputError:
        if suffix not in (".json", ".toml") and (table := find_text_table(text)):
            return iter_board_rows(table, path)
        if suffix not in _TABLE_SUFFIXES:
            raise
        document = {}
    if not document and suffix in _TABLE_SUFFIXES:
        raise build_missing_header_error(path)
    return _list_entries(document)


def _list_entries(document: Mapping[str, object]) -> list[tuple[str, str, object]]:
    return [(quote_value(key.strip()), key, board) for key, board in _group_by_device(document)]


def _group_by_device(document: Mapping[str, object]) -> list[tuple[str, object]]:
    is_one_board = not any(isinstance(value, Mapping) for value in document.values())
    if is_one_board and any(key.lower() in Board.__struct_fields__ for key in document):
        return [(WILDCARD_KEY, document)]
    return list(document.items())


def _reject_nested_tables(device: str, board: object) -> None:
    """Raise InputError if `board` contains a table, which is how TOML parses an unquoted id such as [shed.1]."""
    for key, value in board.items() if isinstance(board, Mapping) else ():
        if isinstance(value, Mapping):
            raise InputError(
                f"A board cannot hold the table {quote_value(key)}; device ids go at the top level, "
                f"in quotes if they have a dot, as in [{quote_value(f'{device}.{key}')}]."
            )


def read_chips(paths: Iterable[Path | str]) -> dict[str, Chip]:
    """Return the built-in chips and those in the TOML profiles at `paths`, by name."""
    return load_chips(read_chip_profiles(paths))


def read_chip_profiles(paths: Iterable[Path | str]) -> list[str]:
    """Return the validated TOML text of each file in `paths`."""
    profiles: list[str] = []
    for path in paths:
        profiles.append(read_text_file(path))
        try:
            load_chips(profiles)
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None
    return profiles
