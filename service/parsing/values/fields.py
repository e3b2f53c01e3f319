"""Maps keys to sample and board fields, and parses single signal values."""

import math
import re

from schemas.board import Board
from schemas.errors import InputError, quote_value
from schemas.sample import NUMERIC_SIGNALS, PIN_SIGNALS, SIGNALS, Sample

Reading = float | bool | None
"""A signal's value. None means that the reading failed."""

# Far above any value in microvolts or 24-bit ADC counts, but small enough to multiply and square safely.
MAX_READING = 1e9

_DECIMAL = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?", re.ASCII)
_FAILED_READING_WORDS = frozenset(
    ["", "nan", "-nan", "inf", "-inf", "infinity", "-infinity", "ovf", "null", "none", "unknown", "unavailable"]
)
_BLANK_WORDS = frozenset(["", *"- -- --- ? na n/a #n/a <na> nan nat null \\n nil none unknown unavailable".split()])  # noqa: SIM905
_STATES = {"true": True, "on": True, "false": False, "off": False}
_LEVELS = {"high": 1.0, "low": 0.0}
_NUMBERS = frozenset(NUMERIC_SIGNALS)


def normalize_key(key: str) -> str:
    """Lowercase `key` and remove its separators, so that `V_BAT`, `vBat` and `v-bat` are equal."""
    return key.lower().replace("_", "").replace("-", "").replace(" ", "")


_FIELDS = {spelling: name for name in ("ts", *SIGNALS) for spelling in (name, normalize_key(name))}
_BOARD_FIELDS = {normalize_key(name): name for name in Board.__struct_fields__}


def find_sample_field(key: str) -> str | None:
    """Return the `Sample` field that `key` names, ignoring case and separators, or None."""
    return _FIELDS.get(key) or _FIELDS.get(normalize_key(key))


def find_board_field(key: str) -> str | None:
    """Return the `Board` field that `key` names (`rProg` gives `r_prog`), or None."""
    return _BOARD_FIELDS.get(normalize_key(key))


def get_signals(sample: Sample) -> dict[str, Reading]:
    """Return the signals of `sample` that are not None, by name."""
    return {name: value for name in SIGNALS if (value := getattr(sample, name)) is not None}


def is_blank(cell: str) -> bool:
    """Return True if `cell` is empty or a placeholder for a missing value, such as `N/A`."""
    return cell.strip().lower() in _BLANK_WORDS


def normalize_value(value: object) -> object:
    """Convert numeric text to a float, other text to lower case, and a failed reading such as `nan` to None."""
    if isinstance(value, str):
        word = value.strip().lower()
        if not _DECIMAL.fullmatch(word):
            return None if word in _FAILED_READING_WORDS else word
        value = float(word)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def parse_signal(name: str, value: object) -> Reading:
    """Parse `value` as the signal `name`, or raise an InputError that lists the accepted values."""
    if type(value) is float and name in _NUMBERS and abs(value) <= MAX_READING:
        # Fast path for the most common case.
        return value
    normalized = normalize_value(value)
    if normalized is None:
        return None
    if name in _NUMBERS:
        if isinstance(normalized, bool) or not isinstance(normalized, int | float):
            raise InputError(f"{name} must be a number, not {quote_value(value)}.")
        return check_reading_range(name, normalized)
    if isinstance(normalized, str):
        normalized = _STATES.get(normalized, _LEVELS.get(normalized))
    if isinstance(normalized, bool):
        return normalized
    if normalized not in (0, 1):
        raise InputError(f"{name} must be 0, 1, low, high, true, false, on or off, not {quote_value(value)}.")
    return normalized == (0 if name in PIN_SIGNALS else 1)


def check_reading_range(name: str, number: float) -> float:
    """Return `number` as a float, or raise InputError if its magnitude exceeds `MAX_READING`."""
    if abs(number) > MAX_READING:
        raise InputError(f"{name} is {quote_value(number)}, which is too large to be a reading.")
    return float(number)
