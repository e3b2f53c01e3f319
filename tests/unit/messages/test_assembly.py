import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st

from schemas.sample import Sample
from service.parsing.messages.assembly import SampleAssembler
from service.parsing.messages.inputs import Fragment


def assemble_samples(arrivals, retained=(), *, round_trip=False):
    """Feed each (time, name, value) of `arrivals` to an assembler as the service does, then close the open sample."""
    assembly, samples = SampleAssembler(), []
    for name, value in retained:
        samples.append(assembly.add_fragment(Fragment("shed", {name: value}, True), 0))
    for time, name, value in arrivals:
        if round_trip:
            assembly = msgspec.json.decode(msgspec.json.encode(assembly), type=SampleAssembler)
            if assembly.deadline is not None and assembly.deadline <= time:
                samples.append(assembly.close_sample())
        samples.append(assembly.add_fragment(Fragment("shed", {name: value}, False), time))
    samples.append(assembly.close_sample())
    assert assembly.deadline is None
    return [sample for sample in samples if sample]


def build_cycles(times, lag_s=0.0):
    return [
        item
        for index, timestamp in enumerate(times)
        for item in ((timestamp, "v_bat", 3 + index), (timestamp + lag_s, "v_prog", index))
    ]


def test_values_sent_together_are_one_sample():
    arrivals = [(0, "v_bat", 3.9), (0.1, "v_prog", 1.0), (0.2, "chrg", True), (0.3, "stdby", False)]
    assert assemble_samples(arrivals) == [Sample(0.3, 3.9, 1.0, True, False, ts_from_arrival=True)]


def test_first_sample_after_boot_is_complete():
    arrivals = [(0, "chrg", True), (2.5, "v_bat", 2.8), (4.9, "v_prog", 0.1)]
    assert assemble_samples(arrivals) == [Sample(4.9, 2.8, 0.1, True, ts_from_arrival=True)]


def test_burst_gives_one_sample_per_cycle():
    assert [(sample.v_bat, sample.v_prog) for sample in assemble_samples(build_cycles([0] * 50))] == [
        (3 + index, index) for index in range(50)
    ]


def test_staggered_entities_are_paired_from_the_second_cycle():
    samples = assemble_samples(build_cycles(range(0, 300, 60), lag_s=17))
    assert [(sample.ts, sample.v_bat, sample.v_prog) for sample in samples[2:]] == [
        (60 * index + 17, 3 + index, index) for index in range(1, 5)
    ]


def test_incomplete_cycle_has_a_later_deadline():
    assembly = SampleAssembler()
    for time, name, value in build_cycles([0, 60])[:3]:
        assembly.add_fragment(Fragment("shed", {name: value}, False), time)
    assert assembly.deadline == 90
    assembly.add_fragment(Fragment("shed", {"v_prog": 1}, False), 64)
    assert assembly.deadline == 66


def test_pins_never_expire_and_numbers_do():
    arrivals = [
        (0, "chrg", True),
        *build_cycles([0, 60]),
        *((timestamp, "v_bat", 4) for timestamp in (120, 180, 240, 1e6)),
    ]
    samples = assemble_samples(arrivals)
    assert [sample.v_prog for sample in samples] == [0, 1, 1, 1, None, None]
    assert all(sample.chrg for sample in samples)


def test_slow_entity_is_carried_forward_between_reports():
    arrivals = sorted(
        [(timestamp, "v_bat", 4) for timestamp in range(0, 900, 10)]
        + [(timestamp, "t_amb", 21) for timestamp in range(0, 900, 300)]
    )
    samples = assemble_samples(arrivals)
    assert len(samples) == 90
    assert all(sample.t_amb == 21 for sample in samples[30:])


def test_retained_values_give_no_sample_but_pins_are_kept():
    retained_values = [("v_bat", 3.0), ("chrg", True)]
    assert assemble_samples([], retained_values) == []
    assert assemble_samples([(5, "v_prog", 1.0)], retained_values) == [
        Sample(5, v_prog=1.0, chrg=True, ts_from_arrival=True)
    ]


def test_failed_reading_is_not_replaced_by_older_value():
    samples = assemble_samples([*build_cycles([0]), (60, "v_bat", 4), (60, "v_prog", None), (120, "v_bat", 4)])
    assert [sample.v_prog for sample in samples] == [0, None, None]


def test_pin_change_discards_cached_current():
    arrivals = [(0, "v_bat", 4.2), (0, "v_prog", 1.0), (20, "chrg", False), (20.1, "stdby", True)]
    charging, terminated = assemble_samples(arrivals, [("chrg", True), ("stdby", False)])
    assert (charging.chrg, charging.v_prog) == (True, 1.0)
    assert terminated == Sample(20.1, v_bat=4.2, chrg=False, stdby=True, ts_from_arrival=True)


def test_every_pin_toggle_gives_a_sample():
    blinks = [index % 2 == 0 for index in range(10)]
    assert [
        sample.chrg
        for sample in assemble_samples((index / 2, "chrg", is_asserted) for index, is_asserted in enumerate(blinks))
    ] == blinks


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from([0, 0.5, 3, 40, 5000]), st.sampled_from(["v_bat", "v_prog", "chrg"]))))
def test_samples_keep_all_values_and_are_unchanged_by_restart_or_timer(steps):
    time, arrivals = 0, []
    for index, (gap, name) in enumerate(steps):
        time += gap
        arrivals.append((time, name, index % 3 == 0 if name == "chrg" else float(index)))
    samples = assemble_samples(arrivals)
    assert assemble_samples(arrivals, round_trip=True) == samples
    for signal in ("v_bat", "v_prog", "chrg"):
        sample_values = iter(getattr(sample, signal) for sample in samples)
        assert all(value in sample_values for _, name, value in arrivals if name == signal)
