"""Twins meet the accuracy targets on a small simulated fleet, and the scorer that says so is strict."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bench import accuracy
from bench.cases import ScenarioCase, build_scored_fleet, score_case
from bench.life_scoring import TwinOutput, score_life_output
from bench.lives import LifeCase, build_life_fleet
from bench.scoring import (
    MAX_TARGETS,
    MIN_TARGETS,
    find_missed_targets,
    get_scored_phases,
    score_events,
    summarise_scores,
)
from schemas.events import FAULTS, AlertCleared, AlertRaised, PhaseChanged
from schemas.sample import check_device_id, to_utc_datetime
from simulator.lives import STORIES
from simulator.run import DAY

TRACE = ScenarioCase("ntc_cold", "full", "fine", 60, 1).simulate_trace()
LIFE = LifeCase("mains.dead_adapter", "full", "fine", 1800, "chip", 1).simulate_trace()


def build_alert(ts, *candidates, confidence="suspected"):
    return AlertRaised(
        device="d",
        ts=to_utc_datetime(ts),
        since=to_utc_datetime(ts),
        fault=candidates[0],
        candidates=candidates,
        confidence=confidence,
        severity="warning",
        evidence=(),
        message="",
        advice="",
        settled_by=(),
    )


def build_cleared(ts, fault="ntc_out_of_range"):
    return AlertCleared(device="d", ts=to_utc_datetime(ts), fault=fault)


def test_twins_meet_the_targets_on_a_simulated_fleet():
    cases = build_scored_fleet(seed=1, device_count=110)
    scores = [score_case(case) for case in cases]
    means = summarise_scores(scores)
    assert means.keys() == (MIN_TARGETS | MAX_TARGETS).keys()
    del means["worst fault"]  # with two devices to a fault, one miss is half; `make accuracy` judges that
    detected_faults = {score.fault for score in scores if score.measures.get("found")}
    assert detected_faults == set(FAULTS) - {"device_offline"}
    assert not find_missed_targets(means), [
        (case.id, v.remarks) for case, v in zip(cases, scores, strict=True) if v.remarks
    ]


@pytest.mark.parametrize(
    ("events", "expected_misses"),
    [
        ([build_alert(TRACE.due, "ntc_out_of_range"), build_cleared(TRACE.ends)], set()),
        ([], {"found", "worst fault", "named first"}),
        ([build_alert(TRACE.due + 60, "ntc_out_of_range")], {"found", "worst fault", "named first"}),
        ([build_alert(TRACE.onset - 60, "ntc_out_of_range")], {"found", "worst fault", "named first", "false alarm"}),
        ([build_alert(TRACE.due, "ntc_out_of_range"), build_cleared(TRACE.clear_by + 60)], {"cleared"}),
        ([build_alert(TRACE.due, "ntc_out_of_range"), build_cleared(TRACE.ends - 60)], {"cleared"}),
        ([build_alert(TRACE.due, "input_lost", "ntc_out_of_range")], {"named first", "cleared"}),
        (
            [
                build_alert(
                    TRACE.due, "input_lost", "input_weak", "input_reversed", "ntc_out_of_range", confidence="confirmed"
                )
            ],
            {"found", "worst fault", "named first", "false alarm", "wrongly confirmed"},
        ),
    ],
)
def test_alerts_are_scored_against_the_ground_truth(events, expected_misses):
    assert set(find_missed_targets(summarise_scores([score_events(TRACE, events)]))) - {"phase"} == expected_misses


def test_phases_are_scored_by_sample_away_from_their_changes():
    scored = get_scored_phases(TRACE)
    always_cc = [PhaseChanged(device="d", ts=to_utc_datetime(TRACE.samples[0].ts), phase="cc", previous="unknown")]
    fraction = sum(phase == "cc" for _, phase in scored) / len(scored)
    assert 0 < fraction < 1
    assert score_events(TRACE, always_cc).measures["phase"] == pytest.approx(fraction)
    assert all(abs(ts - TRACE.onset) >= 180 for ts, _ in scored)


def test_a_device_can_be_shown_and_exported_from_its_id(tmp_path, capsys):
    accuracy.main(["--show", TRACE.device, "--export", str(tmp_path)])
    assert "truth  ntc_out_of_range begins" in capsys.readouterr().out
    assert len((tmp_path / "samples.csv").read_text().splitlines()) == len(TRACE.samples) + 1


def score_output(life=LIFE, events=(), estimates=None, supply=None):
    return score_life_output(life, TwinOutput(list(events), estimates or [SimpleNamespace()] * len(life.marks), supply))


@pytest.mark.parametrize(
    ("events", "expected_measures"),
    [
        ([], set()),
        ([build_alert(LIFE.due, "input_lost")], {"found", "named first", "warned"}),
        (
            [build_alert(LIFE.due, "input_lost"), build_cleared(LIFE.sank_at - 60, "input_lost")],
            {"found", "named first"},
        ),
        ([build_alert(LIFE.due + 60, "input_lost")], {"warned"}),
        ([build_alert(LIFE.sank_at - DAY / 2, "battery_low")], set()),
        ([build_alert(LIFE.due, "battery_draining", "input_lost")], {"found", "warned"}),
        ([build_alert(LIFE.onset - 120, "input_lost"), build_cleared(LIFE.onset - 60, "input_lost")], {"false alarm"}),
        ([build_alert(LIFE.due, "thermal_limit", confidence="confirmed")], {"false alarm", "wrongly confirmed"}),
    ],
)
def test_alerts_of_a_life_are_scored_against_the_ground_truth(events, expected_measures):
    life = replace(LIFE, allowed={"battery_low", "battery_draining"})
    assert {name for name, value in score_output(life, events).measures.items() if value} - {
        "phase"
    } == expected_measures


def test_an_estimate_is_scored_where_it_has_a_basis_and_its_range_by_how_often_it_holds():
    def build_estimates(mark):
        charge, time_to_empty = mark.state_of_charge + 3, (mark.time_to_empty_s or 0) * 1.2
        return SimpleNamespace(
            state_of_charge=charge, state_of_charge_range=(charge - 4, charge), time_to_empty_s=time_to_empty
        )

    errors = score_output(estimates=[build_estimates(mark) for mark in LIFE.marks]).errors
    charge, time_to_empty = errors["state_of_charge"], errors["time_to_empty_s"]
    assert charge.expected_count == charge.estimate_count == charge.covered_count == len(LIFE.marks)
    assert charge.error_sum / charge.estimate_count == pytest.approx(3)
    assert 0 < time_to_empty.estimate_count < len(LIFE.marks)
    assert time_to_empty.error_sum / time_to_empty.estimate_count == pytest.approx(20, abs=1)
    assert errors["capacity_mah"].expected_count == 0  # V_PROG gives no amps without the board's resistor


def test_a_new_cell_is_noticed_once_and_any_other_claim_is_false():
    events = [
        SimpleNamespace(type="cell_replaced", ts=to_utc_datetime(LIFE.onset + seconds)) for seconds in (-60, 60, 120)
    ]
    counts = score_output(replace(LIFE, replaced=[LIFE.onset]), events, supply="mains").counts
    assert counts == {"replaced": 1, "noticed": 1, "falsely claimed": 2, "supply right": 1}


def test_a_fleet_of_lives_has_every_story_and_a_third_of_its_boards_give_no_supply():
    cases = build_life_fleet(seed=1, life_count=300)
    assert {case.story for case in cases} == set(STORIES)
    assert 0.25 < sum(case.board != "whole" for case in cases) / len(cases) < 0.42
    assert all(LifeCase.from_id(check_device_id(case.id)) == case for case in cases)


def test_a_life_can_be_shown_and_exported_from_its_id(tmp_path, capsys):
    accuracy.main(["--show", LIFE.device, "--export", str(tmp_path)])
    assert "truth  goes dark" in capsys.readouterr().out
    assert len(json.loads((tmp_path / "truth.json").read_text())[LIFE.device]["marks"]) == len(LIFE.marks)


def test_the_lives_can_be_run_alone(capsys):
    assert accuracy.main(["--only-lives", "--lives", "2", "--jobs", "1", "-v"]) == 0
    output = capsys.readouterr().out
    assert "Lives of weeks" in output
    assert "time_to_empty_s" in output
    assert "Judged" not in output
