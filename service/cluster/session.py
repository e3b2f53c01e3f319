"""The state that a worker's components share while it is connected to one RabbitMQ node."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Concatenate

from sqlalchemy import Connection

from service.app import Service
from service.cluster.amqp import AmqpRpcClient
from service.cluster.outbox_senders import PublisherFactory
from service.cluster.topology import RoutingKeys
from service.store.database import format_error_cause
from service.store.retry import retry_during_outage


@dataclass(frozen=True)
class WorkerSession:
    """`publisher_factory` is None if publishing is disabled. `owned_shards` are the shards currently claimed."""

    service: Service
    routing_keys: RoutingKeys
    url: str
    rpc_client: AmqpRpcClient
    publisher_factory: PublisherFactory | None
    stop: asyncio.Event
    owned_shards: set[int] = field(default_factory=set)

    async def read[**P, T](
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return await self.run_with_retry(lambda: self.service.database.read(query, *args, **kwargs))

    async def write[**P, T](
        self, change: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return await self.run_with_retry(lambda: self.service.database.write(change, *args, **kwargs))

    async def run_with_retry[T](self, operation: Callable[[], Awaitable[T]]) -> T:
        """Retry `operation` during a database outage. Meanwhile messages wait at the broker."""
        health, database = self.service.health, self.service.database
        result = await retry_during_outage(
            operation,
            lambda error: health.report_problem(
                "database", f"Waiting for the database {database}: {format_error_cause(error)}."
            ),
        )
        health.mark_recovered("database")
        return result
