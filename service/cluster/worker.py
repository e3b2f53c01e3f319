"""The service as a cluster worker: it serves HTTP, and consumes from the queue of every shard."""

import asyncio
import contextlib
import logging
import random
import re
from collections import deque
from functools import partial

import msgspec
from sqlalchemy.exc import SQLAlchemyError

from schemas.errors import InputError, quote_value
from service.app import Service
from service.cluster.amqp import (
    BROKER_ERRORS,
    AmqpRpcClient,
    describe_amqp_error,
    format_broker_address,
    open_connection,
    open_rpc_client,
    translate_cancellation,
)
from service.cluster.commands import send_command
from service.cluster.consumer import consume_with_reconnect
from service.cluster.dead_letters import process_dead_letters
from service.cluster.outbox_senders import PublisherFactory
from service.cluster.queries import create_pending_boards_table, list_event_writers, terminate_stalled_writers
from service.cluster.relay import remove_legacy_relay_queue, run_relay
from service.cluster.session import WorkerSession
from service.cluster.shard import ANNOUNCE_TYPE, consume_shard
from service.cluster.topology import (
    DEAD_LETTER_QUEUE,
    RoutingKeys,
    declare_topology,
    format_relay_queue,
    format_shard_queue,
)
from service.mqtt.client.broker import Broker
from service.mqtt.publisher import BirthHandlers, OutboxPublisher
from service.parsing.messages.inputs import Command
from service.runtime.health import Health, UnavailableError
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background, run_in_child_task, run_until_stopped
from service.store.queries.devices import get_last_event_id
from service.store.shards import merge_excess_shards

log = logging.getLogger("chargetwin")

_RECONNECT_DELAY_S = 1.0
_STALL_CHECK_INTERVAL_S = 3.0
_WRITER_POLL_INTERVAL_S = 0.05
_SHUTDOWN_TIMEOUT_S = 40.0
# Workers that are started together are ready within this time of each other.
_JOIN_DELAY_SCALE_S = 5.0
_PRIORITY_SCALE = 1000


