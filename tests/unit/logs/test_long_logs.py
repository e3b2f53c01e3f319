"""Long logs are parsed in blocks. Irregular rows in a block are handled as they are in a short log."""

import gzip
from random import Random

import pytest

from service.parsing.logs import blocks, row_reader
from service.parsing.logs.ordering import EntrySpool
from tests.support.logs.reading import NOON, read_file

TIMES = [NOON + 30 * index for index in range(700)]
ROWS = [f"{ts:.0f},3.{700 + index % 9},fine" for index, ts in enumerate(TIMES)]


def write_log(tmp_path, rows):
    (path := tmp_path / "log.csv").write_text("\n".join(["ts,v_bat,note", *rows, ""]))
    return path


@pytest.mark.parametrize("index", [126, 127, 400])  # either side of the end of a run, and within one
@pytest.mark.parametrize(
    ("irregular_line", "expected_note"),
    [("ts,v_bat,note", ""), ("", ""), ("\0\0", ""), ("rebooting", "not a row"), ("1,2,3,4", "a row of 4 cells")],
)
def test_irregular_line_is_reported_with_its_number_and_rows_are_kept(tmp_path, index, irregular_line, expected_note):
    log = read_file(write_log(tmp_path, [*ROWS[:index], irregular_line, *ROWS[index:]]))
    assert log["ts"] == TIMES
    skipped = [note for note in log.notes.splitlines() if "Skipped" in note]
    assert [expected_note in note and f"{index + 2}:" in note for note in skipped] == [True] * bool(expected_note)


@pytest.mark.parametrize("time", ["nan", "-NaN", "inf", "1e999"])
def test_non_finite_time_skips_only_its_row(tmp_path, time):
    log = read_file(write_log(tmp_path, [*ROWS[:400], f"{time},3.7,fine", *ROWS[400:]]))
    assert log["ts"] == TIMES
    assert f"Line 402: Skipped a row because its time '{time}' cannot be read." in log.notes


def test_out_of_order_row_is_sorted(tmp_path):
    assert read_file(write_log(tmp_path, [*ROWS[:5], *ROWS[6:600], ROWS[5], *ROWS[600:]]))["ts"] == TIMES


def test_repeated_invalid_cell_is_reported_each_time(tmp_path):
    rows = [row.replace("3.700", "oops") if index in (90, 450) else row for index, row in enumerate(ROWS)]
    assert read_file(write_log(tmp_path, rows)).notes.count("Left out a cell") == 2


def test_gzip_without_checksum_gives_every_row(tmp_path):
    (path := tmp_path / "log.csv.gz").write_bytes(gzip.compress(write_log(tmp_path, ROWS).read_bytes())[:-8])
    log = read_file(path)
    assert log["ts"] == TIMES
    assert "truncated" in log.notes


def build_irregular_log(seed):
    """Return a log of three devices, with randomly chosen types of defective rows."""
    rng, ts = Random(seed), NOON
    probabilities = {
        defect: rng.choice([0, 0, 0.004, 0.2]) for defect in ("same time", "late", "no time", "no device", "bad cell")
    }
    lines = ["device,ts,v_bat,i_bat,chrg"]
    for _ in range(600):
        row_defects = {defect for defect, probability in probabilities.items() if rng.random() < probability}
        ts += 0 if "same time" in row_defects else 10
        time_cell = (
            rng.choice(["", "nan", "17", "soon"])
            if "no time" in row_defects
            else f"{ts - 95 * ('late' in row_defects):.0f}"
        )
        cells = [f"3.{rng.randrange(700, 710)}", rng.choice(["0", "0.001"]), rng.choice("01")]
        if "bad cell" in row_defects:
            cells = [rng.choice([cell, "", "", "nan", "oops"]) for cell in cells]
        lines.append(",".join(["" if "no device" in row_defects else rng.choice("abc"), time_cell, *cells]))
    return "\n".join([*lines, ""])


@pytest.mark.parametrize("seed", range(20))
def test_block_parsing_equals_row_by_row_parsing(tmp_path, monkeypatch, seed):
    (path := tmp_path / "log.csv").write_text(build_irregular_log(seed))
    block_result = read_file(path)
    for module in (blocks, row_reader):
        monkeypatch.setattr(module, "ROWS_PER_BLOCK", 1)
    monkeypatch.setattr("service.parsing.logs.time_sources.CalendarTimeSource.read_times", lambda *_: None)
    monkeypatch.setattr(EntrySpool, "is_sorted_and_unique", property(lambda _: False, lambda *_: None), raising=False)
    assert read_file(path) == block_result
    assert len(block_result.device_samples) > 200
