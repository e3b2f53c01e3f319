"""One connection to a broker: the handshake, the limits in its CONNACK, and keepalive.

paho is driven from the event loop, without its network thread. Each connection has a separate paho client, because a
packet id is valid only on the connection that delivered it.
"""

import asyncio
import contextlib
import math
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from itertools import batched
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from schemas.errors import InputError
from service.mqtt.client.broker import KEEPALIVE_S, TCP_NODELAY_OPTION, Broker
from service.mqtt.client.paho_client import BufferedPahoClient

_HANDSHAKE_TIMEOUT_S = 5.0
_POLL_INTERVAL_S = 0.5
_PAUSED_POLL_INTERVAL_S = 0.1
_IDLE_PING_DELAY_S = 1.0  # idle time before a ping, while data is expected
_LIVENESS_WINDOW_S = 2.0
_PING_TIMEOUT_S = 15.0  # disconnect if a ping is unanswered for this long and nothing else arrives
_MAX_FILTERS_PER_PACKET = 8  # the limit of AWS IoT Core
_PROTOCOL_VERSIONS = {"auto": [paho.MQTTv5, paho.MQTTv311], "5": [paho.MQTTv5], "3.1.1": [paho.MQTTv311]}


class BrokerError(InputError):
    """The broker is unreachable or rejects a request.

    `description` has no final punctuation, so that a caller can use it within a longer message.
    """

    def __init__(self, description: str, *, will_reconnect: bool = False) -> None:
        super().__init__(f"{description}; connecting again." if will_reconnect else f"{description}.")
        self.description = description


class ConnectionClosedError(BrokerError):
    """The broker closed the connection. In MQTT 3.1.1 this is the only way to reject most requests."""


class BrokerTimeoutError(BrokerError):
    """The broker sent no data within the timeout."""


class AckTimeoutError(BrokerError):
    """The broker answers pings, but has not acknowledged a packet sent over `ack_timeout_s` before them."""


class ConnectRejectedError(BrokerError):
    def __init__(self, broker: Broker, reason_code: ReasonCode) -> None:
        super().__init__(f"The broker at {broker} refused the connection: {str(reason_code).lower()}")
        self.reason_code = reason_code


class VersionNegotiator:
    """Finds the MQTT version that a broker supports.

    After one successful MQTT 5 connection, a transient failure no longer causes a fallback to MQTT 3.1.1.
    """

    def __init__(self, broker: Broker) -> None:
        self._candidates = _PROTOCOL_VERSIONS[broker.version]

    async def connect[T](self, open_connection: Callable[[MQTTProtocolVersion], Awaitable[T]]) -> T:
        for version in self._candidates[:-1]:
            with contextlib.suppress(ConnectionClosedError, BrokerTimeoutError):
                connection = await open_connection(version)
                self._candidates = [version]
                return connection
        return await open_connection(self._candidates[-1])


