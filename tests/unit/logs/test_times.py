"""Dates, elapsed times, and the order of rows."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from schemas.errors import InputError
from service.parsing.messages.timestamps import parse_timestamp
from tests.support.logs.reading import NOON


def build_table(header, *times):
    return f"{header};v_bat\n" + "".join(f"{time};3.{900 + index}\n" for index, time in enumerate(times))


@pytest.mark.parametrize(
    "spelling",
    [
        "2026-06-13T12:0{}:00Z",
        "2026-06-13 12:0{}",
        "2026-06-13T17:3{}:00.000000000+05:30",
        "2026-06-13 14:0{}:00 +0200",
        "2026-06-13 12:0{}:00 UTC",
        "2026/6/13 12:0{}:00",
        "2026/6/13 (Saturday) 12:{}:0",
        "13.06.2026 12:0{}:00",
        "13.06.26, 12:0{}:00,000",
        "13.6.2026 12.0{}.00",
        "13/06/2026 12:0{}",
        "6/13/2026 12:0{}:00 PM",
        "6/13/26 12:0{} p.m.",
        "13-Jun-26 12:0{}:00",
        "June 13th, 2026 at 12:0{}PM",
        "Sat, 13 Jun 2026 12:0{}:00 GMT",
        "Sat Jun 13 12:0{}:00 2026",
        "Sat Jun 13 2026 14:0{}:00 GMT+0200 (Central European Summer Time)",
        "12:0{}:00 13/06/2026",
        "2026年6月13日 12:0{}:00",
        "20260613120{}00",
        "20260613T120{}00Z",
        "2026-06-13_12-0{}-00",
    ],
)
def test_common_date_formats_are_parsed(log_reader, spelling):
    assert log_reader(build_table("Time", spelling.format(0), spelling.format(1)))["ts"] == [NOON, NOON + 60]


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_epoch_unit_is_inferred_from_magnitude(log_reader, per_second):
    assert log_reader(build_table("timestamp", int(NOON) * per_second, int(NOON + 60) * per_second))["ts"] == [
        NOON,
        NOON + 60,
    ]


@pytest.mark.parametrize("ts", ["1781352000.1234567", "1781352000123", "2026-06-13T12:00:00.123456789Z"])
def test_times_are_rounded_as_in_the_service(log_reader, ts):
    assert log_reader(build_table("ts", ts))["ts"] == [parse_timestamp(ts)]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Date", ["46186.5", "46186.50069444"]),
        ("Date;Time", ["13.06.2026;12:00:00", "13.06.2026;12:01:00"]),
        ("Year;Month;Day;Hour;Minute", ["2026;6;13;12;0", "2026;6;13;12;1"]),
        ("Date Time, GMT-04:00", ["06/13/26 08:00:00 AM", "06/13/26 08:01:00 AM"]),
        ("uptime;logged", ["5;2026-06-13 12:00", "65;2026-06-13 12:01"]),
        ("started;at", ["2026-06-13 12:00;2026-06-13 12:00", "2026-06-13 12:00;2026-06-13 12:01"]),
    ],
)
def test_calendar_time_is_found_in_any_column_layout(log_reader, header, times):
    assert log_reader(build_table(header, *times))["ts"] == [NOON, NOON + 60]


def test_ambiguous_date_requires_date_order(log_reader):
    content = build_table("Time", "01/02/2026 12:00", "01/02/2026 12:01")
    with pytest.raises(InputError, match=r"--date-order dmy .* or --date-order mdy"):
        log_reader(content)
    assert log_reader(content, date_order="dmy")["ts"][0] == datetime(2026, 2, 1, 12, tzinfo=UTC).timestamp()
    assert log_reader(content, date_order="mdy")["ts"][0] == datetime(2026, 1, 2, 12, tzinfo=UTC).timestamp()


def test_last_row_can_determine_date_order(log_reader):
    early_times = [f"12/06/2026 {index // 3600:02}:{index // 60 % 60:02}:{index % 60:02}" for index in range(20_000)]
    log = log_reader("Time;v_bat\n" + "".join(f"{time};3.9\n" for time in [*early_times, "13/06/2026 12:00:00"]))
    assert (log["ts"][0], log["ts"][-1]) == (NOON - 36 * 3600, NOON)


def test_zone_abbreviation_requires_timezone_option(log_reader):
    content = build_table("Time", "2026-06-13 17:30:00 IST")
    with pytest.raises(InputError, match="--timezone"):
        log_reader(content)
    assert log_reader(content, timezone=ZoneInfo("Asia/Kolkata"))["ts"] == [NOON]


def test_repeated_daylight_saving_hour_keeps_row_order(log_reader):
    local_times = ["01:45", "02:00", "02:15", "02:30", "02:45", "02:00", "02:15", "02:30", "02:45", "03:00"]
    log = log_reader(
        build_table("Time", *(f"2026-10-25 {time}" for time in local_times)), timezone=ZoneInfo("Europe/Berlin")
    )
    assert [ts - log["ts"][0] for ts in log["ts"]] == [900 * index for index in range(10)]
    assert log["v_bat"] == sorted(log["v_bat"])


def test_a_row_from_an_unset_clock_is_skipped(log_reader):
    log = log_reader(build_table("Time", "2000-01-01 00:00:05", "2026-06-13 12:00:00", "2026-06-13 12:01:00"))
    assert log["ts"] == [NOON, NOON + 60]
    assert "Line 2: Skipped" in log.notes


@pytest.mark.parametrize(
    ("header", "times", "seconds"),
    [
        ("Time", [0, 1.5], [0, 1.5]),
        ("millis", [1000, 61000], [1, 61]),
        ("Time (min)", [0, 1], [0, 60]),
        ("time/h", ["0", "0,5"], [0, 1800]),
        ("t", [0, 10], [0, 10]),
        ("uptime_ms", [2 * 10**9, 2 * 10**9 + 500], [2e6, 2e6 + 0.5]),
        ("Total Time", ["25:00:00", "25:00:02.5"], [90_000, 90_002.5]),
        ("Time", ["23:59:30", "00:00:30"], [86_370, 86_430]),
        ("Time", ["23:59", "00:01"], [86_340, 86_460]),
        ("Time", ["29:59", "30:01"], [1799, 1801]),
    ],
)
def test_elapsed_time_is_read_in_its_unit(log_reader, header, times, seconds):
    assert log_reader(build_table(header, *times))["ts"] == seconds


def test_large_steps_without_a_unit_are_ambiguous(log_reader):
    content = build_table("Time", 1000, 2001, 3002)
    with pytest.raises(InputError, match="--unit ts=ms"):
        log_reader(content)
    assert log_reader(content, units={"ts": "ms"})["ts"] == [1, 2.001, 3.002]


def test_start_option_sets_first_timestamp(log_reader):
    assert log_reader(build_table("uptime", 500, 560), start=NOON)["ts"] == [NOON, NOON + 60]
    with pytest.raises(InputError, match="--start is for a log without dates"):
        log_reader(build_table("ts", NOON), start=NOON)


def test_a_log_without_times_needs_a_period(log_reader):
    with pytest.raises(InputError, match="--period"):
        log_reader("v_bat\n3.9\n3.91\n")
    assert log_reader("v_bat\n3.9\n3.91\n", period=30)["ts"] == [0, 30]


def test_uptime_restart_keeps_row_order_and_is_reported(log_reader):
    log = log_reader(build_table("uptime_s", 0, 0, 60, 120, 5, 65), restart_gap=1000)
    assert log["ts"] == [0, 1000, 1060, 1120, 2125, 2185]
    assert "restarts 2 times" in log.notes


def test_each_device_has_its_own_uptime(log_reader):
    log = log_reader(build_table("device;uptime", "a;1000", "b;10", "a;1060", "b;70"))
    assert sorted(zip(log.devices, log["ts"], strict=True)) == [("a", 1000), ("a", 1060), ("b", 10), ("b", 70)]
    assert "restarts" not in log.notes


@pytest.mark.parametrize("start_ts", [0, NOON])
def test_newest_first_log_is_reversed(log_reader, start_ts):
    log = log_reader(build_table("ts", start_ts + 20, start_ts + 10, start_ts + 10, start_ts))
    assert log["v_bat"] == [3.903, 3.902, 3.901, 3.9]
    assert "newest rows come first" in log.notes


@pytest.mark.parametrize("start_ts", [100, NOON])
def test_rows_out_of_order_are_sorted_and_counted(log_reader, start_ts):
    log = log_reader(build_table("ts", start_ts, start_ts + 20, start_ts + 10, start_ts + 30))
    assert log["v_bat"] == [3.9, 3.902, 3.901, 3.903]
    assert "steps back at 1 row" in log.notes


def test_rows_that_share_a_minute_are_spread_over_it(log_reader):
    log = log_reader(build_table("Time", *["6/13/2026 12:00"] * 3, *["6/13/2026 12:01"] * 2))
    assert log["ts"] == [NOON + seconds for seconds in (0, 20, 40, 60, 90)]
    assert "5 rows shared their time" in log.notes


def test_duplicate_row_is_counted_once(log_reader):
    log = log_reader(f"ts,v_bat\n{NOON},3.9\n{NOON + 10},3.91\n{NOON},3.9\n")
    assert log["v_bat"] == [3.9, 3.91]
    assert "Counted once: 1 row" in log.notes


def test_start_option_shifts_log_with_unset_clock(log_reader):
    assert log_reader(build_table("Time", "2000-01-01 00:00:05", "2000-01-01 00:01:05"), start=NOON)["ts"] == [
        NOON,
        NOON + 60,
    ]


def test_two_named_columns_can_be_joined_into_the_time(log_reader):
    content = build_table("Tag;Uhr", "13.06.2026;12:00:00", "13.06.2026;12:01:00")
    assert log_reader(content, columns={"ts": "Tag+Uhr"})["ts"] == [NOON, NOON + 60]


def test_date_column_is_joined_with_time_of_day_column(log_reader):
    content = build_table("Tag;Uhr", "13.06.2026;12:00:00", "14.06.2026;12:01:00")
    assert log_reader(content)["ts"] == [NOON, NOON + 86_460]


def test_header_zone_is_not_treated_as_utc(log_reader):
    times = ("2026-06-13 14:00", "2026-06-13 14:01")
    assert log_reader(build_table("Time (Europe/Berlin)", *times))["ts"] == [NOON, NOON + 60]
    assert log_reader(build_table("Time (CEST)", *times), timezone=ZoneInfo("Europe/Berlin"))["ts"] == [NOON, NOON + 60]
    with pytest.raises(InputError, match=r"'CEST'.*--timezone"):
        log_reader(build_table("Time (CEST)", *times))


def test_rounded_epoch_times_are_rejected(log_reader):
    with pytest.raises(InputError, match=r"too few digits.*--period"):
        log_reader(build_table("ts", "1.78135E+09", "1.78135E+09", "1.78136E+09"))


def test_compact_dates_are_reported_as_utc(log_reader):
    assert "dates, taken as UTC" in log_reader(build_table("Time", "20260613120000", "20260613120100")).notes


def test_day_fractions_are_not_parsed_as_seconds(log_reader):
    log = build_table("Time", "0.5", "0.500694", "0.501389")
    with pytest.raises(InputError, match="--unit ts=d"):
        log_reader(log)
    assert log_reader(log, units={"ts": "d"})["ts"] == pytest.approx([43_200, 43_260, 43_320], abs=0.1)
