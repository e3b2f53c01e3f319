"""Log formats: separators, encodings, title rows and corruption."""

import bz2
import gzip
import json
import lzma

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from schemas.errors import InputError
from tests.support.logs.reading import NOON

PLAIN = """ts,device,v_bat,chrg,note
2026-06-13T12:00:00Z,shed,3.912,0,first
2026-06-13T12:01:00Z,shed,3.922,0,20 °C
2026-06-13T12:02:00Z,shed,3.932,1,last
"""
HEADER, *ROWS = PLAIN.splitlines(keepends=True)
OBJECTS = [
    {"ts": NOON + 60 * index, "device": "shed", "v_bat": volts, "chrg": index // 2}
    for index, volts in enumerate([3.912, 3.922, 3.932])
]
LINES = "".join(json.dumps(record) + "\n" for record in OBJECTS)
EQUIVALENT_LOGS = {
    "plain": PLAIN,
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": PLAIN.replace("3.9", '"3,9').replace("2,0", '2",0').replace("2,1", '2",1'),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace("20 ", "20").replace(",", "   ").replace("T", " "),
    "space after each comma": PLAIN.replace(",", ", "),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in PLAIN.splitlines()),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "marked utf-8": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "unmarked utf-16": PLAIN.encode("utf-16-be"),
    "windows-1252": PLAIN.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "bzip2 -1": bz2.compress(PLAIN.encode(), 1),
    "xz": lzma.compress(PLAIN.encode()),
    "titles": "sep=,\nBench test, rig 2\nVoltage limit,4.2\n\n" + PLAIN,
    "a title that names fields": "Time voltage current and chrg on the bench\n" + PLAIN,
    "json as printf writes it": LINES.replace("}", ', "v_cc": nan,}'),
    "commented header": "# " + PLAIN,
    "units row": HEADER + ",,V,-,\n" + "".join(ROWS),
    "repeated header": HEADER + ROWS[0] + HEADER + ROWS[1] + ",,,,\n\n" + ROWS[2],
    "joined logs": HEADER + ROWS[0] + ROWS[1] + "chrg,v_bat,device,ts\n1,3.932,shed,2026-06-13T12:02:00Z\n",
    "colour codes and NULs": PLAIN.replace("3.922", "\x1b[32m3.922\x1b[0m\x00"),
    "line break in a cell": 'note,ts,device,v_bat,chrg\n"a\nb",'
    + ",".join(row.rpartition(",")[0] + "\n" for row in ROWS),
    "json lines": LINES,
    "json array": json.dumps(OBJECTS, indent=2),
    "json array on one line": json.dumps(OBJECTS),
    "json in a wrapper": json.dumps({"items": OBJECTS, "next": None}),
    "json keys in any case": LINES.replace("v_bat", "vBat", 1).replace("chrg", "CHRG", 1),
    "json numbers as text": LINES.replace("3.922", '"3.922"'),
    "json after its topic": "".join(
        f"chargers/shed/telemetry {line}\n" for line in LINES.replace('"device": "shed", ', "").splitlines()
    ),
}


@pytest.mark.parametrize("variant", EQUIVALENT_LOGS)
def test_equivalent_formats_give_same_samples_without_warnings(log_reader, variant):
    log = log_reader(EQUIVALENT_LOGS[variant])
    assert log.devices == ["shed"] * 3
    assert log["ts"] == [NOON, NOON + 60, NOON + 120]
    assert log["v_bat"] == [3.912, 3.922, 3.932]
    assert log["chrg"] == [True, True, False]
    assert "Line " not in log.notes


@pytest.mark.parametrize("cell", ["", "NULL", "nan", "N/A", "#N/A", "-", "inf", "unavailable"])
def test_missing_value_gives_no_reading_and_no_warning(log_reader, cell):
    log = log_reader(PLAIN.replace("3.922", cell))
    assert log["v_bat"] == [3.912, None, 3.932]
    assert "Line " not in log.notes


@pytest.mark.parametrize("cell", ["about 3.9", "#DIV/0!", "3.9.2", "1_0", "1e400", "3.9 mA"])
def test_invalid_cell_is_reported_and_other_cells_are_kept(log_reader, cell):
    log = log_reader(PLAIN.replace("3.922", cell))
    assert log["v_bat"] == [3.912, None, 3.932]
    assert log["chrg"] == [True, True, False]
    assert "Line 3: " in log.notes


@pytest.mark.parametrize(
    "row",
    ["rst:0x1 (POWERON_RESET)", "2026-06-13T12:01:00Z,3.9", "Total,,11.7,1,", "2026-06-13T12:01:00Z,shed,3,9,0,x"],
)
def test_invalid_row_is_reported_and_other_rows_are_kept(log_reader, row):
    log = log_reader(HEADER + ROWS[0] + row + "\n" + ROWS[2])
    assert log["v_bat"] == [3.912, 3.932]
    assert "Line 3: Skipped" in log.notes


def test_unbalanced_quote_does_not_consume_following_rows(log_reader):
    assert log_reader(PLAIN.replace("first", '"first'))["v_bat"] == [3.912, 3.922, 3.932]


