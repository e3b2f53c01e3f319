"""Receives messages in a persistent session, and acknowledges each one after it is committed."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from service.ingest.inbox import MAX_BATCH_MESSAGES
from service.ingest.job import Job
from service.ingest.pipeline import Pipeline
from service.mqtt.broker_warnings import BrokerWarnings
from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import BrokerError, VersionNegotiator
from service.mqtt.client.publish_parser import PublishPacket
from service.mqtt.client.receiver import ReceiverConnection
from service.mqtt.stale_subscriptions import StaleSubscriptionCleaner
from service.parsing.messages.inputs import Rejection
from service.parsing.messages.limits import describe_oversized_payload
from service.runtime.health import Health
from twin import format_duration

_RECONNECT_DELAY_S = 1.0
_SESSION_EXPIRY_S = 30 * 86_400  # how long the broker is asked to queue messages while the service is offline
_MAX_IN_FLIGHT_MESSAGES = 2 * MAX_BATCH_MESSAGES  # one batch commits while the next arrives


class MessageSource(Protocol):
    """Feeds a pipeline. `requested_filters` were sent to the broker, and `granted_filters` are in effect."""

    requested_filters: set[str]
    granted_filters: set[str]

    async def connect(self) -> None: ...
    async def set_filters(self, topics: Sequence[str]) -> None: ...
    async def run(self) -> None: ...
    def close(self) -> None: ...


class Subscriber:
    """A MessageSource for an external broker. Without `cleaner`, the session keeps its old subscriptions."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        topics: Sequence[str],
        pipeline: Pipeline,
        health: Health,
        cleaner: StaleSubscriptionCleaner | None = None,
    ) -> None:
        self._broker, self._client_id, self._topics = broker, client_id, topics
        self._pipeline, self._health, self._cleaner = pipeline, health, cleaner
        self._warnings = BrokerWarnings(health, "broker", broker)
        self._connection: _IngestConnection | None = None
        self._negotiator = VersionNegotiator(broker)
        self._suback_codes: dict[str, ReasonCode] = {}
        self._filters_changed = False
        self.requested_filters: set[str] = set()
        self.granted_filters: set[str] = set()
        pipeline.acknowledge = self._acknowledge_jobs

    async def connect(self) -> None:
        try:
            await self._update_subscriptions(await self._negotiator.connect(self._open_connection))
        except BrokerError:
            self._disconnect()
            raise

    async def set_filters(self, topics: Sequence[str]) -> None:
        """Make `run` replace the current filters with `topics`, within the same session."""
        if self._cleaner:
            await self._cleaner.set_filters(topics)
        self._topics, self._filters_changed = topics, True
        if self._connection:
            self._connection.wake_receive_loop()

    async def run(self) -> None:
        """Receive messages until cancelled, and reconnect after each failure."""
        try:
            while True:
                try:
                    while self._connection is None and self._pipeline.is_full:  # noqa: ASYNC110
                        await asyncio.sleep(_RECONNECT_DELAY_S)
                    if self._connection is None:
                        await self.connect()
                    assert self._connection is not None
                    self._health.mark_recovered("broker")
                    await self._connection.receive_messages(until=lambda: self._filters_changed)
                    await self._update_subscriptions(self._connection, is_new_connection=False)
                except BrokerError as error:
                    self._health.report_problem("broker", str(error))
                    self._disconnect()
                    await asyncio.sleep(_RECONNECT_DELAY_S)
        finally:
            self._pipeline.is_listening = False

    def close(self) -> None:
        self._disconnect()
        self._warnings.clear()

    def _disconnect(self) -> None:
        self._pipeline.is_listening = False
        if self._connection:
            self._connection.close()
            self._connection = None

    def _acknowledge_jobs(self, jobs: Sequence[Job]) -> None:
        if self._connection:
            self._connection.acknowledge_jobs(jobs)

    async def _open_connection(self, version: MQTTProtocolVersion) -> _IngestConnection:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval, properties.ReceiveMaximum = _SESSION_EXPIRY_S, _MAX_IN_FLIGHT_MESSAGES
        connection = self._connection = _IngestConnection(
            self._broker, self._client_id, version, self._pipeline, self._cleaner
        )
        await connection.open(properties)
        if not connection.is_session_resumed:
            self._pipeline.receipts.clear()
            self._pipeline.republish_all()  # a broker that lost the session has also lost the retained messages
        return connection

    async def _update_subscriptions(self, connection: _IngestConnection, *, is_new_connection: bool = True) -> None:
        """Subscribe to the new filters before unsubscribing from the old ones, so that no message is missed."""
        topics = self._topics
        is_resumed = connection.is_session_resumed or not is_new_connection
        self._filters_changed = False
        cleaner = self._cleaner if is_resumed else None
        added_filters = [topic for topic in topics if is_new_connection or topic not in self._suback_codes]
        removed_filters = (
            sorted(self.requested_filters.union(cleaner.known_stale_filters if cleaner else ()).difference(topics))
            if is_resumed
            else []
        )
        subscribe_ids, unsubscribe_ids = connection.subscribe(added_filters), connection.unsubscribe(removed_filters)
        self.requested_filters = {*topics, *removed_filters}
        if is_new_connection and cleaner and cleaner.may_have_unknown_filters:
            connection.unsubscribe(cleaner.likely_stale_filters)
            connection.detects_duplicates = True
        suback_codes = self._suback_codes | dict(
            zip(added_filters, await connection.wait_for_replies(subscribe_ids), strict=False)
        )
        unsubscribe_results = zip(removed_filters, await connection.wait_for_replies(unsubscribe_ids), strict=False)
        unremovable_filters = [topic for topic, code in unsubscribe_results if code.is_failure]
        self._suback_codes = {topic: suback_codes[topic] for topic in topics if topic in suback_codes}
        self.requested_filters = set(topics)
        self.granted_filters = {topic for topic, code in self._suback_codes.items() if not code.is_failure}
        self._report_limitations(
            self._suback_codes,
            unremovable_filters,
            connection.get_connack_property("SessionExpiryInterval", _SESSION_EXPIRY_S),
        )
        if self._cleaner:
            await self._cleaner.record_session_filters(resumed=is_resumed, unremovable_filters=unremovable_filters)

    def _report_limitations(
        self, suback_codes: dict[str, ReasonCode], unremovable_filters: list[str], session_expiry_s: int
    ) -> None:
        """Warn of each request that the broker did not fully grant. Raise BrokerError if it denied every filter."""
        denied_filters = [topic for topic, code in suback_codes.items() if code.is_failure]
        qos_0_filters = [topic for topic, code in suback_codes.items() if code.value == 0]
        denial = f"does not let this account read {', '.join(denied_filters)}"
        if len(denied_filters) == len(self._topics):
            raise BrokerError(f"The broker at {self._broker} {denial}")
        set_warning = self._warnings.set_warning
        set_warning(
            "topics", bool(denied_filters), denial
        )  # only a warning: a LoRaWAN server's broker, for example, has no native topics
        set_warning(
            "qos",
            bool(qos_0_filters),
            f"grants only QoS 0 for {', '.join(qos_0_filters)}, "
            "so messages sent while the service is offline or just before "
            "a crash can be lost",
        )
        set_warning(
            "session",
            session_expiry_s < _SESSION_EXPIRY_S,
            f"keeps the service's session for only {format_duration(session_expiry_s)}, "
            "so messages are lost if the service is offline for longer",
        )
        set_warning(
            "leftovers",
            bool(unremovable_filters),
            f"refuses to unsubscribe from {', '.join(unremovable_filters)}, "
            "so samples without a timestamp may be stored twice",
        )


