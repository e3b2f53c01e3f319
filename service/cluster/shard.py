"""Consumes one shard's queue: waits as a standby, and feeds a pipeline while it is the active consumer.

RabbitMQ does not notify a consumer that it is active; only a delivery shows it. Every consumer therefore sends
heartbeats through the queue, so that a shard of silent devices is also claimed. The active consumer uses its own
heartbeats to measure its lag.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial
from itertools import groupby

import msgspec

from service.cluster import queries
from service.cluster.amqp import Delivery, DeliveryBuffer, get_message_type
from service.cluster.commands import COMMAND_TYPE, execute_command_request
from service.cluster.outbox_senders import route_to_shard_queue
from service.cluster.relay import get_device_routing_key, wait_for_relays
from service.cluster.session import WorkerSession
from service.cluster.topology import ParsedRoutingKey, format_shard_queue
from service.ingest.batch_result import BatchResult
from service.ingest.job import Job
from service.ingest.pipeline import Pipeline
from service.mqtt.publisher import OutboxPublisher
from service.parsing.messages.inputs import ApplyAlertAction, Command, DeleteDevice
from service.runtime.tasks import run_in_background, run_in_child_task, run_until_stopped
from service.store.shards import WriterFencedError

log = logging.getLogger("chargetwin")

ANNOUNCE_TYPE = "announce"
_TELEMETRY_TYPES = ("telemetry", "senml")
_HEARTBEAT_TYPE = "pulse"
_HEARTBEAT_INTERVAL_S = 1.0
_STANDBY_HEARTBEAT_INTERVAL_S = 5.0
# With more lag, a device's messages may still be in the queue, so offline detection is paused.
_MAX_LAG_S = 4.0
_MAX_REFRESH_RATE_MULTIPLE = 5  # caps a worker's state refresh rate, relative to a single process


async def consume_shard(session: WorkerSession, shard: int, buffer: DeliveryBuffer) -> None:
    """Consume until the worker stops. When the claim is lost, all in-memory state of the shard is discarded."""
    while not session.stop.is_set():
        try:
            await run_in_child_task(_ShardConsumer(session, shard, buffer).run())
        except WriterFencedError:
            log.info("Shard %d was claimed anew; standing by for it.", shard)
            # Any task that is still waiting for the database reports it again.
            session.service.health.mark_recovered("database")
            buffer.requeue_unacknowledged()


class _ShardConsumer:
    """Lives from standby until the claim on the shard is lost."""

    def __init__(self, session: WorkerSession, shard: int, buffer: DeliveryBuffer) -> None:
        self._session, self._shard, self._buffer = session, shard, buffer
        service = session.service
        announcers = [partial(route_to_shard_queue, shard, announcer) for announcer in service.rules.outbox_producers]
        rules = msgspec.structs.replace(service.rules, outbox_producers=announcers)
        self._pipeline = Pipeline(service.database, rules, service.health, service.metrics, self._on_batch_result)
        self._pipeline.acknowledge = self._on_commit
        self._publisher: OutboxPublisher | None = None
        self._reporting_devices: set[str] = set()
        self._applied_boards: dict[str, bytes] = {}
        self._uncommitted_count = self._message_index = 0
        self._committed = asyncio.Event()
        self._caught_up_at = float("-inf")

    async def run(self) -> None:
        stop = self._session.stop
        async with run_in_background(self._send_heartbeats(_STANDBY_HEARTBEAT_INTERVAL_S)):
            if not await run_until_stopped(stop, self._buffer.wait_for_delivery()):
                return
        await self._session.run_with_retry(partial(self._pipeline.open, self._shard))
        # The delivery may predate a freeze of this process. If the channel is still open after the claim, any
        # successor's claim is a later one.
        await self._buffer.check_channel_open()
        log.info("Took shard %d.", self._shard)
        async with (
            self._run_shard_tasks(),
            run_in_background(
                self._pipeline.run(), self._send_heartbeats(_HEARTBEAT_INTERVAL_S), self._update_pipeline_state()
            ) as (pipeline_task, *_),
        ):
            while await run_until_stopped(stop, self._buffer.wait_for_delivery()):
                await self._process_deliveries(await self._buffer.read_batch())
            self._pipeline.stop()
            await pipeline_task
            await self._pipeline.save_twins()

    @contextlib.asynccontextmanager
    async def _run_shard_tasks(self) -> AsyncIterator[None]:
        """Add the shard to `owned_shards`, and run its outbox publisher and its retention worker."""
        session, claim = self._session, self._pipeline.claim
        self._publisher = (
            session.publisher_factory.create_shard_publisher(session.service.database, claim)
            if session.publisher_factory
            else None
        )
        retention_task = session.service.retention_worker.run(claim, session.service.settings.shards)
        session.owned_shards.add(self._shard)
        try:
            async with run_in_background(retention_task, *([self._publisher.run()] if self._publisher else [])):
                yield
                if self._publisher:
                    await self._publisher.flush()
        finally:
            session.owned_shards.discard(self._shard)

    def _on_batch_result(self, result: BatchResult) -> None:
        if self._publisher and (result.states or result.deleted_states):
            self._publisher.wake()

    async def _send_heartbeats(self, interval_s: float) -> None:
        while True:
            await self._session.rpc_client.send_message(
                format_shard_queue(self._shard), _HEARTBEAT_TYPE, repr(time.monotonic()).encode()
            )
            await asyncio.sleep(interval_s)

    async def _update_pipeline_state(self) -> None:
        while True:
            self._pipeline.is_listening = time.monotonic() - self._caught_up_at < _MAX_LAG_S
            rate_fraction = min(1.0, _MAX_REFRESH_RATE_MULTIPLE / len(self._session.owned_shards))
            self._pipeline.max_refreshes_per_s = max(1, int(rate_fraction * Pipeline.max_refreshes_per_s))
            await asyncio.sleep(_HEARTBEAT_INTERVAL_S / 2)

    async def _process_deliveries(self, deliveries: list[Delivery]) -> None:
        """Keep the queue's order: a command runs after the messages before it, and blocks those after it."""
        for is_command_group, group in groupby(deliveries, lambda delivery: get_message_type(delivery) == COMMAND_TYPE):
            batch = list(group)
            if is_command_group:
                for delivery in batch:
                    reply = await execute_command_request(delivery.body, self._execute_command)
                    await self._session.rpc_client.send_reply(delivery, reply)
            else:
                await self._ingest_deliveries(batch)
            await self._buffer.acknowledge_through(batch[-1])

    async def _ingest_deliveries(self, deliveries: list[Delivery]) -> None:
        if not deliveries[0].redelivered:  # all earlier deliveries are acknowledged
            self._pipeline.receipts.clear()
            self._message_index = 0
        messages: list[tuple[ParsedRoutingKey, Delivery]] = []
        caught_up_at = self._caught_up_at
        for delivery in deliveries:
            message_type, routing_key = get_message_type(delivery), get_device_routing_key(delivery)
            if routing_key is not None:
                messages.append((self._session.routing_keys.parse_key(routing_key), delivery))
            elif message_type == _HEARTBEAT_TYPE and self._session.rpc_client.is_own_message(delivery):
                caught_up_at = float(delivery.body)
            elif message_type == ANNOUNCE_TYPE:
                self._pipeline.republish_all()
        await self._store_messages(messages)
        self._caught_up_at = caught_up_at

    async def _store_messages(self, messages: list[tuple[ParsedRoutingKey, Delivery]]) -> None:
        now = time.time()
        unknown_addresses = [
            address for address, _ in messages if address.device and address.device not in self._reporting_devices
        ]
        with self._pipeline.monitor_stall("the database or the relay"):
            await self._claim_devices({address.device for address in unknown_addresses})
            jobs = await self._load_pending_board_jobs(
                {address.device for address in unknown_addresses if address.message_type in _TELEMETRY_TYPES}
            )
        boards: set[str] = set()
        for address, delivery in messages:
            self._message_index += 1
            if address.message_type == "board":
                boards.add(address.device)
                if self._applied_boards.pop(address.device, None) == delivery.body:
                    continue
            jobs.append(job := Job(address.topic, delivery.body, now))
            # AMQP has no packet id. Redelivery keeps the order, so use the index among unacknowledged messages.
            self._pipeline.receipts.register_job(job, self._message_index, redelivered=bool(delivery.redelivered))
        await self._commit_jobs(jobs)
        if boards:
            with self._pipeline.monitor_stall():
                await self._session.write(queries.delete_pending_boards, boards)

    async def _execute_command(self, command: Command) -> int:
        """Execute `command`, which may already have run under an earlier claim. Only an action is not idempotent."""
        with self._pipeline.monitor_stall():
            await self._claim_devices({command.device} - self._reporting_devices)
            if isinstance(command, ApplyAlertAction) and await self._session.read(queries.is_action_recorded, command):
                return 0
        if isinstance(command, DeleteDevice):
            self._reporting_devices.discard(command.device)
        return await self._pipeline.submit_command(command)

    async def _claim_devices(self, devices: set[str]) -> None:
        if devices:
            await self._session.write(queries.move_devices_to_shard, self._shard, devices)

    async def _load_pending_board_jobs(self, devices: set[str]) -> list[Job]:
        """Return jobs for the board messages that must precede the first telemetry of `devices`."""
        session, settings = self._session, self._session.service.settings
        # Bounds the ids that were rejected at the device limit.
        if len(self._reporting_devices) > settings.limits.devices:
            self._reporting_devices.clear()
        self._reporting_devices |= devices
        if not (devices and (new_devices := await session.read(queries.find_devices_without_samples, devices))):
            return []
        await wait_for_relays(session, new_devices)
        boards = await session.read(queries.load_pending_boards, new_devices)
        self._applied_boards |= boards
        return [Job(f"{settings.prefix}/{device}/board", body, time.time()) for device, body in boards.items()]

    async def _commit_jobs(self, jobs: list[Job]) -> None:
        if jobs:
            self._uncommitted_count = len(jobs)
            self._committed.clear()
            for job in jobs:
                self._pipeline.enqueue_job(job)
            await self._committed.wait()

    def _on_commit(self, jobs: Sequence[Job]) -> None:
        self._uncommitted_count -= len(jobs)
        if not self._uncommitted_count:
            self._committed.set()
