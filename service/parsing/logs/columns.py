"""Assigns a log's columns to fields by their names, and checks the assignment against their values."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median

from schemas.errors import InputError, quote_value
from schemas.sample import NUMERIC_SIGNALS, SIGNALS
from service.parsing.logs.column_profile import TableProfile
from service.parsing.values.fields import normalize_key
from service.parsing.values.magnitudes import CELL_VOLTAGE_RANGE_V
from service.parsing.values.names import BATTERY_WORDS, PANEL_WORDS, NameConfidence, ParsedName, parse_column_name
from service.parsing.values.numbers import parse_number
from service.parsing.values.units import MILLIVOLTS, Unit

CHARGING_MODE = re.compile(r"c|(?:cc|cv|cccv)?[ _-]?(?:chg|charge|charging)", re.IGNORECASE)
DISCHARGING_MODE = re.compile(r"d|(?:cc|cv|cccv|cp|cr)?[ _-]?(?:dchg|dch|discharge|discharging)", re.IGNORECASE)
# Above the charger chips' ratings, so a panel that reaches this voltage has a regulator between it and V_CC.
_MAX_DIRECT_PANEL_V = 9.0
_MAX_LISTED_COLUMNS = 20
_TIME = re.compile(r"\d+[-/.]\d\d?[-/.]\d+(?:[T ]|$)|\d\d?:\d\d(?::\d\d)?$")


@dataclass
class LogColumn:
    """A column of a log, with the values that `TableProfile` sampled from it."""

    index: int
    header: str
    values: list[str]

    @cached_property
    def numbers(self) -> list[tuple[float, Unit | None]]:
        """The values that parse as numbers. The file's decimal mark is not known yet, so any comma is taken as one."""
        return [parsed for cell in self.values if (parsed := parse_number(cell, "comma" if "," in cell else "point"))]

    @cached_property
    def parsed_name(self) -> ParsedName:
        """The parsed header. If it states no unit, the most common unit in the cells is used."""
        parsed_name = parse_column_name(self.header)
        cell_units = Counter(unit for _, unit in self.numbers).most_common(1)
        if parsed_name.unit is None and cell_units and (unit := cell_units[0][0]):
            return parse_column_name(f"{self.header} ({'%' if unit.quantity == 'other' else unit.name})")
        return parsed_name


def build_columns(profile: TableProfile) -> list[LogColumn]:
    return [LogColumn(index, header, profile.get_column_values(index)) for index, header in enumerate(profile.headers)]


def format_column_names(columns: Sequence[LogColumn], conjunction: str = "and") -> str:
    header_count = [quote_value(column.header) for column in columns[:_MAX_LISTED_COLUMNS]]
    header_count += [f"{len(columns) - _MAX_LISTED_COLUMNS} more"] * (len(columns) > _MAX_LISTED_COLUMNS)
    return (
        f"{', '.join(header_count[:-1])} {conjunction} {header_count[-1]}"
        if len(header_count) > 1
        else "".join(header_count)
    )


def find_column(name: str, columns: Sequence[LogColumn]) -> LogColumn:
    """Return the column that `name` identifies, or raise InputError.

    `name` may be the exact header, the header in another case or without its unit, or a 1-based column number.
    """
    for matches in (
        [column for column in columns if column.header == name],
        [column for column in columns if normalize_key(column.header) == normalize_key(name)],
        [column for column in columns if normalize_key(re.split(r"[(\[/]", column.header)[0]) == normalize_key(name)],
        [column for column in columns if str(column.index + 1) == name],
    ):
        if len(matches) == 1:
            return matches[0]
    nearest = difflib.get_close_matches(name, [column.header for column in columns], n=1)
    hint = (
        f"did you mean {quote_value(nearest[0])}?"
        if nearest
        else f"it has {format_column_names(columns) or 'no other columns'}."
    )
    raise InputError(f"The file has no column {quote_value(name)}; {hint}")


