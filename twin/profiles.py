"""Chip profiles, which hold datasheet values as data. The built-in profiles are the TOML files in `chips/`."""

import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from schemas.errors import InputError, build_unknown_name_error, quote_value

PositiveFloat = Annotated[float, Meta(ge=1e-6, le=1e9)]
DatasheetValue = Annotated[float, Meta(ge=0, le=1e4)]


class Range(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """The datasheet's tolerance range of a value. A profile gives `[min, typ, max]`, or one number for all three."""

    min: DatasheetValue
    typ: DatasheetValue
    max: DatasheetValue

    def __post_init__(self) -> None:
        if not self.min <= self.typ <= self.max:
            raise ValueError(f"Expected [min, typical, max] in rising order, got [{self.min}, {self.typ}, {self.max}]")


class OutputGuard(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The thresholds at which a chip with a protected output pin (BP) disconnects the load."""

    undervoltage_v: Range
    overload_below_v: PositiveFloat  # below this voltage, a load above the charge current also stops the charge
    over_float_v: Range
    overcurrent_a: Range
    overheat_c: Range
    retry_s: Range


class Chip(msgspec.Struct, frozen=True, kw_only=True, cache_hash=True, forbid_unknown_fields=True):
    """One charger chip. Field names end in a unit; a `ratio` is relative to the set current, or for TEMP to V_CC."""

    name: Annotated[str, Meta(pattern=r"^[a-z0-9_.-]{1,64}$(?!\n)")]
    description: str = ""
    sources: tuple[str, ...] = ()
    estimated: tuple[str, ...] = ()  # the fields whose values are not in any source

    k: PositiveFloat  # I = k * V_PROG / R_PROG
    current_table: tuple[tuple[PositiveFloat, PositiveFloat], ...] = ()  # measured (ohms, amps) pairs, which override k
    max_current_a: PositiveFloat
    v_prog_v: Range
    prog_shutdown_v: PositiveFloat | None = None  # an open PROG pin floats above this voltage

    float_v: Range  # of the standard part; a board's float_voltage shifts the whole range
    trickle_below_v: Range
    trickle_hysteresis_v: Range
    trickle_ratio: Range
    termination_ratio: Range
    recharge_drop_v: Range

    uvlo_v: Range
    uvlo_hysteresis_v: Range
    headroom_start_v: Range
    headroom_stop_v: Range
    input_regulation_v: Range | None = None  # the chip reduces its current to keep V_CC at this voltage
    input_cutoff_v: Range | None = None
    input_cutoff_hysteresis_v: DatasheetValue = 0.0
    input_rating_v: PositiveFloat

    junction_limit_c: Range
    r_on_ohm: PositiveFloat

    temp_hot_ratio: Range | None = None
    temp_cold_ratio: Range | None = None
    temp_hot_hysteresis_ratio: DatasheetValue = 0.0
    temp_cold_hysteresis_ratio: DatasheetValue = 0.0
    has_enable: bool = False
    has_stdby: bool = False

    survives_reversed_input: bool = False
    survives_reversed_cell: bool = False
    no_cell_pins: Literal["stdby_on_chrg_blinks", "both_blink", "chrg_blinks", "off"] | None = None
    no_cell_blink_s: Range | None = None
    output_guard: OutputGuard | None = None

    def __post_init__(self) -> None:
        if (self.temp_hot_ratio is None) != (self.temp_cold_ratio is None):
            raise ValueError("temp_hot_ratio and temp_cold_ratio must both be set, or both be false")
        if not (self.trickle_ratio.max <= 1 and self.termination_ratio.min > 0 and self.termination_ratio.max < 1):
            raise ValueError("trickle_ratio and termination_ratio must be fractions of the set current, such as 0.1")
        if self.v_prog_v.min < 0.1:
            raise ValueError(f"v_prog_v must be at least 0.1 V, got {self.v_prog_v.min} V")
        if any(low[0] >= high[0] for low, high in pairwise(self.current_table)):
            raise ValueError("current_table must be [ohms, amps] pairs in rising order of ohms")

    @property
    def label(self) -> str:
        """The chip's name in upper case, as printed on the part."""
        return self.name.upper()

    @property
    def has_temp(self) -> bool:
        return self.temp_hot_ratio is not None

    def compute_set_current_a(self, r_prog: float) -> float:
        """Return the amps that `r_prog` ohms program, from `current_table` if there is one, or else from `k`."""
        products = [(ohms, ohms * amps) for ohms, amps in self.current_table]
        if not products:
            return self.k * self.v_prog_v.typ / r_prog
        for (low_ohms, low_product), (high_ohms, high_product) in pairwise(products):
            if low_ohms <= r_prog <= high_ohms:
                return (
                    low_product + (high_product - low_product) * (r_prog - low_ohms) / (high_ohms - low_ohms)
                ) / r_prog
        return products[0 if r_prog < products[0][0] else -1][1] / r_prog


def load_chips(profile_texts: Iterable[str] = ()) -> dict[str, Chip]:
    """Return the built-in chips and those in `profile_texts` (users' profiles as TOML), by name."""
    chips = dict(_load_built_in_chips())
    for text in profile_texts:
        chip = _build_chip(_parse_profile(text), chips)
        chips[chip.name] = chip
    return chips


def find_chip(name: str, chips: Mapping[str, Chip]) -> Chip:
    """Return the chip called `name`, ignoring letter case. Raise `InputError` if there is none."""
    try:
        return chips[name.strip().lower()]
    except KeyError:
        raise build_unknown_name_error("chip", name, chips) from None


@cache
def _load_built_in_chips() -> dict[str, Chip]:
    directory = files("twin") / "chips"
    tables = [_parse_profile(file.read_text("utf-8")) for file in directory.iterdir() if file.name.endswith(".toml")]
    chips: dict[str, Chip] = {}
    for table in sorted(tables, key=lambda table: "like" in table):
        chips[table["name"]] = _build_chip(table, chips)
    return dict(sorted(chips.items()))


def _parse_profile(text: str) -> dict[str, Any]:
    try:
        return {key.lower(): value for key, value in tomllib.loads(text.removeprefix("\ufeff")).items()}
    except (ValueError, RecursionError) as error:
        raise InputError(f"The chip profile is not valid TOML: {error}.") from None


def _build_chip(table: dict[str, Any], chips: Mapping[str, Chip]) -> Chip:
    """Build a chip from a profile's `table`. Its `like` key names a chip in `chips` that supplies missing fields."""
    if not isinstance(table.get("name"), str):
        raise InputError('A chip profile needs a name, such as name = "my4056".')
    profile_fields = {key: value for key, value in table.items() if key != "like"} | {"name": table["name"].lower()}
    inherited_fields = {}
    if "like" in table:
        inherited_fields = msgspec.to_builtins(find_chip(str(table["like"]), chips)) | {"description": ""}
        if "k" in profile_fields:
            del inherited_fields["current_table"]
    try:
        return msgspec.convert(inherited_fields | _expand_shorthand(profile_fields, Chip), Chip)
    except msgspec.ValidationError as error:
        raise InputError(f"The profile of chip {quote_value(table['name'])} is invalid: {error}.") from None


def _expand_shorthand(table: dict[str, Any], struct_type: type[msgspec.Struct]) -> dict[str, Any]:
    """Expand a profile's shorthand: one number for a range, and `false` for a feature that the chip lacks."""
    field_types = {field.name: field.type for field in msgspec.structs.fields(struct_type)}
    expanded_table = {}
    for key, value in table.items():
        if key not in field_types:
            raise build_unknown_name_error("chip field", key, field_types)
        if value is False and field_types[key] is not bool:
            value = None
        elif field_types[key] in (Range, Range | None) and isinstance(value, int | float):
            value = [value] * 3
        elif key == "output_guard" and isinstance(value, dict):
            value = _expand_shorthand(value, OutputGuard)
        expanded_table[key] = value
    return expanded_table
