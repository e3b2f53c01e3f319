"""A fast path that parses consecutive PUBLISH packets and encodes their acknowledgements.

paho uses more CPU per message than the diagnosis does, mostly to create objects that are not needed. This module
consumes the complete PUBLISH packets at the start of the socket's buffer. Other packet types, incomplete packets and
redeliveries stay in the buffer for paho to read.
"""

import socket
import struct
from collections.abc import Sequence
from typing import Protocol

MAX_READ_BYTES = 128 * 1024
_PUBLISH, _PACKET_TYPE_MASK, _RETAIN, _QOS_1, _QOS_2, _DUP = 0x30, 0xF0, 0x01, 0x02, 0x04, 0x08
_PUBACK, _PUBACK_HEADER = struct.Struct(">2sH"), b"\x40\x02"

PublishPacket = tuple[str, bytes, bool, int]
"""The topic, payload, retain flag and packet id. The packet id is 0 at QoS 0."""


class ReadableSocket(Protocol):
    def recv(self, size: int, flags: int = 0, /) -> bytes: ...


def read_publish_batch(sock: ReadableSocket, *, is_v5: bool) -> list[PublishPacket]:
    """Consume the leading PUBLISH packets from `sock`, which must be non-blocking and at a packet boundary."""
    try:
        packets, parsed_bytes = parse_leading_publishes(sock.recv(MAX_READ_BYTES, socket.MSG_PEEK), is_v5=is_v5)
        while parsed_bytes and (consumed_bytes := len(sock.recv(parsed_bytes))):
            parsed_bytes -= consumed_bytes
    except OSError:  # no data is available, or the connection is closed, which paho detects
        return []
    return packets


def encode_acknowledgements(packet_ids: Sequence[int]) -> bytes:
    return b"".join([_PUBACK.pack(_PUBACK_HEADER, packet_id) for packet_id in packet_ids])


def parse_leading_publishes(data: bytes, *, is_v5: bool) -> tuple[list[PublishPacket], int]:
    """Return the complete PUBLISH packets at the start of `data`, and their total size in bytes."""
    packets: list[PublishPacket] = []
    parsed_bytes = 0
    try:
        while (flags := data[parsed_bytes]) & (_PACKET_TYPE_MASK | _QOS_2 | _DUP) == _PUBLISH:
            length, offset = data[parsed_bytes + 1], parsed_bytes + 2
            if length & 0x80:
                length, offset = _decode_varint(data, parsed_bytes + 1)
            end = offset + length
            topic_offset = offset + 2
            offset = topic_offset + (data[offset] << 8 | data[offset + 1])
            topic, packet_id = data[topic_offset:offset].decode(), 0
            if flags & _QOS_1:
                packet_id = data[offset] << 8 | data[offset + 1]
                offset += 2
            if is_v5:
                properties_length, offset = _decode_varint(data, offset) if data[offset] else (0, offset + 1)
                offset += properties_length
            if not offset <= end <= len(data):
                break
            packets.append((topic, data[offset:end], flags & _RETAIN != 0, packet_id))
            parsed_bytes = end
    except IndexError, UnicodeDecodeError:
        pass
    return packets, parsed_bytes


def _decode_varint(data: bytes, offset: int) -> tuple[int, int]:
    """Decode the MQTT variable-length integer at `offset`. Return its value and the offset after it."""
    value = shift = 0
    while (byte := data[offset]) & 0x80:
        value |= (byte & 0x7F) << shift
        offset, shift = offset + 1, shift + 7
    return value | byte << shift, offset + 1
