"""Reads boards from a table with one row per device and one column per field."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from msgspec import inspect, structs

from schemas.board import Board
from schemas.errors import InputError, build_unknown_name_error, quote_value
from service.parsing.documents.workbooks import ZIP_MAGIC, iter_sheet_rows
from service.parsing.values.fields import find_board_field, is_blank, normalize_key
from service.parsing.values.numbers import parse_number
from service.parsing.values.units import Unit, find_unit

NumberedRows = list[tuple[int, list[str]]]
"""The number and cells of each row, starting with the header."""

_SEPARATORS = ",;\t|"
_DEVICE_HEADERS = ("device", "deviceid", "id", "node", "nodeid", "charger")
_COMMENT_HEADERS = ("note", "notes", "comment", "comments", "remark", "remarks")
_NAME_WITH_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]\s*")
_BOOLEAN_WORDS = {
    word: value
    for value, words in ((True, "yes y x on wahr vrai ja oui"), (False, "no n off falsch faux nein non"))
    for word in words.split()
}
# Resistor notation as on packaging and schematics: 1k2, 1.2k, 1200R, 1.2 kΩ.
_RESISTOR = re.compile(r"(\d+)(?:[.,](\d+))? ?(?:(k)(\d*))? ?(?:r|ω|ohms?)?")
_RESISTANCE_FIELDS = frozenset(["r_prog", "ntc_r1", "ntc_r2", "ntc_r25"])
# These fields are never given to three decimals, so 1.200 and 1,200 mean 1200.
_INTEGER_FIELDS = _RESISTANCE_FIELDS | {"capacity_mah", "ntc_beta", "report_period"}
# The quantity of each field whose unit `find_unit` can parse.
_QUANTITIES = {
    "charge_current": "current",
    "report_period": "time",
    **dict.fromkeys(["float_voltage", "empty_voltage", "v_bat_error"], "voltage"),
    **{name: "voltage" for name in Board.__struct_fields__ if name.endswith("_offset")},
    **{name: "temperature" for name in Board.__struct_fields__ if name.endswith("_c")},
}
_FIELD_UNITS = {"capacity_mah": "mah", "low_charge_percent": "%", "critical_hours_left": "h", "ntc_beta": "k"}


def find_text_table(text: str) -> NumberedRows | None:
    """Return the table in `text`, or None if no line is a boards header."""
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            if table := _find_table((reader.line_num, cells) for cells in reader):
                return table
        except csv.Error:
            continue
    return None


def find_workbook_table(path: Path | str) -> NumberedRows | None:
    """Return the first sheet that has a boards header, or None if `path` is not a workbook."""
    sheets: dict[str, NumberedRows] = {}
    try:
        if not Path(path).expanduser().is_file():  # a pipe can be read only once
            return None
        with Path(path).expanduser().open("rb") as file:
            if file.read(len(ZIP_MAGIC)) != ZIP_MAGIC:
                return None
            for sheet, number, cells, repeat_count in iter_sheet_rows(file, str(path)):
                sheets.setdefault(sheet, []).extend([(number, cells)] * min(repeat_count, 2))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    for rows in sheets.values():
        if table := _find_table(rows):
            return table
    raise build_missing_header_error(path)


def build_missing_header_error(path: Path | str) -> InputError:
    return InputError(f"{path} has no header that names a column `device` and board fields, as in device,chip,r_prog.")


def _find_table(rows: Iterable[tuple[int, list[str]]]) -> NumberedRows | None:
    """Return `rows` from the boards header on, skipping any title rows, or None if there is no header."""
    rows = iter(rows)
    for number, cells in rows:
        names = [normalize_key(_split_header(cell.lstrip("# "))[0]) for cell in cells]
        if any(name in _DEVICE_HEADERS for name in names) and sum(map(bool, names)) > 1:
            return [(number, [cells[0].lstrip("# "), *cells[1:]]), *rows]
    return None


def iter_board_rows(table: NumberedRows, path: Path | str) -> Iterator[tuple[str, str, dict[str, object]]]:
    """Yield each row's location for error messages, its device, and its non-empty cells by field."""
    (line, header), *rows = table
    try:
        columns = _parse_header(header)
        for line, cells in rows:
            cells = [" ".join(cell.split()) for cell in cells]
            if not any(cells) or cells[0].startswith("#") or cells == [" ".join(name.split()) for name in header]:
                continue
            fields = _parse_row(cells, columns)
            device = str(fields.pop("device", ""))
            if not device:
                raise InputError("The row names no device; write * for every device.")
            yield f"line {line}, {quote_value(device)}", device, fields
    except InputError as error:
        raise InputError(f"In {path}, at line {line}: {error}") from None


