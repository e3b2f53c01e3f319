"""Reads JSON payloads and scalar values according to a `TopicMapping`."""

import re
from collections.abc import Iterator
from typing import Any

from schemas.errors import InputError, quote_value
from schemas.sample import NUMERIC_SIGNALS, SIGNALS, check_device_id
from service.parsing.messages.inputs import DecodedInput, Fragment
from service.parsing.messages.limits import PayloadLimits, check_sample_count
from service.parsing.messages.mapping import FieldRule, TopicMapping
from service.parsing.messages.message import DecodeResultBuilder, RoutedMessage
from service.parsing.messages.payload import (
    has_quoted_word,
    is_empty,
    parse_json_payload,
    parse_text_payload,
    trim_payload,
)
from service.parsing.messages.slicing import yield_if_due
from service.parsing.messages.timestamps import get_plausible_timestamp, parse_timestamp
from service.parsing.values.fields import (
    Reading,
    check_reading_range,
    find_sample_field,
    normalize_key,
    normalize_value,
    parse_signal,
)

KeyPath = tuple[str, ...]
_MISSING = object()
_NEVER_ESCAPED = re.compile(r"[\w:.-]+", re.ASCII)


class MappedReader:
    """The reader for one mapping. It returns nothing for messages of unrelated devices on the same topics."""

    def __init__(self, mapping: TopicMapping, limits: PayloadLimits) -> None:
        self._limits = limits
        self._rules = mapping.build_rules()
        self._paths = {name: [_split_path(path) for path in rule.paths] for name, rule in self._rules.items()}
        self._time_paths = self._paths.pop("ts", [("ts",)])
        self._sample_path = _split_path(mapping.within)
        self._device_path = _split_path(mapping.device_path) if mapping.device_path else None
        self._zone = mapping.load_timezone()
        self._is_single_value = "{field}" in mapping.topic
        self._is_partial = mapping.partial or self._is_single_value
        self._only_listed = mapping.only_listed
        self._conditions = [(_split_path(path), str(value)) for path, value in mapping.when.items()]
        # Many mappings may share a gateway's topic. A substring search lets most of them skip parsing the payload.
        self._required_substrings = [value.encode() for _, value in self._conditions if _NEVER_ESCAPED.fullmatch(value)]
        paths = [path for paths in self._paths.values() for path in paths if path]
        self._mapped_keys = {path[0] for path in paths} | {path[-1] for path in paths}
        relative_paths = [
            path[len(self._sample_path) :] for path in paths if path[: len(self._sample_path)] == self._sample_path
        ]
        self._mapped_paths = {path[:length] for path in paths + relative_paths for length in range(1, len(path) + 1)}

    def __call__(self, message: RoutedMessage) -> list[DecodedInput]:
        if is_empty(message.payload) or not all(
            substring in message.payload for substring in self._required_substrings
        ):
            return []
        document = self._parse_document(message)
        content = _resolve_path(document, self._sample_path)
        if content is _MISSING or not all(
            _matches_condition(_resolve_path(document, path), value) for path, value in self._conditions
        ):
            return []
        builder = DecodeResultBuilder(message)
        fragments: list[DecodedInput] = []
        is_sample_array = isinstance(content, list) and not self._uses_array_indexes()
        if is_sample_array:
            check_sample_count(len(content), self._limits)
        for number, sample in enumerate(content if is_sample_array else [content], 1):
            yield_if_due()
            builder.error_prefix = f"Sample {number}: " if is_sample_array else ""
            readings = self._read_signals(sample, document, builder)
            if not readings:
                continue
            try:
                device = self._read_device_id(sample, document, message)
            except InputError as error:
                builder.add_error(error)
                continue
            if self._is_partial:
                fragments.append(Fragment(device, readings, message.retained))
            else:
                builder.add_sample(device, self._read_timestamp(sample, document, message, builder), readings)
        return fragments + builder.build_result()

    def _parse_document(self, message: RoutedMessage) -> object:
        if self._is_single_value:
            # An entity's name often starts with its node's name.
            key = normalize_key(message.field)
            key = key if self._is_relevant_key(key) else key.removeprefix(normalize_key(message.device))
            return {key: self._parse_value(message.payload)} if self._is_relevant_key(key) else _MISSING
        if any(() in paths for paths in self._paths.values()):
            return self._parse_value(message.payload)
        try:
            return parse_json_payload(message.payload, self._limits)
        except InputError:
            if len(message.payload) > self._limits.payload_bytes or has_quoted_word(
                message.payload, self._is_relevant_key
            ):
                raise
            return _MISSING

    def _is_relevant_key(self, key: str) -> bool:
        return normalize_key(key) in self._mapped_keys or find_sample_field(key) in SIGNALS

    def _parse_value(self, payload: bytes) -> object:
        is_json_container = trim_payload(payload).startswith((b"{", b"["))
        return (
            parse_json_payload(payload, self._limits)
            if is_json_container
            else parse_text_payload(payload, self._limits)
        )

    def _uses_array_indexes(self) -> bool:
        """Return True if an array payload is one sample with indexed fields, and not a list of samples."""
        first_steps = (path[0] for paths in self._paths.values() for path in paths if path)
        return any(step.isdecimal() or "=" in step for step in first_steps)

    def _read_signals(self, sample: object, document: object, builder: DecodeResultBuilder) -> dict[str, Reading]:
        unlisted = () if self._only_listed else self._iter_unmapped_signals(sample)
        raw_values = {name: value for name, value in unlisted if name not in self._paths}
        for name, paths in self._paths.items():
            values = list(_iter_path_values(paths, sample, document))
            if (sentinel := self._rules[name].ignore) is not None:
                values = [value for value in values if normalize_value(value) != sentinel]
            if values:
                raw_values[name] = next((value for value in values if value is not None), None)
        if raw_values and not self._is_partial:
            raw_values = {
                name: rule.default for name, rule in self._rules.items() if rule.default is not None
            } | raw_values
        readings = {}
        for name, value in raw_values.items():
            try:
                rule = self._rules.get(name)
                readings[name] = _apply_rule(name, parse_signal(name, _strip_suffix(_unwrap_value(value), rule)), rule)
            except InputError as error:
                builder.add_error(error)
        return readings

    def _iter_unmapped_signals(self, sample: object, parent_path: KeyPath = ()) -> Iterator[tuple[str, object]]:
        """Yield the signals under their standard names at any depth, except on mapped paths.

        Outer keys are yielded last, so they override nested ones.
        """
        if not isinstance(sample, dict):
            return
        direct_signals = []
        for key, value in sample.items():
            yield_if_due()
            name = find_sample_field(key)
            if name in SIGNALS and (*parent_path, normalize_key(key)) not in self._mapped_paths:
                direct_signals.append((name, value))
            elif isinstance(value, dict):
                yield from self._iter_unmapped_signals(value, (*parent_path, normalize_key(key)))
        yield from direct_signals

    def _read_device_id(self, sample: object, document: object, message: RoutedMessage) -> str:
        if self._device_path is None:
            return check_device_id(message.device)
        device = next(_iter_path_values([self._device_path], sample, document), message.device or None)
        if isinstance(device, bool) or not isinstance(device, str | int):
            raise InputError(f"The payload has no device id at {quote_value('.'.join(self._device_path))}.")
        return check_device_id(str(device))

    def _read_timestamp(
        self, sample: object, document: object, message: RoutedMessage, builder: DecodeResultBuilder
    ) -> float | None:
        """Return the first plausible timestamp, or else the first one that can be parsed."""
        first_timestamp = None
        for value in _iter_path_values(self._time_paths, sample, document):
            try:
                timestamp = parse_timestamp(value, self._zone)
            except InputError as error:
                builder.add_error(error)
                continue
            if get_plausible_timestamp(timestamp, message.arrival_time):
                return timestamp
            first_timestamp = timestamp if first_timestamp is None else first_timestamp
        return first_timestamp


