"""Bulk-inserted rows are stored exactly as given, on both databases."""

import math
from random import Random

import pytest
from sqlalchemy import JSON, Boolean, Column, Double, Integer, LargeBinary, MetaData, Table, select
from sqlalchemy.exc import DBAPIError, IntegrityError

from service.store.bulk_insert import RowStream, insert_rows
from service.store.database import Database, is_outage
from service.store.tables import IdentifierText

COLUMN_TYPES = {"text": IdentifierText, "number": Double, "flag": Boolean, "bytes": LargeBinary, "order": JSON}
TEST_TABLE = Table(
    "things",
    MetaData(),
    Column("id", Integer, primary_key=True),
    *(Column(*name_and_type) for name_and_type in COLUMN_TYPES.items()),
)
TEXTS = ["", "null", "NULL", "%s %(a)s ? :b", "\"',{}[]\\", "\\u0000", "\n\t\x01", "é😀", "1e5", None]


@pytest.fixture
def connection(db):
    database = Database(db)
    with database.engine.connect() as connection:
        TEST_TABLE.create(connection)
        yield connection
    database.close()


def test_values_round_trip_exactly_and_in_order(connection):
    rng = Random(1)
    numbers = [None, 0.0, 1, 5e-324, 1.7976931348623157e308, 1_700_000_000.000001]
    numbers += [math.ldexp(rng.uniform(-1, 1), rng.randint(-60, 60)) for _ in range(300)]
    rows = [
        (
            rng.choice(TEXTS),
            number,
            rng.choice([None, True, False]),
            rng.choice([None, b"", rng.randbytes(99)]),
            {"z": TEXTS},
        )
        for number in numbers
    ]
    assert insert_rows(connection, TEST_TABLE, list(COLUMN_TYPES), rows) == len(rows)
    assert connection.execute(select(*TEST_TABLE.c[1:]).order_by(TEST_TABLE.c.id)).all() == rows


def test_key_conflict_is_skipped_replaced_added_or_raised(connection):
    def read_rows():
        return connection.execute(select(TEST_TABLE.c.id, TEST_TABLE.c.text).order_by(TEST_TABLE.c.id)).all()

    column_names = ["id", "text"]
    assert insert_rows(connection, TEST_TABLE, column_names, [(1, "first"), (1, "second")], "skip") == 1
    assert insert_rows(connection, TEST_TABLE, column_names, [(1, "third"), (2, "new")], "skip") == 1
    assert read_rows() == [(1, "first"), (2, "new")]
    insert_rows(connection, TEST_TABLE, column_names, [(1, None), (3, "newer")], "replace")
    assert read_rows() == [(1, None), (2, "new"), (3, "newer")]
    sums = Table("sums", MetaData(), Column("id", Integer, primary_key=True), Column("n", Integer))
    sums.create(connection)
    for rows in ([(1, 5)], [(1, -2), (2, 7)]):
        insert_rows(connection, sums, ["id", "n"], rows, "add")
    assert connection.execute(select(sums).order_by(sums.c.id)).all() == [(1, 3), (2, 7)]
    with pytest.raises(IntegrityError):
        insert_rows(connection, TEST_TABLE, column_names, [(1, "again")])


def test_stream_counts_new_rows_and_leaves_connection_usable(connection):
    stream = RowStream(connection, TEST_TABLE, ["id", "text"])
    for first_key in (0, 200, 400):
        stream.send_rows([(key, f"from {first_key}") for key in range(first_key, first_key + 300)])
    texts = connection.scalars(select(TEST_TABLE.c.text).order_by(TEST_TABLE.c.id)).all()
    assert (stream.written_count, texts) == (700, ["from 0"] * 300 + ["from 200"] * 200 + ["from 400"] * 200)


def test_invalid_row_in_stream_is_not_an_outage(connection):
    stream = RowStream(connection, TEST_TABLE, ["id", "text"])

    def send_all_rows():
        for rows in ([("no number", "")], *([[(1, "")]] * 50)):
            stream.send_rows(rows)
        stream.wait()

    with pytest.raises(DBAPIError) as error_info:
        send_all_rows()
    assert not is_outage(error_info.value)
    stream.abort()
    connection.rollback()
    assert connection.scalar(select(1)) == 1
