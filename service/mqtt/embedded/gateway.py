"""Accepts the embedded broker's connections: checks each CONNECT packet, and ends an earlier connection with its id."""

import asyncio
import contextlib
import hmac
import socket
import struct
from collections.abc import AsyncIterator

from amqtt.adapters import BufferReader
from amqtt.errors import AMQTTError, CodecError, MQTTError, NoDataError
from amqtt.mqtt import connack
from amqtt.mqtt.connect import ConnectPacket
from amqtt.mqtt.packet import CONNECT

from schemas.errors import quote_value
from service.mqtt.embedded.connection import BrokerContext, ClientInfo, EmbeddedClientConnection
from service.mqtt.embedded.ingress import Ingress
from service.mqtt.embedded.packets import ProtocolError, PublishMessage, check_topic, read_packet
from service.mqtt.embedded.router import Router, warn_once
from service.runtime.settings import Settings

_VERSION_3_1_1 = b"\x00\x04MQTT\x04"
_CONNECT_TIMEOUT_S = 10.0
_TAKEOVER_TIMEOUT_S = 5.0
_KEEP_ALIVE_FACTOR = 1.5  # MQTT 3.1.1, section 3.1.2.10
_MAX_LARGE_READS = 4


class _ConnectRefusedError(Exception):
    """Its arguments are the CONNACK's return code and the reason."""


class Gateway:
    """Without `settings.device_password`, any client may connect and write any topic."""

    def __init__(self, settings: Settings, service_password: str, router: Router, ingress: Ingress) -> None:
        self._service_password, self._device_password = service_password, settings.device_password
        large_reads = asyncio.Semaphore(_MAX_LARGE_READS)
        prefix, max_payload_bytes = f"{settings.twin_prefix}/", settings.limits.payload_bytes
        self._context = BrokerContext(router, ingress, prefix, max_payload_bytes, large_reads)
        self._tasks: set[asyncio.Task[None]] = set()
        self._by_client: dict[tuple[bool, str], tuple[asyncio.Task[None], asyncio.StreamWriter]] = {}

    @contextlib.asynccontextmanager
    async def serve(self, listener: socket.socket) -> AsyncIterator[None]:
        server = await asyncio.start_server(self._start_task, sock=listener, backlog=socket.SOMAXCONN)
        try:
            yield
        finally:
            server.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            server.abort_clients()

    def _start_task(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._serve_client(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve_client(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                client = self._authenticate(await _read_connect(reader))
            async with self._take_over(client, writer):
                await EmbeddedClientConnection(self._context, client, reader, writer).run()
        except _ConnectRefusedError as refusal:
            code, reason = refusal.args
            warn_once(f"refused {(writer.get_extra_info('peername') or ['a client'])[0]}: {reason}")
            writer.write(connack.ConnackPacket.build(0, code).to_bytes())
        except OSError, EOFError:
            pass  # a port check closes the connection without sending anything
        finally:
            writer.close()

    def _authenticate(self, connect: ConnectPacket) -> ClientInfo:
        password = (connect.password or "").encode()
        name = "a client without an id" if connect.client_id_is_random else quote_value(connect.client_id)
        is_service = hmac.compare_digest(password, self._service_password.encode())
        is_restricted = bool(self._device_password) and not is_service
        if is_restricted and not hmac.compare_digest(password, (self._device_password or "").encode()):
            raise _ConnectRefusedError(
                connack.NOT_AUTHORIZED, f"{name} gave {'a wrong' if password else 'no'} password"
            )
        will = None
        if connect.will_flag:
            payload = bytes(connect.will_message or b"")
            will = PublishMessage(connect.will_topic, payload, min(connect.will_qos, 1), connect.will_retain_flag)
            if is_restricted and will.topic.startswith(self._context.reserved_prefix):
                reason = f"{name} has a last will on {quote_value(will.topic)}, which only the service may write"
                raise _ConnectRefusedError(connack.NOT_AUTHORIZED, reason)
        client_id = "" if connect.client_id_is_random else connect.client_id
        timeout_s = _KEEP_ALIVE_FACTOR * connect.keep_alive or None
        return ClientInfo(client_id, name, is_service, is_restricted, timeout_s, will)

    @contextlib.asynccontextmanager
    async def _take_over(self, client: ClientInfo, writer: asyncio.StreamWriter) -> AsyncIterator[None]:
        """End the client's earlier connection, which a reset board leaves open. No device can end the service's."""
        key, task = (client.is_service, client.id), asyncio.current_task()
        assert task is not None
        earlier = self._by_client.get(key) if client.id else None
        entry = self._by_client[key] = (task, writer)
        try:
            if earlier:
                earlier_task, earlier_writer = earlier
                earlier_writer.transport.abort()
                await asyncio.wait([earlier_task], timeout=_TAKEOVER_TIMEOUT_S)
                earlier_task.cancel()
            yield
        finally:
            if self._by_client.get(key) is entry:
                del self._by_client[key]


async def _read_connect(reader: asyncio.StreamReader) -> ConnectPacket:
    with contextlib.suppress(ProtocolError, AMQTTError, CodecError, MQTTError, NoDataError, ValueError, struct.error):
        packet = await read_packet(reader, CONNECT)
        if packet.head.startswith(_VERSION_3_1_1):
            connect = await ConnectPacket.from_stream(BufferReader(packet.header + packet.head))
            if connect.will_flag:
                check_topic(connect.will_topic or "")
            return connect
    reason = "expected a valid CONNECT packet of MQTT 3.1.1, without TLS or WebSockets"
    raise _ConnectRefusedError(connack.UNACCEPTABLE_PROTOCOL_VERSION, reason)
