"""Selects sources for automatic adoption, and applies each adoption: saves it, subscribes, and replays messages."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence

import msgspec

from schemas.discovery import Pick
from schemas.errors import InputError
from service.discovery.adoption_registry import AdoptionRegistry
from service.discovery.adoptions import (
    Adoption,
    build_adoption,
    find_unused_device_id,
    list_gateway_topics,
    match_generic_picks,
)
from service.discovery.handover import SubscriptionHandover
from service.discovery.message_queue import InspectionQueue
from service.discovery.source_registry import SourceRegistry
from service.discovery.sources import DiscoveredSource, ObservedMessage
from service.discovery.store import find_devices_with_voltage, find_reporting_devices, save_adoptions
from service.ingest.job import Job
from service.ingest.pipeline import Pipeline
from service.mqtt.subscriber import MessageSource
from service.parsing.messages.inputs import DecodedInput
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.store.database import Database
from service.store.retry import retry_with_warning

log = logging.getLogger("chargetwin")

# A device's other values and its announcements arrive within this delay, and may change its classification.
_BUFFER_DELAY_S = 1.0
_POLL_INTERVAL_S = 0.25
_MAX_BUFFERED_BYTES, _MESSAGE_OVERHEAD_BYTES = 32 * 1024 * 1024, 300
# Each adoption adds at least one subscription, and the devices of a public broker must not fill the session.
MAX_AUTOMATIC_ADOPTIONS = 5000


class Adopter:
    """`topics` are the configured filters. `dialect_devices` are the devices whose v_bat a dialect already reads."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        health: Health,
        pipeline: Pipeline,
        adoption_registry: AdoptionRegistry,
        topics: Sequence[str],
        subscriber: MessageSource,
    ) -> None:
        self._health, self.subscriber = health, subscriber
        self._settings, self._database, self._pipeline, self._topics = settings, database, pipeline, topics
        self.adoption_registry = adoption_registry
        self.handover = SubscriptionHandover()
        self.message_queue = InspectionQueue()
        self.source_registry = SourceRegistry(
            settings, keep_all_topics=settings.discover, is_adopted=adoption_registry.get_active
        )
        self._buffers: dict[str, tuple[float, list[ObservedMessage]]] = {}
        self._buffered_bytes = 0
        self._deleted_devices: set[str] = set()
        self.dialect_devices: set[str] = set()
        self.lock = asyncio.Lock()

    def buffer_if_adoptable(self, source: DiscoveredSource, message: ObservedMessage) -> None:
        """Buffer the messages of a source that is about to be adopted, or to gain a signal."""
        if self._buffered_bytes > _MAX_BUFFERED_BYTES:
            self.message_queue.skipped_count += source.id in self._buffers
        elif source.id in self._buffers:
            self._buffer_messages(source, [message])
        elif self._find_pending_picks(source):
            self._buffer_messages(source, source.latest_messages.values())

    def mark_deleted(self, devices: Iterable[str]) -> None:
        """Schedule the end of the adoptions of `devices`. Otherwise their next message would recreate them."""
        self._deleted_devices.update(
            device for device in devices if device in self.adoption_registry.source_ids_by_device
        )

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_POLL_INTERVAL_S)
            try:
                await self._retry_during_outage(self._process_pending)
            except Exception as error:
                self._abort_pending_adoptions(error)

    async def _process_pending(self) -> None:
        self.handover.update_topics(
            self.subscriber.granted_filters, self.adoption_registry.readers_by_topic, time.monotonic()
        )
        await self.adopt_buffered_sources(time.monotonic() - _BUFFER_DELAY_S)

    async def _retry_during_outage(self, operation: Callable[[], Awaitable[None]]) -> None:
        """Retry `operation` until the database is available. Buffered messages are kept meanwhile."""
        await retry_with_warning(
            operation, self._health, "database/adoptions", "Devices wait to be adopted", _POLL_INTERVAL_S
        )

    def _abort_pending_adoptions(self, error: Exception) -> None:
        """Log `error` and discard the buffers. A message from an unknown sender must not stop the service."""
        log.error("An adoption failed; please report it as a bug", exc_info=error)
        for source in self.source_registry.pinned.values():
            source.adoption_error = "The adoption failed; see the log for the cause."
        for source_id in list(self._buffers):
            self._release_buffer(source_id)
        self._deleted_devices.clear()

    async def adopt_buffered_sources(self, buffered_before: float) -> None:
        """End the adoptions of deleted devices, and adopt the sources first buffered by `buffered_before`."""
        async with self.lock:
            if deleted_devices := set(self._deleted_devices):
                sources = self.adoption_registry.source_ids_by_device
                await self.apply_adoptions(
                    [
                        Adoption(source_id=sources[device], device=device)
                        for device in deleted_devices
                        if device in sources
                    ]
                )
                self._deleted_devices -= deleted_devices
            due_source_ids = [
                source_id for source_id, (buffered_at, _) in self._buffers.items() if buffered_at <= buffered_before
            ]
            if due_source_ids:
                await self.apply_adoptions(
                    await self.plan_adoptions(filter(None, map(self.source_registry.pinned.get, due_source_ids)))
                )
                for source_id in due_source_ids:
                    self._release_buffer(source_id)

    async def plan_adoptions(self, sources: Iterable[DiscoveredSource]) -> list[Adoption]:
        """Return adoptions for the `sources` with pending picks. Set `adoption_error` on those that fail."""
        planned: dict[str, tuple[DiscoveredSource, Adoption]] = {}
        used_ids = set(self.adoption_registry.source_ids_by_device)
        for source in sources:
            if not (picks := self._find_pending_picks(source)):
                continue
            previous = self.adoption_registry.get_active(source.id)
            try:
                if not previous and len(used_ids) >= MAX_AUTOMATIC_ADOPTIONS:
                    raise InputError(f"The limit of {MAX_AUTOMATIC_ADOPTIONS:,} automatic adoptions is reached.")
                device = previous.device if previous else find_unused_device_id(source, used_ids)
                adoption = build_adoption(
                    source, device, picks, previous, is_manual=bool(previous and previous.is_manual)
                )
            except InputError as error:
                source.adoption_error = str(error)
                continue
            planned[device] = (
                source,
                msgspec.structs.replace(adoption, shared_picks=previous.shared_picks if previous else ()),
            )
            used_ids.add(device)
        new_devices = planned.keys() - self.adoption_registry.source_ids_by_device.keys()
        # An enabled dialect may read a device's pins without recognizing its voltage. That is the same device.
        merging_devices = {device for device in new_devices if planned[device][0].newest_message.is_subscribed}
        conflicting_devices = await self._database.read(find_reporting_devices, new_devices - merging_devices)
        conflicting_devices |= await self._database.read(find_devices_with_voltage, merging_devices) | (
            merging_devices & self.dialect_devices
        )
        for device in conflicting_devices:
            planned.pop(device)[
                0
            ].adoption_error = (
                "A device with this id already exists. Adopt the sender manually, under that id or another."
            )
        return [adoption for _, adoption in planned.values()]

    async def apply_adoptions(self, adoptions: Sequence[Adoption]) -> None:
        """Save `adoptions` and update the subscriptions. The caller must hold `lock`."""
        if not adoptions:
            return
        await self._database.write(save_adoptions, adoptions)
        previous_topics = set(self.adoption_registry.readers_by_topic)
        for adoption in adoptions:
            self.adoption_registry.set_adoption(adoption)
            if adoption.source_id not in self._buffers and (source := self.source_registry.get(adoption.source_id)):
                self.source_registry.categorize_source(source)
            signals = ", ".join(pick.signal for pick in adoption.picks)
            if adoption.mappings:
                log.info("Adopted %s from %r, with %s.", adoption.device, adoption.mappings[0].topic, signals)
            else:
                log.info("No longer reading %s.", adoption.device)
        topics = self.adoption_registry.list_subscriptions(self._topics)
        self.handover.add_topics(
            (self.adoption_registry.readers_by_topic.keys() - previous_topics).intersection(topics)
        )
        self._replay_messages([adoption.source_id for adoption in adoptions if adoption.mappings])
        await self._retry_during_outage(lambda: self.subscriber.set_filters(topics))

    def submit_to_pipeline(self, message: ObservedMessage, decoded: list[DecodedInput]) -> None:
        """Submit a message that needs no acknowledgement, because it did not come through the persistent session."""
        if self._pipeline.is_full:
            self.message_queue.skipped_count += 1
        elif decoded:
            receipt = (None, 0)
            job = Job(
                message.topic,
                message.payload,
                message.arrival_time,
                message.retained,
                receipt,
                decoded,
                message.monotonic_time,
            )
            self._pipeline.enqueue_job(job)

    def _replay_messages(self, source_ids: list[str]) -> None:
        """Submit the buffered and latest messages of `source_ids`, and those still in the inspection queue."""
        messages: list[ObservedMessage] = []
        for source_id in source_ids:
            source = self.source_registry.get(source_id)
            messages += [
                *self._buffers.get(source_id, (0, []))[1],
                *(source.latest_messages.values() if source else ()),
            ]
        for message in (*sorted(messages, key=lambda message: message.monotonic_time), *self.message_queue):
            if not message.adopted_source_id and message.topic in self.adoption_registry.readers_by_topic:
                self.submit_to_pipeline(message, self.adoption_registry.decode_message(message))

    def _find_pending_picks(self, source: DiscoveredSource) -> tuple[Pick, ...]:
        """Return the picks to read `source` with, or an empty tuple if its adoption needs no change."""
        previous = self.adoption_registry.adoptions.get(source.id)
        if source.adoption_error or not source.latest_messages or (previous and not previous.mappings):
            return ()
        shared_picks = next(
            filter(
                None,
                (
                    match_generic_picks(source, generic_picks)
                    for generic_picks in self.adoption_registry.shared_picks.values()
                ),
            ),
            (),
        )
        automatic_picks = (
            source.classification.picks if self._settings.discover and not source.classification.uncertainty else ()
        )
        picks = shared_picks or automatic_picks
        if not previous:
            return picks if picks and (shared_picks or source.values[picks[0].key].is_live) else ()
        used_names = {used_name for pick in previous.picks for used_name in (pick.signal, pick.key)}
        added_picks = (
            () if previous.is_manual else tuple(pick for pick in picks if not used_names & {pick.signal, pick.key})
        )
        has_new_gateway = source.identity.is_multi_gateway and len(list_gateway_topics(source, previous)) > len(
            previous.mappings
        )
        return previous.picks + added_picks if added_picks or has_new_gateway else ()

    def _buffer_messages(self, source: DiscoveredSource, messages: Iterable[ObservedMessage]) -> None:
        self.source_registry.pin_source(source)
        buffer = self._buffers.setdefault(source.id, (time.monotonic(), []))[1]
        for message in messages:
            buffer.append(message)
            self._buffered_bytes += len(message.payload) + _MESSAGE_OVERHEAD_BYTES

    def _release_buffer(self, source_id: str) -> None:
        if source := self.source_registry.pinned.get(source_id):
            self.source_registry.categorize_source(source)
        self._buffered_bytes -= sum(
            len(message.payload) + _MESSAGE_OVERHEAD_BYTES for message in self._buffers.pop(source_id)[1]
        )
