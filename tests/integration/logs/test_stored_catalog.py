"""The stored boards file and chip profiles remain in effect when their files are missing."""

import contextlib
import random

import msgspec
import pytest

from migrations.boards_file_0005 import infer_entry
from schemas.board import Board, apply_board_changes, merge_boards, parse_board_fields
from schemas.errors import InputError
from service.ingest.catalog_sync import CatalogSync
from service.runtime.catalog import Catalog
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.store.database import Database
from service.store.devices import serialize_board
from service.store.migrate import open_database
from tests.integration.formats.test_formats import load_dump
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.servers import wait_until
from tests.support.service import run_chargetwin, run_sql

BOARDS_TOML = '["*"]\nr_prog = 1200\n["s*"]\nsite = "A"\n["s?ed"]\nsite = "B"\n[shed]\ntags = ["x"]\n[cellar]\n'


def get_board(service, device):
    return service.get(f"/devices/{device}")["board"]


async def synchronize_catalog(db, **settings):
    catalog = Catalog.from_settings(Settings(**settings))
    with contextlib.closing(Database(db)) as database:
        await open_database(database)
        await CatalogSync(catalog, database, Health()).synchronize()
    return catalog


def test_stored_entries_persist_until_an_empty_file_removes_them(serve, mqtt, db, tmp_path):
    file = tmp_path / "boards.toml"
    file.write_text(BOARDS_TOML)
    service = serve(db=db, boards=file)
    Charger(mqtt, "shed").send(CHARGING)
    service.wait_for_samples(20)
    expected = get_board(service, "shed")
    assert (expected["r_prog"], expected["site"], expected["tags"]) == (1200, "B", ["x"])
    service.stop()

    service = serve(db=db)
    Charger(mqtt, "sled").send(CHARGING)
    service.wait_for_samples(40)
    assert get_board(service, "shed") == expected
    assert get_board(service, "sled") == expected | {"tags": []}
    assert not service.get_items("/devices/shed/events", type="board_changed")
    assert "cellar" in str(service.get("/heard"))
    assert "using the stored entries of the last one (5)" in service.log
    service.stop()

    file.write_text("")
    service = serve(db=db, boards=file)
    assert get_board(service, "shed")["r_prog"] is None
    assert "Entries removed from the boards file: 4" in service.log


def test_standby_without_the_file_follows_its_changes(serve, mqtt, postgres, tmp_path):
    db, file = postgres.create_database(), tmp_path / "boards.toml"
    file.write_text(BOARDS_TOML)
    active = serve(db=db, boards=file)
    standby = serve(db=db, ready=False)
    Charger(mqtt, "shed").send(CHARGING)
    active.wait_for_samples(20)
    file.write_text(BOARDS_TOML.replace("1200", "2000"))
    wait_until(lambda: standby.get("/devices/shed/board")["fleet"] == {"r_prog": 2000})
    active.stop()
    wait_until(standby.is_ready)
    assert get_board(standby, "shed")["r_prog"] == 2000


@pytest.mark.parametrize("corrupt_file", [lambda file: file.unlink(), lambda file: file.write_text("\n")])
def test_file_deleted_or_truncated_at_run_time_changes_nothing(tmp_path, corrupt_file):
    file = tmp_path / "boards.toml"
    file.write_text(BOARDS_TOML)
    catalog = Catalog.from_settings(Settings(boards=str(file)))
    corrupt_file(file)
    assert not catalog.reload_if_changed()
    with pytest.raises(InputError, match=r"boards\.toml"):
        catalog.reload_if_changed()
    assert catalog.resolve_board("shed", {}, {}).r_prog == 1200
    file.write_text("# no entries\n")
    assert [catalog.reload_if_changed(), catalog.reload_if_changed()] == [False, True]
    assert catalog.resolve_board("shed", {}, {}) == Board()


