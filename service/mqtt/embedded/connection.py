"""The read loop of one authenticated client. It stops reading while the ingest is behind, which slows the client."""

import asyncio
import contextlib
from typing import NamedTuple

from amqtt.mqtt.packet import CONNECT, DISCONNECT, PUBACK, PUBCOMP, PUBLISH, PUBREC, PUBREL

from schemas.errors import quote_value
from service.mqtt.embedded.acknowledgements import AcknowledgementQueue
from service.mqtt.embedded.ingress import Ingress
from service.mqtt.embedded.packets import (
    HEAD_BYTES,
    Packet,
    ProtocolError,
    PublishMessage,
    encode_acknowledgement,
    parse_publish,
    read_packet,
)
from service.mqtt.embedded.router import Router, warn_once
from service.parsing.messages.inputs import Rejection
from service.parsing.messages.limits import describe_oversized_payload

_CHUNK_TIMEOUT_S = 60.0


class BrokerContext(NamedTuple):
    """What all connections share. `large_reads` limits how many payloads over HEAD_BYTES are buffered at once."""

    router: Router
    ingress: Ingress
    reserved_prefix: str
    max_payload_bytes: int
    large_reads: asyncio.Semaphore


class ClientInfo(NamedTuple):
    id: str
    name: str
    is_service: bool
    is_restricted: bool
    keep_alive_timeout_s: float | None
    will: PublishMessage | None


class EmbeddedClientConnection:
    def __init__(
        self, context: BrokerContext, client: ClientInfo, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._context, self._client, self._reader, self._writer = context, client, reader, writer
        self._acknowledgements = AcknowledgementQueue(writer.transport)

    async def run(self) -> None:
        """Serve the client until it disconnects, and publish its will unless it sent a DISCONNECT packet."""
        client, will = self._client, self._client.will
        async with self._context.router.open_session(client.name, self._writer) as session:
            try:
                while (packet := await self._read_packet()).type != DISCONNECT:
                    if packet.type == PUBLISH:
                        await self._receive_message(packet)
                    elif packet.type == PUBREL:
                        self._writer.write(encode_acknowledgement(PUBCOMP, int.from_bytes(packet.head[:2])))
                    elif packet.type in (0, CONNECT, 15):
                        raise ProtocolError(f"the packet type {packet.type} is not allowed after CONNECT")
                    else:
                        await session.forward(packet.header + packet.head)
                will = None
            except ProtocolError as error:
                warn_once(f"disconnected {client.name}: {error}")
            except OSError, EOFError:
                pass
            finally:
                if will and self._context.ingress.is_running:  # a stop of the service is not the device's failure
                    await self._dispatch(will)

    async def _read_packet(self) -> Packet:
        await self._acknowledgements.wait_for_capacity()
        async with asyncio.timeout(self._client.keep_alive_timeout_s):
            if self._writer.transport.get_write_buffer_size():
                await self._writer.drain()
            return await read_packet(self._reader)

    async def _receive_message(self, packet: Packet) -> None:
        context, message = self._context, parse_publish(packet)
        payload_bytes = len(message.payload) + packet.unread_bytes
        is_service_output = self._client.is_service and message.topic.startswith(context.reserved_prefix)
        is_oversized = payload_bytes > context.max_payload_bytes and not is_service_output
        async with context.large_reads if packet.unread_bytes and not is_oversized else contextlib.nullcontext():
            if packet.unread_bytes:
                remainder = await self._read_remainder(packet.unread_bytes, discard=is_oversized)
                message = message._replace(payload=b"".join([message.payload, *remainder]))
            if not is_service_output:
                await context.ingress.wait_for_capacity()
            reason = describe_oversized_payload(payload_bytes, context.max_payload_bytes) if is_oversized else None
            await self._dispatch(message, Rejection(reason) if reason else None)

    async def _read_remainder(self, byte_count: int, *, discard: bool) -> list[bytes]:
        chunks = []
        for offset in range(0, byte_count, HEAD_BYTES):
            async with asyncio.timeout(_CHUNK_TIMEOUT_S):
                chunk = await self._reader.readexactly(min(HEAD_BYTES, byte_count - offset))
            if not discard:
                chunks.append(chunk)
        return chunks

    async def _dispatch(self, message: PublishMessage, rejection: Rejection | None = None) -> None:
        """Pass a message to the ingest and the subscribers. MQTT 3.1.1 cannot refuse one, so each is acknowledged."""
        context, client, queue = self._context, self._client, self._acknowledgements
        is_reserved = message.topic.startswith(context.reserved_prefix)
        is_forbidden = is_reserved and client.is_restricted
        if is_forbidden:
            topic = quote_value(message.topic)
            warn_once(f"dropped a message from {client.name} on {topic}, which only the service may write")
        packet_type = PUBREC if message.qos == 2 else PUBACK
        acknowledgement = queue.append(encode_acknowledgement(packet_type, message.packet_id) if message.qos else b"")
        is_skipped = is_forbidden or (is_reserved and client.is_service)
        if not is_skipped and (rejection or context.ingress.is_subscribed(message.topic)):
            context.ingress.enqueue_message(client.id, message, queue, acknowledgement, rejection)
        else:
            acknowledgement.send_at = 0.0
            queue.flush()
        if not (is_forbidden or rejection):
            await context.router.publish(message, is_trusted=client.is_service)
