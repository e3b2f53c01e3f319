"""With any device clock, every reading is stored once and in order, with its intervals as far as they can be known."""

from itertools import pairwise

import pytest

from service.store.samples.writer import RECENT_SAMPLE_COUNT

HOUR, FIRMWARE_BUILD_TS = 3600, 1_700_000_000


def build_reading(index, volts=3.8):
    return {"v_bat": round(volts + index / 10_000, 4)}


def build_overcharge_reading(minute):
    """Return the reading at `minute` of an hour in which V_BAT rises to 4.5 V, and stays there for 30 minutes."""
    return {"v_bat": round(min(4.2 + minute / 100, 4.5) + minute / 100_000, 5), "chrg": 0, "stdby": 1}


def assert_readings_and_intervals(samples, readings, step=60, tolerance_s=0.01):
    assert [sample.v_bat for sample in samples] == [reading["v_bat"] for reading in readings]
    assert [later.ts - earlier.ts for earlier, later in pairwise(samples)] == pytest.approx(
        [step] * (len(samples) - 1), abs=tolerance_s
    )


CLOCKS = {
    "local time": lambda now, minute: now + 2 * HOUR + 60 * minute,
    "a zone that starts in the present": lambda now, minute: now + 60 * minute,
    "the year 2099": lambda now, minute: 4_070_908_800 + 60 * minute,
    "seconds of uptime": lambda now, minute: 12 + 60 * minute,
    "milliseconds of uptime": lambda now, minute: 12_345 + 60_000 * minute,
    "never set": lambda now, minute: 946_684_800 + 60 * minute,
}


@pytest.mark.parametrize("form", ["an array", "a backlog"])
@pytest.mark.parametrize("clock", CLOCKS)
async def test_samples_with_a_wrong_clock_keep_their_intervals_and_are_stored_once(harness, clock, form):
    readings = [build_overcharge_reading(minute) | {"ts": CLOCKS[clock](harness.now, minute)} for minute in range(60)]
    messages = [readings] if form == "an array" else readings
    for message in messages:
        harness.send(message)
    samples = await harness.read_final_samples()
    assert_readings_and_intervals(samples, readings)
    assert (harness.read_faults(), "clock" in await harness.read_warnings()) == (["battery_overvoltage"], True)
    # In that one case, the host's clock is as likely to be wrong as the device's.
    if (clock, form) != ("a zone that starts in the present", "a backlog"):
        assert samples[-1].ts == pytest.approx(harness.now, abs=60)
    await harness.restart()
    for message in messages[-30:]:
        harness.send(message)
    assert await harness.read_final_samples() == samples


@pytest.mark.parametrize("clock", [name for name in CLOCKS if "present" not in name])
async def test_backlog_after_an_outage_fills_the_gap(harness, db, clock):
    readings = [build_reading(minute) | {"ts": CLOCKS[clock](harness.now - 2 * HOUR, minute)} for minute in range(120)]
    for minute, message in enumerate(readings[:60]):
        harness.send(message, age_s=60 * (119 - minute))
    await harness.restart()
    for message in readings[60:]:
        harness.send(message)
    assert_readings_and_intervals(await harness.read_final_samples(), readings, tolerance_s=30)


@pytest.mark.parametrize("clock", ["local time", "seconds of uptime", "milliseconds of uptime"])
async def test_buffer_that_arrives_after_a_live_sample_is_stored_before_it(harness, clock):
    readings = [build_overcharge_reading(minute) | {"ts": CLOCKS[clock](harness.now, minute)} for minute in range(60)]
    harness.send(readings[-1], age_s=2)
    harness.send(readings[:-1])
    assert_readings_and_intervals(await harness.read_final_samples(), readings)
    assert harness.read_faults() == ["battery_overvoltage"]


