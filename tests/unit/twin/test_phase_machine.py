"""The `transitions` machine, and nothing else, decides the phase."""

from types import SimpleNamespace

from schemas.events import PhaseChanged
from tests.support.scenarios.twin import OFF, ScriptedDevice
from twin.phases import table
from twin.phases.guards import PhaseFeatures


def collect_phase_changes():
    device = ScriptedDevice().send_samples(5, OFF, v_bat=3.55).send_full_charge()
    return [(event.phase, event.reason) for event in device.get_events(PhaseChanged)]


def test_stub_machine_changes_the_events(monkeypatch):
    def trigger_stub(model, features):
        model.phase, model.reason = "trickle" if features.charging else "done", "stub"

    class StubMachine:
        def __init__(self):
            self.events = {table.TRIGGER: SimpleNamespace(trigger=trigger_stub)}

    assert [phase for phase, _ in collect_phase_changes()] == ["idle", "cc", "cv", "done"]
    monkeypatch.setattr(table, "MACHINE", StubMachine())
    assert collect_phase_changes() == [("done", "stub"), ("trickle", "stub"), ("done", "stub")]


def test_transition_that_the_machine_lacks_cannot_happen(monkeypatch):
    transitions = [row for row in table.TRANSITIONS if row.destination != "cv"]
    monkeypatch.setattr(table, "MACHINE", table.build_machine(transitions))
    assert collect_phase_changes() == [("idle", "switched_off"), ("cc", "charging"), ("done", "stdby_is_on")]


def test_first_matching_transition_has_priority():
    features = PhaseFeatures(pins_blinking=False, pack_removed=False, at_float_voltage=True, charging=True)
    reversed_machine = table.build_machine(reversed(table.TRANSITIONS))
    assert table.decide_phase(table.MACHINE, "cv", features) == ("cv", "charging_at_float")
    assert table.decide_phase(reversed_machine, "cv", features) == ("cc", "charging")


def test_phase_is_unchanged_when_no_feature_is_true():
    assert table.decide_phase(table.MACHINE, "cc", PhaseFeatures(pins_blinking=False, pack_removed=False)) == ("cc", "")


def test_each_feature_is_the_condition_of_one_transition():
    assert tuple(row.feature for row in table.TRANSITIONS) == PhaseFeatures.__struct_fields__