@pytest.mark.parametrize("name", ["empty.json", "empty.csv", "absent.toml"])
async def test_invalid_file_at_start_keeps_the_stored_entries(tmp_path, name):
    db = str(tmp_path / "test.db")
    for file_name, content in {"boards.toml": BOARDS_TOML, "empty.json": "", "empty.csv": ""}.items():
        (tmp_path / file_name).write_text(content)
    expected = (await synchronize_catalog(db, boards=str(tmp_path / "boards.toml"))).board_entries
    with pytest.raises(InputError, match=name):
        await synchronize_catalog(db, boards=str(tmp_path / name))
    assert list((await synchronize_catalog(db)).board_entries.items()) == list(expected.items())


async def test_profile_overriding_a_built_in_chip_persists_without_its_file(db, tmp_path):
    file = tmp_path / "chip.toml"
    file.write_text('name = "tp4056"\nlike = "tp4056"\nk = 900\n')
    built_in_k = (await synchronize_catalog(db)).chips["tp4056"].k
    await synchronize_catalog(db, chip_files=[str(file)])
    assert (await synchronize_catalog(db)).chips["tp4056"].k == 900 != built_in_k
    file.write_text('name = "tp4056"\nlike = "tp4056"\n')
    await synchronize_catalog(db, chip_files=[str(file)])
    assert (await synchronize_catalog(db)).chips["tp4056"].k == built_in_k


def test_chip_files_that_lack_a_chip_in_use_do_not_replace_the_stored_profiles(serve, mosquitto, tmp_path):
    for name in ("first", "second"):
        (tmp_path / f"{name}.toml").write_text(f'name = "{name}"\nlike = "tp4056"\n')
    service = serve("--chip-file", "first.toml")
    service.call("PUT", "/devices/shed/board", {"chip": "first"})
    service.stop()
    result = run_chargetwin(
        "serve", "--chip-file", "second.toml", cwd=tmp_path, broker=mosquitto.url, http="127.0.0.1:0"
    )
    assert (result.returncode, "the chip 'first'" in result.stderr) == (2, True)
    assert get_board(serve(), "shed")["chip"] == "first"


async def test_released_database_keeps_its_boards_without_the_file(db):
    load_dump(db, "0004")
    assert run_sql(db, "SELECT count(*) FROM boards") > [(1,)]
    stored_board = {"r_prog": 2000.0, "tags": ["x"], "supply": "solar", "supply_given": True}
    update = "UPDATE boards SET reported = '{\"ntc\": true}', operator = '{}', board = :board WHERE device = 'shed'"
    run_sql(db, update, board=msgspec.json.encode(stored_board).decode())
    catalog = await synchronize_catalog(db)
    assert catalog.board_entries == {"shed": {"r_prog": 2000, "tags": ("x",), "supply": "solar", "ntc": False}}


def test_inferred_entry_reproduces_the_stored_board():
    generator, defaults = random.Random(1), msgspec.to_builtins(Board())
    choices = {name: [value, value + 0.5] for name, value in defaults.items() if isinstance(value, float)}
    choices |= {name: [False, True] for name, value in defaults.items() if isinstance(value, bool)}
    choices |= {"chip": ["tp4056", "tp4054"], "supply": ["usb", "solar"], "chemistry": ["nmc", "lifepo4", "lihv"]}
    choices |= {"r_prog": [1200, 2000], "charge_current": [0.5, 1], "tags": [[], ["a"]], "site": ["A", "B"]}

    def create_layer():
        fields = {name: generator.choice(values) for name, values in choices.items() if generator.random() < 0.3}
        return apply_board_changes({}, parse_board_fields(fields))

    def infer_fields(reported, operator, board):
        return parse_board_fields(
            infer_entry(*msgspec.json.decode(msgspec.json.encode([reported, operator, serialize_board(board)])))
        )

    for _ in range(2000):
        fleet, reported, file, operator = (create_layer() for _ in range(4))
        expected = merge_boards(fleet, reported, file, operator)
        assert merge_boards(reported, infer_fields(reported, operator, expected), operator) == expected
        assert infer_fields(reported, operator, merge_boards(reported, operator)) == {}
