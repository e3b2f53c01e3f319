"""A connection that receives messages, in batches where possible."""

from abc import ABC, abstractmethod

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTProtocolVersion

from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import BrokerConnection
from service.mqtt.client.publish_parser import PublishPacket, read_publish_batch


class ReceiverConnection(BrokerConnection, ABC):
    def __init__(self, broker: Broker, client_id: str, version: MQTTProtocolVersion, *, persistent: bool) -> None:
        super().__init__(broker, client_id, version, persistent=persistent)
        self._client.on_message = self._on_message
        self._message_count = 0

    @property
    def discarded_bytes(self) -> int:
        """The number of bytes that were cut from the payload of the message being handled."""
        return self._client.discarded_bytes

    def acknowledge_packets(self, packet_ids: list[int]) -> None:
        self._client.send_acknowledgements(packet_ids)

    @abstractmethod
    def _handle_messages(self, messages: list[PublishPacket]) -> None:
        """Process a batch of received messages."""

    def _handle_single_message(self, message: PublishPacket, *, redelivered: bool) -> None:
        """Process one message that paho parsed. All redelivered and truncated messages use this path."""
        self._handle_messages([message])

    def _read_packets(self) -> None:
        previous_count = self._message_count
        # After paho has completed a message, the unread data starts at a packet boundary.
        if not self._client.loop_read() and self._message_count > previous_count and not self._is_reading_paused():
            self._handle_messages(read_publish_batch(self._client, is_v5=self.is_v5))

    def _on_message(self, _client: object, _userdata: object, message: paho.MQTTMessage) -> None:
        self._message_count += 1
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = "(a topic that is not UTF-8)"
        self._handle_single_message(
            (topic, bytes(message.payload), message.retain, message.mid), redelivered=bool(message.dup)
        )
