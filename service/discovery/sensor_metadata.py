"""Metadata that senders announce for their values, through Home Assistant discovery or Homie attributes.

A template is never executed. It is matched against the few patterns that only select and scale a value.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from service.discovery.payload_values import parse_payload, truncate_text

_MAX_TOPICS, _MAX_VALUES_PER_TOPIC, _MAX_TEXT_CHARS, _MAX_TEMPLATE_CHARS = 20_000, 64, 200, 300
_KEY_ABBREVIATIONS = {
    "state_topic": "stat_t",
    "value_template": "val_tpl",
    "unit_of_measurement": "unit_of_meas",
    "device_class": "dev_cla",
    "device": "dev",
    "identifiers": "ids",
    "components": "cmps",
    "platform": "p",
    "object_id": "obj_id",
}
_EXPRESSION = re.compile(r"\{\{-?(.*?)-?\}\}", re.DOTALL)
_IGNORED_FILTER = re.compile(r"\|\s*(?:float|int|round|is_defined|default|trim)\b(?:\([^()]*\))?|\bfloat(?=\()")
_DEFINED_CHECK = re.compile(r"\sif\s.+\sis\s+(?:defined|not\s+none)\b.*", re.DOTALL)
_PATH_SEGMENT = re.compile(r"""\.get\(\s*["']([^"']+)["'][^()]*\)|\.(\w+)|\[\s*["']([^"']+)["']\s*\]|\[(\d+)\]""")
_ROOT_VARIABLE = re.compile(r"[\s(]*(value_json|value)\b")
_FACTOR = re.compile(r"([*/])(\d+(?:\.\d+)?)")


class SensorMetadata(NamedTuple):
    """The announced metadata of one value. The value multiplied by `scale` is in `unit`."""

    name: str = ""
    unit: str = ""
    device_class: str = ""
    scale: float = 1.0
    device: str = ""
    device_name: str = ""


class SensorMetadataCache:
    """Metadata by topic and path. Beyond `_MAX_TOPICS`, the oldest topic is evicted."""

    def __init__(self, prefix: str) -> None:
        self._config_topic = re.compile(rf"(?:{re.escape(prefix)}|homeassistant)/(\w+)/(?:[^/]+/)?([^/]+)/config")
        self._metadata_by_topic: dict[str, dict[str, SensorMetadata]] = {}

    def get_metadata(self, topic: str) -> dict[str, SensorMetadata]:
        return self._metadata_by_topic.get(topic, {})

    def record_announcement(self, topic: str, payload: bytes) -> list[str] | None:
        """Store an announcement, and return the topics that it describes. Return None for any other message."""
        property_topic, _, attribute = topic.rpartition("/$")
        if property_topic:
            if attribute != "unit" or not isinstance(unit := parse_payload(payload), str):
                return []
            entities = [(property_topic, "", SensorMetadata(unit=truncate_text(unit, 16)))]
        elif config_match := self._config_topic.fullmatch(topic):
            document = parse_payload(payload)
            entities = (
                list(_parse_entities(config_match[1], config_match[2], document)) if isinstance(document, dict) else []
            )
        else:
            return None
        for state_topic, path, metadata in entities:
            metadata_by_path = self._metadata_by_topic.setdefault(state_topic, {})
            # Keep a voltage's metadata: a percentage is often computed from the same value.
            if len(metadata_by_path) < _MAX_VALUES_PER_TOPIC and not (
                path in metadata_by_path
                and _has_voltage_unit(metadata_by_path[path])
                and not _has_voltage_unit(metadata)
            ):
                metadata_by_path[path] = metadata
            if len(self._metadata_by_topic) > _MAX_TOPICS:
                del self._metadata_by_topic[next(iter(self._metadata_by_topic))]
        return list(dict.fromkeys(state_topic for state_topic, _, _ in entities))


def _has_voltage_unit(metadata: SensorMetadata) -> bool:
    return metadata.unit in ("V", "mV")


def _get_option(config: dict[str, Any], key: str) -> Any:
    return config.get(key, config.get(_KEY_ABBREVIATIONS.get(key, key)))


def _get_text_option(config: dict[str, Any], key: str) -> str:
    value = _get_option(config, key)
    return truncate_text(value, _MAX_TEXT_CHARS) if isinstance(value, str) else ""


def _parse_entities(platform: str, object_id: str, config: dict[str, Any]) -> Iterator[tuple[str, str, SensorMetadata]]:
    components = _get_option(config, "components")
    entity_configs = components if platform == "device" and isinstance(components, dict) else {object_id: config}
    device = _get_option(config, "device") if isinstance(_get_option(config, "device"), dict) else {}
    identifiers = _get_option(device, "identifiers")
    identifier = identifiers[0] if isinstance(identifiers, list) and identifiers else identifiers
    device_id = truncate_text(str(identifier), _MAX_TEXT_CHARS) if identifier else _get_text_option(device, "name")
    for key, entity_config in entity_configs.items():
        if not isinstance(entity_config, dict):
            continue
        base_topic = _get_text_option(entity_config, "~") or _get_text_option(config, "~")
        topic = re.sub(
            "^~|~$",
            base_topic.replace("\\", "\\\\"),
            _get_text_option(entity_config, "state_topic") or _get_text_option(config, "state_topic"),
        )
        parsed_template = parse_template(str(_get_option(entity_config, "value_template") or "{{ value }}"))
        entity_platform = _get_text_option(entity_config, "platform") or platform
        if topic and parsed_template and entity_platform in ("sensor", "binary_sensor", "number"):
            name = (
                _get_text_option(entity_config, "name")
                or _get_text_option(entity_config, "object_id")
                or truncate_text(key, _MAX_TEXT_CHARS)
            )
            device_class = "setting" if entity_platform == "number" else _get_text_option(entity_config, "device_class")
            unit = truncate_text(_get_text_option(entity_config, "unit_of_measurement"), 16)
            if (
                entity_platform != "binary_sensor" or not parsed_template[0] or device_class != "battery"
            ):  # that entity is a low-battery flag, not the value
                yield (
                    topic,
                    parsed_template[0],
                    SensorMetadata(
                        name,
                        unit,
                        device_class,
                        parsed_template[1],
                        device_id,
                        _get_text_option(device, "name") or device_id,
                    ),
                )


def parse_template(template: str) -> tuple[str, float] | None:
    """Return the path that `template` selects and the factor that it applies, or None if it does anything else."""
    expressions = _EXPRESSION.findall(template) if len(template) <= _MAX_TEMPLATE_CHARS else []
    expression = _IGNORED_FILTER.sub("", _DEFINED_CHECK.sub("", expressions[0])) if len(expressions) == 1 else ""
    if not (root_match := _ROOT_VARIABLE.match(expression)):
        return None
    segments, offset = [], root_match.end()
    while root_match[1] == "value_json" and (segment_match := _PATH_SEGMENT.match(expression, offset)):
        segments.append(next(filter(None, segment_match.groups())))
        offset = segment_match.end()
    arithmetic, scale = re.sub(r"[\s()]", "", expression[offset:]), 1.0
    for operator, number in _FACTOR.findall(arithmetic):
        if not float(number):
            return None
        scale = scale * float(number) if operator == "*" else scale / float(number)
    return None if _FACTOR.sub("", arithmetic) or not 1e-9 < scale < 1e6 else (".".join(segments), scale)
