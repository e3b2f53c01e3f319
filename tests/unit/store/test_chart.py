"""Tests of the chart data that the page draws."""

import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schemas.board import Board
from schemas.events import AlertCleared, AlertRaised, AlertUpdated, PhaseChanged
from schemas.sample import Sample, to_utc_datetime
from service.store.queries.chart import MAX_CLEARED_MARKS, MAX_PHASE_BANDS, build_chart
from tests.support.scenarios.web import build_draining_samples
from twin.charger import Twin

START = 1_780_000_000.0
PERIOD_S = 10


def build_test_chart(samples, events=(), *, since=0, until=10**7, points=100, **board):
    twin = Twin("a", Board(report_period=PERIOD_S, **board))
    return build_chart(twin, samples, events, since=START + since, until=START + until, max_points=points)


def generate_constant_samples(first_s, last_s):
    return (Sample(START + offset_s, v_bat=3.9) for offset_s in range(first_s, last_s + 1, PERIOD_S))


def build_phase_change(offset_s, previous, phase):
    return PhaseChanged(device="a", ts=to_utc_datetime(START + offset_s), previous=previous, phase=phase)


def build_diagnosis(offset_s, since, event_type=AlertRaised, fault="thermal_limit", severity="warning"):
    return event_type(
        device="a",
        ts=to_utc_datetime(START + offset_s),
        since=to_utc_datetime(START + since),
        fault=fault,
        alert_id=7,
        severity=severity,
        confidence="suspected",
        candidates=(fault,),
        evidence=(),
        message="",
        advice="",
        settled_by=(),
    )


def build_alert_cleared(offset_s):
    return AlertCleared(device="a", ts=to_utc_datetime(START + offset_s), fault="thermal_limit")


def get_phase_bands(chart):
    return [(band.start - START, band.end - START, band.phase) for band in chart.phases]


def test_short_history_is_not_downsampled_in_wide_range():
    chart = build_test_chart(Sample(START + PERIOD_S * index, v_bat=3 + index / 100) for index in range(100))
    assert chart.ts == [START + PERIOD_S * index for index in range(100)]
    assert chart.series == {"v_bat": pytest.approx([3 + index / 100 for index in range(100)])}


def test_empty_chart_still_has_limits():
    chart = build_test_chart([], [build_phase_change(5, "idle", "cc")])
    assert (chart.ts, chart.series, chart.phases) == ([], {}, [])
    assert chart.limits.float_voltage == 4.2


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from([0.01, 1, 10, 9000]), st.integers(0, 5000)), min_size=1, max_size=300),
    st.integers(2, 60),
)
def test_downsampling_respects_point_limit_and_keeps_extremes(steps, points):
    samples, ts = [], START
    for step, millivolts in steps:
        samples.append(Sample(ts := ts + step, v_bat=millivolts / 1000))
    chart = build_test_chart(samples, points=points)
    plotted_values = [value for value in chart.series["v_bat"] if value is not None]
    input_values = [sample.v_bat for sample in samples]
    assert len(chart.series["v_bat"]) == len(chart.ts) <= points
    assert chart.ts == sorted(set(chart.ts))
    assert (chart.ts[0], chart.ts[-1]) == (samples[0].ts, samples[-1].ts)
    assert (min(plotted_values), max(plotted_values)) == (min(input_values), max(input_values))
    assert set(plotted_values) <= set(input_values)


def test_downsampling_preserves_monotonic_decrease():
    values = build_test_chart(Sample(START + offset_s, v_bat=4.2 - offset_s / 5000) for offset_s in range(5000)).series[
        "v_bat"
    ]
    assert values == sorted(values, reverse=True)
    assert len(values) >= 50


def test_memory_is_independent_of_sample_count():
    def measure_peak_memory(seconds):
        tracemalloc.start()
        try:
            build_test_chart(generate_constant_samples(0, seconds))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Enough samples that three bytes each exceed the variation of the peak, which is up to 38 KB.
    extra_sample_count = 40_000
    assert (
        measure_peak_memory(5000 + extra_sample_count * PERIOD_S) - measure_peak_memory(5000) < 3 * extra_sample_count
    )


def test_earlier_longer_report_period_is_not_drawn_as_gaps():
    times = [*range(0, 9000, 900), *range(50_000, 50_300, 30)]
    twin, samples = Twin("a", Board()), [Sample(START + offset_s, v_bat=3.9) for offset_s in times]
    for sample in samples:
        twin.observe(sample)
    chart = build_chart(
        twin, samples, [build_phase_change(0, "unknown", "idle")], since=START, until=START + 10**5, max_points=100
    )
    assert twin.offline_timeout_s < 900
    assert chart.series["v_bat"] == [*[3.9] * 10, None, *[3.9] * 10]
    assert get_phase_bands(chart) == [(0, 8100, "idle"), (50_000, 50_270, "idle")]


