"""Boards files in spreadsheet formats, and patterns as their keys."""

import pytest

from schemas.errors import InputError
from service.parsing.documents.boards import read_boards
from service.runtime.settings import load_settings
from tests.support.logs.workbooks import build_ods, build_xlsx

BOARDS_CSV = "device,r_prog,float_voltage,ntc,name\ns01-*,1200,4.2,,\n*,,,false,\nbay-?,2000,,true,Café\n"
EXPECTED_BOARDS = [
    ("s01-*", {"r_prog": 1200, "float_voltage": 4.2}),
    ("*", {"ntc": False}),
    ("bay-?", {"r_prog": 2000, "ntc": True, "name": "Café"}),
]
ROWS = [
    BOARDS_CSV.split()[0].split(","),
    ["s01-*", 1200, 4.2],
    ["*", None, None, False],
    ["bay-?", 2000, None, True, "Café"],
]


@pytest.fixture
def boards_parser(tmp_path):
    def parse_boards(content, name="boards.csv"):
        content = content() if callable(content) else content
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_boards(tmp_path / name)

    return parse_boards


@pytest.mark.parametrize(
    "content",
    [
        BOARDS_CSV,
        BOARDS_CSV.encode("cp1252"),
        BOARDS_CSV.replace(",", "\t").encode("utf-16"),
        "sep=;\r\n" + BOARDS_CSV.replace(",", ";").replace("4.2", "4,2").replace("true", "WAHR"),
        "Our fleet,,,,\n,,,,\n"
        + BOARDS_CSV.replace("device,r_prog,float_voltage", "Device ID,R_PROG (Ω),Float voltage [V]"),
        BOARDS_CSV.replace("\n", ",anything\n").replace("anything", "Notes", 1) + "# bay-9 is away\n",
        lambda: build_xlsx(Cover=[["Our fleet"]], Boards=ROWS),
        lambda: build_ods(Boards=ROWS),
        '["s01-*"]\nr_prog=1200\nfloat_voltage=4.2\n["*"]\nntc=false\n["bay-?"]\nr_prog=2000\nntc=true\nname="Café"',
    ],
    ids=lambda value: repr(value)[:12],
)
def test_every_format_preserves_order_and_patterns(boards_parser, content):
    assert list(boards_parser(content, "boards.txt").items()) == EXPECTED_BOARDS


@pytest.mark.parametrize(
    ("header", "cell", "expected_fields"),
    [
        *(("r_prog", cell, {"r_prog": 1200}) for cell in ("1,200", "1.200", "1 200", "1k2", "1,2 kΩ", "1200R")),
        ("r_prog (kΩ)", "1.2", {"r_prog": 1200}),
        ("float_voltage", "4,200", {"float_voltage": 4.2}),
        ("v_bat_gain", "1,025", {"v_bat_gain": 1.025}),
        ("Charge current (mA)", "1,000", {"charge_current": 1}),
        ("charge_current", "500 mA", {"charge_current": 0.5}),
        ("Capacity (mAh)", "2.600", {"capacity_mah": 2600}),
        ("capacity_mah", "2.6 Ah", {"capacity_mah": 2600}),
        ("report_period", "5 min", {"report_period": 300}),
        ("low_charge_percent", "20%", {"low_charge_percent": 20}),
        ("tags", "garden; north", {"tags": ("garden", "north")}),
        ("chip", "N/A", {}),
    ],
)
def test_cell_is_converted_to_the_unit_of_its_field(boards_parser, header, cell, expected_fields):
    assert boards_parser(f'device,{header}\nshed,"{cell}"\n') == {"shed": expected_fields}


@pytest.mark.parametrize(
    ("content", "expected_error"),
    [
        ("device,r_porg\nshed,1200\n", "line 1: Unknown board field 'r_porg'; did you mean 'r_prog'"),
        ("device,r_prog,R-PROG\n", "'r_prog' is given twice"),
        ("device,r_prog\nshed,1200\nshed,2000\n", "line 3, 'shed': Its board is given twice"),
        ("device,r_prog\n,1200\n", "line 2: The row names no device"),
        ("device,float_voltage\nshed,4,2\n", "'2' is under no header"),
        ("device,r_prog (mA)\nshed,500\n", "r_prog cannot be '500 ma'"),
        ("device,charge_current\nshed,500\n", "charge_current cannot be '500'.*Amps"),
        ("device,r_prog\nmy shed*,1200\n", "The pattern 'my shed"),
        ("", "no header"),
        ("shed,1200\n", "no header that names a column `device`"),
    ],
)
def test_invalid_table_error_names_the_line(boards_parser, content, expected_error):
    with pytest.raises(InputError, match=expected_error):
        boards_parser(content)


def test_windows_1252_settings_are_decoded_and_logged(tmp_path, caplog):
    (tmp_path / "config.toml").write_bytes('# 25 °C\nprefix = "geräte"\n'.encode("cp1252"))
    assert load_settings(tmp_path / "config.toml").prefix == "geräte"
    assert "read as Windows-1252" in caplog.text


def test_windows_1252_boards_file_is_logged_by_the_service(launch, tmp_path):
    (tmp_path / "boards.csv").write_bytes("device,name\nshed,Gerät\n".encode("cp1252"))
    assert "read as Windows-1252" in launch("--boards", "boards.csv", embedded_broker="127.0.0.1:0").log