def _split_header(header: str) -> tuple[str, str]:
    match = _NAME_WITH_UNIT.fullmatch(header[:200])
    return (match[1].strip(), match[2].strip()) if match else (header.strip(), "")


def _parse_header(header: Sequence[str]) -> list[tuple[str | None, str]]:
    """Return each column's field and unit. The field is None for a comment column and empty for an empty header."""
    parts = [_split_header(cell) for cell in header]
    names = [normalize_key(name) for name, _ in parts]
    device = next(name for name in _DEVICE_HEADERS if name in names)
    columns: list[tuple[str | None, str]] = []
    for name, (spelling, unit) in zip(names, parts, strict=True):
        field = "device" if name == device else find_board_field(name) or find_board_field(name + normalize_key(unit))
        if field is None and name and name not in _COMMENT_HEADERS and not name.startswith("#"):
            unknown_field_error = build_unknown_name_error("board field", spelling, Board.__struct_fields__)
            raise InputError(f"{unknown_field_error} To have a column ignored, begin its name with #.")
        if field and any(field == existing_field for existing_field, _ in columns):
            raise InputError(f"The column {quote_value(field)} is given twice.")
        columns.append((field if name else "", unit))
    return columns


def _parse_row(cells: Sequence[str], columns: Sequence[tuple[str | None, str]]) -> dict[str, object]:
    fields: dict[str, object] = {}
    for index, cell in enumerate(cells):
        field, unit = columns[index] if index < len(columns) else ("", "")
        if cell and field == "":
            raise InputError(
                f"The cell {quote_value(cell)} is under no header; a cell with a comma in it needs quotes."
            )
        if field and cell and (field == "device" or not is_blank(cell)):
            fields[field] = _parse_cell(field, cell, unit)
    return fields


def _parse_cell(field: str, cell: str, unit: str) -> object:
    """Convert `cell` to the type of `field`. An unparsable cell stays text, so that board validation rejects it."""
    match _FIELD_TYPES.get(field):
        case inspect.BoolType():
            return _BOOLEAN_WORDS.get(cell.lower(), cell)
        case inspect.FloatType() as field_type:
            return _parse_number_cell(field, field_type, cell, unit)
        case inspect.VarTupleType():
            return cell.replace(";", ",")
    return cell


def _parse_number_cell(field: str, field_type: inspect.FloatType, cell: str, header_unit: str) -> object:
    """Parse a numeric `cell`. For an ambiguous one such as 1,200 or 4.200, use the value in the range of `field`."""
    cell = unicodedata.normalize("NFKC", cell)
    digits = re.match(r"[-+−\d.,' ]*(?:[eE][-+]?\d+)?", cell)
    number, spelling = (digits[0].strip(), cell[digits.end() :].strip()) if digits else ("", cell)
    unit = (spelling or header_unit).lower()
    if field in _RESISTANCE_FIELDS and (ohms := _RESISTOR.fullmatch(number + unit)) and ohms[3]:
        return round(float(f"{ohms[1]}.{ohms[2] or ohms[4] or 0}") * 1000, 6)
    scale = _find_field_unit(field, unit)
    readings = [parsed[0] for decimal_mark in ("point", "comma") if (parsed := parse_number(number, decimal_mark))]
    if scale is None or not readings:
        return f"{cell} {header_unit}" if header_unit and not spelling else cell
    values = [round(scale.convert(reading), 9) for reading in readings]
    if (field in _INTEGER_FIELDS and scale.multiplier == 1) or scale.divisor > 1:
        values.sort(reverse=True)
    else:
        values.sort(key=abs)
    return next((value for value in values if (field_type.ge or 0) <= value <= (field_type.le or value)), cell)


def _find_field_unit(field: str, spelling: str) -> Unit | None:
    if (
        not spelling
        or spelling == _FIELD_UNITS.get(field)
        or (field in _RESISTANCE_FIELDS and _RESISTOR.fullmatch(f"1{spelling}"))
    ):
        return Unit("", "other")
    if (field, spelling) == ("capacity_mah", "ah"):
        return Unit("Ah", "other", 1000)
    unit = find_unit(spelling)
    return unit if unit and unit.quantity == _QUANTITIES.get(field) else None


def _unwrap_type(field_type: inspect.Type) -> inspect.Type:
    if isinstance(field_type, inspect.UnionType):
        return _unwrap_type(field_type.types[0])
    return _unwrap_type(field_type.type) if isinstance(field_type, inspect.Metadata) else field_type


_FIELD_TYPES = {field.name: _unwrap_type(inspect.type_info(field.type)) for field in structs.fields(Board)}
