"""Values that released versions stored are read correctly and written back unchanged. Never update these literals."""

import zlib

import msgspec
import pytest
from sqlalchemy import create_engine

from schemas.sample import Sample
from service.store import tables
from service.store.device_clock import DeviceClock, TiedSample, TimestampedSample, TimestampShift
from service.store.replay_inputs import OperatorChange, load_operator_changes, save_operator_changes
from service.store.samples import archive, reader, rollups

CLOCK_JSON = (
    b'{"fault":"ahead","stamp":1.0,"stamp_ts":2.0,"runs":true,"unit":0.001,"run_from":3.0,"room_from":4.0,'
    b'"run_until":5.0,"acted":6.0,"shift":{"seconds":7.0,"first_ts":8.0,"next_ts":9.0},"stopped_at":10.0,'
    b'"ties":[{"mark":{"sample":{"ts":11.0,"v_bat":3.8},"stamp":12.0},"arrival":13.0,"stored_ts":14.0,"elapsed":15.0}]}'
)
START_TS = 1.8e9
RECORDS = [
    (START_TS, 1.0, 1.1, False, True, 1.4, 1.5, 1.6, False, False, 1.9, 2.0, 2.1, False, None),
    (START_TS + 60, 1.01, 1.11, True, False, 1.41, 1.51, 1.61, False, True, 1.91, 2.01, 2.11, True, 5.0),
]
BLOCK_DATA = bytes.fromhex(
    "01789c9bc4347f2ac31186238c360b93ce657b5e6298ca04e2312e4c4a81b3f2a6fe07b298181817a63040988c0c20264cfe4c0f82390dc1"
    "5c00d5c600d7063101ae601f827902c1bc84ac16cc38c2b030891500e99e4194"
)
ROLLUP_DATA = bytes.fromhex(
    "01789c9bc47487416a2ac31186232c0d818c0c0b33cf657b5e62800834f94205aefe030b0079498c5319a12ceea9ff812c26068685290c50"
    "2623880993e783b3f8e12c014c3d0cc87a84e1f630c1c544a7328158ff1726a5c259f910cd8c087318c176c3e4cff42298d311cc8518d643"
    "4c802bd88f609e44302f0300a4a77486"
)
ACTIONS = ["acknowledged", "unacknowledged", "fixed", "wrong", "replaced", "recorded"]


@pytest.fixture
def connection():
    engine = create_engine("sqlite://")
    with engine.connect() as connection:
        tables.metadata.create_all(connection)
        yield connection
    engine.dispose()


def decompress_data(data):
    """Return the version byte and the uncompressed content, since zlib builds may compress differently."""
    return data[:1], zlib.decompress(data[1:])


def read_stored_data(connection, table_name):
    return decompress_data(connection.exec_driver_sql(f"SELECT data FROM {table_name}").scalar_one())


def test_device_clock_reencodes_unchanged():
    clock = msgspec.json.decode(CLOCK_JSON, type=DeviceClock)
    ties = [TiedSample(TimestampedSample(Sample(11.0, 3.8), 12.0), 13.0, 14.0, 15.0)]
    assert clock == DeviceClock(
        "ahead", 1.0, 2.0, True, 0.001, 3.0, 4.0, 5.0, 6.0, TimestampShift(7.0, 8.0, 9.0), 10.0, ties
    )
    assert clock.serialize() == CLOCK_JSON


def test_archive_block_reencodes_unchanged(connection):
    connection.exec_driver_sql(
        "INSERT INTO archive (device, first_ts, last_ts, samples, received, data) VALUES ('shed', ?, ?, 2, 0, ?)",
        (START_TS, START_TS + 60, BLOCK_DATA),
    )
    records = reader.read_records(connection, "shed", limit=10)
    assert records == RECORDS
    assert " ".join(column.name for column in reader.RECORD_COLUMNS) == (
        "ts v_bat v_prog chrg stdby v_cc v_temp v_bp powered ce i_bat t_bat t_amb ts_from_arrival device_clock"
    )
    connection.exec_driver_sql("DELETE FROM archive")
    archive.archive_records(connection, "shed", records, 0)
    assert read_stored_data(connection, "archive") == decompress_data(BLOCK_DATA)


def test_rollup_reencodes_unchanged(connection):
    records = [(START_TS + index, *RECORDS[index % 2][1:]) for index in range(1023)]
    archive.archive_records(connection, "shed", [*records, (START_TS + 86_400, *RECORDS[0][1:])], 0)
    assert rollups.append_rollup(connection, "shed", 2e9)
    assert read_stored_data(connection, "outlines") == decompress_data(ROLLUP_DATA)


@pytest.mark.parametrize("action", ACTIONS)
def test_operator_change_reencodes_unchanged(connection, action):
    columns = "device, after_ts, ts, old_board, act, fault"
    stored_row = ("shed", 1.0, 2.0, '{"r_prog": 1200}', action, "input_lost")
    connection.exec_driver_sql(f"INSERT INTO turns ({columns}) VALUES (?, ?, ?, ?, ?, ?)", stored_row)
    changes = load_operator_changes(connection, "shed")
    assert changes == [OperatorChange("shed", 1.0, 2.0, {"r_prog": 1200}, action, "input_lost", 1)]
    assert [msgspec.convert(msgspec.to_builtins(changes[0]), OperatorChange)] == changes  # validates the action's name
    save_operator_changes(connection, changes)
    assert connection.exec_driver_sql(f"SELECT {columns} FROM turns").all() == [stored_row, stored_row]
