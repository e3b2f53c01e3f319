"""Consuming from and publishing to RabbitMQ. Nothing here reconnects: a lost connection raises from its block."""

import asyncio
import contextlib
import secrets
import ssl
from collections.abc import AsyncIterator, Iterator
from typing import cast
from urllib.parse import parse_qsl, urlsplit

import aio_pika
from aio_pika.abc import AbstractConnection
from aio_pika.exceptions import AMQPError, ChannelInvalidStateError
from aiormq import spec
from aiormq.abc import AbstractChannel, DeliveredMessage

from schemas.errors import InputError
from service.cluster.topology import DEVICE_EXCHANGE
from service.mqtt.client.broker import create_ssl_context
from service.runtime.addresses import join_address
from service.runtime.tasks import run_in_background
from service.store.database import format_error_cause

Delivery = DeliveredMessage

_DEFAULT_PORTS = {"amqp": 5672, "amqps": 5671}
_PREFETCH_COUNT = 1000
_HEARTBEAT_S = 5  # the broker reassigns a frozen worker's shards after two or three missed heartbeats
_CONNECT_TIMEOUT_S = 10.0
_CLOSE_TIMEOUT_S = 3.0
_RECOVERY_IDLE_TIMEOUT_S = 10.0
_PERSISTENT_DELIVERY_MODE = 2
_ERROR_DESCRIPTIONS = {
    "Connect call failed": "nothing answers there",
    "TimeoutError": "the AMQP handshake timed out",
    "WRONG_VERSION_NUMBER": "that port does not use TLS",
    "Login was refused": "it refused the user name or password",
    "Connection.OpenOk": "the virtual host does not exist, or is closed to this user",
    "x-consistent-hash": "its plugin rabbitmq_consistent_hash_exchange is not enabled",
    "codec can't decode": "it sent a name that is not UTF-8",
    "INTERNAL_ERROR": "it had an internal error; see its log",
}


class ChannelLostError(Exception):
    """The broker closed a channel or cancelled a consumer."""


class RecoveryComplete(Exception):
    """Signals that a queue no longer needs to be consumed with a prefetch count of 1."""


BROKER_ERRORS = (ChannelLostError, AMQPError, ChannelInvalidStateError, OSError)


def describe_amqp_error(error: Exception) -> str:
    """Return a readable description of one of the BROKER_ERRORS."""
    text = getattr(error, "strerror", None) or format_error_cause(error)
    return next((description for fragment, description in _ERROR_DESCRIPTIONS.items() if fragment in text), text)


def format_broker_address(url: str) -> str:
    """Return the scheme, host and port of `url`, without credentials. Raise InputError if it is invalid."""
    with contextlib.suppress(ValueError, KeyError):
        parts = urlsplit(url)
        port = parts.port or _DEFAULT_PORTS[parts.scheme]
        if parts.scheme in _DEFAULT_PORTS and parts.hostname and "@" not in parts.path + parts.query + parts.fragment:
            return f"{parts.scheme}://{join_address(parts.hostname, port)}"
    raise InputError("--amqp must look like amqp://USER:PASSWORD@HOST:PORT, with / ? # in a password %-escaped.")


def _create_amqp_ssl_context(url: str) -> ssl.SSLContext | None:
    """Load the URL's `cafile` with the same verification flags as for MQTT. Return None to use aio-pika's default."""
    query_options = dict(parse_qsl(urlsplit(url).query))
    if "cafile" not in query_options or query_options.keys() & {"capath", "cadata", "no_verify_ssl"}:
        return None
    context = create_ssl_context(query_options["cafile"])
    if "certfile" in query_options:
        context.load_cert_chain(query_options["certfile"], query_options.get("keyfile"))
    return context


@contextlib.asynccontextmanager
async def open_connection(url: str) -> AsyncIterator[AbstractConnection]:
    if "heartbeat=" not in urlsplit(url).query:
        url += f"{'&' if '?' in url else '?'}heartbeat={_HEARTBEAT_S}"
    connection = await aio_pika.connect(url, timeout=_CONNECT_TIMEOUT_S, ssl_context=_create_amqp_ssl_context(url))
    try:
        with translate_cancellation():
            yield connection
    finally:
        with contextlib.suppress(*BROKER_ERRORS), translate_cancellation():
            async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                await connection.close()