@pytest.mark.parametrize(
    ("since", "until", "has_forecast"), [(-9000, 0, True), (0, 60, True), (-9000, -1, False), (1, 60, False)]
)
def test_forecast_is_included_only_with_latest_sample(since, until, has_forecast):
    twin, samples = Twin("a", Board()), build_draining_samples(START)
    for sample in samples:
        twin.observe(sample)
    chart = build_chart(twin, samples, [], since=START + since, until=START + until, max_points=100)
    assert twin.build_forecast().until == "empty"
    assert chart.forecast == (twin.build_forecast() if has_forecast else None)


def test_report_gap_splits_series_and_phase_bands():
    chart = build_test_chart(
        [*generate_constant_samples(0, 20), *generate_constant_samples(9000, 9010)],
        [build_phase_change(0, "unknown", "cc")],
    )
    assert chart.series["v_bat"] == [3.9, 3.9, 3.9, None, 3.9, 3.9]
    assert get_phase_bands(chart) == [(0, 20, "cc"), (9000, 9010, "cc")]


def test_values_include_board_calibration():
    sample = Sample(START, v_bat=1.95, chrg=False, i_bat=0.5)
    series = build_test_chart([sample], v_bat_gain=2, chrg_inverted=True).series
    assert (series["v_bat"], series["chrg"], series["current"]) == ([3.9], [1], [0.5])


def test_out_of_range_and_out_of_order_samples_are_omitted():
    late_sample = Sample(START + 25, v_bat=1.0)
    chart = build_test_chart(
        [*generate_constant_samples(0, 30), late_sample, *generate_constant_samples(40, 90)], since=20, until=50
    )
    assert [ts - START for ts in chart.ts] == [20, 30, 40, 50]


def test_phase_bands_are_clipped_to_range():
    events = [
        build_phase_change(0, "unknown", "trickle"),
        build_phase_change(50, "trickle", "cc"),
        build_phase_change(150, "cc", "cv"),
    ]
    chart = build_test_chart(
        generate_constant_samples(0, 400), [*events, build_phase_change(300, "cv", "done")], since=100, until=200
    )
    assert get_phase_bands(chart) == [(100, 150, "cc"), (150, 200, "cv")]


def test_previous_phase_of_first_change_is_drawn_unless_unknown():
    assert get_phase_bands(
        build_test_chart(generate_constant_samples(0, 90), [build_phase_change(50, "cc", "cv")])
    ) == [(0, 50, "cc"), (50, 90, "cv")]
    assert get_phase_bands(
        build_test_chart(generate_constant_samples(0, 90), [build_phase_change(50, "unknown", "cv")])
    ) == [(50, 90, "cv")]


def test_phase_band_count_is_bounded_and_long_bands_are_kept():
    flapping_events = [
        build_phase_change(1000 + offset_s, *(("cc", "idle") if offset_s % 2 else ("idle", "cc")))
        for offset_s in range(3 * MAX_PHASE_BANDS)
    ]
    chart = build_test_chart(
        generate_constant_samples(0, 9000),
        [build_phase_change(100, "idle", "trickle"), *flapping_events, build_phase_change(8000, "idle", "done")],
    )
    assert len(chart.phases) <= MAX_PHASE_BANDS
    assert get_phase_bands(chart)[1][::2] == (100, "trickle")
    assert get_phase_bands(chart)[-1] == (8000, 9000, "done")


def test_alert_marks_overlapping_range_have_highest_severity():
    events = [
        *(build_diagnosis(10, 5), build_alert_cleared(20)),
        *(
            build_diagnosis(90, 80),
            build_diagnosis(120, 80, AlertUpdated, severity="critical"),
            build_alert_cleared(130),
        ),
        build_diagnosis(210, 190),
        build_diagnosis(260, 250, fault="input_lost"),
    ]
    marks = build_test_chart(generate_constant_samples(0, 300), events, since=100, until=200).alerts
    assert [(mark.since - START, mark.raised - START, mark.cleared, mark.severity) for mark in marks] == [
        (80, 90, START + 130, "critical"),
        (190, 210, None, "warning"),
    ]
    assert {mark.alert_id for mark in marks} == {7}


def test_flapping_fault_does_not_evict_active_alert_mark():
    flapping_events = [
        event
        for offset_s in range(10, 4000, 2)
        for event in (build_diagnosis(offset_s, offset_s), build_alert_cleared(offset_s + 1))
    ]
    marks = build_test_chart([], [build_diagnosis(1, 1, fault="battery_deep_discharge"), *flapping_events]).alerts
    assert len(marks) == MAX_CLEARED_MARKS + 1
    assert marks[0].fault == "battery_deep_discharge"
