"""The database is unavailable, its disk is full, or it rejects a row."""

import contextlib
import errno
import resource
import shutil
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import psutil
import psycopg
import pytest

from service.mqtt.client.broker import KEEPALIVE_S
from tests.support.fleet_load import (
    assert_all_published,
    block_writes,
    build_message_chunks,
    count_fleet_samples,
    get_problems,
    get_sample_count,
    publish_messages,
    read_final_state,
)
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger
from tests.support.servers import IS_ROOT, wait_until
from tests.support.service import run_sql

MEGABYTE = 1 << 20
# A broker disconnects a client that is silent for 1.5 keep-alive intervals, so the outage must last longer than that.
OUTAGE_S = 2 * KEEPALIVE_S


@pytest.fixture
def services(serve, postgres, tmp_path):
    """One service on SQLite and one on PostgreSQL, by database URL. They share a broker and one slow test."""
    databases = {"sqlite": f"sqlite:///{tmp_path / 'test.db'}", "postgresql": postgres.create_database()}
    return {db: serve(db=db, twin_prefix=dialect) for dialect, db in databases.items()}


def test_long_database_outage_loses_no_message_and_memory_stays_bounded(services, postgres, connect, expected_state):
    sqlite_url, mqtt = next(iter(services)), connect()
    first_chunk, remaining_messages = build_message_chunks(2)
    publish_messages(mqtt, first_chunk)
    processes = [psutil.Process(service.process.pid) for service in services.values()]
    wait_until(lambda: all(get_sample_count(service) > count_fleet_samples() // 3 for service in services.values()))
    initial_rss = [process.memory_info().rss for process in processes]
    postgres.stop()
    try:
        with block_writes(sqlite_url):
            outage_end = time.monotonic() + OUTAGE_S
            publish_messages(mqtt, remaining_messages[:100])
            # These messages fill the inbox without changing the stored state.
            publish_messages(mqtt, [("chargers/full_cycle/status", b"online" + b" " * MEGABYTE)] * 200)
            publish_messages(mqtt, remaining_messages[100:])
            time.sleep(max(0, outage_end - time.monotonic()))
            for service, process, rss in zip(services.values(), processes, initial_rss, strict=True):
                assert "takes no writes" in get_problems(service)["database"]
                assert "takes no writes" in service.log
                assert service.get_status("/healthz") == 200
                assert process.memory_info().rss - rss < 100 * MEGABYTE
    finally:
        postgres.start()
    for db, service in services.items():
        wait_until(service.is_ready, 60)
        assert read_final_state(service, db) == expected_state
        assert "Recovered: database" in service.log


@pytest.fixture
def small_disk():
    """A 64 MB tmpfs, or None without permission to mount one. The tests then make writes fail in another way."""
    with tempfile.TemporaryDirectory(prefix="chargetwin-disk-") as directory:
        mount_command = ["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", directory]
        if not IS_ROOT or subprocess.run(mount_command, capture_output=True).returncode:
            yield None
            return
        try:
            yield Path(directory)
        finally:
            subprocess.run(["umount", "--lazy", directory], check=True)


@contextlib.contextmanager
def fill_disk(disk):
    with pytest.raises(OSError, check=lambda error: error.errno == errno.ENOSPC):
        (disk / "filler").write_bytes(bytes(65 * MEGABYTE))
    yield
    (disk / "filler").unlink()


@contextlib.contextmanager
def limit_file_size(service):
    original_limits = resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(
        service.process.pid, resource.RLIMIT_FSIZE, (64 * 1024, original_limits[1])
    )  # enough for the log file only
    yield
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, original_limits)


@contextlib.contextmanager
def inject_disk_full_error(db):
    run_sql(db, "CREATE FUNCTION f() RETURNS trigger AS $$ BEGIN RAISE disk_full; END $$ LANGUAGE plpgsql")
    run_sql(db, "CREATE TRIGGER t BEFORE INSERT ON samples EXECUTE FUNCTION f()")
    yield
    run_sql(db, "DROP TRIGGER t ON samples")


def assert_survives_full_disk(service, db, mqtt, disk_full, expected_state):
    """Send most of the fleet's messages within the `disk_full` context, and return the reported problem."""
    first_chunk, remaining_messages = (
        build_message_chunks(8)[0],
        [message for chunk in build_message_chunks(8)[1:] for message in chunk],
    )
    publish_messages(mqtt, first_chunk)
    wait_until(lambda: get_sample_count(service))
    with disk_full:
        publish_messages(mqtt, remaining_messages)
        problem = wait_until(lambda: get_problems(service).get("database"), 60)
        assert "takes no writes" in service.log
        assert get_sample_count(service) < count_fleet_samples()
    wait_until(service.is_ready)
    assert read_final_state(service, db) == expected_state
    assert_all_published(mqtt, db)
    return problem


def test_full_disk_under_sqlite_loses_no_message(small_disk, serve, tmp_path, mqtt, expected_state):
    db = f"sqlite:///{(small_disk or tmp_path) / 'test.db'}"
    service = serve(db=db)
    disk_full = fill_disk(small_disk) if small_disk else limit_file_size(service)
    assert "disk" in assert_survives_full_disk(service, db, mqtt, disk_full, expected_state).rpartition("writes:")[2]


def test_full_disk_under_postgresql_loses_no_message(small_disk, serve, postgres, mqtt, expected_state):
    if not small_disk:
        db = postgres.create_database()
        assert "disk_full" in assert_survives_full_disk(
            serve(db=db), db, mqtt, inject_disk_full_error(db), expected_state
        )
        return
    name = f"small_{uuid.uuid4().hex[:8]}"
    (small_disk / name).mkdir()
    shutil.chown(small_disk / name, "postgres")
    with psycopg.connect(postgres.url("postgres"), autocommit=True) as admin:
        admin.execute(f"CREATE TABLESPACE {name} LOCATION '{small_disk / name}'")
        admin.execute(f"CREATE DATABASE {name} TABLESPACE {name}")
        try:
            db = postgres.url(name)
            assert "No space left" in assert_survives_full_disk(
                serve(db=db), db, mqtt, fill_disk(small_disk), expected_state
            )
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")
            admin.execute(f"DROP TABLESPACE {name}")
            admin.execute("CHECKPOINT")


def reject_inserts(db, table, condition):
    if db.startswith("sqlite"):
        run_sql(
            db,
            f"CREATE TRIGGER t BEFORE INSERT ON {table} WHEN {condition} BEGIN SELECT RAISE(ABORT, 'row denied'); END",
        )
    else:
        run_sql(db, "CREATE FUNCTION f() RETURNS trigger AS $$ BEGIN RAISE 'row denied'; END $$ LANGUAGE plpgsql")
        run_sql(db, f"CREATE TRIGGER t BEFORE INSERT ON {table} FOR EACH ROW WHEN ({condition}) EXECUTE FUNCTION f()")


def test_message_that_the_database_rejects_does_not_block_other_messages(serve, db, mqtt, expected_state):
    service = serve(db=db)
    service.expects_traceback = True
    reject_inserts(db, "samples", "NEW.t_amb = 66.5")
    first_chunk, remaining_messages = build_message_chunks(2)
    # This sample is newer than all others, so a twin that kept it after the failed commit would ignore them.
    publish_messages(
        mqtt, [*first_chunk, ("chargers/daily_use/telemetry", CHARGING | {"t_amb": 66.5}), *remaining_messages]
    )
    result = read_final_state(service, db)
    [rejected] = result["rejected"]
    assert "row denied" in rejected["reason"]
    assert "66.5" in rejected["payload"]
    assert result | {"rejected": []} == expected_state


def test_failed_commit_rolls_back_the_twin_in_memory(serve, db, mqtt):
    service = serve(db=db)
    service.expects_traceback = True
    reject_inserts(db, "outbox", "NEW.topic LIKE '%/alerts/%'")  # the last table that a batch writes
    charger = Charger(mqtt, "shed")
    start_ts = charger.ts
    charger.send(REVERSED)
    wait_until(lambda: service.get_items("/rejected"))
    assert (get_sample_count(service), service.get_items("/alerts"), service.get_items("/devices")) == (0, [], [])
    run_sql(db, "DROP TRIGGER t" if db.startswith("sqlite") else "DROP TRIGGER t ON outbox")
    charger.ts = start_ts
    charger.send(REVERSED)
    wait_until(lambda: mqtt.get_payloads("twins/shed/alerts/input_reversed"))
    assert get_sample_count(service) == 20
