"""Formats adoptions as a TOML config file."""

from collections.abc import Sequence

import msgspec
import tomlkit

from service.discovery.adoptions import Adoption
from service.parsing.messages.mapping import FieldRule, TopicMapping


def format_config(broker: str, certain: Sequence[Adoption], uncertain: Sequence[Adoption]) -> str:
    """Return a config file with the mappings of `certain`, and those of `uncertain` commented out."""
    sections = [
        tomlkit.dumps({"broker": broker}),
        *(_format_mapping_table(mapping) for adoption in certain for mapping in adoption.mappings),
    ]
    for adoption in uncertain:
        lines = "".join(map(_format_mapping_table, adoption.mappings)).splitlines()
        sections.append("".join(f"# {line}\n" for line in (f"If {adoption.device} is one lithium cell:", *lines)))
    return "\n".join(sections)


def _format_mapping_table(mapping: TopicMapping) -> str:
    entries = _get_non_default_fields(mapping, TopicMapping(topic="{device}"))
    entries.pop("fields", None)
    entries |= {
        f"fields.{name}": rule if isinstance(rule, str) else _get_non_default_fields(rule, FieldRule())
        for name, rule in mapping.fields.items()
    }
    return "[[mapping]]\n" + "".join(f"{key} = {_format_inline_value(value)}\n" for key, value in entries.items())


def _get_non_default_fields(struct: msgspec.Struct, defaults: msgspec.Struct) -> dict[str, object]:
    return {name: value for name, value in msgspec.structs.asdict(struct).items() if value != getattr(defaults, name)}


def _format_inline_value(value: object) -> str:
    if not isinstance(value, dict):
        return str(tomlkit.item(value).as_string())
    table = tomlkit.inline_table()
    table.update(value)
    return table.as_string()