def assign_columns(columns: Sequence[LogColumn], requested_headers: Mapping[str, str]) -> dict[str, LogColumn]:
    """Return the column for each signal in the file, and for `device` and `mode`.

    `requested_headers` take precedence.
    """
    columns_by_field = {
        field: find_column(name, columns) for field, name in requested_headers.items() if name and field != "ts"
    }
    for field in (*SIGNALS, "device", "mode"):
        unassigned = [column for column in columns if column.values and column not in columns_by_field.values()]
        candidates = [
            (confidence, column)
            for column in unassigned
            if field not in requested_headers and (confidence := _rate_column(field, column, columns_by_field))
        ]
        best_columns = [
            column for confidence, column in candidates if confidence == max(confidence for confidence, _ in candidates)
        ]
        if len(best_columns) > 1 and field in SIGNALS:
            raise InputError(
                f"{field} could be {format_column_names(best_columns, 'or')}; "
                f"choose with --column {quote_value(f'{field}={best_columns[0].header}', 99)}, "
                f"or disable the field with --column {field}=."
            )
        if best_columns:
            columns_by_field[field] = next(filter(is_sender_column, best_columns), best_columns[0])
    if not columns_by_field.keys() & set(SIGNALS):
        _reject_uneven_rows(columns)
        column_examples = ", ".join(
            f"{quote_value(column.header)} ({quote_value(column.values[0], 24)})"
            for column in columns[:_MAX_LISTED_COLUMNS]
            if column.values
        )
        raise InputError(
            f"No column is named like a charger's signal; choose with --column v_bat=HEADER from {column_examples}."
        )
    return columns_by_field


def is_sender_column(column: LogColumn) -> bool:
    """Return True for a packet's `from` column, which identifies the device in preference to `channel` or `id`."""
    return column.parsed_name.words == {"from"}


def _reject_uneven_rows(columns: Sequence[LogColumn]) -> None:
    """Raise InputError if the table was parsed as one column because its rows have more cells than its header."""
    for separator in ",;\t" if len(columns) == 1 and columns[0].values else "":
        header_count, cell_count = (text.count(separator) + 1 for text in (columns[0].header, columns[0].values[0]))
        if 1 < header_count < cell_count:
            hint = "; if numbers have decimal commas, separate the cells with semicolons" * (separator == ",")
            raise InputError(
                f"The header names {header_count} columns, "
                f"but the row {quote_value(columns[0].values[0])} has {cell_count} cells. "
                f"Give each column a name{hint}."
            )


def _rate_column(field: str, column: LogColumn, columns_by_field: Mapping[str, LogColumn]) -> NameConfidence | None:
    """Return the confidence that `column` holds `field`, given its name and its values, or None if it does not."""
    parsed_name = column.parsed_name
    if parsed_name.field != field:
        return None
    if parsed_name.confidence == NameConfidence.EXACT:
        return parsed_name.confidence
    if field in NUMERIC_SIGNALS and 2 * len(column.numbers) < len(column.values):
        return None
    if field == "mode":
        return parsed_name.confidence if any(map(DISCHARGING_MODE.fullmatch, column.values)) else None
    if field == "v_cc" and parsed_name.words & PANEL_WORDS:
        voltage = max(parsed_name.unit.convert(number) if parsed_name.unit else number for number, _ in column.numbers)
        return parsed_name.confidence if voltage < _MAX_DIRECT_PANEL_V else None
    if parsed_name.confidence > NameConfidence.POSSIBLE:
        return parsed_name.confidence
    if field == "v_bat" and parsed_name.words & BATTERY_WORDS and _is_cell_voltage(column):
        return NameConfidence.NAMED
    return parsed_name.confidence if _values_match_field(field, column, columns_by_field) else None


def _values_match_field(field: str, column: LogColumn, columns_by_field: Mapping[str, LogColumn]) -> bool:
    match field:
        case "v_bat":
            return _is_cell_voltage(column)
        case "i_bat":  # measured by the same instrument as the voltage, as `INA219.Current` is
            return "v_bat" in columns_by_field and bool(
                column.parsed_name.words & columns_by_field["v_bat"].parsed_name.words
            )
        case "device" if is_sender_column(column):  # unless it is the start of a period
            return len(set(column.values)) < len(column.values) and not _TIME.match(column.values[0])
        # A row id is unique, but a device id repeats.
        case "device":
            return 2 * len(set(column.values)) <= len(column.values)
    # Under a name such as `charging`, 1 may be the pin's level or its inverse. Only boolean words are unambiguous.
    return {value.lower() for value in column.values} <= {"true", "false", "on", "off", "yes", "no"}


def _is_cell_voltage(column: LogColumn) -> bool:
    median_value, unit = median(number for number, _ in column.numbers), column.parsed_name.unit
    if unit is None and all(number.is_integer() for number, _ in column.numbers):
        unit = MILLIVOLTS  # whole numbers from 2 to 4 are bars or percent
    return CELL_VOLTAGE_RANGE_V[0] <= (unit.convert(median_value) if unit else median_value) <= CELL_VOLTAGE_RANGE_V[1]