class _IngestConnection(ReceiverConnection):
    """Stops reading while the pipeline is full, so that further messages stay queued at the broker."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        version: MQTTProtocolVersion,
        pipeline: Pipeline,
        cleaner: StaleSubscriptionCleaner | None,
    ) -> None:
        super().__init__(broker, client_id, version, persistent=True)
        self._pipeline, self._cleaner = pipeline, cleaner
        self.detects_duplicates = False
        self._is_subscribed = False

    async def receive_messages(self, until: Callable[[], bool]) -> None:
        self._is_subscribed = True
        await self.run_network_loop(until)

    def wake_receive_loop(self) -> None:
        """Send a ping, whose response makes `receive_messages` evaluate its `until` condition immediately."""
        if self._is_subscribed:
            self._send_ping()

    def acknowledge_jobs(self, jobs: Sequence[Job]) -> None:
        receipts = [job.ack_handle for job in jobs]
        self.acknowledge_packets([packet_id for connection, packet_id in receipts if packet_id and connection is self])

    def _is_reading_paused(self) -> bool:
        return self._connack_code is not None and self._pipeline.is_full

    def _check_keepalive(self) -> None:
        self._pipeline.is_listening = self._is_subscribed and self.is_alive
        super()._check_keepalive()

    def _handle_single_message(self, message: PublishPacket, *, redelivered: bool) -> None:
        items = None
        if discarded_bytes := self.discarded_bytes:
            payload_bytes = len(message[1]) + discarded_bytes
            items = [Rejection(describe_oversized_payload(payload_bytes, self.broker.max_payload_bytes))]
        self._handle_messages([message], items, redelivered=redelivered)

    def _handle_messages(
        self, messages: list[PublishPacket], items: list[Rejection] | None = None, *, redelivered: bool = False
    ) -> None:
        arrival_time, now, receipts = time.time(), time.monotonic(), self._pipeline.receipts
        jobs = [
            Job(topic, payload, arrival_time, retained, (self, packet_id), items, now)
            for topic, payload, retained, packet_id in messages
        ]
        for job in jobs:
            if packet_id := job.ack_handle[1]:
                receipts.register_job(job, packet_id, redelivered=redelivered)
        self._pipeline.enqueue_jobs(jobs)
        if (
            self.detects_duplicates
            and self._cleaner
            and (overlapping_filters := self._cleaner.find_overlapping_filters(messages, now))
        ):
            self.unsubscribe(overlapping_filters)
