"""The documentation of phases, faults and chips matches the code."""

import re
from pathlib import Path

import msgspec

from twin.faults import RULES
from twin.phases import diagram
from twin.profiles import Chip, load_chips


def read_page(name):
    return (Path(__file__).parents[3] / "docs/reference" / name).read_text("utf-8")


def test_phase_diagram_matches_transition_table():
    assert f"\n{diagram()}\n\n" in read_page("phases.md"), "paste in the output of twin.phases.diagram()"


def test_every_fault_has_a_row_with_its_severity():
    rows = dict(re.findall(r"^\| `(\w+)` \| ([^|]+) \|", read_page("faults.md"), re.MULTILINE))
    assert [rule.fault for rule in RULES if rule.severity not in rows.get(rule.fault, "")] == []


def test_every_chip_and_profile_field_is_documented():
    text, fields = read_page("chips.md"), msgspec.structs.fields(Chip)
    assert [name for name in (*load_chips(), *(field.name for field in fields)) if f"`{name}`" not in text] == []
    assert set(re.findall(r"`(\w+)`†", text)) == {field.name for field in fields if field.required}


def test_example_profile_loads():
    (example,) = re.findall(r"```toml\n(.*?)```", read_page("chips.md"), re.DOTALL)
    assert load_chips([example])["my4056"].input_cutoff_v.typ == 6.5
