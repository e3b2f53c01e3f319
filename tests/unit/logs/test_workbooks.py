"""Logs in .xlsx and .ods."""

import re
import struct
from datetime import date, datetime, time, timedelta

import pytest

from schemas.errors import InputError
from tests.support.logs.reading import NOON
from tests.support.logs.workbooks import build_ods, build_xlsx, rewrite_part

START = datetime(2026, 6, 13, 12)  # noqa: DTZ001 - a sheet has no zones
LOG = [["Time", "Battery (V)"], *([START + timedelta(minutes=index), 3.9 + index / 64] for index in range(5))]
SHEET = "xl/worksheets/sheet1.xml"
for_each_format = pytest.mark.parametrize("workbook", [build_xlsx, build_ods])


@for_each_format
def test_sheet_with_readings_is_selected(log_reader, workbook):
    info = [["Cell voltage", 4.2], *([f"Setting {index}", index] for index in range(20))]
    log = log_reader(workbook(Info=info, Short=LOG[:4], Run=[["Shed test"], [None], *LOG]))
    assert log["ts"] == [NOON + 60 * index for index in range(5)]
    assert log["v_bat"] == [row[1] for row in LOG[1:]]
    assert "sheet 'Run' (--sheet picks another, such as 'Short'), header in row 3" in log.notes


def test_sheet_option_selects_by_name(log_reader):
    workbook = build_xlsx(Run=LOG, Short=LOG[:3])
    assert len(log_reader(workbook, sheet="short")["ts"]) == 2
    with pytest.raises(InputError, match="did you mean 'Short'"):
        log_reader(workbook, sheet="Shorts")
    with pytest.raises(InputError, match="is neither"):
        log_reader("ts,v_bat\n0,3.9\n", sheet="Run")


@for_each_format
def test_typed_cells_are_read_and_invalid_cell_is_reported_by_row(log_reader, workbook):
    rows = [["Date", "Time", "vbat", "chrg", "Remark"]]
    rows += [[date(2026, 6, 13), timedelta(hours=12, minutes=index), 3.9, index < 2] for index in range(4)]
    rows[2] += ['a 5" lead,\nand\ta tab']
    rows[3][2] = "#DIV/0!"
    log = log_reader(workbook(Run=rows))
    assert log["ts"] == [NOON + 60 * index for index in range(4)]
    assert (log["v_bat"], log["chrg"]) == ([3.9, 3.9, None, 3.9], [True, True, False, False])
    assert "Line 4: Left out a cell" in log.notes


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (
            [START + timedelta(hours=11 + index) for index in range(3)],
            [NOON + 3600 * (11 + index) for index in range(3)],
        ),
        ([time(23, 59, 30), time(0), time(0, 0, 30)], [86370, 86400, 86430]),
        ([timedelta(hours=23.5 + index, seconds=0.5) for index in range(3)], [84600.5, 88200.5, 91800.5]),
    ],
)
def test_times_continue_across_midnight(log_reader, times, seconds):
    assert log_reader(build_xlsx(Run=[["Time", "vbat"], *([timestamp, 3.9] for timestamp in times)]))["ts"] == seconds


def test_csv_lines_in_one_column_are_parsed(log_reader):
    assert log_reader(build_xlsx(Run=[["ts,v_bat"], ["0,3.9"], ["60,3.8"]]))["v_bat"] == [3.9, 3.8]


def test_wrong_declared_dimensions_lose_no_rows(log_reader):
    workbook = rewrite_part(build_xlsx(Run=LOG), SHEET, lambda xml: re.sub(r'ref="A1:\w+"', 'ref="A1:A2"', xml))
    assert len(log_reader(workbook)["v_bat"]) == 5


def build_ods_with_last_row(repeat_count, cell):
    row = f'<table:table-row table:number-rows-repeated="{repeat_count}">{cell}</table:table-row></table:table>'
    return rewrite_part(build_ods(Run=LOG), "content.xml", lambda xml: xml.replace("</table:table>", row))


def build_repeated_cell(repeat_count):
    return (
        f'<table:table-cell table:number-columns-repeated="{repeat_count}" office:value-type="float" office:value="1"/>'
    )


def test_repeated_empty_rows_do_not_count_toward_limits(log_reader):
    blank = '<table:table-cell table:number-columns-repeated="16384"/>'
    assert len(log_reader(build_ods_with_last_row(1_048_570, blank))["ts"]) == 5


def build_xlsx_declaring_huge_part():
    workbook = bytearray(build_xlsx(Run=LOG))
    struct.pack_into("<I", workbook, workbook.rindex(b"PK\x01\x02") + 24, 1 << 30)
    return bytes(workbook)


@pytest.mark.parametrize(
    ("workbook", "cause"),
    [
        (build_xlsx_declaring_huge_part, "limit of 256 MiB"),
        (lambda: build_ods_with_last_row(10**9, build_repeated_cell(1)), "limit of 1,048,576 rows"),
        (lambda: build_ods_with_last_row(10**6, build_repeated_cell(1000)), "limit of 20,000,000 cells"),
        (lambda: build_ods_with_last_row(1, build_repeated_cell(10**9)), "limit of 16,384 columns"),
        (lambda: build_xlsx(Run=LOG)[:-100], "damaged workbook"),
        (lambda: rewrite_part(build_xlsx(Run=LOG), SHEET, lambda xml: xml[: len(xml) // 2]), "damaged workbook"),
        (lambda: build_xlsx(Run=[]), "is empty"),
        (lambda: build_xlsx(Run=[["ts", "tilt"], [0, 89], [60, 88]]), "In sheet 'Run': No column is named"),
    ],
)
def test_unreadable_workbook_error_names_the_cause(log_reader, workbook, cause):
    with pytest.raises(InputError, match=cause):
        log_reader(workbook())