@pytest.mark.parametrize("form", ["an array", "a backlog"])
async def test_samples_without_timestamps_are_spaced_by_the_report_period(harness, form):
    readings = [build_overcharge_reading(minute) for minute in range(70)]
    for minute, message in enumerate(readings[:10]):
        harness.send(message, age_s=60 * (69 - minute))
    await harness.restart()
    for message in [readings[10:]] if form == "an array" else readings[10:]:
        harness.send(message)
    assert_readings_and_intervals(await harness.read_final_samples(), readings, tolerance_s=30)
    assert (harness.read_faults(), await harness.read_warnings()) == (["battery_overvoltage"], "")


async def test_buffers_without_timestamps_are_spaced_evenly_between_uploads(harness):
    readings = [build_reading(minute) for minute in range(90)]
    for upload in range(3):
        harness.send(readings[30 * upload : 30 * upload + 30], age_s=1800 * (2 - upload))
    assert_readings_and_intervals((await harness.read_final_samples())[29:], readings[29:])


async def test_message_burst_at_each_wakeup_is_not_treated_as_a_backlog(harness):
    for wakeup_index in range(10):
        for part in range(3):
            harness.send(build_reading(3 * wakeup_index + part), age_s=600 * (9 - wakeup_index) + 0.2 - part / 10)
    times = [sample.ts for sample in await harness.read_final_samples()]
    assert times == pytest.approx([harness.now - 600 * (9 - index // 3) for index in range(30)], abs=1)


@pytest.mark.parametrize(
    "clock",
    [
        lambda minute: FIRMWARE_BUILD_TS,
        lambda minute: FIRMWARE_BUILD_TS + 60 * (minute % 5),
        lambda minute: 0,
        lambda minute: 312,
    ],
)
@pytest.mark.parametrize("step", [60, 0.001])
async def test_different_readings_with_one_timestamp_are_all_stored(harness, clock, step):
    readings = [build_reading(minute) | {"ts": clock(minute)} for minute in range(20)]
    for minute, message in enumerate(readings):
        harness.send(message, age_s=step * (19 - minute))
    samples = await harness.read_final_samples()
    assert [sample.v_bat for sample in samples] == [reading["v_bat"] for reading in readings]
    assert "clock" in await harness.read_warnings()
    if step == 60:
        assert_readings_and_intervals(samples[5:], readings[5:])


async def test_constant_reading_with_a_stuck_clock_raises_a_duration_based_alert(harness):
    for minute in range(60):
        harness.send(
            {"ts": FIRMWARE_BUILD_TS, "v_bat": min(4.2 + minute / 100, 4.5), "chrg": 0}, age_s=60 * (59 - minute)
        )
    assert len(await harness.read_final_samples()) == 60
    assert "battery_overvoltage" in harness.read_faults()


async def test_samples_use_arrival_times_after_the_clock_is_set_back(harness, db):
    readings = [
        build_reading(minute) | {"ts": harness.now - 60 * (39 - minute) - 930 * (minute >= 20)} for minute in range(40)
    ]
    for minute, message in enumerate(readings):
        harness.send(message, age_s=60 * (39 - minute))
    assert_readings_and_intervals(await harness.read_final_samples(), readings)
    assert "set back" in await harness.read_warnings()


async def test_corrected_clock_is_trusted_again(harness):
    readings = [
        build_reading(minute) | {"ts": harness.now - 60 * (19 - minute) + HOUR * (minute < 10)} for minute in range(20)
    ]
    for minute, message in enumerate(readings):
        harness.send(message, age_s=60 * (19 - minute))
    samples = await harness.read_final_samples()
    assert_readings_and_intervals(samples, readings)
    assert ([sample.ts_from_arrival for sample in samples], await harness.read_warnings()) == (
        [True] * 10 + [False] * 10,
        "",
    )


async def test_fast_clock_does_not_produce_future_timestamps(harness):
    for minute in range(300):
        harness.send(build_reading(minute) | {"ts": harness.now - 60 * 299 + 63 * minute}, age_s=60 * (299 - minute))
    samples = await harness.read_final_samples()
    assert [sample.v_bat for sample in samples] == [build_reading(minute)["v_bat"] for minute in range(300)]
    assert samples[-1].ts - harness.now <= 300


@pytest.mark.parametrize("form", ["an array", "a backlog"])
async def test_clock_set_within_a_buffer_gives_timestamps_to_earlier_samples(harness, form):
    readings = [
        build_reading(minute) | {"ts": 60 * minute + (harness.now - HOUR) * (minute >= 10)} for minute in range(21)
    ]
    for message in [readings[:-1]] * 2 if form == "an array" else readings[:-1]:
        harness.send(message)
    await harness.read_final_samples()
    harness.send(readings[-1])
    assert_readings_and_intervals(await harness.read_final_samples(), readings, tolerance_s=1)
    assert await harness.read_warnings() == ""


async def test_report_split_over_messages_with_one_timestamp_is_not_a_clock_fault(harness):
    for minute in range(10):
        for part in (build_reading(minute), {"v_prog": 1.0}, {"t_bat": 20.0}, build_reading(minute)):
            harness.send(part | {"ts": harness.now - 60 * (9 - minute)}, age_s=60 * (9 - minute))
    assert (len(await harness.read_final_samples()), await harness.read_warnings()) == (30, "")


async def test_outlier_timestamp_does_not_shift_other_samples(harness):
    readings = [build_reading(minute) | {"ts": harness.now - 60 * (30 - minute)} for minute in range(30)]
    harness.send(
        [message | {"ts": message["ts"] + 6 * HOUR * (index == 4)} for index, message in enumerate(readings[:10])],
        age_s=1200,
    )
    harness.send(readings[10] | {"ts": harness.now + HOUR}, age_s=1200)
    harness.send(readings[11:20])
    assert_readings_and_intervals(await harness.read_final_samples(), readings[:20])


async def test_equal_readings_after_an_uptime_reset_are_not_duplicates(harness):
    for boot, volts in enumerate([(3.8, 3.81, 3.82, 3.83), (3.8, 3.81, 3.9, 3.91)]):
        harness.send(
            [{"ts": 60 * index, "v_bat": v_bat} for index, v_bat in enumerate(volts, 1)], age_s=600 * (1 - boot)
        )
    assert len(await harness.read_final_samples()) == 8


async def test_buffer_sent_newest_first_is_stored_in_order(harness):
    readings = [build_reading(minute) | {"ts": 60 * minute} for minute in range(40)]
    harness.send(readings[::-1])
    assert_readings_and_intervals(await harness.read_final_samples(), readings)


async def test_buffer_resent_with_fewer_decimals_is_a_duplicate(harness):
    readings = [{"ts": harness.now - 60 * (20 - minute), "v_bat": 3.8 + minute * 0.0037} for minute in range(20)]
    harness.send(readings)
    harness.send([message | {"v_bat": round(message["v_bat"], 2)} for message in readings])
    assert_readings_and_intervals(await harness.read_final_samples(), readings)


VALUE_PATTERNS = {
    "identical": lambda index: build_reading(0),
    "alternating": lambda index: build_reading(index % 2),
    "repeating": lambda index: build_reading(index * index % 7),
    "in pairs": lambda index: build_reading(index // 2),
}


@pytest.mark.parametrize("pattern", VALUE_PATTERNS)
@pytest.mark.parametrize("age", [0, 400 * 24 * HOUR])
@pytest.mark.parametrize("step", [60, 0])
async def test_a_stuck_clock_keeps_every_reading_across_restarts(harness, pattern, age, step):
    readings = [VALUE_PATTERNS[pattern](index) | {"ts": harness.now - step * 39 - age} for index in range(40)]
    for index, message in enumerate(readings):
        if index in (1, 2, 20):
            await harness.restart()
        harness.send(message, age_s=step * (39 - index))
    samples = await harness.read_final_samples()
    assert [sample.v_bat for sample in samples] == [message["v_bat"] for message in readings]
    if step:
        assert_readings_and_intervals(samples[1:], readings[1:])


@pytest.mark.parametrize("stop_length", [1, 2, 10])
@pytest.mark.parametrize("clock", ["catches up", "resumes", "uptime resumes"])
async def test_a_clock_that_stops_and_runs_again_keeps_identical_readings(harness, clock, stop_length):
    start = 12 if clock == "uptime resumes" else harness.now - 60 * 29
    for minute in range(30):
        lost_minutes = min(max(minute - 9, 0), stop_length)
        if clock == "catches up" and minute > 9 + stop_length:
            lost_minutes = 0
        harness.send(build_reading(0) | {"ts": start + 60 * (minute - lost_minutes)}, age_s=60 * (29 - minute))
    assert_readings_and_intervals(await harness.read_final_samples(), [build_reading(0)] * 30)


async def test_a_retransmitted_sample_of_a_running_clock_is_stored_once(harness):
    readings = [build_reading(minute) | {"ts": harness.now - 60 * (10 - minute)} for minute in range(10)]
    for minute, message in enumerate(readings):
        for delay in (0, 10, 30):
            harness.send(message, age_s=60 * (10 - minute) - delay)
    assert_readings_and_intervals(await harness.read_final_samples(), readings)
    assert await harness.read_warnings() == ""


# For each of 60 samples, the minutes that the device's clock has counted.
STOPPING_CLOCKS = {
    "stops": lambda minute: min(minute, 29),
    "stops and catches up": lambda minute: 19 if 19 <= minute < 40 else minute,
    "stops and resumes": lambda minute: minute - min(max(minute - 19, 0), 20),
    "starts late": lambda minute: max(minute, 29),
    "ticks every ten minutes": lambda minute: minute // 10 * 10,
    "resets and stops": lambda minute: minute if minute < 30 else -1000,
}


@pytest.mark.parametrize("clock", STOPPING_CLOCKS)
@pytest.mark.parametrize("origin", ["true time", "local time", "uptime"])
async def test_a_buffer_whose_clock_stops_keeps_its_interval_and_is_stored_once(harness, clock, origin):
    start = {"true time": harness.now - 60 * 59, "local time": harness.now + 2 * HOUR, "uptime": 90_000}[origin]
    readings = [
        build_reading(minute // 25) | {"ts": start + 60 * STOPPING_CLOCKS[clock](minute)} for minute in range(60)
    ]
    harness.send(readings)
    samples = await harness.read_final_samples()
    assert_readings_and_intervals(samples, readings)
    assert samples[-1].ts == pytest.approx(harness.now, abs=60)
    await harness.restart()
    harness.send(readings)
    assert await harness.read_final_samples() == samples


@pytest.mark.parametrize("other_stamp", [None, 5])
async def test_a_stop_is_found_in_a_buffer_with_undated_samples(harness, other_stamp):
    readings = [build_reading(0) | {"ts": harness.now - 60 * (39 - min(minute, 19))} for minute in range(40)]
    readings[0]["ts"] = readings[10]["ts"] = other_stamp
    harness.send(readings)
    harness.send(readings)
    assert_readings_and_intervals(await harness.read_final_samples(), readings)


async def test_a_stop_that_spans_several_buffers_keeps_the_interval(harness, db):
    start = harness.now - 60 * 119
    readings = [
        build_reading(0) | {"ts": start + 60 * (minute if minute >= 100 else min(minute, 19))} for minute in range(120)
    ]
    for upload in range(4):
        harness.send(readings[30 * upload : 30 * upload + 30], age_s=1800 * (3 - upload))
    assert_readings_and_intervals(await harness.read_final_samples(), readings)
    assert await harness.read_warnings() == ""


@pytest.mark.parametrize("clock", ["local time", "milliseconds of uptime"])
async def test_a_resend_under_a_wrong_clock_is_recognised_beyond_the_recent_samples(harness, db, clock):
    minutes = range(RECENT_SAMPLE_COUNT + 100)
    readings = [build_reading(minute) | {"ts": CLOCKS[clock](harness.now, minute)} for minute in minutes]
    harness.send(readings)
    await harness.restart()
    harness.send(readings[:10])
    assert_readings_and_intervals(await harness.read_final_samples(), readings)
