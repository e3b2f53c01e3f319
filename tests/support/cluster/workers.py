"""Workers on one RabbitMQ and one database."""

import asyncio
import contextlib
import re
from concurrent.futures import ThreadPoolExecutor

import aio_pika
import pytest

from service.cluster.topology import (
    DEAD_LETTER_QUEUE,
    LEGACY_RELAY_QUEUE,
    RELAY_EXCHANGE,
    SHARD_EXCHANGE,
    format_relay_queue,
    format_shard_queue,
)
from service.cluster.worker import Worker
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background
from tests.support.cluster.rabbitmq import USER
from tests.support.servers import find_free_port, wait_until
from tests.support.service import MqttClient, run_sql

SHARD_COUNT = 4
IN_PROCESS = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # raised by the HTTP library; the CLI hides it


def list_claimed_shards(worker):
    """Return the shards that `worker` has claimed, in the order of its log."""
    return [int(shard) for shard in re.findall(r"Took shard (\d+)", worker.log)]


@contextlib.asynccontextmanager
async def run_worker(settings):
    """Run a worker in this process."""
    stop = asyncio.Event()
    async with Worker(settings).start() as worker, run_in_background(worker.run(stop)) as (worker_task,):
        await worker.active.wait()
        yield worker
        stop.set()
        await worker_task


class Cluster:
    def __init__(self, rabbit, db, directory, shards=SHARD_COUNT):
        self.rabbit, self.db, self._directory, self._shard_count = rabbit, db, directory, shards
        self._workers, self._clients = [], []
        asyncio.run(self._remove_queues())

    async def _remove_queues(self):
        async with await aio_pika.connect(self.rabbit.amqp) as connection, connection.channel() as channel:
            for exchange in (SHARD_EXCHANGE, RELAY_EXCHANGE):
                await channel.exchange_delete(exchange)
            for queue in (
                LEGACY_RELAY_QUEUE,
                DEAD_LETTER_QUEUE,
                *map(format_shard_queue, range(SHARD_COUNT)),
                *map(format_relay_queue, range(SHARD_COUNT)),
            ):
                await channel.queue_delete(queue)

    def start_worker(self, *preferred_shards, ready=True, **settings):
        """Start a worker that prefers `preferred_shards`, or all shards if none are given."""
        shards = ",".join(map(str, preferred_shards or range(self._shard_count)))
        worker = self.rabbit.create_worker(
            self._directory, self.db, shards=self._shard_count, prefer_shards=shards, **settings
        )
        self._workers.append(worker)
        return worker.start(ready=ready)

    def build_settings(self, **overrides):
        """Return settings for `run_worker`."""
        servers = {"amqp": self.rabbit.amqp, "broker": self.rabbit.url, "db": self.db}
        worker_settings = {
            "http": f"127.0.0.1:{find_free_port()}",
            "shards": SHARD_COUNT,
            "prefer_shards": list(range(SHARD_COUNT)),
        }
        return Settings(**servers | worker_settings | overrides)

    def start_two_workers(self, shard_preferences=((), ()), **settings):
        """Start two workers concurrently."""
        with ThreadPoolExecutor() as pool:
            return list(pool.map(lambda shards: self.start_worker(*shards, **settings), shard_preferences))

    def start_balanced_workers(self, **settings):
        """Start two workers, and wait until each has claimed two shards."""
        first, second = self.start_two_workers([(0, 1), (2, 3)], **settings)
        wait_until(
            lambda: sorted(list_claimed_shards(first)) + sorted(list_claimed_shards(second)) == [0, 1, 2, 3],
            description="two shards each",
        )
        return first, second

    def start_with_standby(self):
        """Return a worker that has every shard and the lease, and a standby worker."""
        active = self.start_worker()
        wait_until(lambda: len(list_claimed_shards(active)) == SHARD_COUNT, description="every shard")
        return active, self.start_worker()

    def connect(self, *topics, login=None):
        self._clients.append(MqttClient(self.rabbit.port, *topics, login=login or (USER, self.rabbit.password)))
        return self._clients[-1]

    def get_device_shards(self):
        """Return the stored shard of each device."""
        return dict(run_sql(self.db, "SELECT id, shard FROM devices"))

    def close(self):
        for client in self._clients:
            client.close()
        for worker in self._workers:
            worker.kill()
        for worker in self._workers:
            assert "Traceback" not in worker.log, worker.log
