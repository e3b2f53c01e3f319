"""Captures from a broker, a mesh and a serial port."""

import json

import pytest

from schemas.errors import InputError
from tests.support.logs.reading import NOON


def build_packets(voltages, key="from", cycle_count=8, **extra_fields):
    return "".join(
        json.dumps(
            {
                "channel": 0,
                "id": index,
                key: node,
                "timestamp": NOON + 60 * index + position,
                "voltage": cell_voltage - index / 1000,
                **extra_fields,
            }
        )
        + "\n"
        for index in range(cycle_count)
        for position, (node, cell_voltage) in enumerate(voltages.items())
    )


@pytest.mark.parametrize("voltages", [{71: 4.1, 72: 3.7}, {71: 3.9, 72: 3.9}])
def test_packets_are_grouped_by_sender(log_reader, voltages):
    assert log_reader(build_packets(voltages, sender="!gateway")).devices == ["71", "72"] * 8


@pytest.mark.parametrize("other", [3.7, 4.09])
def test_ambiguous_device_column_is_selected_by_voltage_stability(log_reader, other):
    assert log_reader(build_packets({"a": 4.1, "b": other}, key="station")).devices == ["a", "b"] * 8


@pytest.mark.parametrize(("key", "other"), [("unit", 3.7), ("station", 4.1)])
def test_uncertain_device_column_gives_a_warning(log_reader, key, other):
    assert f"--column device='{key}'" in log_reader(build_packets({"a": 4.1, "b": other}, key=key)).notes


def test_from_column_with_dates_is_not_a_device(log_reader):
    log = log_reader("ts,from,v_bat\n" + "".join(f"{60 * index},2026-06-13 12:00,3.9\n" for index in range(6)))
    assert set(log.devices) == {"log"}


@pytest.mark.parametrize(
    "template",
    [
        "2026-06-13 12:0{n}:00.{ms} {topic} {value}",
        "2026-06-13T14:0{n}:00.{ms}+0200 {topic} {value}",
        "[2026-06-13 12:0{n}:00.{ms}] {topic} {value}",
        "{epoch}.{ms}000000\t{topic}\t{value}",
        "{epoch}.{ms},{topic},{value}",
    ],
)
def test_each_topic_is_a_signal(log_reader, template):
    values = {"pico/Vsys": "3.7{n}", "pico/Vsolar": "4.9", "pico/tempCPU": "41.5"}
    lines = (
        template.format(
            n=index, ms=f"{50 * position:03}", epoch=int(NOON) + 60 * index, topic=topic, value=value.format(n=index)
        )
        for index in range(4)
        for position, (topic, value) in enumerate(values.items())
    )
    log = log_reader("\n".join(lines) + "\n")
    assert log.devices == ["pico"] * 4
    assert (log["ts"], log["v_cc"]) == ([NOON + 60 * index for index in range(4)], [4.9] * 4)
    assert log["v_bat"] == [3.7, 3.71, 3.72, 3.73]


@pytest.mark.parametrize(
    ("cell", "other", "devices"),
    [
        ("{}/sensor/battery_voltage/state", "{}/status", ["a", "b"]),
        ("home/{}/battery/voltage", "home/{}/load/voltage", ["a", "b"]),
        ("{}/shed/vbat", "router/cpu_temp", ["a_shed", "b_shed"]),
    ],
)
def test_topics_identify_devices_without_times(log_reader, cell, other, devices):
    report_cycle = "".join(
        f"{other.format(device)} 3.3\n{cell.format(device)} {cell_voltage}\n"
        for device, cell_voltage in (("a", 3.9), ("b", 4.1))
    )
    log = log_reader(report_cycle * 3, period=60)
    assert sorted(zip(log["ts"], log.devices, log["v_bat"], strict=True)) == [
        (ts, device, voltage) for ts in (0, 60, 120) for device, voltage in zip(devices, (3.9, 4.1), strict=True)
    ]


def test_device_without_readings_in_selected_columns_is_reported(log_reader):
    capture = "a/vbat 3.9\nb/Vsys 3.7\n" * 3
    assert "Left out b, with no reading" in log_reader(capture, period=60).notes
    assert log_reader(capture, period=60, columns={"v_bat": "Vsys"}).devices == ["b"] * 3


def test_invalid_topic_line_is_reported(log_reader):
    log = log_reader('a/vbat 3.91\na/config {"x": 1}\na/vbat 3.92\na/vbat 3.93\na/vbat 3', period=60)
    assert log["v_bat"] == [3.91, 3.92, 3.93]
    assert "Line 2: Skipped" in log.notes
    assert "Line 5: Left out" in log.notes


@pytest.mark.parametrize(
    "template",
    [
        "{ms:09}: [PWR] VBAT: 3.65 V\n",
        "[{ms:8}][I][main.cpp:31] loop(): vbat=3.65\n",
        "{ms} Battery: 3650 mV\n",
        "{ms} - Battery: 3.65 V\n{ms} - rssi: -70\n",
        "[{s:10.3f}] vbat: 3.65\n",
    ],
)
def test_leading_counter_is_parsed_as_time(log_reader, template):
    log = log_reader("".join(template.format(ms=5000 + 60_003 * index, s=5 + 60.003 * index) for index in range(5)))
    assert log["ts"] == pytest.approx([5 + 60.003 * index for index in range(5)])
    assert log["v_bat"] == [3.65] * 5


def test_leading_epoch_is_parsed_as_date(log_reader):
    assert log_reader("".join(f"{NOON + 60 * index:.0f} vbat=3.9\n" for index in range(3)))["ts"] == [
        NOON,
        NOON + 60,
        NOON + 120,
    ]


@pytest.mark.parametrize(("step", "cause"), [(3600, "seconds or milliseconds"), (1, "No column holds the time")])
def test_ambiguous_counter_is_rejected(log_reader, step, cause):
    with pytest.raises(InputError, match=cause):
        log_reader("".join(f"{step * index}: VBAT: 3.65 V\n{step * index}: rssi: -70\n" for index in range(5)))


def test_leading_reading_is_not_a_counter(log_reader):
    assert log_reader("".join(f"{3700 + 10 * index} mV 500 mA\n" for index in range(3)), period=60)["v_bat"] == [
        3.7,
        3.71,
        3.72,
    ]
