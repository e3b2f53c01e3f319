"""Parses numbers with decimal commas, thousands separators and unit suffixes."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from service.parsing.values.units import Unit, find_unit

DecimalMark = Literal["point", "comma"]

_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_NUMBER = re.compile(r"""[='"]*([-+]?(?:\d[\d.,' ]*?|[.,]\d+)(?:[eE][-+]?\d+)?) ?([^\d.,"]*)"?""")
_GROUPED_NUMBER = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))")
_DECIMAL_MARKS: dict[str, DecimalMark] = {".": "point", ",": "comma"}


def parse_number(cell: str, decimal_mark: DecimalMark = "point") -> tuple[float, Unit | None] | None:
    """Return the number in `cell` and its unit suffix, or None if it is not a number.

    `decimal_mark` applies only to ambiguous values such as 1,250 and 1.250.
    """
    if decimal_mark == "point" and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell), None
    match = _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).strip().replace("−", "-")) if len(cell) < 99 else None
    if match is None or (match[2] and not find_unit(match[2])):
        return None
    digits = _GROUPING_SPACE.sub("", match[1])
    group_separator = "," if decimal_mark == "point" else "."
    if "," in digits and "." in digits:
        group_separator = min(",.", key=digits.index)
    if _GROUPED_NUMBER[group_separator].fullmatch(digits.partition("." if group_separator == "," else ",")[0]):
        digits = digits.replace(group_separator, "")
    try:
        return float(digits.replace(",", ".")), find_unit(match[2])
    except ValueError:
        return None


def detect_decimal_mark(columns: Iterable[tuple[list[str], bool | None]]) -> DecimalMark:
    """Return the decimal mark that most cells use.

    Each item of `columns` is a column's cells and whether its values reach the thousands (None if unknown).
    """
    votes = {".": 0.0, ",": 0.0}
    for cells, has_thousands in columns:
        numbers = [match[1] for cell in cells if len(cell) < 99 and (match := _NUMBER.fullmatch(cell))]
        if has_thousands is None and any(len(number) == 3 and number.isdigit() for number in numbers):
            # For example, 995 in the same column as 1,002.
            has_thousands = True
        for number in numbers:
            separator = max(".,", key=number.rfind)
            if separator not in number:
                continue
            if not _GROUPED_NUMBER[separator].fullmatch(number) or has_thousands is False:
                votes[separator] += 1
            elif has_thousands or number.count(separator) > 1:
                votes["." if separator == "," else ","] += 1
            else:
                # Tie-breaker: without other evidence, a separator is more often a decimal mark.
                votes[separator] += 1e-6
    return _DECIMAL_MARKS[max(votes, key=votes.__getitem__)]
