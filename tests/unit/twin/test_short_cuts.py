"""Each of the twin's speed optimizations gives the same result as the direct computation."""

import pytest

from schemas.board import Board
from schemas.sample import NUMERIC_SIGNALS, Sample
from tests.support.scenarios.twin import OFF, START_TS, ScriptedDevice
from twin.charger import Twin
from twin.faults.twin_state import TwinState
from twin.profiles import load_chips
from twin.sensing.screening import FORWARD_FILLED_SIGNALS, VALID_RANGES
from twin.spec import build_spec

CHIP = load_chips()["tp4056"]
VALID_READINGS = {"v_bat": 3.8, "v_prog": 0.0, "v_cc": 5.0, "v_temp": 3.0, "v_bp": 3.8, "i_bat": 0.0, "powered": True}


@pytest.mark.parametrize("board", [Board(), Board(chemistry="lifepo4", float_voltage=3.6, empty_voltage=2.5)])
def test_indexed_soc_lookup_matches_each_family_curve(board):
    estimator = TwinState().build_estimator(build_spec(board, CHIP, None))
    for volts in (*estimator.families.knots, *(mv / 1000 for mv in range(1900, 4500, 7))):
        socs = [family.curve.interpolate_soc(volts) for family in estimator.families.members]
        assert (estimator.estimate_family_socs(volts), estimator.estimate_soc_from_ocv(volts)) == (
            socs,
            estimator.compute_weighted_mean(socs).value,
        )


@pytest.mark.parametrize("signal", NUMERIC_SIGNALS)
def test_out_of_range_reading_is_detected_without_modifying_callers_sample(signal):
    for value in (VALID_RANGES[signal][0] - 1, VALID_RANGES[signal][1] + 1):
        device = ScriptedDevice(period=120).send_samples(10, VALID_READINGS | {signal: value})
        assert device.active_faults == ["sensor_fault"]
        assert {getattr(sample, signal) for sample in device.samples} == {value}


@pytest.mark.parametrize("signal", FORWARD_FILLED_SIGNALS)
def test_signal_omitted_from_one_report_is_forward_filled(signal):
    signals = VALID_READINGS | OFF | {"ce": True}
    device = ScriptedDevice().send_samples(3, signals).send_sample(**signals | {signal: None})
    assert device.state.readings[signal] == signals[signal]


def test_sample_object_can_be_reused_by_caller():
    twin, sample = Twin("bench", Board()), Sample(START_TS, v_bat=3.8, **OFF)
    twin.observe(sample)
    sample.v_prog, sample.chrg = 1.0, True
    for _ in range(3):
        sample.ts += 10
        twin.observe(sample)
    assert twin.phase == "cc"


def test_boards_at_different_sites_share_one_spec():
    assert build_spec(Board(site="north"), CHIP, None) is build_spec(Board(site="south", name="shed"), CHIP, None)
