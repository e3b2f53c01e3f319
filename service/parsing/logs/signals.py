"""Infers the unit of each signal column and parses its cells."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import median

from schemas.errors import InputError, quote_value
from schemas.sample import NUMERIC_SIGNALS, PIN_SIGNALS, SIGNALS
from service.parsing.logs.columns import LogColumn
from service.parsing.logs.options import ReadOptions
from service.parsing.values.fields import MAX_READING, Reading, check_reading_range, is_blank, parse_signal
from service.parsing.values.magnitudes import (
    CELL_VOLTAGE_RANGE_V,
    MAX_BASE_UNIT_VALUE,
    MAX_SINGLE_CELL_V,
    is_cell_in_millivolts,
)
from service.parsing.values.names import ADC_WORDS, NameConfidence
from service.parsing.values.numbers import DecimalMark, detect_decimal_mark, parse_number
from service.parsing.values.units import (
    AMPS,
    CELSIUS,
    MILLIAMPS,
    MILLIVOLTS,
    VOLTS,
    Unit,
    get_quantity,
    parse_unit_option,
)

FROM_ARRIVAL_COLUMN = "ts_from_arrival"
# Between this and 50, amps (a lab's large cell) and milliamps (a solar node) are both likely.
_MAX_UNAMBIGUOUS_CURRENT_A = 5
_STATE_ALIASES = {"yes": "true", "no": "false", "t": "true", "f": "false", "h": "high", "l": "low"}


@dataclass(frozen=True)
class SignalReader:
    """Parses the cells of one column. `description` tells the user how. With `is_active_low`, 0 means asserted."""

    field: str
    column: LogColumn
    unit: Unit | None
    decimal_mark: DecimalMark
    description: str
    is_active_low: bool = False

    def read_cell(self, cell: str) -> Reading:
        """Return the value of `cell`, or None if it is blank. Raise InputError if it is invalid."""
        unit = self.unit
        if unit is None:
            return self._read_boolean(cell)
        if self.decimal_mark == "point" and "_" not in cell:
            try:
                if -MAX_READING <= (number := float(cell)) <= MAX_READING:
                    return unit.convert(number)
            except ValueError:
                pass
        if is_blank(cell):
            return None
        parsed = parse_number(cell, self.decimal_mark)
        if parsed is None:
            # Returns None for a failed reading such as `ovf`, and otherwise raises the same error as for a message.
            return parse_signal(self.field, cell)
        if parsed[1] and parsed[1].quantity != unit.quantity:
            raise InputError(f"{self.field} cannot be {quote_value(cell)}, which is not a {unit.quantity}.")
        return check_reading_range(
            self.field, (parsed[1] if parsed[1] and unit.name[0] != "×" else unit).convert(parsed[0])
        )

    def _read_boolean(self, cell: str) -> Reading:
        if cell in ("0", "1"):
            return (cell == "1") != self.is_active_low
        word = cell.strip().lower()
        if not self.is_active_low and word in ("0", "1", "0.0", "1.0"):
            return word[0] == "1"
        return None if is_blank(word) else parse_signal(self.field, _STATE_ALIASES.get(word, word.replace(",", ".")))


def build_signal_readers(
    columns_by_field: Mapping[str, LogColumn], options: ReadOptions
) -> tuple[list[SignalReader], DecimalMark]:
    """Return a reader for each signal in `columns_by_field`, and the file's decimal mark.

    Samples exported from the service's database are read unchanged: 1 means that a pin is asserted, and no unit is
    inferred.
    """
    if is_stored_format := FROM_ARRIVAL_COLUMN in columns_by_field:
        options = replace(options, scaled=frozenset(NUMERIC_SIGNALS))
    for field in options.units.keys() - {"ts"}:
        if field not in NUMERIC_SIGNALS or field not in columns_by_field:
            raise InputError(f"--unit names {field}, which is not among this file's columns of numbers.")
    decimal_mark = options.decimal or detect_decimal_mark(
        (column.values, _has_thousands(field, column))
        for field, column in columns_by_field.items()
        if field in NUMERIC_SIGNALS
    )
    signals: list[SignalReader] = []
    for field in (field for field in (*SIGNALS, FROM_ARRIVAL_COLUMN) if field in columns_by_field):
        if field in NUMERIC_SIGNALS:
            cell_unit = next((signal.unit for signal in signals if signal.field == "v_bat"), None)
            unit, explanation = _infer_unit(field, columns_by_field[field], decimal_mark, options, cell_unit)
            signals.append(SignalReader(field, columns_by_field[field], unit, decimal_mark, unit.name + explanation))
        elif field in PIN_SIGNALS and not is_stored_format:
            signals.append(
                SignalReader(
                    field,
                    columns_by_field[field],
                    None,
                    decimal_mark,
                    "0, low, true and on mean asserted",
                    is_active_low=True,
                )
            )
        else:
            description = (
                "1 and true mean asserted, as in our database"
                if field in PIN_SIGNALS
                else "1, high, true and on mean yes"
            )
            signals.append(SignalReader(field, columns_by_field[field], None, decimal_mark, description))
    return signals, decimal_mark


def _has_thousands(field: str, column: LogColumn) -> bool | None:
    unit = column.parsed_name.unit
    if field == "v_bat" and unit:
        return unit.divisor > 1
    return False if unit and unit.divisor == 1 else None


def _infer_unit(
    field: str, column: LogColumn, decimal_mark: DecimalMark, options: ReadOptions, cell_unit: Unit | None
) -> tuple[Unit, str]:
    """Return the unit of `column` and an explanation for the user.

    The unit comes from `options`, else from the file, else from the magnitude of the values if that is unambiguous.
    """
    if field in options.units:
        return parse_unit_option(field, options.units[field]), ""
    quantity, stated_unit = get_quantity(field), column.parsed_name.unit
    if stated_unit and stated_unit.quantity != quantity:
        raise InputError(
            f"{quote_value(column.header)} is not a {quantity}; if it is one, give its --unit {field}=UNIT."
        )
    unit = stated_unit or {"voltage": VOLTS, "current": AMPS}.get(quantity, CELSIUS)
    parsed = filter(None, (parse_number(cell, decimal_mark) for cell in column.values))
    magnitudes = sorted(
        abs((suffix_unit or unit).convert(number)) for number, suffix_unit in parsed if number and math.isfinite(number)
    )
    if quantity == "temperature" and not stated_unit and column.parsed_name.confidence != NameConfidence.EXACT:
        return unit, f", because the header has no unit (--unit {field}=F overrides)"
    if not magnitudes or quantity == "temperature" or field in options.scaled:
        return unit, ""
    if not stated_unit and column.parsed_name.words & ADC_WORDS and magnitudes[-1] > MAX_BASE_UNIT_VALUE:
        raise InputError(
            f"{quote_value(column.header)} is named like ADC counts and reaches {magnitudes[-1]:g}; "
            "give the size of one count, "
            f"as in --unit {field}=0.00161, or --unit {field}={'mA' if quantity == 'current' else 'mV'}."
        )
    if field == "v_bat":
        is_confirmed = field in options.columns or column.parsed_name.confidence == NameConfidence.EXACT
        inferred_unit = _infer_cell_unit(column, median(magnitudes), unit, is_confirmed)
    elif stated_unit:
        return stated_unit, ""
    elif quantity == "current":
        inferred_unit = _infer_current_unit(column, magnitudes[len(magnitudes) * 95 // 100])
    else:
        inferred_unit = _infer_pin_unit(field, column, magnitudes[len(magnitudes) * 3 // 4], cell_unit)
    is_standard_unit = column.parsed_name.confidence == NameConfidence.EXACT and inferred_unit == unit
    return (
        inferred_unit,
        "" if stated_unit or is_standard_unit else f", inferred from its values (--unit {field}=UNIT overrides)",
    )


def _infer_cell_unit(column: LogColumn, median_value: float, unit: Unit, is_confirmed: bool) -> Unit:
    name, stated_unit = quote_value(column.header), column.parsed_name.unit
    if not stated_unit and is_cell_in_millivolts(median_value):
        return MILLIVOLTS
    if median_value > MAX_BASE_UNIT_VALUE or (
        stated_unit and stated_unit.divisor > 1 and median_value < CELL_VOLTAGE_RANGE_V[0] / 100
    ):
        raise InputError(
            f"{name} would put the cell at {median_value:g} V; give its unit with --unit v_bat=mV or v_bat=V, "
            "or the volts in one ADC count, as in --unit v_bat=0.00161."
        )
    if not is_confirmed and median_value > (
        MAX_SINGLE_CELL_V if column.parsed_name.confidence == NameConfidence.NAMED else CELL_VOLTAGE_RANGE_V[1]
    ):
        raise InputError(
            f"{name} is about {median_value:.3g} V, which is more than one lithium cell gives; "
            "name the cell's column, this or another, with --column v_bat=HEADER."
        )
    return unit


def _infer_current_unit(column: LogColumn, peak: float) -> Unit:
    if peak > MAX_BASE_UNIT_VALUE:
        return MILLIAMPS
    if peak <= _MAX_UNAMBIGUOUS_CURRENT_A or column.parsed_name.confidence == NameConfidence.EXACT:
        return AMPS
    raise InputError(
        f"{quote_value(column.header)} reaches {peak:g}, which could be amps or milliamps; "
        "add --unit i_bat=A or --unit i_bat=mA."
    )


def _infer_pin_unit(field: str, column: LogColumn, upper_quartile: float, cell_unit: Unit | None) -> Unit:
    if upper_quartile <= MAX_BASE_UNIT_VALUE:
        return VOLTS
    if cell_unit == MILLIVOLTS:
        return MILLIVOLTS
    raise InputError(
        f"{quote_value(column.header)} reaches {upper_quartile:g}, which is not volts; add --unit {field}=mV, "
        f"or the volts in one ADC count, as in --unit {field}=0.000806."
    )
