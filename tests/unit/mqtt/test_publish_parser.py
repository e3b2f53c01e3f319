"""The fast path parses complete PUBLISH packets, and leaves all other data for paho."""

import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.mqtt.client.publish_parser import parse_leading_publishes, read_publish_batch

PINGRESP = b"\xd0\x00"
CONTENT_TYPE = b"\x03\x00\x04json"
MESSAGES = st.lists(
    st.tuples(st.text(min_size=1, max_size=20), st.binary(max_size=300), st.booleans(), st.integers(0, 65535)),
    max_size=5,
)


def encode_publish(topic, payload, retained, packet_id, *, is_v5):
    topic_bytes = topic if isinstance(topic, bytes) else topic.encode()
    body = len(topic_bytes).to_bytes(2) + topic_bytes + (packet_id.to_bytes(2) if packet_id else b"")
    body += (bytes([len(CONTENT_TYPE)]) + CONTENT_TYPE if is_v5 else b"") + payload
    high, low = divmod(len(body), 128)
    return bytes([0x30 | 2 * bool(packet_id) | retained, *([low | 128, high] if high else [low])]) + body


@settings(derandomize=True, deadline=None)
@given(MESSAGES, st.booleans(), st.floats(0, 1))
def test_only_complete_packets_are_parsed_from_truncated_data(messages, is_v5, fraction):
    packets = [encode_publish(*message, is_v5=is_v5) for message in messages]
    data = b"".join(packets)
    cut_offset = round(fraction * len(data))
    complete_count = sum(len(b"".join(packets[: count + 1])) <= cut_offset for count in range(len(packets)))
    assert parse_leading_publishes(data[:cut_offset], is_v5=is_v5) == (
        messages[:complete_count],
        len(b"".join(packets[:complete_count])),
    )


@pytest.mark.parametrize(
    "other_packet",
    [
        PINGRESP,
        encode_publish(b"\xff", b"", False, 1, is_v5=False),
        b"\x34\x05\x00\x01a\x00\x01",
        b"\x30\x02\x00\x05",
        b"\x3a\x05\x00\x01a\x00\x01",
    ],
)
def test_other_packet_and_following_data_stay_in_the_socket(other_packet):
    message = ("chargers/shed/telemetry", b"{}", False, 7)
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        assert read_publish_batch(reader, is_v5=False) == []
        writer.sendall(encode_publish(*message, is_v5=False) + other_packet + encode_publish(*message, is_v5=False))
        assert read_publish_batch(reader, is_v5=False) == [message]
        assert reader.recv(1000) == other_packet + encode_publish(*message, is_v5=False)
