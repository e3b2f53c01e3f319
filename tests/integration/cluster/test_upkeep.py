"""Each worker prunes the devices of its own shards."""

import asyncio

import pytest

from service.cluster.worker import Worker
from service.runtime.settings import load_settings
from service.runtime.tasks import run_in_background
from service.store import retry
from service.store.shards import ShardClaim
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.servers import find_free_port, wait_until
from tests.support.service import run_sql

pytestmark = pytest.mark.xdist_group("rabbitmq")


def test_old_samples_are_archived_in_every_shard(cluster):
    first, _ = cluster.start_balanced_workers(retention_days=1 / 86_400, archive_days=0)
    mqtt = cluster.connect()
    for index in range(12):
        Charger(mqtt, f"d{index}").send(CHARGING, 30)
    wait_until(lambda: run_sql(cluster.db, "SELECT sum(samples) FROM archive") == [(360,)])
    assert {shard // 2 for shard in cluster.get_device_shards().values()} == {0, 1}
    assert (first.get("/fleet")["samples"], run_sql(cluster.db, "SELECT count(*) FROM samples")) == (360, [(0,)])


async def test_worker_health_reports_retention_failure(monkeypatch):
    monkeypatch.setattr(retry, "STALL_TIMEOUT_S", 0)
    unused_address = f"127.0.0.1:{find_free_port()}"
    worker = Worker(
        load_settings(amqp=f"amqp://{unused_address}", broker=unused_address, db=f"postgresql://{unused_address}/none")
    )
    async with run_in_background(worker.retention_worker.run(ShardClaim(3, 1))):
        await asyncio.to_thread(wait_until, lambda: worker.health.warnings, 5)
        assert "not being pruned" in worker.health.warnings["upkeep/3"]
    worker.database.close()
