"""SenML packs in JSON (RFC 8428)."""

import re
from collections.abc import Iterator
from typing import Any

from schemas.errors import InputError, quote_value
from schemas.sample import NUMERIC_SIGNALS, SIGNALS, check_device_id
from service.parsing.messages.inputs import DecodedInput
from service.parsing.messages.limits import PayloadLimits, check_sample_count
from service.parsing.messages.message import DecodeResultBuilder, RoutedMessage
from service.parsing.messages.payload import has_quoted_word, is_empty, parse_json_payload
from service.parsing.messages.slicing import yield_if_due
from service.parsing.messages.timestamps import normalize_timestamp
from service.parsing.values.fields import Reading, check_reading_range, find_sample_field, normalize_value, parse_signal

_VERSION = 10
# Higher versions are bit sets of features (RFC 9100). Bit 4 adds the secondary units, such as mV.
_SECONDARY_UNITS_VERSION = _VERSION | 1 << 4
_MAX_RELATIVE_TIME_S = 2**28
_BASE_FIELDS = ("bn", "bt", "bu", "bv", "bver")
_VALUE_FIELDS = ("v", "vb", "vs")
_LAST_WORD = re.compile(r"[^:/.]{1,16}$")
_NAME_LABEL = re.compile(rb'"b?n"\s*:')
# The scale and offset of each accepted unit, by the first letter of the signal's name.
_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "v": {"V": (1, 0), "mV": (1e-3, 0)},
    "i": {"A": (1, 0), "mA": (1e-3, 0)},
    "t": {"Cel": (1, 0), "K": (1, -273.15)},
}


def is_pack(payload: bytes) -> bool:
    """Return True if `payload` is an array that contains a SenML `n` or `bn` label."""
    return payload[:64].lstrip().startswith(b"[") and _NAME_LABEL.search(payload) is not None


def read_pack(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput]:
    """Decode one sample for each time in the pack. If the topic has no device id, the record names supply it."""
    if is_empty(message.payload):
        return []
    try:
        pack = parse_json_payload(message.payload, limits, is_sample_array=False)
        if not isinstance(pack, list):
            raise InputError(f'A SenML pack is an array such as [{{"n": "v_bat", "v": 3.9}}], not {quote_value(pack)}.')
    except InputError:
        if len(message.payload) > limits.payload_bytes or has_quoted_word(message.payload, _is_signal_name):
            raise
        return []
    builder = DecodeResultBuilder(message)
    samples: dict[tuple[str, float], dict[str, Reading]] = {}
    for number, record in _resolve_base_fields(pack):
        record_device, name = _split_name(record)
        if name is None:
            continue
        builder.error_prefix = f"Record {number}: "
        try:
            _check_supported(record)
            device = check_device_id(message.device or record_device)
            time = _get_number(record, "bt") + _get_number(record, "t")
            reading = _parse_reading(name, record)
            if samples.setdefault((device, time), {}).setdefault(name, reading) != reading:
                raise InputError(f"The pack has two values of {name} for one time and device.")
        except InputError as error:
            builder.add_error(error)
    check_sample_count(len(samples), limits)
    for (device, time), readings in sorted(samples.items(), key=lambda sample: sample[0]):
        yield_if_due()
        if -_MAX_RELATIVE_TIME_S < time < 0:
            builder.add_sample(device, None, readings, age_s=-time)
        else:
            builder.add_sample(device, normalize_timestamp(time) if time else None, readings)
    return builder.build_result()


def _is_signal_name(word: str) -> bool:
    return _split_name({"n": word})[1] is not None


def _resolve_base_fields(pack: list[Any]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the number and fields of each record that has a value.

    A base field applies to its own record and the following ones, until it is replaced.
    """
    base: dict[str, Any] = {}
    for number, record in enumerate(pack, 1):
        yield_if_due()
        if isinstance(record, dict):
            base |= {key: record[key] for key in _BASE_FIELDS if key in record}
            if any(key in record for key in _VALUE_FIELDS):
                yield number, base | record


def _split_name(record: dict[str, Any]) -> tuple[str, str | None]:
    """Return the device id in the name of `record`, and the signal that it names or None."""
    base_name, record_name = record.get("bn", ""), record.get("n", "")
    if not isinstance(base_name, str) or not isinstance(record_name, str):
        return "", None
    # Truncate, because the base name is processed for every record. 200 characters already exceed a device id.
    base_name, record_name = base_name[-200:], record_name[-200:]
    if (name := find_sample_field(record_name)) not in SIGNALS:
        last_word = _LAST_WORD.search(base_name + record_name)
        if last_word is None or (name := find_sample_field(last_word[0])) not in SIGNALS:
            return "", None
        base_name = (base_name + record_name)[: last_word.start()]
    return base_name.rstrip(":/._-").replace("/", ":"), name


def _check_supported(record: dict[str, Any]) -> None:
    """The RFC forbids using a record with an unknown feature, or an unknown label that ends in an underscore."""
    if (version := _get_number(record, "bver")) > _VERSION and version != _SECONDARY_UNITS_VERSION:
        supported_versions = f"{_VERSION} and {_SECONDARY_UNITS_VERSION}"
        raise InputError(
            f"SenML version {quote_value(record['bver'])} has features that are not read "
            f"here; {supported_versions} are."
        )
    for key in record:
        if key.endswith("_"):
            raise InputError(f"The SenML label {quote_value(key)} must be understood, but it is not supported.")


def _get_number(record: dict[str, Any], key: str) -> float:
    number = normalize_value(record.get(key)) or 0
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise InputError(f"SenML's {key} must be a number, not {quote_value(record[key])}.")
    # Clamp, because a huge integer cannot be added to a float. The limits are far outside any valid value.
    return max(-1e18, min(number, 1e18))


def _parse_reading(name: str, record: dict[str, Any]) -> Reading:
    reading = parse_signal(name, next(record[key] for key in _VALUE_FIELDS if key in record))
    if reading is None or name not in NUMERIC_SIGNALS:
        return reading
    units = _UNITS[name[0]]
    unit = record.get("u", record.get("bu"))
    if unit is not None and not (isinstance(unit, str) and unit in units):
        raise InputError(f"{name} must be in {' or '.join(units)}, not {quote_value(unit)}.")
    scale, offset = units[unit] if unit else (1, 0)
    return check_reading_range(name, round((reading + _get_number(record, "bv")) * scale + offset, 9))
