"""Identifies the sender of a message from its topic and payload."""

import re
import unicodedata
import zlib
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from service.discovery.vocabulary import WRAPPER_LEVELS, is_generic_level, parse_value_name
from service.parsing.messages.dialects import build_dialects
from service.parsing.messages.mapping import FieldRule
from service.parsing.messages.topics import TopicPattern
from service.parsing.values.names import NameConfidence

_DIALECTS = build_dialects("chargers")
_ENVELOPES = [(name, TopicPattern(_DIALECTS[name][0].topic), _DIALECTS[name][0]) for name in ("ttn", "chirpstack")]
_MESHTASTIC_MAPPING = _DIALECTS["meshtastic"][0]
_ESPHOME_TOPIC = re.compile(r"(.+)/(?:sensor|binary_sensor|switch)/([^/]+)/state")
_TASMOTA_TOPIC = re.compile(r"tele/([^/]+)/(?:SENSOR|STATE)|([^/]+)/tele/(?:SENSOR|STATE)")
_UUID = re.compile(r"[0-9a-f]{8}-?(?:[0-9a-f]{4}-?){3}[0-9a-f]{12}", re.IGNORECASE)
_WEAK_ID_KEYS = ("mac", "serial", "sensorid", "sensor_id", "addr", "address", "id", "name", "sensor", "station")
_TIME_KEYS = ("ts", "timestamp", "time")
_MAX_ID_CHARS = 64


class SenderIdentity(msgspec.Struct, frozen=True):
    """`sender_key` is equal for all messages of one device. `candidate_ids` are device ids for it, best first.

    `generic_topic` is the topic with + in place of the device, so it is equal for similar devices. `value_names` are
    the topic levels that name the value. If `is_multi_gateway`, the device may use any gateway's topic. The other
    fields are used to build a mapping.
    """

    sender_key: str
    candidate_ids: tuple[str, ...]
    generic_topic: str
    value_names: tuple[str, ...] = ()
    dialect: str = ""
    status_topic: str = ""
    payload_path: str = ""
    match_fields: dict[str, str | int] = {}
    timestamp_field: str | FieldRule | None = None
    is_multi_gateway: bool = False

    @property
    def may_be_sequence_number(self) -> bool:
        """True if the sender is identified only by a number under a key such as `id`."""
        return len(self.match_fields) == 1 and any(
            key.lower() in _WEAK_ID_KEYS and str(value).isdecimal() for key, value in self.match_fields.items()
        )


class _ParsedTopic(NamedTuple):
    identity: SenderIdentity
    has_device_name: bool


def identify_sender(topic: str, document: object, reserved_prefix: str) -> SenderIdentity:
    """`reserved_prefix` is Home Assistant's discovery prefix, which is never a device name."""
    fields: dict[str, Any] = document if isinstance(document, dict) else {}
    for name, pattern, mapping in _ENVELOPES:
        if topic_match := pattern.match(topic):
            ids = _build_candidate_ids([*topic.split("/")[1:2], topic_match[0]])
            return SenderIdentity(
                topic,
                ids,
                pattern.filter,
                dialect=name,
                payload_path=mapping.within,
                timestamp_field=mapping.fields["ts"],
            )
    root, is_mesh, _ = topic.partition("/2/json/")
    if is_mesh and type(node := fields.get("from")) is int:
        match_fields = {"from": node} | _MESHTASTIC_MAPPING.when
        generic_topic = f"{root}/2/json/+/+"
        return SenderIdentity(
            f"mesh {node}",
            _build_candidate_ids([str(node)]),
            generic_topic,
            (),
            "meshtastic",
            "",
            "",
            match_fields,
            "timestamp",
            is_multi_gateway=True,
        )
    identity, has_device_name = _parse_topic(topic, isinstance(document, dict | list), reserved_prefix)
    if identity.dialect or not fields:
        return identity
    timestamp_key = next((key for key in fields if key.lower() in _TIME_KEYS), None)
    match_fields = _find_identifying_fields(fields, has_device_name)
    levels = identity.sender_key.lower().split("/")
    payload_names = (*match_fields.values(), fields.get("name"))
    if not match_fields or any(str(name).replace(":", "").lower() in levels for name in payload_names):
        return msgspec.structs.replace(identity, timestamp_field=timestamp_key)
    name = "-".join(map(str, match_fields.values()))
    ids = _build_candidate_ids([identity.candidate_ids[0], name], min_levels=2 if name.isdecimal() else 1)
    return SenderIdentity(
        f"{identity.sender_key} {name}",
        ids,
        identity.generic_topic,
        identity.value_names,
        match_fields=match_fields,
        timestamp_field=timestamp_key,
    )