@contextlib.contextmanager
def translate_cancellation() -> Iterator[None]:
    """Convert CancelledError to ChannelLostError, unless the task was really cancelled.

    aiormq raises CancelledError from calls on a closed connection.
    """
    try:
        yield
    except asyncio.CancelledError:
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        raise ChannelLostError("the connection was closed") from None


@contextlib.asynccontextmanager
async def _open_channel(connection: AbstractConnection, *, confirms: bool) -> AsyncIterator[AbstractChannel]:
    """Yield a channel, and raise ChannelLostError in the block if it closes.

    It is aiormq's channel, which avoids aio-pika's wrapper object for each message.
    """
    try:
        wrapper = await connection.channel(publisher_confirms=confirms)
    except RuntimeError:
        raise ChannelLostError("the connection was closed") from None
    channel = await wrapper.get_underlay_channel()
    lost = asyncio.Event()
    channel.closing.add_done_callback(lambda _: lost.set())
    channel.on_consumer_cancel_callbacks.add(lambda _: lost.set())

    async def raise_when_lost() -> None:
        await lost.wait()
        closing = channel.closing
        raise ChannelLostError(
            (closing.done() and not closing.cancelled() and closing.exception()) or "a channel was closed"
        )

    try:
        async with run_in_background(raise_when_lost()):
            with translate_cancellation():
                yield channel
    finally:
        with contextlib.suppress(*BROKER_ERRORS), translate_cancellation():
            async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                await wrapper.close()


def get_message_type(delivery: Delivery) -> str | None:
    """Return the type that a worker set. A message from `DEVICE_EXCHANGE` has none, whatever its properties say."""
    return None if delivery.exchange == DEVICE_EXCHANGE else delivery.header.properties.message_type


class DeliveryBuffer:
    """The deliveries of one queue, in order.

    If `is_recovering`, waiting raises RecoveryComplete at the first message that is not a redelivery, or after
    `_RECOVERY_IDLE_TIMEOUT_S` without a message.
    """

    def __init__(self, channel: AbstractChannel, queue: str, *, is_recovering: bool) -> None:
        self._channel, self._queue, self._is_recovering = channel, queue, is_recovering
        self._pending: list[Delivery] = []
        self._unacknowledged: list[Delivery] = []
        self._not_empty = asyncio.Event()

    async def add_delivery(self, delivery: Delivery) -> None:
        self._pending.append(delivery)
        self._not_empty.set()

    async def wait_for_delivery(self) -> None:
        try:
            async with asyncio.timeout(_RECOVERY_IDLE_TIMEOUT_S if self._is_recovering else None):
                await self._not_empty.wait()
        except TimeoutError:
            raise RecoveryComplete from None
        if self._is_recovering and not self._pending[0].redelivered:
            raise RecoveryComplete

    async def read_batch(self) -> list[Delivery]:
        """Wait for at least one delivery, and return all that are pending."""
        await self.wait_for_delivery()
        batch, self._pending = self._pending, []
        self._not_empty.clear()
        self._unacknowledged += batch
        return batch

    def requeue_unacknowledged(self) -> None:
        """Mark the deliveries that were read and not acknowledged as redelivered, and make them pending again."""
        for delivery in self._unacknowledged:
            cast("spec.Basic.Deliver", delivery.delivery).redelivered = True
        self._pending, self._unacknowledged = self._unacknowledged + self._pending, []
        if self._pending:
            self._not_empty.set()

    async def acknowledge_through(self, last_delivery: Delivery) -> None:
        """Acknowledge `last_delivery` and all earlier deliveries."""
        tag = last_delivery.delivery_tag or 0
        await self._channel.basic_ack(tag, multiple=True)
        self._unacknowledged = [delivery for delivery in self._unacknowledged if (delivery.delivery_tag or 0) > tag]

    async def check_channel_open(self) -> None:
        """Raise if the broker has closed the channel. Otherwise no other consumer has received its deliveries."""
        await self._channel.queue_declare(self._queue, passive=True)


