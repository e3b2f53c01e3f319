"""Inputs that would take minutes to parse are rejected, and the valid readings around them are kept."""

import bz2
import gzip

import pytest

from schemas.errors import InputError
from schemas.sample import check_device_id
from service.parsing.logs.row_reader import to_device_id
from service.parsing.logs.tables import records

MIB = 1 << 20
NESTED_LINE_BYTES = 1 << 18  # longer than the JSON reader's buffer
NESTED = {
    "open": '{"a":' * (NESTED_LINE_BYTES // 5),
    "closed": '{"a":' * (NESTED_LINE_BYTES // 6) + "1" + "}" * (NESTED_LINE_BYTES // 6),
    "in arrays": '[{"a":' * (NESTED_LINE_BYTES // 6),
    "braces": "{" * NESTED_LINE_BYTES,
}


def build_json_lines(minutes):
    return "".join(f'{{"ts":{1780000000 + 60 * minute},"v_bat":3.9}}\n' for minute in minutes)


@pytest.fixture
def parse_offsets(monkeypatch):
    """The start offset of each JSON parse attempt.

    Attempts are counted because timing is unreliable on a busy machine.
    """
    offsets, decode = [], records._decode
    monkeypatch.setattr(records, "_decode", lambda text, start: offsets.append(start) or decode(text, start))
    return offsets


@pytest.mark.parametrize("case_name", NESTED)
def test_deeply_nested_json_line_is_skipped_with_bounded_work(log_reader, parse_offsets, case_name):
    log = log_reader(f"{build_json_lines(range(5))}{NESTED[case_name]}\n{build_json_lines(range(5, 10))}")
    assert log["v_bat"] == [3.9] * 10
    assert "Line 6: Skipped" in log.notes
    assert len(parse_offsets) < 5000


def test_json_nested_across_lines_stops_reading_with_a_warning(log_reader, parse_offsets):
    log = log_reader(build_json_lines(range(5)) + '{"a":\n' * 5500)
    assert len(log.device_samples) == 5
    assert "has too many unclosed objects, so only the earlier lines were read" in log.notes
    assert len(parse_offsets) < 10_100  # 5,000 attempts in each of the two passes


def test_valid_lines_after_many_invalid_lines_are_read(log_reader):
    log = log_reader('{"ts":1780000000,"v_bat":3.9,"v_pr\n' * 6000 + build_json_lines(range(5)))
    assert len(log.device_samples) == 5


@pytest.mark.parametrize(("compression", "filler"), [(gzip, b"\0"), (gzip, b"\n"), (gzip, b" \r\n"), (bz2, b"\0")])
def test_compressed_gigabyte_of_padding_is_rejected(log_reader, compression, filler):
    with pytest.raises(InputError, match="decompresses to a million blank lines or 128 MiB of NULs"):
        log_reader(compression.compress(filler * MIB) * 1024)


def test_readings_before_compressed_padding_are_kept(log_reader):
    log = log_reader(gzip.compress(build_json_lines(range(5)).encode()) + gzip.compress(b"\0" * MIB) * 1024)
    assert len(log.device_samples) == 5
    assert "Line 6: The file decompresses to" in log.notes


@pytest.mark.parametrize(
    ("head", "tail"),
    [
        ("ts,v_bat\n1780000000,3.9\n", "oops\n1780000060,3.9\n"),
        (build_json_lines([0]) + "\n", "oops\n" + build_json_lines([1])),
    ],
    ids=["table", "JSON"],
)
def test_long_blank_gap_preserves_readings_and_line_numbers(log_reader, head, tail):
    log = log_reader(gzip.compress((head + "\n" * 100_000 + "\0" * MIB + tail).encode()))
    assert log["v_bat"] == [3.9, 3.9]
    assert "Line 100003: Skipped 'oops'" in log.notes


def test_names_of_only_dots_become_distinct_valid_ids():
    assert len({check_device_id(to_device_id(name)) for name in (".", "..", "...")}) == 3