def test_invalid_json_line_is_skipped(log_reader):
    log = log_reader(LINES.replace('3.922, "chrg": 0}', ""))
    assert log["v_bat"] == [3.912, 3.932]
    assert "Line 2: " in log.notes


def test_json_array_larger_than_the_buffer_is_read_completely(log_reader):
    log = log_reader(json.dumps([{"ts": NOON + index, "v_bat": 3.9} for index in range(8000)]))
    assert log["ts"] == [NOON + index for index in range(8000)]
    assert "Line " not in log.notes


def test_problems_after_the_tenth_are_only_counted(log_reader):
    log = log_reader("ts,v_bat,v_cc\n" + "".join(f"{index},3.9,oops\n" for index in range(25)))
    assert log.notes.count("Line ") == 10
    assert "15 more problems" in log.notes
    assert len(log.device_samples) == 25


def test_truncated_last_number_is_dropped(log_reader):
    log = log_reader("ts,vbat_mv\n0,4120\n10,4123\n20,41")
    assert log["v_bat"] == [4.12, 4.123]
    assert "Line 4: " in log.notes


def test_truncated_gzip_gives_the_preceding_rows(log_reader):
    compressed = gzip.compress(("ts,v_bat\n" + "".join(f"{index},3.{index:05}\n" for index in range(5000))).encode())
    log = log_reader(compressed[: len(compressed) // 2])
    assert "truncated" in log.notes
    assert len(log.device_samples) > 2000
    assert log["v_bat"] == [float(f"3.{index:05}") for index in range(len(log.device_samples))]


def test_oversized_line_is_skipped(log_reader):
    log = log_reader(HEADER + ROWS[0] + "1,2,3,4,5" * 20_000 + "\n" + ROWS[2])
    assert log["v_bat"] == [3.912, 3.932]
    assert log.notes.count("Line 3") == 1


def test_rows_may_omit_trailing_empty_cells(log_reader):
    log = log_reader("ts,v_bat,v_cc\n" + "".join(f"{index},3.9{',5' * (index % 2)}\n" for index in range(8)))
    assert log["v_cc"] == [None, 5] * 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("Dear diary\nnothing today\n", "no table"),
        (b"PK\x03\x04rest", "save the sheet as CSV"),
        (b"\x1f\x8b\x08junk", "Cannot decompress"),
    ],
)
def test_non_log_file_error_names_the_cause(log_reader, content, cause):
    with pytest.raises(InputError, match=cause):
        log_reader(content)


def test_legacy_encoding_is_given_by_option_or_reported(log_reader):
    content = "时间(s),电压(V),电流(mA)\n0,3.9,500\n10,3.91,500\n".encode("gbk")
    assert log_reader(content, encoding="gbk")["i_bat"] == [0.5, 0.5]
    assert "--encoding" in log_reader(PLAIN.encode("cp1252")).notes
    with pytest.raises(InputError, match="Unknown encoding"):
        log_reader(content, encoding="klingon")


@pytest.mark.parametrize("offset", range(3))
def test_utf8_character_at_the_end_of_the_detection_sample_is_not_misdetected(log_reader, offset):
    rows = "".join(f"{index},3.9,{'电' * 2000}\n" for index in range(12))
    log = log_reader(f"ts,电压,note{'s' * offset}\n{rows}")
    assert log["v_bat"] == [3.9] * 12
    assert "Windows-1252" not in log.notes


def test_undecodable_unit_after_the_detection_sample_is_reported_and_not_misread(log_reader):
    rows = "".join(f"{index},3.9,0.5 A,{'x' * 1000}\n" for index in range(70))
    content = f"ts,v_bat,i_bat,note\n{rows}70,3.9,500 µA,x\n".encode("cp1252")
    log = log_reader(content)
    assert log["i_bat"][-1] is None
    assert "Line 72: " in log.notes
    assert log_reader(content, encoding="cp1252")["i_bat"][-1] == 0.0005


def test_binary_noise_before_the_header_is_skipped(log_reader):
    content = b"\x81\xff\x00\xd8\xd8\x00\x00\xd8\xd8\x00\n" + PLAIN.encode()
    assert log_reader(content)["v_bat"] == [3.912, 3.922, 3.932]


@settings(derandomize=True, max_examples=300, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    variant=st.sampled_from([text for text in EQUIVALENT_LOGS.values() if isinstance(text, str)]),
    edits=st.lists(
        st.tuples(st.integers(0, 250), st.integers(0, 9), st.text('{}[]",;:\t\n -+.eE019TZ/V\\', max_size=5))
    ),
)
def test_corrupted_log_gives_sorted_samples_or_input_error(log_reader, variant, edits):
    for offset, length, text in edits:
        variant = variant[:offset] + text + variant[offset + length :]
    try:
        device_samples = log_reader(variant).device_samples
    except InputError:
        return
    for device in {device for device, _ in device_samples}:
        times = [sample.ts for name, sample in device_samples if name == device]
        assert times == sorted(set(times))
