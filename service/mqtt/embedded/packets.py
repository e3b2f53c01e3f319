"""Reads MQTT packets from a stream in two steps, so that the length is known before a large body is buffered."""

import asyncio
from typing import NamedTuple

from amqtt.mqtt.packet import PUBLISH

from schemas.errors import quote_value

HEAD_BYTES = 2**18
"""Holds any PUBLISH packet's topic and packet id, and a CONNECT packet with the longest will."""
_DUP, _RETAIN = 0x08, 0x01


class ProtocolError(Exception):
    """The client broke the MQTT specification, which requires the connection to be closed."""


class Packet(NamedTuple):
    """`head` has at most HEAD_BYTES of the body. The other `unread_bytes` are still in the stream."""

    header: bytes
    head: bytes
    unread_bytes: int

    @property
    def type(self) -> int:
        return self.header[0] >> 4


class PublishMessage(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    packet_id: int = 0
    redelivered: bool = False


async def read_packet(reader: asyncio.StreamReader, expected_type: int | None = None) -> Packet:
    header = await reader.readexactly(2)
    packet_type, length = header[0] >> 4, 0
    if expected_type not in (None, packet_type):
        raise ProtocolError(f"the packet type is {packet_type}; expected {expected_type}")
    while header[-1] & 0x80:
        if len(header) == 5:
            raise ProtocolError("a packet's length field has more than 4 bytes")
        header += await reader.readexactly(1)
    for byte in reversed(header[1:]):
        length = length << 7 | byte & 0x7F
    if length > HEAD_BYTES and packet_type != PUBLISH:
        raise ProtocolError(f"a control packet has {length} bytes; the limit is {HEAD_BYTES}")
    return Packet(header, await reader.readexactly(min(length, HEAD_BYTES)), max(0, length - HEAD_BYTES))


def parse_publish(packet: Packet) -> PublishMessage:
    """The message's payload lacks the packet's `unread_bytes`."""
    flags, head = packet.header[0], packet.head
    qos, topic_end = flags >> 1 & 3, 2 + int.from_bytes(head[:2])
    payload_start = topic_end + (2 if qos else 0)
    if qos > 2 or payload_start > len(head):
        raise ProtocolError("a PUBLISH packet is malformed")
    try:
        topic = head[2:topic_end].decode()
    except UnicodeDecodeError:
        raise ProtocolError(f"the topic {quote_value(head[2:topic_end])} is not UTF-8") from None
    check_topic(topic)
    packet_id = int.from_bytes(head[topic_end:payload_start])
    return PublishMessage(topic, head[payload_start:], qos, bool(flags & _RETAIN), packet_id, bool(flags & _DUP))


def check_topic(topic: str) -> None:
    if not topic or "+" in topic or "#" in topic or "\0" in topic:
        raise ProtocolError(f"the topic {quote_value(topic)} is empty or contains +, # or NUL")


def encode_acknowledgement(packet_type: int, packet_id: int) -> bytes:
    return bytes((packet_type << 4, 2)) + packet_id.to_bytes(2)