class Worker(Service):
    def __init__(self, settings: Settings) -> None:
        brokers = split_node_urls(settings.broker or "")
        super().__init__(msgspec.structs.replace(settings, broker=brokers[0]))
        nodes = split_node_urls(_validate_settings(settings, uses_sqlite=self.database.file is not None))
        self._nodes = deque((url, format_broker_address(url)) for url in random.sample(nodes, len(nodes)))
        self._brokers = [self._twin_broker] if self._twin_broker else [Broker.parse(url, settings) for url in brokers]
        self._random_ranks = [random.random() for _ in range(settings.shards)]
        self._is_topology_declared = False
        self._routing_keys = RoutingKeys(settings.prefix)
        self._rpc_client: AmqpRpcClient | None = None
        self._committed_event_id = 0

    async def run(self, stop: asyncio.Event) -> None:
        async with run_in_background(self.run_as_leader(stop, self._run_leader)) as (leader_task,):
            await self._run_with_failover(stop)
            await leader_task

    async def submit_command(self, command: Command) -> int:
        if self._rpc_client is None:
            raise UnavailableError(self.health.problems.get("broker", "The worker is stopping."))
        return await send_command(self._rpc_client, self._routing_keys, command)

    async def get_last_event_id(self) -> int:
        """Workers commit out of id order, so wait for the transactions that may still commit a lower event id."""
        newest_id = await self.database.read(get_last_event_id)
        if newest_id > self._committed_event_id:
            writers = await self.database.read(list_event_writers)
            while writers:
                await asyncio.sleep(_WRITER_POLL_INTERVAL_S)
                writers &= await self.database.read(list_event_writers)
            self._committed_event_id = max(self._committed_event_id, newest_id)
        return self._committed_event_id

    async def announce_all(self) -> None:
        with contextlib.suppress(*BROKER_ERRORS):
            for shard in range(self.settings.shards):
                if self._rpc_client:
                    await self._rpc_client.send_message(format_shard_queue(shard), ANNOUNCE_TYPE)

    def _create_publisher_factory(self) -> PublisherFactory:
        return PublisherFactory(self._brokers, f"{self._client_id}-o", self.settings, self.health, self.metrics)

    def _create_health(self) -> Health:
        return _WorkerHealth()

    def _create_publisher(self, birth_handlers: BirthHandlers) -> OutboxPublisher:
        return self._create_publisher_factory().create_common_publisher(self.database, birth_handlers)

    async def _run_leader(self, stop: asyncio.Event, _takeover: bool) -> None:
        async with self.run_leader_tasks():
            log.info("This worker now holds the lease.")
            await stop.wait()

    async def _run_with_failover(self, stop: asyncio.Event) -> None:
        """Run a session on one RabbitMQ node at a time. At the first start, raise InputError if every node fails."""
        failures = []
        while not stop.is_set():
            url, address = self._nodes[0]
            try:
                with translate_cancellation():
                    await run_in_child_task(self._run_session(url, address, stop))
            except BROKER_ERRORS as error:
                self._rpc_client = None
                self._nodes.rotate()
                if self._is_topology_declared:
                    self.health.report_problem(
                        "broker", f"Lost RabbitMQ at {address}: {describe_amqp_error(error)}. Connecting again."
                    )
                    await asyncio.sleep(_RECONNECT_DELAY_S)
                    continue
                failures.append(f"at {address}: {describe_amqp_error(error)}")
                if len(failures) == len(self._nodes):
                    raise InputError(f"Cannot use RabbitMQ {'; '.join(failures)}.") from None
        self._rpc_client = None

    async def _run_session(self, url: str, address: str, stop: asyncio.Event) -> None:
        shard_count = self.settings.shards
        async with open_connection(url) as connection:
            await declare_topology(connection, self._routing_keys, shard_count)
        self._is_topology_declared = True
        async with open_rpc_client(url) as rpc_client, run_in_background(self._monitor_stalled_writers()):
            publisher_factory = None if self.settings.twin_broker == "none" else self._create_publisher_factory()
            session = WorkerSession(self, self._routing_keys, url, rpc_client, publisher_factory, stop)
            await session.write(create_pending_boards_table)
            await session.write(merge_excess_shards, shard_count)
            if not await run_until_stopped(stop, run_in_child_task(remove_legacy_relay_queue(session))):
                return
            dead_letter_consumer = consume_with_reconnect(
                session, DEAD_LETTER_QUEUE, partial(process_dead_letters, session)
            )
            async with run_in_background(
                dead_letter_consumer, *(self._consume_shard_queues(session, shard) for shard in range(shard_count))
            ) as (_, *shard_tasks):
                self._rpc_client = rpc_client
                self.health.mark_recovered("broker")
                log.info("Ready at %s, with %d shards on %s.", self.url, shard_count, address)
                self.active.set()
                await stop.wait()
                self.health.mark_pending("broker", "The worker is stopping.")
                await asyncio.wait(
                    shard_tasks, timeout=_SHUTDOWN_TIMEOUT_S
                )  # uncommitted messages are not acknowledged, so they are redelivered

    async def _consume_shard_queues(self, session: WorkerSession, shard: int) -> None:
        """Consume from the shard queue and the relay queue of `shard`.

        RabbitMQ 3 activates a queue's first consumer, and RabbitMQ 4 the one with the highest priority. A random rank
        per shard sets both the delay and the priority, so that shards spread over the workers without coordination.
        """
        preferred_shards, random_rank = self.settings.prefer_shards, self._random_ranks[shard]
        rank = 1.0 if shard in preferred_shards else random_rank - bool(preferred_shards)
        if await run_until_stopped(session.stop, asyncio.sleep((1 - rank) * _JOIN_DELAY_SCALE_S)):
            priority = round((1 + rank) * _PRIORITY_SCALE)
            async with run_in_background(
                consume_with_reconnect(session, format_relay_queue(shard), partial(run_relay, session), priority)
            ):
                await consume_with_reconnect(
                    session, format_shard_queue(shard), partial(consume_shard, session, shard), priority
                )

    async def _monitor_stalled_writers(self) -> None:
        while True:
            await asyncio.sleep(_STALL_CHECK_INTERVAL_S)
            with contextlib.suppress(SQLAlchemyError):
                if await self.database.read(terminate_stalled_writers):
                    log.warning("Ended a transaction that a worker had left open.")


class _WorkerHealth(Health):
    def report_problem(self, component: str, message: str) -> None:
        if component != "lease":  # the lease only assigns the leader tasks; a worker without it is healthy
            super().report_problem(component, message)


def split_node_urls(url: str) -> list[str]:
    """Return one URL for each of the comma-separated hosts in `url`."""
    url_match = re.fullmatch(r"(.*@|[^/]*://|)([^/?]*)(.*)", url, re.DOTALL)
    prefix, hosts, suffix = url_match.groups() if url_match else ("", url, "")
    return [f"{prefix}{host.strip()}{suffix}" for host in hosts.split(",")]


def _validate_settings(settings: Settings, *, uses_sqlite: bool) -> str:
    """Raise InputError for settings that a cluster does not support, and return the AMQP URL."""
    if not settings.amqp or not settings.broker:
        raise InputError("A worker needs both of RabbitMQ's addresses: --amqp amqp://… and --broker mqtt://….")
    if uses_sqlite:
        raise InputError("Workers share one PostgreSQL; give --db postgresql://USER:PASSWORD@HOST/NAME.")
    if unsupported_dialects := [address for address in settings.dialect if address.strip().lower() != "senml"]:
        raise InputError(
            "A cluster reads the native topics and senml; the dialect "
            f"{quote_value(unsupported_dialects[0])} needs `serve`."
        )
    if settings.mapping:
        raise InputError("A cluster reads the native topics and senml; mappings need `serve`.")
    if settings.discover:
        raise InputError("A cluster reads the native topics and senml; discovery needs `serve`.")
    if "*" in settings.prefix or len(settings.prefix.encode()) > 100:
        raise InputError("In a cluster the prefix must have no * and at most 100 bytes, to fit a routing key.")
    if invalid_shards := [shard for shard in settings.prefer_shards if shard >= settings.shards]:
        raise InputError(
            f"There is no shard {invalid_shards[0]} to prefer; they are numbered 0 to {settings.shards - 1}."
        )
    return settings.amqp
