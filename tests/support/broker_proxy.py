"""A proxy in front of Mosquitto that enforces the documented limits of hosted brokers."""

import contextlib
import select
import socket
import threading
import time
from collections import deque

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, UNSUBSCRIBE = 1, 2, 3, 4, 8, 10
QUOTA_EXCEEDED, SESSION_EXPIRY = 0x97, 0x11


class BrokerProxy:
    """Limits that are None do not apply.

    max_in_flight: disconnect a client with more unacknowledged publishes, as HiveMQ does above 10.
    max_rate: publishes per second. `over_limit_action` is "ignored" or "quota" (as on AWS IoT Core), or "disconnect".
    max_filters: disconnect on a SUBSCRIBE or UNSUBSCRIBE with more filters, as AWS does above 8.
    session_expiry_s: the session expiry interval to put in the CONNACK.
    forbidden_prefix: disconnect on a publish to a topic with this prefix, as AWS does in MQTT 3.1.1.
    denied_filter: reject a SUBSCRIBE or UNSUBSCRIBE of exactly this filter.
    drops_acknowledgements: discard the client's PUBACKs, like a connection that fails just after a commit.
    """

    max_in_flight = max_rate = max_filters = session_expiry_s = forbidden_prefix = denied_filter = None
    over_limit_action, drops_acknowledgements = "ignored", False

    def __init__(self, mosquitto, **limits):
        vars(self).update(limits)
        self.broker_port, self.violation_count, self.unsubscribed = mosquitto.port, 0, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self._publish_times = deque()

    def __enter__(self):
        threading.Thread(target=self._accept_connections, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept_connections(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=_ProxyConnection(self, self._listener.accept()[0]).run, daemon=True).start()

    def check_rate_limit(self):
        now = time.monotonic()
        while self._publish_times and self._publish_times[0] <= now - 1:
            self._publish_times.popleft()
        if self.max_rate is not None and len(self._publish_times) >= self.max_rate:
            self.violation_count += 1
            return False
        self._publish_times.append(now)
        return True


class _ProxyConnection:
    def __init__(self, proxy, client):
        self.proxy, self.client, self.is_v5, self.in_flight_count = proxy, client, False, 0

    def run(self):
        with (
            contextlib.suppress(OSError),
            self.client,
            socket.create_connection(("127.0.0.1", self.proxy.broker_port)) as upstream,
        ):
            self.broker, buffers = upstream, {self.client: bytearray(), upstream: bytearray()}
            for sock in buffers:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                for sock in select.select(list(buffers), [], [])[0]:
                    if not (chunk := sock.recv(1 << 20)):
                        return
                    buffers[sock] += chunk
                    while packet := _pop_packet(buffers[sock]):
                        (self._handle_client_packet if sock is self.client else self._handle_broker_packet)(*packet)

    def _disconnect_for_violation(self):
        self.proxy.violation_count += 1
        raise ConnectionError

    def _handle_client_packet(self, first_byte, body):
        proxy, packet_type = self.proxy, first_byte >> 4
        if packet_type == CONNECT:
            self.is_v5 = body[6] == 5
        elif packet_type == PUBACK and proxy.drops_acknowledgements:
            return
        elif packet_type == PUBLISH:
            topic, remainder = _split_string(body)
            self.in_flight_count += 1
            is_over_limit = proxy.max_in_flight and self.in_flight_count > proxy.max_in_flight
            if is_over_limit or (proxy.forbidden_prefix and topic.startswith(proxy.forbidden_prefix)):
                self._disconnect_for_violation()
            if not proxy.check_rate_limit():
                if proxy.over_limit_action == "disconnect":
                    raise ConnectionError
                if proxy.over_limit_action == "quota":
                    self._handle_broker_packet(PUBACK << 4, remainder[:2] + bytes([QUOTA_EXCEEDED]))
                return
        elif packet_type in (SUBSCRIBE, UNSUBSCRIBE):
            remainder, filters = body[2 + self.is_v5 :], []
            while remainder:
                name, remainder = _split_string(remainder)
                remainder = remainder[packet_type == SUBSCRIBE :]
                filters.append(name)
            if proxy.max_filters and len(filters) > proxy.max_filters:
                self._disconnect_for_violation()
            if packet_type == UNSUBSCRIBE:
                proxy.unsubscribed += filters
            if filters == [proxy.denied_filter]:
                self._handle_broker_packet((packet_type + 1) << 4, body[: 2 + self.is_v5] + b"\x80")
                return
        self.broker.sendall(_encode_packet(first_byte, body))

    def _handle_broker_packet(self, first_byte, body):
        if first_byte >> 4 == PUBACK:
            self.in_flight_count -= 1
        elif first_byte >> 4 == CONNACK and self.is_v5 and self.proxy.session_expiry_s:
            properties = body[3:] + bytes([SESSION_EXPIRY]) + self.proxy.session_expiry_s.to_bytes(4)
            body = body[:2] + bytes([len(properties)]) + properties
        self.client.sendall(_encode_packet(first_byte, body))


def _pop_packet(data):
    length = 0
    for index, byte in enumerate(data[1:5], 1):
        length |= (byte & 127) << 7 * (index - 1)
        if byte < 128:
            if len(data) <= index + length:
                return None
            packet = data[0], bytes(data[index + 1 : index + 1 + length])
            del data[: index + 1 + length]
            return packet
    return None


def _encode_packet(first_byte, body):
    header, length = [first_byte], len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + body


def _split_string(data):
    end = 2 + int.from_bytes(data[:2])
    return data[2:end].decode(), data[end:]
