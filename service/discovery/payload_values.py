"""Extracts the values from a payload of unknown structure, each with the path that a mapping would use."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from schemas.errors import InputError
from service.discovery.vocabulary import parse_value_name
from service.parsing.messages.limits import PayloadLimits
from service.parsing.messages.payload import parse_json_payload, parse_text_payload, trim_payload
from service.parsing.values.fields import MAX_READING, normalize_value

MAX_PAYLOAD_BYTES = 32 * 1024
_LIMITS = PayloadLimits(payload_bytes=MAX_PAYLOAD_BYTES, nesting=12)
_MAX_LEAVES, _MAX_ARRAY_ITEMS, _MAX_TEXT_CHARS, _MAX_PATH_CHARS = 400, 32, 80, 200
_NUMBER_WITH_UNIT = re.compile(r"([-+]?\d{1,9}(?:\.\d{1,20})?) ?(m?[VvA]|°[CF]|%)")
_NAME_KEYS = ("n", "name", "type", "variable", "key", "label", "sensor")
_VALUE_KEYS = ("value", "v", "val", "vb", "Value", "Action", "measurementValue")
_UNIT_KEYS = ("unit", "units", "u", "uom", "Unit", "unit_of_measurement")


class Leaf(NamedTuple):
    """`names` are the keys that lead to the value. `suffix` is the unit, if it is written after the number."""

    path: str
    names: tuple[str, ...]
    value: float | bool | str | None
    unit: str = ""
    suffix: str = ""


def parse_payload(payload: bytes) -> object:
    """Return the parsed JSON, or the text of a bare value. Return None if `payload` is neither, or too large."""
    try:
        if trim_payload(payload).startswith((b"{", b"[")):
            return parse_json_payload(payload, _LIMITS)
        text = parse_text_payload(payload, _LIMITS)
    except InputError:
        return None
    return text if text.isprintable() and "\ufffd" not in text else None


def extract_leaves(document: object) -> list[Leaf]:
    """Return the scalar values in `document`. For an array of samples, return those of the last sample."""
    if isinstance(document, list) and document and all(isinstance(item, dict) for item in document):
        document = document[-1] if _is_sample_array(document) else document
    return [leaf for leaf in islice(_walk_node(document, (), ()), _MAX_LEAVES) if _is_usable_path(leaf.path)]


def _is_sample_array(items: list[dict[str, object]]) -> bool:
    """Return True if `items` are samples of one device, and not named values or reports of several devices."""
    id_keys = [key for key in islice(items[-1], _MAX_LEAVES) if parse_value_name(key).field == "device"]
    return not _find_record_keys(items[-1]) and all(
        item.get(key) == items[-1][key] for key in id_keys for item in items
    )


def _is_usable_path(path: str) -> bool:
    return len(path) <= _MAX_PATH_CHARS and path.isprintable()


def _walk_node(node: object, path: tuple[str, ...], names: tuple[str, ...]) -> Iterator[Leaf]:
    if isinstance(node, dict):
        unit = _find_text(node, _UNIT_KEYS)
        for key, child in node.items():
            # `value` is only a wrapper, and not part of the name. `v` may mean volts, so it needs a unit beside it.
            if key in _VALUE_KEYS and not isinstance(child, dict | list) and (unit or key != "v"):
                yield _build_leaf((*path, key), names, child, unit)
            else:
                yield from _walk_node(child, (*path, key), (*names, key))
    elif isinstance(node, list):
        unit = ""
        for index, item in enumerate(node[:_MAX_ARRAY_ITEMS]):
            if record_keys := _find_record_keys(item):
                name_key, key = record_keys
                unit = _find_text(item, ("bu",)) or unit
                item_unit = _find_text(item, _UNIT_KEYS) or unit
                yield _build_leaf(
                    (*path, f"{name_key}={item[name_key]}", key), (*names, item[name_key]), item[key], item_unit
                )
            else:
                yield from _walk_node(item, (*path, str(index)), (*names, str(index)))
    else:
        yield _build_leaf(path, names, node, "")


def _find_record_keys(item: object) -> tuple[str, str] | None:
    """Return the name key and the value key of an item such as {"name": "battery", "value": 3.9}, or None."""
    if not isinstance(item, dict):
        return None
    name_key = next((value_key for value_key in _NAME_KEYS if isinstance(item.get(value_key), str)), None)
    value_key = next(
        (value_key for value_key in _VALUE_KEYS if value_key in item and not isinstance(item[value_key], dict | list)),
        None,
    )
    return (name_key, value_key) if name_key and value_key else None


def _find_text(node: dict[str, object], keys: tuple[str, ...]) -> str:
    return next((truncate_text(text, 16) for key in keys if isinstance(text := node.get(key), str)), "")


def _build_leaf(path: tuple[str, ...], names: tuple[str, ...], value: object, unit: str) -> Leaf:
    suffix = ""
    if isinstance(value, str) and (unit_match := _NUMBER_WITH_UNIT.fullmatch(value.strip())):
        value, unit, suffix = unit_match[1], unit_match[2], unit_match[2]
    scalar = normalize_value(value)
    if scalar is None or isinstance(scalar, bool):
        return Leaf(".".join(path), names, scalar, unit)
    if isinstance(scalar, int | float) and abs(scalar) <= MAX_READING:
        return Leaf(".".join(path), names, float(scalar), unit, suffix)
    return Leaf(".".join(path), names, truncate_text(str(value), _MAX_TEXT_CHARS), unit)


def truncate_text(text: str, max_chars: int) -> str:
    """Return at most `max_chars` characters of `text`, without NUL and encodable as UTF-8."""
    truncated = text if len(text) <= max_chars else text[: max_chars - 1] + "…"
    return truncated.replace("\0", " ").encode(errors="replace").decode()
