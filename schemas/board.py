"""The description of the hardware around a charger chip, and the merging of its fields from several sources."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, cast

import msgspec
from msgspec import Meta, inspect

from schemas.errors import InputError, build_unknown_name_error, quote_value

Supply = Literal["mains", "usb", "solar"]
Chemistry = Literal["lco", "nmc", "nca", "lmo", "lihv", "lifepo4"]
Celsius = Annotated[float, Meta(ge=-60, le=150, description="°C")]
Ohms = Annotated[float, Meta(ge=1, le=1e8)]
Gain = Annotated[float, Meta(ge=-1e6, le=1e6, description="Multiplies the reading, before the offset is added")]
Offset = Annotated[float, Meta(ge=-100, le=100, description="Volts added to the reading")]
Tag = Annotated[str, Meta(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f]*$(?!\n)")]

BoardFields = dict[str, Any]
"""A layer: the subset of a board's fields that one source has set."""

# Equal to "usb" but a different object, so that `Board.__post_init__` can detect that `supply` was omitted.
_DEFAULT_SUPPLY = cast(Supply, "USB".lower())
_DEFAULT_FLOAT_V_BY_CHEMISTRY = {"lihv": 4.35, "lifepo4": 3.6}


class Board(msgspec.Struct, frozen=True, kw_only=True, cache_hash=True):
    """A charger board. Every field has a default.

    `supply` defaults to `usb`, and `supply_given` is true if it was set explicitly.
    """

    chip: Annotated[str, Meta(max_length=64, description="A name from `chargetwin chips`")] = "tp4056"
    r_prog: Annotated[Ohms, Meta(description="Ohms from PROG to ground")] | None = None
    charge_current: Annotated[float, Meta(ge=1e-4, le=100, description="Amps; an alternative to r_prog")] | None = None
    float_voltage: Annotated[float, Meta(ge=3, le=5)] = 4.2
    capacity_mah: Annotated[float, Meta(ge=1, le=1e6)] | None = None
    supply: Annotated[Supply, Meta(description="mains is always on, usb is intermittent, solar varies")] = (
        _DEFAULT_SUPPLY
    )
    supply_given: Annotated[bool, Meta(description="Derived from supply; if false, the supply is learned")] | None = (
        None
    )
    chemistry: Annotated[Chemistry, Meta(description="Selects the cell's voltage curve; learned if absent")] | None = (
        None
    )
    empty_voltage: Annotated[float, Meta(ge=2, le=4, description="Volts at which the device shuts down")] = 3.0
    low_charge_percent: Annotated[float, Meta(ge=0, le=100, description="battery_low is raised below this")] = 15.0
    critical_hours_left: Annotated[float, Meta(ge=0, le=1e4, description="battery_low is critical below this")] = 24.0
    charge_temp_min_c: Celsius = 0.0
    charge_temp_max_c: Celsius = 45.0
    cell_temp_max_c: Celsius = 60.0
    ntc: Annotated[bool, Meta(description="TEMP is wired to a thermistor")] = False
    ntc_r1: Annotated[Ohms, Meta(description="Ohms from V_CC to TEMP")] | None = None
    ntc_r2: Annotated[Ohms, Meta(description="Ohms from TEMP to ground, parallel to the thermistor")] | None = None
    ntc_r25: Annotated[Ohms, Meta(description="The thermistor's ohms at 25 °C")] = 10_000.0
    ntc_beta: Annotated[float, Meta(ge=500, le=10_000, description="The thermistor's B value in kelvin")] = 3950.0
    theta_ja: Annotated[float, Meta(ge=1, le=1000, description="Junction to ambient, °C/W")] | None = None
    v_bat_error: Annotated[float, Meta(ge=0, le=1, description="Maximum error of v_bat in volts")] = 0.12
    report_period: Annotated[float, Meta(ge=0.01, le=1e7, description="Seconds; learned if absent")] | None = None
    v_bat_gain: Gain = 1.0
    v_bat_offset: Offset = 0.0
    v_prog_gain: Gain = 1.0
    v_prog_offset: Offset = 0.0
    v_cc_gain: Gain = 1.0
    v_cc_offset: Offset = 0.0
    v_temp_gain: Gain = 1.0
    v_temp_offset: Offset = 0.0
    v_bp_gain: Gain = 1.0
    v_bp_offset: Offset = 0.0
    chrg_inverted: bool = False
    stdby_inverted: bool = False
    name: Annotated[str, Meta(max_length=200, pattern=r"^[^\x00]*$")] | None = None
    tags: Annotated[tuple[Tag, ...], Meta(max_length=32)] = ()
    site: Annotated[Tag, Meta(description="A location whose devices share power, network and weather")] | None = None

    def __post_init__(self) -> None:
        if self.supply_given is None or self.supply != "usb":
            msgspec.structs.force_setattr(self, "supply_given", self.supply is not _DEFAULT_SUPPLY)


