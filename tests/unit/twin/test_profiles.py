"""The built-in chip profiles against their datasheets, and user-defined profiles."""

import msgspec
import pytest

from schemas.errors import InputError
from twin.profiles import find_chip, load_chips

CHIPS = load_chips()

# Transcribed from the datasheets independently of the profiles. A number is the typical value; a tuple is the range.
CHIP_NAMES = ("tp4056x", "pst4056", "tb4016", "tp4100", "tc4059")
FLOAT_RANGE, TRICKLE_RANGE, V_PROG_RANGE = (4.158, 4.2, 4.242), (2.8, 2.9, 3.0), (0.9, 1, 1.1)
DATASHEETS = {
    "k": (1100, 1100, 1000, 900, 1700),
    "max_current_a": (1, 1, 0.7, 1, 1),
    "v_prog_v": (V_PROG_RANGE, V_PROG_RANGE, V_PROG_RANGE, V_PROG_RANGE, 1),
    "float_v": (FLOAT_RANGE, FLOAT_RANGE, FLOAT_RANGE, FLOAT_RANGE, (4.15, 4.2, 4.3)),
    "trickle_below_v": (TRICKLE_RANGE, TRICKLE_RANGE, (2.7, 2.8, 2.9), TRICKLE_RANGE, 2.6),
    "trickle_ratio": ((0.12, 0.13, 0.14), (0.2, 0.23, 0.26), (0.1, 0.2), (0.15, 0.2, 0.25), 0.1),
    "termination_ratio": ((0.1, 0.17), (0.1, 0.17), (0.1, 0.2), (0.08, 0.13), 0.1),
    "recharge_drop_v": ((0.05, 0.08, 0.12), (0.08, 0.11, 0.14), 0.15, (0.07, 0.1, 0.13), (0.2, 0.25, 0.3)),
    "uvlo_v": ((3.5, 3.7, 3.9), 3.6, 3.6, (3.4, 3.6, 3.8), (3.3, 3.5, 3.7)),
    "headroom_start_v": (0.1, 0.1, 0.1, 0.1, 0.2),
    "headroom_stop_v": (0.03, 0.03, 0.03, 0.03, 0.1),
    "input_regulation_v": ((4.1, 4.5), 4.3, None, 4.4, None),
    "input_cutoff_v": (None, None, 7, None, (6.7, 7, 7.3)),
    "junction_limit_c": ((140, 145, 150), (140, 145, 155), 120, 145, 140),
    "r_on_ohm": (0.65, 0.45, 0.65, 0.45, 0.9),
    "temp_hot_ratio": (0.45, 0.45, None, None, 0.3),
    "temp_cold_ratio": (0.8, 0.8, None, None, 0.6),
    "has_enable": (True, True, False, False, True),
    "has_stdby": (True, True, False, True, True),
    "survives_reversed_input": (True, True, False, True, False),
}

USER_PROFILE = """
name = "My4056"
like = "tp4056"
k = 1000
float_v = [4.18, 4.2, 4.22]
input_cutoff_v = 6.5
temp_hot_ratio = false
temp_cold_ratio = false
"""


@pytest.mark.parametrize("field", DATASHEETS)
def test_profiles_match_datasheet_values(field):
    for name, expected in zip(CHIP_NAMES, DATASHEETS[field], strict=True):
        value = getattr(CHIPS[name], field)
        if isinstance(expected, tuple):
            value = (value.min, value.typ, value.max) if len(expected) == 3 else (value.min, value.max)
        assert getattr(value, "typ", value) == expected, name


def test_tp410x_family_differs_only_in_current_and_pins():
    def find_differences(name):
        chip_fields, base_fields = msgspec.structs.asdict(CHIPS[name]), msgspec.structs.asdict(CHIPS["tp4100"])
        return {
            field: chip_fields[field]
            for field in chip_fields.keys() - {"name", "description"}
            if chip_fields[field] != base_fields[field]
        }

    assert find_differences("tp4102") == {}
    assert find_differences("tp4101") == {"max_current_a": 0.6, "has_stdby": False, "no_cell_pins": "chrg_blinks"}


@pytest.mark.parametrize(
    ("chip", "ohms", "amps"),
    [
        ("tp4056x", 10_000, 0.13),
        ("tp4056x", 30_000, 0.05),
        ("tp4056", 1200, 1),
        ("tp4054", 2000, 0.5),
        ("mcp73831", 10_000, 0.1),
    ],
)
def test_set_current_uses_current_table_if_present(chip, ohms, amps):
    assert CHIPS[chip].compute_set_current_a(ohms) == pytest.approx(amps)


@pytest.mark.parametrize("chip", CHIPS.values(), ids=list(CHIPS))
def test_every_profile_names_its_sources_and_its_estimates(chip):
    assert chip.sources
    assert set(chip.estimated) <= set(chip.__struct_fields__)


def test_user_profile_inherits_missing_fields():
    chip = find_chip("MY4056", load_chips([USER_PROFILE]))
    assert (chip.compute_set_current_a(10_000), chip.input_cutoff_v.max, chip.has_temp) == (0.1, 6.5, False)
    assert chip.trickle_ratio == CHIPS["tp4056"].trickle_ratio
    assert "my4056" not in load_chips()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name = ", "not valid TOML"),
        ("k = 1000", "needs a name"),
        ('name = "x"', "missing required field"),
        ('name = "x"\nlike = "tp4065"', "tp4065"),
        (USER_PROFILE + "flaot_v = 4.2", "flaot_v"),
        (USER_PROFILE + "uvlo_v = [3.9, 3.7, 3.5]", "rising order"),
        (USER_PROFILE + "termination_ratio = 10", "fractions"),
        (USER_PROFILE + "r_on_ohm = nan", "r_on_ohm"),
    ],
)
def test_invalid_profile_error_names_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        load_chips([text])
