"""A connection for publishing, which stays within the broker's limits."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import BrokerConnection, BrokerError, ConnectionClosedError, ConnectRejectedError
from service.store.outbox import OutboxMessage
from service.store.outbox_queues import MQTT_QUEUE

_MAX_IN_FLIGHT_MESSAGES = 65_535
_MAX_OVERHEAD_BYTES = 10  # size of a PUBLISH packet without its topic and payload


class PublishOptions(NamedTuple):
    qos: int
    retain: bool


_OPTIONS_BY_PREFERENCE = (
    PublishOptions(1, True),
    PublishOptions(1, False),
    PublishOptions(0, True),
    PublishOptions(0, False),
)


class QuotaExceededError(BrokerError):
    """The broker replied with the reason code "Quota exceeded"."""


class PublisherConfig(NamedTuple):
    """`on_message` receives the topic and payload of each non-retained message on a subscribed topic.

    If `reports_offline` is true, `offline` is published to `status_topic` as the will and at a clean shutdown.
    """

    client_id: str
    status_topic: str
    on_message: Callable[[str, bytes], None]
    reports_offline: bool


class PublisherConnection(BrokerConnection):
    """Publishes messages in order, and maintains the status topic."""

    def __init__(self, broker: Broker, config: PublisherConfig, version: MQTTProtocolVersion, options: PublishOptions):
        super().__init__(broker, config.client_id, version, persistent=False)
        self.options, self._config = options, config
        self.status_rejection = ""
        client = self._client
        if config.reports_offline:
            client.will_set(config.status_topic, "offline", options.qos, options.retain)
        client.max_inflight_messages = 0  # with a limit, paho scans all in-flight messages at each PUBACK
        client.on_publish, client.on_message = self._on_publish, self._on_message
        self._max_in_flight, self._max_packet_bytes = _MAX_IN_FLIGHT_MESSAGES, math.inf
        self._messages: Sequence[OutboxMessage] = ()
        self._results: list[str | None] = []
        self._in_flight: dict[int, int] = {}
        self._last_progress_at = 0.0
        self._is_over_quota = False

    @classmethod
    async def connect(
        cls, broker: Broker, config: PublisherConfig, version: MQTTProtocolVersion
    ) -> PublisherConnection:
        """Connect with the best PublishOptions that the broker supports, and publish `online`.

        An MQTT 3.1.1 broker closes the connection on an unsupported option, and so does a broker that is restarting.
        Reduced options are therefore accepted only if two consecutive attempts find the same ones.
        """
        previous_options = None
        while True:
            connection = await cls._connect_with_fallback(broker, config, version)
            if connection.is_v5 or connection.options in (_OPTIONS_BY_PREFERENCE[0], previous_options):
                return connection
            previous_options = connection.options
            connection.close()

    @classmethod
    async def _connect_with_fallback(
        cls, broker: Broker, config: PublisherConfig, version: MQTTProtocolVersion
    ) -> PublisherConnection:
        for options in _OPTIONS_BY_PREFERENCE[:-1]:
            try:
                return await cls(broker, config, version, options)._open_and_publish_online()
            except ConnectRejectedError as error:
                if str(error.reason_code) not in ("Retain not supported", "QoS not supported"):
                    raise
            except ConnectionClosedError:
                if version == paho.MQTTv5:
                    raise
        return await cls(broker, config, version, _OPTIONS_BY_PREFERENCE[-1])._open_and_publish_online()

    async def _open_and_publish_online(self) -> PublisherConnection:
        await self.open()
        qos, retain = self.options
        self.options = PublishOptions(
            min(qos, self.get_connack_property("MaximumQoS", 1)),
            retain and bool(self.get_connack_property("RetainAvailable", 1)),
        )
        self._max_in_flight = (
            self.get_connack_property("ReceiveMaximum", _MAX_IN_FLIGHT_MESSAGES)
            if self.options.qos
            else _MAX_IN_FLIGHT_MESSAGES
        )
        self._max_packet_bytes = self.get_connack_property("MaximumPacketSize", math.inf)
        try:
            await self._publish_status(b"online")
        except BaseException:
            self.close()
            raise
        return self

    async def publish_offline(self) -> None:
        if self._config.reports_offline:
            await self._publish_status(b"offline")

    async def _publish_status(self, status: bytes) -> None:
        await self.publish_messages([OutboxMessage(MQTT_QUEUE, self._config.status_topic, status, retain=True)])
        self.status_rejection = self.results[0]

    async def publish_messages(self, messages: Sequence[OutboxMessage]) -> None:
        """Publish `messages` in order. `results` shows the progress, also after an exception."""
        self._messages, self._results = messages, []
        self._in_flight = dict.fromkeys(self._in_flight, -1)  # left by an interrupted call
        self._last_progress_at = time.monotonic()
        self._fill_send_window()
        if self.options.qos:
            await self.run_network_loop(until=self._is_batch_acknowledged)
        else:  # QoS 0 has no PUBACK, but a PINGRESP shows that all earlier packets were read
            self._send_ping()
            await self.run_network_loop(until=lambda: not self._pending_ping_times)
            self._results = [result or "" for result in self._results]
        if self._is_over_quota:
            raise QuotaExceededError(
                f"The broker at {self.broker} reports that a quota is exceeded", will_reconnect=True
            )

    @property
    def results(self) -> list[str]:
        """The rejection reason of each message, or "" if it was accepted, up to the first unacknowledged message."""
        end = self._results.index(None) if None in self._results else len(self._results)
        return [result or "" for result in self._results[:end]]

    def _is_batch_acknowledged(self) -> bool:
        if self._in_flight:
            self._check_ack_timeout(self._last_progress_at, "a message")
        return not self._in_flight

    def _fill_send_window(self) -> None:
        (qos, retain), results = self.options, self._results
        while (
            len(results) < len(self._messages)
            and len(self._in_flight) < self._max_in_flight
            and not self._is_over_quota
        ):
            message = self._messages[len(results)]
            if len(message.payload) + len(message.topic.encode()) + _MAX_OVERHEAD_BYTES > self._max_packet_bytes:
                results.append(f"its maximum packet size is {self._max_packet_bytes} bytes")
                continue
            message_info = self._client.publish(message.topic, message.payload, qos, retain and message.retain)
            if qos:
                self._in_flight[message_info.mid] = len(results)
            results.append(None)

    def _expects_data(self) -> bool:
        return bool(self._in_flight or self._reply_codes)

    def _read_packets(self) -> None:
        """Refill the send window after each packet.

        A low-latency broker acknowledges as fast as messages are written, so this saves one event loop iteration per
        window.
        """
        while not self._client.loop_read():
            sent_count = len(self._results)
            self._fill_send_window()
            if len(self._results) == sent_count:
                break

    def _on_publish(
        self, _client: object, _userdata: object, packet_id: int, code: ReasonCode, _properties: object
    ) -> None:
        index = self._in_flight.pop(packet_id, -1)
        self._last_progress_at = time.monotonic()
        if code.is_failure and code == "Quota exceeded":
            self._is_over_quota = True
        elif index >= 0:
            self._results[index] = str(code).lower() if code.is_failure else ""

    def _on_message(self, _client: object, _userdata: object, message: paho.MQTTMessage) -> None:
        if not message.retain:
            self._config.on_message(message.topic, bytes(message.payload))
