"""Reads signals that a message sends under an alias of the telemetry field name, such as `battery_mv`.

A column in a file can be checked against all of its rows, but a message has only one value. So an alias is accepted
only if it names both the quantity and where it is measured: `voltage`, `battery` and `charging` are ignored.
"""

import math
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import suppress

from schemas.errors import InputError, quote_value
from schemas.sample import NUMERIC_SIGNALS, SIGNALS
from service.parsing.values.dates import parse_unambiguous_datetime, to_epoch_seconds
from service.parsing.values.fields import Reading, check_reading_range, normalize_value, parse_signal
from service.parsing.values.magnitudes import MAX_BASE_UNIT_VALUE, MAX_SINGLE_CELL_V, is_cell_in_millivolts
from service.parsing.values.names import ELAPSED_WORDS, PANEL_WORDS, NameConfidence, ParsedName, parse_column_name
from service.parsing.values.numbers import parse_number
from service.parsing.values.units import CELSIUS, MILLIVOLTS, VOLTS, Unit, get_quantity

# Far above what firmware sends. These limits bound the work on a message whose keys never repeat.
_MAX_KEY_COUNT, _MAX_KEY_LENGTH, _MAX_DEPTH = 500, 100, 4
# Two aliases such as `battery_v` and `battery_mv` may hold the same reading with different rounding.
_RELATIVE_TOLERANCE = 0.02


def find_signal_alias(key: str) -> ParsedName | None:
    """Return the parsed `key` if it unambiguously names a signal, else None.

    Solar panel names are excluded, because there may be a regulator between the panel and V_CC.
    """
    parsed_name = parse_column_name(key)
    return (
        parsed_name
        if parsed_name.field in SIGNALS
        and parsed_name.confidence >= NameConfidence.NAMED
        and not parsed_name.words & PANEL_WORDS
        else None
    )


def parse_aliased_reading(key: str, parsed_name: ParsedName, value: object) -> Reading:
    """Convert `value` to the field's base unit.

    The source unit comes from `value`, else from `key`, else from the magnitude.
    """
    field, unit = str(parsed_name.field), parsed_name.unit
    if field not in NUMERIC_SIGNALS:
        return parse_signal(field, value)
    if isinstance(value, str) and (parsed := parse_number(value.strip())) and parsed[1]:
        value, unit = parsed
    number = parse_signal(field, value)
    if number is None:
        return None
    unit = unit or _infer_unit(key, field, number)
    if unit.quantity != get_quantity(field):
        raise InputError(f"{quote_value(key)} is not a {get_quantity(field)}.")
    reading = round(unit.convert(number), 9)
    # A value in volts under a name that states millivolts would otherwise look like a dead cell.
    if field == "v_bat" and (reading > MAX_SINGLE_CELL_V or (unit.divisor > 1 and number % 1 and number < 6)):
        raise InputError(f"{quote_value(key)} would put the cell at {reading:g} V; send one cell's volts as v_bat.")
    return check_reading_range(field, reading)


def _infer_unit(key: str, field: str, number: float) -> Unit:
    quantity = get_quantity(field)
    if quantity == "temperature":
        return CELSIUS
    if quantity == "voltage" and abs(number) <= MAX_BASE_UNIT_VALUE:
        return VOLTS
    if field == "v_bat" and is_cell_in_millivolts(number):
        return MILLIVOLTS
    suffixes = "_a or _ma" if quantity == "current" else "_v or _mv"
    raise InputError(
        f"{quote_value(key)} is {number:g} in no stated unit; end its name with {suffixes}, or send {field}."
    )


class AliasReader:
    """Reads aliased keys in the objects of one message, and calls `report_error` for each invalid value."""

    def __init__(self, report_error: Callable[[InputError], None]) -> None:
        self._report_error = report_error
        self._seen_keys: set[str] = set()

    def read_signals(
        self, document: Mapping[str, object], excluded_fields: Container[str]
    ) -> dict[str, Reading] | None:
        """Return the signals in `document` that are not in `excluded_fields`, each from its most confident alias.

        Return None if no key is an alias of such a signal.
        """
        aliases_by_field: dict[str, list[tuple[str, ParsedName, object]]] = {}
        for key, value in self._flatten_object(document):
            if (parsed_name := find_signal_alias(key)) and parsed_name.field not in excluded_fields:
                aliases_by_field.setdefault(str(parsed_name.field), []).append((key, parsed_name, value))
        readings = {}
        for field, keys in aliases_by_field.items():
            best_confidence = max(parsed_name.confidence for _, parsed_name, _ in keys)
            try:
                readings[field] = _merge_readings(
                    field, {key[0]: parse_aliased_reading(*key) for key in keys if key[1].confidence == best_confidence}
                )
            except InputError as error:
                self._report_error(error)
        return readings if aliases_by_field else None

    def find_timestamp(self, document: Mapping[str, object]) -> float | None:
        """Return epoch seconds from a key such as `timestamp`. Uptimes and dates without a zone are ignored."""
        for key, value in self._flatten_object(document):
            parsed_name = parse_column_name(key)
            if (
                parsed_name.field == "ts"
                and parsed_name.confidence > NameConfidence.POSSIBLE
                and not parsed_name.words & ELAPSED_WORDS
            ):
                normalized = normalize_value(value)
                with suppress(ValueError, OverflowError):
                    if (
                        isinstance(normalized, str)
                        and (parsed_time := parse_unambiguous_datetime(str(value).strip())).tzinfo
                    ):
                        return parsed_time.timestamp()
                    if isinstance(normalized, int | float) and (seconds := to_epoch_seconds(normalized)):
                        return seconds
        return None

    def _flatten_object(
        self, document: Mapping[str, object], path: str = "", depth: int = 1
    ) -> Iterator[tuple[str, object]]:
        """Yield each leaf's key and value. Nested keys are joined with dots, as in a log file."""
        for key, value in document.items():
            name = path + key
            if len(name) > _MAX_KEY_LENGTH or (len(self._seen_keys) >= _MAX_KEY_COUNT and name not in self._seen_keys):
                continue
            if not isinstance(value, dict):
                self._seen_keys.add(name)
                yield name, value
            elif depth < _MAX_DEPTH:
                yield from self._flatten_object(value, f"{name}.", depth + 1)


def _merge_readings(field: str, readings_by_key: Mapping[str, Reading]) -> Reading:
    """Return the most precise of the readings, or raise InputError if they differ by more than rounding."""
    values = [value for value in readings_by_key.values() if value is not None]
    if not all(math.isclose(value, values[0], rel_tol=_RELATIVE_TOLERANCE) for value in values):
        raise InputError(
            f"{field} could be any of {quote_value(list(readings_by_key))}; send the right one as {field}."
        )
    return max(values, key=lambda value: len(str(value)), default=None)
