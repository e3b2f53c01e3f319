"""The `[[mapping]]` setting, which says where other firmware's messages hold the telemetry fields."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta

from schemas.errors import InputError, build_unknown_name_error, quote_value
from schemas.sample import NUMERIC_SIGNALS, SIGNALS, check_device_id
from service.parsing.messages.topics import TopicPattern
from service.parsing.values.fields import MAX_READING, find_sample_field, parse_signal

_Factor = Annotated[float, Meta(ge=-MAX_READING, le=MAX_READING)]


class FieldRule(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How to read one field. `path` is keys and array indexes joined by dots; of several paths, the first with a value
    is used.

    A number is multiplied by `scale`, then `offset` is added. `invert` negates a pin or switch. `default` replaces a
    value that the sender omits, as some do with zeros. `ignore` is a sentinel number that means no reading. `suffix` is
    text that follows the number, as in `3.9 V`.
    """

    path: str | tuple[str, ...] = ()
    scale: _Factor = 1.0
    offset: _Factor = 0.0
    invert: bool = False
    default: _Factor | bool | None = None
    ignore: _Factor | None = None
    suffix: str = ""

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path,) if isinstance(self.path, str) else self.path


class TopicMapping(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How to read the messages on matching topics. Keys named like telemetry fields need no entry in `fields`.

    The device id is `device`, or the value at `device_path`, or `{device}` in the topic. With `{field}` in the topic,
    the payload is the value of that key and is part of a sample; `partial` marks other payloads as parts of a sample.
    `within` is the path to the sample or to an array of samples. A time without a zone is used only if `timezone` is
    set. `when` maps paths to the values that a message must have there, or to `*` for any value. With `only_listed`,
    only the entries of `fields` are read.

    The field names are users' settings and are stored in adoptions, so they must not change.
    """

    topic: str
    format: Literal["json", "senml", "status"] = "json"
    device: str | None = None
    device_path: str | None = None
    within: str = ""
    fields: dict[str, str | FieldRule] = {}
    partial: bool = False
    timezone: str | None = None
    when: dict[str, str | int] = {}
    only_listed: bool = False

    def __post_init__(self) -> None:
        TopicPattern(self.topic)
        self.build_rules()
        self.load_timezone()
        if self.device is not None:
            check_device_id(self.device)
        elif "{device}" not in self.topic and self.device_path is None and self.format != "senml":
            raise InputError(f"The mapping for {quote_value(self.topic)} needs {{device}} in its topic, or a device.")
        json_options = (
            self.fields,
            self.within,
            self.partial,
            self.device_path,
            self.timezone,
            "{field}" in self.topic,
        )
        if self.format != "json" and (any(json_options) or self.when or self.only_listed):
            raise InputError(
                f"A mapping of the format {self.format} takes only a topic without {{field}}, and a device."
            )

    def build_rules(self) -> dict[str, FieldRule]:
        """Return a validated `FieldRule` for each entry of `fields`, by field name.

        The default path is the field name.
        """
        rules = {}
        for key, entry in self.fields.items():
            name = find_sample_field(key)
            if name is None:
                raise build_unknown_name_error("telemetry field", key, ("ts", *SIGNALS))
            rule = FieldRule(entry) if isinstance(entry, str) else entry
            if name not in NUMERIC_SIGNALS and (rule.ignore is not None or rule.suffix):
                raise InputError(f"A mapping can give ignore and suffix only to measured numbers, not to {name}.")
            if name not in NUMERIC_SIGNALS and (rule.scale, rule.offset) != (1, 0):
                raise InputError(f"A mapping cannot scale or offset {name}, which is not a measured number.")
            if name == "ts" and (rule.invert or rule.default is not None):
                raise InputError("A mapping can give ts only a path.")
            if rule.invert and name in NUMERIC_SIGNALS:
                raise InputError(f"A mapping can invert only pins and switches; for {name}, use scale = -1.")
            if rule.default is not None:
                parse_signal(name, rule.default)
            rules[name] = rule if rule.path != () else msgspec.structs.replace(rule, path=name)
        return rules

    def load_timezone(self) -> ZoneInfo | None:
        """Return the zone for times that have none, or None if `timezone` is not set."""
        try:
            return None if self.timezone is None else ZoneInfo(self.timezone)
        except KeyError, ValueError, OSError:
            raise InputError(
                f"The timezone {quote_value(self.timezone)} is not a name such as Europe/Berlin."
            ) from None
