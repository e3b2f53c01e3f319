"""Splits a single-value MQTT topic into its device and the value's name."""

from service.parsing.values.names import LOCATION_WORDS, parse_column_name

_VALUE_SUFFIXES = frozenset(["state", "value"])
# ESPHome puts one of these between a node and its entity.
_DOMAINS = frozenset(["sensor", "sensors", "binary_sensor", "switch"])


def split_value_topic(topic: str) -> tuple[tuple[str, ...], str]:
    """Return the levels of `topic` that identify the device, and the value's name.

    For example, `home/shed/solar/voltage` gives `("home", "shed")` and `solar/voltage`.
    """
    levels = [level for level in topic.split("/") if level] or [topic]
    if len(levels) > 2 and levels[-1].lower() in _VALUE_SUFFIXES:
        levels.pop()
    name_levels = [levels.pop()]
    while (
        levels
        and levels[-1].lower() in LOCATION_WORDS
        and (len(levels) > 1 or not parse_column_name(name_levels[0]).words & LOCATION_WORDS)
    ):
        name_levels.insert(0, levels.pop())
    if len(levels) > 1 and levels[-1].lower() in _DOMAINS:
        levels.pop()
    return tuple(levels), "/".join(name_levels)
