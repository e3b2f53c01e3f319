"""Writes structs as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import islice

import msgspec

_FORMULA_PREFIXES = ("=", "+", "-", "@")
_ROWS_PER_CHUNK = 500


def format_csv_header(struct_type: type[msgspec.Struct]) -> str:
    """Return the header line for `struct_type`, with a byte-order mark so that Excel reads the file as UTF-8."""
    return "\ufeff" + ",".join(struct_type.__struct_fields__) + "\r\n"


def format_csv_rows(items: Iterable[msgspec.Struct]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    for item in items:
        fields = msgspec.to_builtins(item)
        writer.writerow(_format_csv_cell(name, fields[name]) for name in item.__struct_fields__)
    return text.getvalue()


def iter_csv_chunks(struct_type: type[msgspec.Struct], items: Iterable[msgspec.Struct]) -> Iterator[bytes]:
    """Yield a CSV file in chunks. The header is sent with the first rows, so a failed request produces no output."""
    header, remaining_items = format_csv_header(struct_type), iter(items)
    while chunk := header + format_csv_rows(islice(remaining_items, _ROWS_PER_CHUNK)):
        yield chunk.encode()
        header = ""


def _format_csv_cell(name: str, value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict) or name == "evidence":
        value = msgspec.json.encode(value).decode()
    elif isinstance(value, tuple | list):
        value = ("; " if name == "bring" else " ").join(map(str, value))
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_PREFIXES) else value
