"""Subscribes to all topics of a broker for a limited time, without a service or a database."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple

from schemas.errors import InputError
from service.discovery.adoptions import Adoption, build_adoption, find_unused_device_id
from service.discovery.message_queue import InspectionQueue
from service.discovery.source_registry import SourceRegistry
from service.discovery.sources import DiscoveredSource, ObservedMessage
from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import BrokerError
from service.mqtt.client.publish_parser import PublishPacket
from service.mqtt.discovery_subscriber import DiscoverySubscriber
from service.parsing.messages.inputs import BoardReport, Fragment, Telemetry
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background

_DRAIN_TIMEOUT_S = 5.0
_MAX_CELLS = 5000


class ScanResult(NamedTuple):
    """`adoption` is how the source would be read. `uncertainty` is why it would not be adopted automatically."""

    source: DiscoveredSource
    adoption: Adoption | None
    uncertainty: str


class BrokerScan:
    """`configured_devices` are those that the settings already read. `error_message` is why the scan ended early."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._decode = settings, settings.create_decoder().decode
        self._source_registry, self._message_queue = SourceRegistry(settings, keep_all_topics=True), InspectionQueue()
        self.configured_devices: set[str] = set()
        self.message_count = 0
        self.error_message = ""

    @property
    def is_incomplete(self) -> bool:
        return bool(self._source_registry.dropped_count or self._message_queue.skipped_count)

    async def run(
        self, broker: Broker, duration_s: float, stop: asyncio.Event, on_subscribed: Callable[[], None]
    ) -> None:
        subscriber = DiscoverySubscriber(broker, f"chargetwin-{uuid.uuid4().hex[:8]}", self.enqueue_messages, ["#"])
        try:
            async with run_in_background(
                subscriber.run_connection(on_subscribed), self._message_queue.run(self._inspect_message)
            ):
                await subscriber.first_attempt_finished.wait()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), duration_s)
        except BrokerError as error:
            if not subscriber.first_attempt_finished.is_set():
                raise
            self.error_message = f"{error.description}."
        self.drain_queue()

    def drain_queue(self) -> None:
        """Inspect the messages that are still queued."""
        self._message_queue.drain(self._inspect_message, _DRAIN_TIMEOUT_S)

    def build_results(self) -> list[ScanResult]:
        results, used_ids = [], set(self.configured_devices)
        for source in (*self._source_registry.pinned.values(), *self._source_registry):
            adoption, uncertainty = None, source.classification.uncertainty
            if source.classification.picks:
                try:
                    adoption = build_adoption(
                        source, find_unused_device_id(source, used_ids), source.classification.picks
                    )
                    used_ids.add(adoption.device)
                except InputError as error:
                    uncertainty = str(error)
            results.append(ScanResult(source, adoption, uncertainty and (source.diagnostic or uncertainty)))
        return results

    def enqueue_messages(self, messages: list[PublishPacket]) -> int:
        arrival_time, now = time.time(), time.monotonic()
        for topic, payload, retained, _ in messages:
            if not topic.startswith(f"{self._settings.twin_prefix}/"):
                self.message_count += 1
                self._message_queue.put(ObservedMessage(topic, payload, arrival_time, now, retained))
        return 0

    def _inspect_message(self, message: ObservedMessage) -> None:
        decoded = self._decode(message.topic, message.payload, message.arrival_time, False)
        if any(isinstance(item, BoardReport) for item in decoded):
            self._source_registry.record_board_message(message)
        elif devices := [item.device for item in decoded if isinstance(item, Telemetry | Fragment)]:
            self.configured_devices.update(devices)
        else:
            for source in self._source_registry.record_message(message):
                if not source.classification.uncertainty and len(self._source_registry.pinned) < _MAX_CELLS:
                    self._source_registry.pin_source(source)
