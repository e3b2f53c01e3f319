"""A database stored by any release opens without loss, and a migration is atomic."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import datetime

import psycopg
import pytest
import sqlalchemy
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from schemas.errors import InputError
from service.store.database import Database
from service.store.migrate import MIGRATIONS_DIRECTORY, open_database
from service.store.tables import metadata
from tests.integration.formats.record import DUMP_DIRECTORY, fetch_responses
from tests.support.scenarios.telemetry import CHARGING, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_chargetwin, run_sql

REVISIONS = sorted(path.name[:4] for path in (MIGRATIONS_DIRECTORY / "versions").glob("0*.py"))
FAILING_MIGRATION = f"""
import sqlalchemy as sa
from alembic import op

revision, down_revision = "9999", "{REVISIONS[-1]}"

def upgrade():
    op.add_column("alerts", sa.Column("half_done", sa.Text))
    op.execute("DELETE FROM samples")
    op.drop_table("events")
    op.execute("SELECT * FROM no_such_table")
"""


def load_dump(db, revision):
    """Load the dump of `revision` into the empty `db`, and return the API responses recorded with it."""
    engine = db.partition(":")[0]
    script = (DUMP_DIRECTORY / f"{revision}.{engine}.sql").read_text(encoding="utf-8")
    if engine == "sqlite":
        with closing(sqlite3.connect(db.removeprefix("sqlite:///"))) as connection:
            connection.executescript(script)
    else:
        with psycopg.connect(db) as connection:
            connection.execute(script)
    return json.loads((DUMP_DIRECTORY / f"{revision}.{engine}.json").read_text())


def drop_added_fields(actual, expected):
    """Return `actual` without the fields that `expected` lacks, which later releases added."""
    if isinstance(actual, dict) and isinstance(expected, dict):
        return {key: drop_added_fields(actual[key], expected[key]) for key in expected.keys() & actual.keys()}
    if isinstance(actual, list) and isinstance(expected, list) and len(actual) == len(expected):
        return [drop_added_fields(*pair) for pair in zip(actual, expected, strict=True)]
    return actual


def read_all_tables(db):
    return {
        table: sorted(map(repr, run_sql(db, f"SELECT * FROM {table}")))
        for table in [*metadata.tables, "alembic_version"]
    }


@pytest.mark.parametrize("revision", REVISIONS)
def test_each_format_opens_without_loss_and_twins_resume(serve, mqtt, db, revision):
    expected = load_dump(db, revision)
    service = serve(db=db, retention_days=0)
    (assembled_sample,) = wait_until(
        lambda: service.get_items("/devices/loft/samples"), description="the half-assembled sample"
    )
    assert assembled_sample["v_bat"] == 3.7
    service.call("DELETE", "/devices/loft")
    actual = fetch_responses(service)
    expected["/devices"] = [device for device in expected["/devices"] if device["id"] != "loft"]
    expected_subset = {path: response for path, response in expected.items() if "loft" not in path and path != "/fleet"}
    assert drop_added_fields(actual, expected_subset) == expected_subset
    assert actual["/fleet"]["samples"] == expected["/fleet"]["samples"]
    assert actual["/fleet"]["faults"] == expected["/fleet"]["faults"]
    # This uses the period counters.
    assert actual["/alerts/counts"] == service.get("/alerts/counts", since="2000-01-01")
    assert "counted again" not in service.log

    charger, active_alert = Charger(mqtt, "shed"), wait_for_alert(service, "shed", state="active")
    charger.ts = int(datetime.fromisoformat(service.get("/devices/shed")["ts"]).timestamp())
    charger.send(CHARGING)
    assert wait_for_alert(service, "shed", state="cleared")["id"] == active_alert["id"]


async def test_failed_migration_is_rolled_back(db, tmp_path):
    load_dump(db, REVISIONS[-1])
    original_tables = read_all_tables(db)
    scripts = shutil.copytree(MIGRATIONS_DIRECTORY, tmp_path / "scripts")
    (scripts / "versions" / "9999_broken.py").write_text(FAILING_MIGRATION)
    with closing(Database(db)) as database:
        with pytest.raises(InputError, match=r"no_such_table.*Nothing was changed"):
            await open_database(database, scripts)
        await open_database(database)
    assert read_all_tables(db) == original_tables
    assert all(original_tables[table] for table in ("samples", "events", "alerts", "twins"))


def test_newer_format_is_rejected_and_unchanged(db, tmp_path):
    load_dump(db, REVISIONS[-1])
    run_sql(db, "UPDATE alembic_version SET version_num = '9999'")
    original_tables = read_all_tables(db)
    result = run_chargetwin("serve", cwd=tmp_path, db=db, http="127.0.0.1:0", embedded_broker="127.0.0.1:0")
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "format 9999, from a newer release" in result.stderr
    assert read_all_tables(db) == original_tables


async def test_migrated_schema_matches_table_definitions(db):
    def compare_schema(connection: sqlalchemy.Connection):
        return compare_metadata(MigrationContext.configure(connection), metadata)

    with closing(Database(db)) as database:
        await open_database(database)
        assert await database.read(compare_schema) == []
