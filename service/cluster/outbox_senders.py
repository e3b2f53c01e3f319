"""Publishes the outbox in a cluster. The worker that owns a shard publishes that shard's outbox queue.

A device's messages stay in order when a shard moves. All publishers of a queue use the same client id, so the broker
disconnects the old one when the new one connects. Only the shard's latest claim can read or clear the queue.

The lease holder publishes the common queue. It has the messages left by `serve` or an earlier release, and those that
were queued when a device changed shard. They are older than the same devices' messages in the shard queues, so the
shard queues wait until it is empty.
"""

import asyncio
import random
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate

from sqlalchemy import Connection

from service.cluster import queries
from service.ingest.batch_result import BatchResult, OutboxProducer
from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import BrokerError
from service.mqtt.client.publisher_connection import PublisherConnection
from service.mqtt.publisher import BirthHandlers, OutboxPublisher
from service.runtime.health import Health
from service.runtime.metrics import Metrics
from service.runtime.settings import Settings
from service.store.database import Database, TransactionRunner
from service.store.outbox import OutboxMessage
from service.store.outbox_queues import MQTT_QUEUE, get_shard_queue
from service.store.shards import ShardClaim

_BLOCKED_POLL_INTERVAL_S = 0.2


def route_to_shard_queue(shard: int, announcer: OutboxProducer, result: BatchResult) -> Iterator[OutboxMessage]:
    """Yield the messages of `announcer`, with the MQTT messages moved to the outbox queue of `shard`."""
    queue = get_shard_queue(shard)
    for message in announcer(result):
        if message.queue == MQTT_QUEUE:
            message.queue = queue
        yield message


@dataclass(frozen=True)
class PublisherFactory:
    """Creates a worker's publishers. `brokers` are the nodes of one broker cluster."""

    brokers: Sequence[Broker]
    client_id: str
    settings: Settings
    health: Health
    metrics: Metrics

    def create_common_publisher(
        self, database: Database, birth_handlers: BirthHandlers | None = None
    ) -> OutboxPublisher:
        prefix, max_rate = self.settings.twin_prefix, self.settings.publish_rate
        return _FailoverPublisher(
            self.brokers, self.client_id, prefix, database, self.health, max_rate, MQTT_QUEUE, birth_handlers
        )

    def create_shard_publisher(self, database: Database, claim: ShardClaim) -> OutboxPublisher:
        settings, fenced_database = self.settings, _FencedDatabase(database, claim)
        max_rate = settings.publish_rate and settings.publish_rate / settings.shards
        arguments = (f"{self.client_id}{claim.shard}", settings.twin_prefix, fenced_database, self.health, max_rate)
        return _ShardPublisher(fenced_database, self.metrics, self.brokers, *arguments, get_shard_queue(claim.shard))


class _FailoverPublisher(OutboxPublisher):
    """Uses one broker node until a connection to it fails, and then tries the next."""

    def __init__(self, brokers: Sequence[Broker], *arguments: Any) -> None:
        self._nodes = deque(random.sample(brokers, len(brokers)))
        super().__init__(self._nodes[0], *arguments)

    async def _open_connection(self) -> PublisherConnection:
        for _ in range(len(self._nodes) - 1):
            try:
                return await super()._open_connection()
            except BrokerError:
                self._nodes.rotate()
                self._broker = self._nodes[0]
        return await super()._open_connection()


class _ShardPublisher(_FailoverPublisher):
    _poll_interval_s = 2.0  # the shard's consumer calls `wake`
    _reports_offline = False  # the service stays online when a shard moves to another worker

    def __init__(self, fenced_database: _FencedDatabase, metrics: Metrics, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._fenced_database, self._metrics = fenced_database, metrics

    async def _open_connection(self) -> PublisherConnection:
        await self._retry_query(
            self._fenced_database.check_claim
        )  # a stale publisher must not disconnect its successor
        return await super()._open_connection()

    async def _publish_batch(self, connection: PublisherConnection, messages: list[OutboxMessage]) -> bool:
        if is_complete := await super()._publish_batch(connection, messages):
            self._metrics.sent.inc(connection.results.count(""))
        return is_complete

    async def _wait_for_messages(self) -> list[OutboxMessage]:
        messages = await super()._wait_for_messages()
        await self._retry_query(
            self._fenced_database.check_claim
        )  # they may have moved to another queue during the rate limit delay
        return messages


class _FencedDatabase(TransactionRunner):
    """The database for a shard's publisher. Every call raises WriterFencedError once a later claim exists."""

    def __init__(self, database: Database, claim: ShardClaim) -> None:
        self._database, self._claim = database, claim

    async def check_claim(self) -> None:
        await self._database.read(queries.is_common_queue_empty, self._claim)

    async def read[**P, T](
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        def read_if_unblocked(connection: Connection) -> list[T]:
            return (
                [query(connection, *args, **kwargs)] if queries.is_common_queue_empty(connection, self._claim) else []
            )

        while not (results := await self._database.read(read_if_unblocked)):  # noqa: ASYNC110 (the database must be polled)
            await asyncio.sleep(_BLOCKED_POLL_INTERVAL_S)
        return results[0]

    async def write[**P, T](
        self, change: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        def write_under_claim(connection: Connection) -> T:
            queries.lock_claim(connection, self._claim)
            return change(connection, *args, **kwargs)

        return await self._database.write(write_under_claim)
