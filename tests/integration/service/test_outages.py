"""The database fails for one background task while it still accepts samples."""

import asyncio
from contextlib import closing
from types import SimpleNamespace

import pytest
from sqlalchemy import exc

from service.mqtt.client.broker import Broker
from service.mqtt.publisher import OutboxPublisher
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background
from service.store import retry
from service.store.database import Database
from service.store.migrate import open_database
from service.store.site_findings import update_findings_periodically
from tests.support.servers import wait_until
from tests.support.service import run_sql


@pytest.mark.parametrize(
    ("table", "component"), [("outbox", "database/publisher"), ("site_findings", "database/sites")]
)
async def test_failing_background_task_warns_until_it_recovers(db, mosquitto, monkeypatch, table, component):
    monkeypatch.setattr(retry, "STALL_TIMEOUT_S", 0)
    with closing(Database(db)) as database:
        await open_database(database)
        run_sql(db, f"ALTER TABLE {table} RENAME TO renamed_table")
        health = Health()
        publisher = OutboxPublisher(Broker.parse(mosquitto.url, Settings()), "test", "twins", database, health)
        async with run_in_background(publisher.run(), update_findings_periodically(database, health)):
            await asyncio.to_thread(wait_until, lambda: health.warnings)
            assert (list(health.warnings), table in health.warnings[component], health.problems) == (
                [component],
                True,
                {},
            )
            run_sql(db, f"ALTER TABLE renamed_table RENAME TO {table}")
            await asyncio.to_thread(wait_until, lambda: not health.warnings)


async def test_first_failure_of_slow_operation_does_not_warn(monkeypatch, caplog):
    async def run_slow_operation():
        clock.now += 3600
        if failures:
            raise failures.pop()
        return "done"

    clock, failures = SimpleNamespace(now=0.0), [exc.TimeoutError()]
    monkeypatch.setattr(retry, "time", SimpleNamespace(monotonic=lambda: clock.now))
    result = await retry.retry_with_warning(run_slow_operation, Health(), "component", "Failed", 0)
    assert (result, caplog.messages) == ("done", [])