@lru_cache(maxsize=4096)
def _parse_topic(topic: str, is_structured: bool, reserved_prefix: str) -> _ParsedTopic:
    """The last level that can be a device name ends the sender key. The levels after it name the value."""
    levels = topic.split("/")
    if (topic_match := _ESPHOME_TOPIC.fullmatch(topic)) and levels[0] != reserved_prefix:
        node = topic_match[1].split("/")
        generic_topic = _build_generic_topic(levels, len(node) - 1)
        # An entity's name often starts with the name of its node.
        name = topic_match[2].replace("-", "_").removeprefix(f"{node[-1].replace('-', '_')}_")
        return _ParsedTopic(
            SenderIdentity(
                topic_match[1],
                _build_candidate_ids(node),
                generic_topic,
                (name,),
                "esphome",
                f"{topic_match[1]}/status",
            ),
            True,
        )
    if topic_match := _TASMOTA_TOPIC.fullmatch(topic):
        device_index, full_topic = 1 if topic_match[1] else 0, "/".join(levels[:2])
        ids = _build_candidate_ids(["tasmota", levels[device_index]])
        return _ParsedTopic(
            SenderIdentity(
                full_topic,
                ids,
                _build_generic_topic(levels, device_index),
                (),
                "tasmota",
                f"{full_topic}/LWT",
                timestamp_field="Time",
            ),
            True,
        )
    device_index = len(levels) - 1
    if levels[0] == "homie" and len(levels) > 3:
        device_index = 2 if levels[1] == "5" else 1
    else:
        if not is_structured:
            has_wrapper_level = levels[device_index].lower() in WRAPPER_LEVELS or levels[device_index].isdecimal()
            device_index -= 2 if has_wrapper_level else 1
        while device_index >= 0 and (is_generic_level(levels[device_index]) or levels[device_index] == reserved_prefix):
            device_index -= 1
    if device_index < 0 and not is_structured and _ends_with_device_name(levels):
        return _ParsedTopic(
            SenderIdentity(
                topic,
                _build_candidate_ids(levels),
                _build_generic_topic(levels, len(levels) - 1),
                _filter_value_names(levels),
            ),
            True,
        )
    if device_index < 0:
        sender_levels = levels if is_structured or levels[0] == reserved_prefix or len(levels) == 1 else levels[:-1]
        return _ParsedTopic(
            SenderIdentity(
                "/".join(sender_levels),
                _build_candidate_ids(sender_levels, min_levels=len(sender_levels)),
                topic,
                _filter_value_names(levels),
            ),
            False,
        )
    sender_levels = levels[: device_index + 1]
    ids = _build_candidate_ids(sender_levels, min_levels=2 if levels[device_index].isdecimal() else 1)
    return _ParsedTopic(
        SenderIdentity(
            "/".join(sender_levels),
            ids,
            _build_generic_topic(levels, device_index),
            _filter_value_names(levels[device_index + 1 :]),
        ),
        True,
    )


def _ends_with_device_name(levels: list[str]) -> bool:
    """Return True for a topic such as `battery_voltage/shed`, in which the device follows the value's name."""
    is_device_name = len(levels) > 1 and not is_generic_level(levels[-1]) and parse_value_name(levels[-1]).field is None
    return is_device_name and parse_value_name(" ".join(levels[-2:])).field == "v_bat"


def _filter_value_names(levels: list[str]) -> tuple[str, ...]:
    return tuple(level for level in levels if level and level.lower() not in WRAPPER_LEVELS)


def _build_generic_topic(levels: list[str], device_index: int) -> str:
    return "/".join([*levels[:device_index], "+", *levels[device_index + 1 :]])


def _find_identifying_fields(fields: dict[str, Any], topic_has_device_name: bool) -> dict[str, str | int]:
    """Return the fields that identify the sender. A bare `id` or `serial` may instead be a sequence number."""
    scalar_fields = {
        key: value
        for key, value in fields.items()
        if type(value) in (str, int) and 0 < len(str(value)) <= _MAX_ID_CHARS and f"{key}{value}".isprintable()
    }
    if "model" in scalar_fields and "id" in scalar_fields and type(scalar_fields["id"]) is int:  # the format of rtl_433
        return {"model": scalar_fields["model"], "id": scalar_fields["id"]}
    ranked_keys = [
        (parsed_name.confidence, key)
        for key in scalar_fields
        if (parsed_name := parse_value_name(key)).field == "device"
    ]
    if ranked_keys and max(ranked_keys)[0] >= NameConfidence.GENERIC:
        return {max(ranked_keys)[1]: scalar_fields[max(ranked_keys)[1]]}
    for key in (key for weak_key in _WEAK_ID_KEYS for key in scalar_fields if key.lower() == weak_key):
        is_sequence_number = topic_has_device_name and str(scalar_fields[key]).isdecimal()
        is_label = key.lower() in ("name", "sensor") and topic_has_device_name
        if not (is_sequence_number or is_label or _UUID.fullmatch(str(scalar_fields[key]))):
            return {key: scalar_fields[key]}
    return {}


def _build_candidate_ids(levels: list[str], min_levels: int = 1) -> tuple[str, ...]:
    """Return device ids made of the last `min_levels` levels, and then of each longer suffix of `levels`."""
    levels = [level for level in levels if level][-6:] or ["device"]
    lengths = range(min(min_levels, len(levels)), len(levels) + 1)
    return tuple(slugify_device_id("-".join(levels[-length:])) for length in lengths)


def slugify_device_id(text: str) -> str:
    """Return a valid device id that resembles `text`."""
    unaccented = "".join(
        character for character in unicodedata.normalize("NFKD", text) if not unicodedata.combining(character)
    )
    sanitized = re.sub(r"[^A-Za-z0-9_.:-]+", "-", unaccented).strip("-.")
    if (
        sanitized
        and len(sanitized) <= _MAX_ID_CHARS
        and not any(character.isalpha() and not character.isascii() for character in unaccented)
    ):
        return sanitized
    return f"{sanitized[: _MAX_ID_CHARS - 9] or 'device'}-{zlib.crc32(text.encode(errors='replace')):08x}"