@contextlib.asynccontextmanager
async def open_consumer(
    connection: AbstractConnection, queue: str, priority: int, *, is_recovering: bool
) -> AsyncIterator[DeliveryBuffer]:
    """Consume from `queue`. On exit the channel closes, which requeues unacknowledged messages in order."""
    async with _open_channel(connection, confirms=False) as channel:
        buffer = DeliveryBuffer(channel, queue, is_recovering=is_recovering)
        await channel.basic_qos(prefetch_count=1 if is_recovering else _PREFETCH_COUNT)
        await channel.basic_consume(queue, buffer.add_delivery, arguments={"x-priority": priority})
        yield buffer


class AmqpRpcClient:
    """Publishes a worker's messages and receives replies. Each call returns after the publisher confirm."""

    def __init__(self, channel: AbstractChannel) -> None:
        self._channel = channel
        self.reply_queue = f"chargetwin.replies.{secrets.token_hex(8)}"
        self._pending_replies: dict[str, asyncio.Future[bytes]] = {}

    async def send_message(
        self, routing_key: str, message_type: str, body: bytes = b"", *, exchange: str = "", correlation_id: str = ""
    ) -> None:
        """If `exchange` is empty, `routing_key` is the name of a queue."""
        await self._publish(exchange, routing_key, body, message_type, correlation_id, self.reply_queue)

    async def resend_delivery(self, queue: str, delivery: Delivery) -> None:
        """Publish a worker's message again, with its original type, correlation id and reply queue."""
        properties = delivery.header.properties
        await self._publish(
            "", queue, delivery.body, properties.message_type, properties.correlation_id, properties.reply_to
        )

    def is_own_message(self, delivery: Delivery) -> bool:
        return get_message_type(delivery) is not None and delivery.header.properties.reply_to == self.reply_queue

    async def _publish(
        self,
        exchange: str,
        routing_key: str,
        body: bytes,
        message_type: str | None,
        correlation_id: str | None,
        reply_to: str | None,
    ) -> None:
        properties = spec.Basic.Properties(
            message_type=message_type,
            correlation_id=correlation_id,
            reply_to=reply_to,
            delivery_mode=_PERSISTENT_DELIVERY_MODE,
        )
        with translate_cancellation():
            await self._channel.basic_publish(body, exchange=exchange, routing_key=routing_key, properties=properties)

    async def send_request(
        self, routing_key: str, message_type: str, body: bytes = b"", *, exchange: str = ""
    ) -> bytes:
        """Send a message, and return the body of its reply."""
        correlation_id = secrets.token_hex(8)
        reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._pending_replies[correlation_id] = reply
        try:
            await self.send_message(routing_key, message_type, body, exchange=exchange, correlation_id=correlation_id)
            return await reply
        finally:
            del self._pending_replies[correlation_id]

    async def send_reply(self, request: Delivery, body: bytes = b"") -> None:
        properties = request.header.properties
        await self.send_message(
            properties.reply_to or "", "answer", body, correlation_id=properties.correlation_id or ""
        )

    async def handle_reply(self, delivery: Delivery) -> None:
        reply = self._pending_replies.get(delivery.header.properties.correlation_id or "")
        if reply and not reply.done():
            reply.set_result(delivery.body)

    def fail_pending_requests(self) -> None:
        for reply in self._pending_replies.values():
            if not reply.done():
                reply.set_exception(ChannelLostError("the connection was closed"))
                reply.exception()  # marks it as retrieved; otherwise asyncio logs it if the caller has gone


@contextlib.asynccontextmanager
async def open_rpc_client(url: str) -> AsyncIterator[AmqpRpcClient]:
    """Use a separate connection: a broker low on memory blocks publishing connections, including their acks."""
    async with open_connection(url) as connection, _open_channel(connection, confirms=True) as channel:
        rpc_client = AmqpRpcClient(channel)
        await channel.queue_declare(rpc_client.reply_queue, exclusive=True)
        await channel.basic_consume(rpc_client.reply_queue, rpc_client.handle_reply, no_ack=True)
        try:
            yield rpc_client
        finally:
            rpc_client.fail_pending_requests()
