"""PostgreSQL behind a connection pooler, and on platforms for which psycopg has no wheel."""

import signal
import sys
import tomllib
from contextlib import closing

import pytest
from packaging.requirements import Requirement

from schemas.errors import InputError
from service.store.database import Database
from service.store.lease import Lease
from tests.integration.durability.test_second_instance import (
    is_standby,
    start_active_and_standby,
    suspend_in_transaction,
)
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger
from tests.support.servers import PgBouncer, wait_until
from tests.support.service import ROOT, run_sql


@pytest.fixture
def pooled_db(postgres):
    with PgBouncer(postgres) as bouncer:
        yield bouncer.create_database()


def test_single_instance_keeps_its_claim_behind_pgbouncer(serve, pooled_db, mqtt):
    service, charger = serve(db=pooled_db), Charger(mqtt, "shed")
    for count in range(1, 16):  # psycopg would prepare a statement at its sixth use
        charger.send(REVERSED)
        service.wait_for_samples(20 * count)
    wait_until(lambda: mqtt.get_payloads("twins/shed/alerts/input_reversed"))
    assert service.stop() == 0
    assert service.start().is_ready()
    assert run_sql(pooled_db, "SELECT epoch FROM shards") == [(2,)]
    assert '"warning"' not in service.log.lower()


def test_standby_takes_over_from_frozen_instance_behind_pgbouncer(serve, pooled_db, mqtt):
    active, standby = start_active_and_standby(serve, pooled_db)
    suspend_in_transaction(active, pooled_db, mqtt, [("chargers/shed/telemetry", CHARGING)])
    standby.wait_for_samples(1)
    active.process.send_signal(signal.SIGCONT)
    wait_until(lambda: is_standby(active) and standby.is_ready())
    standby.kill()
    wait_until(active.is_ready)


async def test_lease_transaction_does_not_block_vacuum(postgres):
    db = postgres.create_database()
    open_transactions_query = (
        "SELECT backend_xmin, backend_xid FROM pg_stat_activity WHERE state = 'idle in transaction'"
    )
    with closing(Database(db)) as database, closing(Lease(database)) as lease, closing(Lease(database)) as other_lease:
        for _ in range(10):
            assert (await lease.try_acquire(), await other_lease.try_acquire()) == (True, False)
        assert run_sql(db, f"{open_transactions_query} AND datname = current_database()") == [(None, None)]


@pytest.mark.parametrize(
    ("system", "machine", "release", "has_wheel"),
    [
        ("linux", "x86_64", "6.1.0-18-amd64", True),
        ("linux", "aarch64", "6.8.0-1008-aws", True),
        ("darwin", "arm64", "24.1.0", True),
        ("win32", "AMD64", "10", True),
        ("win32", "ARM64", "11", False),
        ("linux", "armv6l", "6.6.31+rpt-rpi-v6", False),
        ("linux", "armv7l", "6.1.21-v7l+", False),
        ("linux", "aarch64", "6.1.21-v8+", False),
        ("linux", "aarch64", "6.6.31+rpt-rpi-2712", False),
    ],
)
def test_psycopg_binary_is_required_only_on_platforms_with_a_wheel(system, machine, release, has_wheel):
    platform = {"sys_platform": system, "platform_machine": machine, "platform_release": release}
    requirements = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    psycopg_requirements = [
        requirement
        for requirement in requirements
        if requirement.name == "psycopg" and (not requirement.marker or requirement.marker.evaluate(platform))
    ]
    assert psycopg_requirements
    assert any("binary" in requirement.extras for requirement in psycopg_requirements) == has_wheel


def test_missing_libpq_allows_sqlite_and_gives_install_hint_for_postgres(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "psycopg", None)  # its import fails, as it does without libpq
    with closing(Database(str(tmp_path / "test.db"))) as database, database.engine.connect() as connection:
        assert connection.exec_driver_sql("SELECT 1").scalar() == 1
    with pytest.raises(InputError, match="apt install libpq5"):
        Database("postgresql://127.0.0.1/chargetwin")