class BrokerConnection:
    """Reads packets and sends pings only while `run_network_loop` runs."""

    def __init__(self, broker: Broker, client_id: str, version: MQTTProtocolVersion, *, persistent: bool) -> None:
        self.broker, self.is_v5, self._is_persistent = broker, version == paho.MQTTv5, persistent
        self.is_session_resumed = False
        self._client = client = BufferedPahoClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self.is_v5 else not persistent,
            protocol=version,
            transport=broker.transport,
            reconnect_on_failure=False,
            manual_ack=persistent,
        )
        client.max_payload_bytes = broker.max_payload_bytes
        client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        if broker.transport == "websockets":
            client.ws_set_options(broker.path)
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_ping_response = self._on_ping_response
        client.on_subscribe = client.on_unsubscribe = self._on_reply
        client.on_socket_close = lambda *_: self._remove_socket_watch()
        self._connack_code: ReasonCode | None = None
        self._connack_properties: Properties | None = None
        self._disconnect_detail = ""
        self._reply_codes: dict[int, list[ReasonCode] | None] = {}
        self._socket_watch: tuple[asyncio.AbstractEventLoop, int, asyncio.Event] | None = None
        self._received_at = self._pinged_at = time.monotonic()
        self._first_unanswered_ping_at = math.inf  # send time of the first ping since `_received_at`
        self._pending_ping_times: deque[float] = deque()
        self._last_answered_ping_at = -math.inf  # send time of the latest ping that was answered

    @property
    def is_alive(self) -> bool:
        """True if data arrived from the broker within `_LIVENESS_WINDOW_S`."""
        return time.monotonic() - self._received_at < _LIVENESS_WINDOW_S

    def get_connack_property[T](self, name: str, default: T) -> T:
        """Return the CONNACK property `name`, or `default`. MQTT 3.1.1 has no properties."""
        return getattr(self._connack_properties, name, default)

    async def open(self, properties: Properties | None = None) -> None:
        try:
            await self._perform_handshake(properties)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._client.disconnect()
        self._remove_socket_watch()
        if sock := self._client.socket():
            sock.close()

    def subscribe(self, filters: Sequence[str], qos: int = 1) -> list[int]:
        """Send SUBSCRIBE packets for `filters`, and return their packet ids for `wait_for_replies`."""
        # A resumed session has already received the retained messages.
        options = SubscribeOptions(qos=qos, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        return [
            self._register_request(
                self._client.subscribe(
                    [(topic_filter, options) for topic_filter in batch]
                    if self.is_v5
                    else [(topic_filter, qos) for topic_filter in batch]
                )
            )
            for batch in batched(filters, _MAX_FILTERS_PER_PACKET)
        ]

    def unsubscribe(self, filters: Sequence[str]) -> list[int]:
        return [
            self._register_request(self._client.unsubscribe(list(batch)))
            for batch in batched(filters, _MAX_FILTERS_PER_PACKET)
        ]

    async def wait_for_replies(self, packet_ids: Sequence[int]) -> list[ReasonCode]:
        """Wait for the replies to `packet_ids`, which may arrive after a long backlog of messages.

        Return one reason code for each filter. An UNSUBSCRIBE in MQTT 3.1.1 has no reason codes.
        """
        requested_at = time.monotonic()

        def has_all_replies() -> bool:
            if all(self._reply_codes[packet_id] is not None for packet_id in packet_ids):
                return True
            self._check_ack_timeout(requested_at, "a change of subscriptions")
            return False

        await self.run_network_loop(until=has_all_replies)
        return [code for packet_id in packet_ids for code in self._reply_codes.pop(packet_id) or ()]

    async def run_network_loop(self, until: Callable[[], bool] = lambda: False) -> None:
        """Read and write packets until `until()` returns True."""
        while not until():
            if self._is_reading_paused():
                await asyncio.sleep(_PAUSED_POLL_INTERVAL_S)
                self._first_unanswered_ping_at = math.inf
            elif await self._wait_until_readable():
                self._received_at, self._first_unanswered_ping_at = time.monotonic(), math.inf
                self._read_packets()
            self._check_keepalive()
            if self._client.want_write():
                self._client.loop_write()
            if self._client.socket() is None and not until():
                raise ConnectionClosedError(
                    f"Lost the broker at {self.broker}{self._disconnect_detail}", will_reconnect=True
                )

    def _is_reading_paused(self) -> bool:
        """Return True to leave incoming data unread, which applies backpressure to the broker."""
        return False

    def _expects_data(self) -> bool:
        """Return True if an idle connection should be checked with a ping after `_IDLE_PING_DELAY_S`."""
        return True

    def _read_packets(self) -> None:
        self._client.loop_read()

    def _check_keepalive(self) -> None:
        """Send a ping if one is due, and raise BrokerTimeoutError if one is overdue.

        This replaces paho's keepalive, which treats a pause in reading as a dead broker.
        """
        if self._connack_code is None:
            return
        now = time.monotonic()
        if now - self._first_unanswered_ping_at > _PING_TIMEOUT_S:
            raise self._build_timeout_error()
        is_idle = (
            now - self._received_at >= _IDLE_PING_DELAY_S
            and self._first_unanswered_ping_at == math.inf
            and self._expects_data()
            and not self._is_reading_paused()
        )
        if is_idle or now - self._pinged_at >= (self._client.keepalive or KEEPALIVE_S) / 2:
            self._send_ping()

    def _send_ping(self) -> None:
        self._pinged_at = time.monotonic()
        self._first_unanswered_ping_at = min(self._first_unanswered_ping_at, self._pinged_at)
        self._pending_ping_times.append(self._pinged_at)
        self._client.send_ping()

    def _check_ack_timeout(self, sent_at: float, request_description: str) -> None:
        if self._last_answered_ping_at > sent_at + self.broker.ack_timeout_s:
            raise AckTimeoutError(
                f"The broker at {self.broker} did not acknowledge {request_description}", will_reconnect=True
            )

    def _build_timeout_error(self) -> BrokerTimeoutError:
        return BrokerTimeoutError(
            f"The broker at {self.broker} does not answer; check that it runs and accepts MQTT there"
        )

    def _register_request(self, send_result: tuple[MQTTErrorCode, int | None]) -> int:
        packet_id = send_result[1] or -1 - len(
            self._reply_codes
        )  # no id means that the connection is closed, which `run_network_loop` detects
        self._reply_codes[packet_id] = None
        return packet_id

    async def _perform_handshake(self, properties: Properties | None) -> None:
        try:
            await asyncio.to_thread(self._connect_socket, properties)
        except (OSError, paho.WebsocketConnectionError) as error:
            reason = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
            raise BrokerError(f"Cannot reach the broker at {self.broker}: {str(reason).rstrip('.')}") from None
        deadline = time.monotonic() + _HANDSHAKE_TIMEOUT_S
        with contextlib.suppress(ConnectionClosedError):
            await self.run_network_loop(until=lambda: self._connack_code is not None or time.monotonic() > deadline)
        if self._connack_code is None and self._client.socket():
            raise self._build_timeout_error()
        if self._connack_code is None or self._connack_code == "Unsupported protocol version":
            raise ConnectionClosedError(
                f"The broker at {self.broker} did not accept an MQTT connection; check the port, the scheme, "
                "the mqtt_version, and whether it requires a client certificate"
            )
        if self._connack_code.is_failure:
            raise ConnectRejectedError(self.broker, self._connack_code)

    def _connect_socket(self, properties: Properties | None) -> None:
        options: dict[str, Any] = (
            {"clean_start": not self._is_persistent, "properties": properties} if self.is_v5 else {}
        )
        self._client.connect(self.broker.host, self.broker.port, KEEPALIVE_S, **options)
        if isinstance(sock := self._client.socket(), socket.socket):
            sock.setsockopt(*TCP_NODELAY_OPTION)

    async def _wait_until_readable(self) -> bool:
        sock = self._client.socket()
        if sock is None or self._client.has_buffered_data:
            await asyncio.sleep(0)
            return sock is not None
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(sock.fileno(), ready.set)
        self._socket_watch = (loop, sock.fileno(), ready)
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_INTERVAL_S):
                    await ready.wait()
            return ready.is_set()
        finally:
            self._remove_socket_watch()

    def _remove_socket_watch(self) -> None:
        """Call this before the socket closes, because the next socket that opens may reuse its file descriptor."""
        if self._socket_watch:
            (loop, descriptor, ready), self._socket_watch = self._socket_watch, None
            loop.remove_reader(descriptor)
            ready.set()

    def _on_connect(
        self,
        _client: object,
        _userdata: object,
        flags: paho.ConnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None,
    ) -> None:
        self._connack_code = reason_code
        self._connack_properties = properties
        self.is_session_resumed = flags.session_present

    def _on_disconnect(
        self,
        _client: object,
        _userdata: object,
        flags: paho.DisconnectFlags,
        reason_code: ReasonCode,
        _properties: object,
    ) -> None:
        if flags.is_disconnect_packet_from_server and reason_code.is_failure:
            self._disconnect_detail = f" ({str(reason_code).lower()})"

    def _on_reply(
        self, _client: object, _userdata: object, packet_id: int, codes: list[ReasonCode], _properties: object
    ) -> None:
        self._reply_codes[packet_id] = codes

    def _on_ping_response(self) -> None:
        if self._pending_ping_times:
            self._last_answered_ping_at = self._pending_ping_times.popleft()
