"""Discovery in a running service: decodes the messages of adopted sources, and lists the other senders."""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import AsyncIterator, Sequence

from service.discovery import near_misses
from service.discovery.adopter import Adopter
from service.discovery.listing import explain_unused_source
from service.discovery.sources import DiscoveredSource, ObservedMessage
from service.ingest.job import Job
from service.mqtt.client.broker import Broker
from service.mqtt.client.publish_parser import PublishPacket
from service.mqtt.discovery_subscriber import DiscoverySubscriber
from service.parsing.messages.inputs import BoardReport, DecodedInput, Fragment, Rejection
from service.parsing.messages.topics import TopicPattern
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background

log = logging.getLogger("chargetwin")

# How long startup waits for the discovery subscriber.
_NEAR_MISS_STARTUP_TIMEOUT_S, _DISCOVERY_STARTUP_TIMEOUT_S = 2.0, 10.0
_DRAIN_TIMEOUT_S = 2.0
_MAX_LOGGED_SOURCES = 100


class DiscoveryListener:
    """`error_message` is set while the discovery subscriber is not subscribed, and gives the cause."""

    def __init__(
        self,
        settings: Settings,
        adopter: Adopter,
        health: Health,
        broker: Broker,
        client_id: str,
        topics: Sequence[str],
    ) -> None:
        self._settings, self.adopter, self._health = settings, adopter, health
        self._decode = settings.create_decoder().decode
        self._twin_prefix = f"{settings.twin_prefix}/"
        self._is_board_topic = re.compile(f"{re.escape(settings.prefix)}/[^/]*/board").fullmatch
        self._is_subscribed = re.compile("|".join(TopicPattern(topic).expression for topic in topics), re.S).fullmatch
        wide_filters, narrow_filters = (["#"], []) if settings.discover else near_misses.build_filters(settings.prefix)
        self.discovery_subscriber = DiscoverySubscriber(
            broker, client_id, self._handle_discovery_messages, wide_filters, narrow_filters
        )
        self._logged_source_ids: set[str] = set()
        self.error_message = ""

    @contextlib.asynccontextmanager
    async def run_in_background(self) -> AsyncIterator[None]:
        """Enter after the first attempt to subscribe has finished. On exit, adopt the buffered sources."""
        adopter, settings = self.adopter, self._settings
        subscriber_tasks = (
            [self.discovery_subscriber.run(self._report_subscriber_error)]
            if settings.discover or settings.near_misses
            else []
        )
        try:
            async with run_in_background(
                *subscriber_tasks, adopter.message_queue.run(self._inspect_message), adopter.run()
            ):
                if subscriber_tasks:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(
                            self.discovery_subscriber.first_attempt_finished.wait(),
                            _DISCOVERY_STARTUP_TIMEOUT_S if settings.discover else _NEAR_MISS_STARTUP_TIMEOUT_S,
                        )
                yield
                adopter.message_queue.drain(self._inspect_message, _DRAIN_TIMEOUT_S)
                if "database" not in self._health.problems:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(adopter.adopt_buffered_sources(time.monotonic()), _DRAIN_TIMEOUT_S)
        finally:
            self._health.clear_component("discovery")

    def decode_unmatched_message(self, job: Job, decoded: list[DecodedInput]) -> list[DecodedInput]:
        """Decode a message of the persistent session in which the configured decoders found no sample."""
        if decoded and type(decoded[0]) not in (Rejection, BoardReport):
            if isinstance(decoded[0], Fragment) and "v_bat" in decoded[0].values:
                self.adopter.dialect_devices.add(decoded[0].device)
            return decoded
        adopter, is_subscribed = self.adopter, bool(self._is_subscribed(job.topic))
        message = ObservedMessage(job.topic, job.payload, job.arrival_ts, job.monotonic_s, job.retained, is_subscribed)
        if not (job.retained or is_subscribed or adopter.handover.accept_session_message(job.topic, job.payload)):
            return []
        adopted_items = adopter.adoption_registry.decode_message(message)
        # A rejected message is already recorded. Inspect it only if its unknown keys might be adopted.
        unnamed = bool(decoded) and isinstance(decoded[0], Rejection) and decoded[0].has_no_known_keys
        if (adopted_items or not decoded or unnamed or self._is_board_topic(job.topic)) and not job.topic.startswith(
            self._twin_prefix
        ):
            adopter.message_queue.put(message)
        return adopted_items or decoded

    def _handle_discovery_messages(self, messages: list[PublishPacket]) -> int:
        adopter, duplicate_count, arrival_time, now = self.adopter, 0, time.time(), time.monotonic()
        for topic, payload, retained, _ in messages:
            if self._is_subscribed(topic) or topic.startswith(self._twin_prefix):
                duplicate_count += 1
                # A resumed session does not receive retained messages again.
                if retained and self._is_board_topic(topic):
                    adopter.message_queue.put(
                        ObservedMessage(topic, payload, arrival_time, now, retained, is_subscribed=True)
                    )
                continue
            message = ObservedMessage(topic, payload, arrival_time, now, retained)
            if topic in adopter.adoption_registry.readers_by_topic:
                is_requested = topic in adopter.subscriber.requested_filters
                if not retained:
                    if not adopter.handover.accept_discovery_message(topic, payload, now, is_requested=is_requested):
                        continue
                    adopter.submit_to_pipeline(message, adopter.adoption_registry.decode_message(message))
            adopter.message_queue.put(message)
        return duplicate_count

    def _inspect_message(self, message: ObservedMessage) -> None:
        source_registry = self.adopter.source_registry
        if self._is_board_topic(message.topic):
            changed_sources = source_registry.record_board_message(message)
        elif (
            message.is_subscribed
            and message.retained
            and self._decode(message.topic, message.payload, message.arrival_time, False)
        ):
            return  # it was unused only because it is a retained message
        else:
            if message.retained and not message.adopted_source_id:
                self.adopter.adoption_registry.match_retained_message(message)
            changed_sources = source_registry.record_message(message)
        for source in changed_sources:
            self.adopter.buffer_if_adoptable(source, source.newest_message)
            self._log_unused_source(source)

    def _log_unused_source(self, source: DiscoveredSource) -> None:
        """Log each source that a user probably expects to be read, once."""
        if (
            source.kind in ("other", "adopted")
            or source.id in self._logged_source_ids
            or len(self._logged_source_ids) >= _MAX_LOGGED_SOURCES
        ):
            return
        if source.id in self.adopter.source_registry.pinned or source.id in self.adopter.adoption_registry.adoptions:
            return
        self._logged_source_ids.add(source.id)
        reason = explain_unused_source(source, is_discovery_enabled=self._settings.discover)
        log.info("Heard and not used: %r. %s See Heard on the page.", source.newest_message.topic, reason)
        if len(self._logged_source_ids) == _MAX_LOGGED_SOURCES:
            log.info("Further unused senders are listed only on the page.")

    def _report_subscriber_error(self, error_message: str) -> None:
        previous_error = self.error_message
        self.error_message = error_message and f"Only the configured topics are being received. {error_message}"
        if not error_message:
            self._health.mark_recovered("discovery")
        elif self._settings.discover:
            self._health.report_warning("discovery", self.error_message)
        elif not previous_error:
            log.info(self.error_message)
