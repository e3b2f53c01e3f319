"""An MQTT 3.1.1 client on a plain socket, for firmware behaviour that a client library cannot reproduce."""

import contextlib
import socket

PASSWORD = "the-device-password"


def encode_string(value):
    return len(value.encode()).to_bytes(2) + value.encode()


def encode_header(first_byte, length):
    header = [first_byte]
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length])


def encode_packet(first_byte, body):
    return encode_header(first_byte, len(body)) + body


def encode_publish(topic, payload, packet_id, *, qos=1, redelivered=False):
    return encode_packet(0x30 | 8 * redelivered | qos << 1, encode_string(topic) + packet_id.to_bytes(2) + payload)


def encode_numbered_message(index):
    payload = b'{"ts": %d, "v_bat": 3.9}' % (1_780_000_000 + index)
    return encode_publish(f"chargers/d{index % 20}/telemetry", payload, index % 65_535 + 1)


def publish_until_disconnected(client):
    with contextlib.suppress(OSError):
        for start in range(0, 1_000_000, 100):
            client.socket.sendall(b"".join(map(encode_numbered_message, range(start, start + 100))))


class RawClient:
    """`code` is the CONNACK's return code."""

    def __init__(self, service, client_id, password=PASSWORD, *, will=None, keep_alive=0, clean=True):
        flags = 0xC0 * bool(password) | 0x24 * bool(will) | 0x02 * clean
        fields = [client_id, *([will, "offline"] if will else []), *([client_id, password] if password else [])]
        self.socket = socket.create_connection(("127.0.0.1", service.broker_port), timeout=60)
        variable_header = encode_string("MQTT") + bytes([4, flags, 0, keep_alive])
        self.socket.sendall(encode_packet(0x10, variable_header + b"".join(map(encode_string, fields))))
        self.code = self.receive_bytes(4)[3]

    def receive_bytes(self, count):
        data = b""
        while len(data) < count and (chunk := self.socket.recv(count - len(data))):
            data += chunk
        return data

    def is_ping_answered(self):
        """Send a PINGREQ, and return whether the next packet from the broker is its PINGRESP."""
        self.socket.sendall(b"\xc0\0")
        return self.receive_bytes(2) == b"\xd0\0"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()
