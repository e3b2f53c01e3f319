"""Feeds the embedded broker's messages to the ingest pipeline. It replaces the MQTT subscriber in that mode."""

import asyncio
import time
import zlib
from collections.abc import Sequence

from paho.mqtt.matcher import MQTTMatcher

from service.ingest.job import Job
from service.ingest.pipeline import Pipeline
from service.mqtt.embedded.acknowledgements import AcknowledgementQueue, PendingAcknowledgement
from service.mqtt.embedded.packets import PublishMessage
from service.parsing.messages.inputs import Rejection
from service.runtime.health import Health


class Ingress:
    """Accepts messages only while `run` runs. Until then publishers wait, unacknowledged."""

    _pipeline: Pipeline

    def __init__(self, health: Health) -> None:
        self._health = health
        self._filters = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._state_changed = asyncio.Event()
        self._uncommitted: dict[AcknowledgementQueue, int] = {}
        self.is_running = False
        self.requested_filters: set[str] = set()
        self.granted_filters: set[str] = set()

    async def attach_pipeline(self, pipeline: Pipeline, topics: Sequence[str]) -> None:
        """Feed `pipeline` from now on. The broker outlives it: each lease acquisition creates a new pipeline."""
        self._pipeline = pipeline
        pipeline.on_commit = self._acknowledge  # MQTT orders acknowledgements only within a connection
        pipeline.acknowledge = lambda jobs: self._state_changed.set()
        await self.set_filters(topics)

    async def connect(self) -> None:
        """There is no connection to open."""

    async def set_filters(self, topics: Sequence[str]) -> None:
        self._filters = MQTTMatcher()  # type: ignore[no-untyped-call]
        for topic in topics:
            self._filters[topic] = True
        self.requested_filters = self.granted_filters = set(topics)

    async def run(self) -> None:
        self._pipeline.republish_all()  # retained messages do not survive a restart
        self._pipeline.is_listening = self.is_running = True
        self._state_changed.set()
        self._health.mark_recovered("broker")
        try:
            await asyncio.Future()
        finally:
            self._pipeline.is_listening = self.is_running = False

    def close(self) -> None:
        """Disconnect the clients whose messages will never be committed, so that they send them again."""
        for queue in self._uncommitted:
            queue.transport.abort()
        self._uncommitted.clear()

    def is_subscribed(self, topic: str) -> bool:
        return any(self._filters.iter_match(topic))  # type: ignore[no-untyped-call]

    async def wait_for_capacity(self) -> None:
        while not self.is_running or self._pipeline.is_full:
            self._state_changed.clear()
            await self._state_changed.wait()

    def enqueue_message(
        self,
        client_id: str,
        message: PublishMessage,
        queue: AcknowledgementQueue,
        acknowledgement: PendingAcknowledgement,
        rejection: Rejection | None = None,
    ) -> None:
        job = Job(message.topic, message.payload, time.time(), False, (queue, acknowledgement), acknowledge_at=0.0)
        if rejection:
            job.items = [rejection]
        if message.qos and client_id:  # a client without an id has no session in which to redeliver
            delivery_id = zlib.crc32(client_id.encode(), message.packet_id)
            self._pipeline.receipts.register_job(job, delivery_id, redelivered=message.redelivered)
        self._uncommitted[queue] = self._uncommitted.get(queue, 0) + 1
        self._pipeline.enqueue_job(job)

    def _acknowledge(self, jobs: Sequence[Job]) -> None:
        queues = set()
        for job in jobs:
            queue, acknowledgement = job.ack_handle
            if queue in self._uncommitted:  # discovery offers jobs that have no connection
                acknowledgement.send_at = job.acknowledge_at or 0.0
                self._uncommitted[queue] -= 1
                queues.add(queue)
        for queue in queues:
            queue.flush()
            if not self._uncommitted[queue]:
                del self._uncommitted[queue]