_FIELD_TYPES = {field.name: field.type for field in msgspec.structs.fields(Board)}
_CHARGE_CURRENT_FIELDS = ("r_prog", "charge_current")


def parse_board_fields(raw_fields: object, *, ignore_unknown: bool = False) -> BoardFields:
    """Validate and normalize one layer of a board.

    Letter case is ignored, numbers may be strings, and null means that a field is not set. An unknown field raises
    InputError unless `ignore_unknown` is true.
    """
    if not isinstance(raw_fields, Mapping):
        raise InputError(
            f'A board is an object such as {{"chip": "tp4056", "r_prog": 1200}}, not {quote_value(raw_fields)}.'
        )
    fields: BoardFields = {}
    for key, value in raw_fields.items():
        name = _normalize_field_name(key)
        if name not in _FIELD_TYPES and not ignore_unknown:
            raise build_unknown_name_error("board field", str(key), _FIELD_TYPES)
        if name in _FIELD_TYPES and value is not None:
            fields[name] = _parse_field_value(name, value)
    return fields


def parse_board_changes(raw_fields: object) -> BoardFields:
    """Validate changes to a layer. Unlike `parse_board_fields`, keep null values, which mean "unset this field"."""
    fields = parse_board_fields(raw_fields)
    assert isinstance(raw_fields, Mapping)
    return {_normalize_field_name(key): None for key in raw_fields} | fields


def apply_board_changes(layer: BoardFields, changes: BoardFields) -> BoardFields:
    """Return `layer` with `changes` applied. A value of None unsets a field.

    `r_prog` and `charge_current` are treated as one field, as are `supply` and `supply_given`.
    """
    replaced_names = set(changes) | ({"supply_given"} if "supply" in changes else set())
    if any(changes.get(name) is not None for name in _CHARGE_CURRENT_FIELDS):
        replaced_names |= set(_CHARGE_CURRENT_FIELDS)
    unchanged_fields = {name: value for name, value in layer.items() if name not in replaced_names}
    return unchanged_fields | {name: value for name, value in changes.items() if value is not None}


def _normalize_field_name(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def _parse_field_value(name: str, value: object) -> object:
    if name == "site" and isinstance(value, str | int) and not isinstance(value, bool):
        value = str(value).strip()
    elif isinstance(value, str) and name != "name":
        value = [tag.strip() for tag in value.split(",") if tag.strip()] if name == "tags" else value.strip().lower()
    try:
        parsed_value = msgspec.convert(value, _FIELD_TYPES[name], strict=False)
        msgspec.json.encode(parsed_value)  # rejects text that is not valid Unicode
    except (msgspec.ValidationError, UnicodeError) as error:
        expected = _describe_valid_values(inspect.type_info(_FIELD_TYPES[name])) or error
        raise InputError(f"The board's {name} cannot be {quote_value(value)}: {expected}.") from None
    return parsed_value


def _describe_valid_values(type_info: inspect.Type) -> str | None:
    """Describe the valid values of a number, choice or boolean field. Return None for other types."""
    match type_info:
        case inspect.UnionType():
            return _describe_valid_values(type_info.types[0])
        case inspect.Metadata():
            expected, description = (
                _describe_valid_values(type_info.type),
                (type_info.extra_json_schema or {}).get("description"),
            )
            return f"{expected} ({description})" if expected and description else expected
        case inspect.FloatType():
            return f"give a number from {type_info.ge:,.10g} to {type_info.le:,.10g}"
        case inspect.LiteralType():
            return f"choose from {', '.join(map(str, type_info.values))}"
        case inspect.BoolType():
            return "give true or false"
    return None


def merge_boards(*layers: BoardFields) -> Board:
    """Merge validated `layers` field by field; later layers override earlier ones.

    `r_prog` and `charge_current` are treated as one field.
    """
    merged_fields: BoardFields = {}
    for layer in layers:
        merged_fields = apply_board_changes(merged_fields, layer)
    if merged_fields.get("chemistry") in _DEFAULT_FLOAT_V_BY_CHEMISTRY:
        merged_fields.setdefault("float_voltage", _DEFAULT_FLOAT_V_BY_CHEMISTRY[merged_fields["chemistry"]])
    return msgspec.convert(merged_fields, Board)