def _split_path(path: str) -> KeyPath:
    return tuple(normalize_key(step) for step in path.split(".")) if path else ()


def _resolve_path(node: object, path: KeyPath) -> Any:
    """Return the value at `path` in `node`, or `_MISSING`. A key that contains dots consumes several steps."""
    if not path:
        return node
    yield_if_due()
    for length in range(1, len(path) + 1):
        if (child := _get_child(node, ".".join(path[:length]))) is not _MISSING and (
            value := _resolve_path(child, path[length:])
        ) is not _MISSING:
            return value
    return _MISSING


def _get_child(node: object, step: str) -> object:
    """Return the child `step` of `node`. In an array, `step` is an index, or `key=value` to select an object."""
    if isinstance(node, dict):
        return next((value for key, value in node.items() if normalize_key(key) == step), _MISSING)
    if not isinstance(node, list):
        return _MISSING
    key, separator, expected = step.partition("=")
    if separator:
        objects = (item for item in node if isinstance(item, dict))
        return next((item for item in objects if normalize_key(str(_get_child(item, key))) == expected), _MISSING)
    return node[int(step)] if step.isdecimal() and int(step) < len(node) else _MISSING


def _matches_condition(value: object, expected: str) -> bool:
    return value is not _MISSING and expected in ("*", str(value))


def _iter_path_values(paths: list[KeyPath], sample: object, document: object) -> Iterator[object]:
    """Yield the value at each of `paths`, resolved in `sample` or else in `document`."""
    for path in paths:
        value = _resolve_path(sample, path)
        if value is _MISSING:
            value = _resolve_path(document, path)
        if value is not _MISSING:
            yield value


def _unwrap_value(value: object) -> object:
    """Return the scalar inside a wrapper such as Tasmota's {"Action": "ON"} or a gateway's {"value": 3.9}."""
    if isinstance(value, dict):
        return next((child for key, child in value.items() if key.lower() in ("action", "value")), value)
    return value


def _strip_suffix(value: object, rule: FieldRule | None) -> object:
    return value.strip().removesuffix(rule.suffix) if rule and isinstance(value, str) else value


def _apply_rule(name: str, reading: Reading, rule: FieldRule | None) -> Reading:
    if reading is None or rule is None:
        return reading
    if name in NUMERIC_SIGNALS:
        return check_reading_range(
            name, round(reading * rule.scale + rule.offset, 9)
        )  # 3912 * 0.001 is 3.9120000000000004
    return reading != rule.invert
