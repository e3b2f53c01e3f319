"""amqtt, used for subscriptions, retained messages and delivery to subscribers.

No PUBLISH packet reaches it, because it would acknowledge each one into an unbounded queue.
"""

import asyncio
import contextlib
import functools
import io
import logging
import uuid
from collections.abc import AsyncIterator

from amqtt.adapters import ReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.mqtt.connect import ConnectPacket, ConnectPayload, ConnectVariableHeader
from amqtt.mqtt.disconnect import DisconnectPacket
from amqtt.session import Session

from schemas.errors import quote_value
from service.mqtt.embedded.packets import PublishMessage

_LISTENER = "default"
_MAX_BACKLOG_BYTES = 64 * 2**20
_MAX_RETAINED_BYTES = 64 * 2**20
_OVERHEAD_BYTES = 2048  # approximate memory of the objects and the task that hold one message
_CLOSE_TIMEOUT_S = 5.0


@functools.lru_cache(maxsize=256)
def warn_once(message: str) -> None:
    """Log each distinct message once, since a refused client retries every few seconds."""
    logging.getLogger("chargetwin").warning("The embedded broker %s.", message)


class RouterSession(ReaderAdapter, StreamWriterAdapter):  # type: ignore[misc]
    """One client's streams as amqtt sees them. It reads the packets given to `forward`, and writes to the socket."""

    def __init__(self, name: str, writer: asyncio.StreamWriter) -> None:
        StreamWriterAdapter.__init__(self, writer)
        self.name, self.transport = name, writer.transport
        self.accepted = asyncio.Event()
        self.backlog_bytes = 0
        self._packets: asyncio.Queue[bytes] = asyncio.Queue(maxsize=1)
        self._current = io.BytesIO()

    async def forward(self, packet: bytes) -> None:
        await self._packets.put(packet)

    async def read(self, n: int = -1) -> bytes:
        while not (data := self._current.read(n)) and n != 0:
            self._current = io.BytesIO(await self._packets.get())
        return data

    def feed_eof(self) -> None:
        """Unused: `Router.open_session` ends every session with a DISCONNECT packet."""

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)
        self.accepted.set()  # the first packet is the CONNACK

    async def close(self) -> None:
        self.transport.close()


class Router(Broker):  # type: ignore[misc]
    def __init__(self) -> None:
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        super().__init__({"listeners": {_LISTENER: {"type": "external", "bind": "gateway"}}, "plugins": plugins})
        self._clients: dict[str, RouterSession] = {}
        self._deliveries: set[asyncio.Task[None]] = set()
        self._retained_sizes: dict[str, int] = {}
        self._retained_bytes = 0

    @contextlib.asynccontextmanager
    async def open_session(self, name: str, writer: asyncio.StreamWriter) -> AsyncIterator[RouterSession]:
        """Send the CONNACK and start a clean session. Its id is unique, since the gateway handles takeover."""
        client_id = uuid.uuid4().hex
        session = self._clients[client_id] = RouterSession(name, writer)
        connect = ConnectPacket(variable_header=ConnectVariableHeader(), payload=ConnectPayload(client_id))
        connect.clean_session_flag = True
        await session.forward(connect.to_bytes())
        task = asyncio.create_task(self.external_connected(session, session, _LISTENER))
        task.add_done_callback(lambda _: session.accepted.set())
        try:
            await session.accepted.wait()
            yield session
        finally:
            del self._clients[client_id]
            with contextlib.suppress(TimeoutError, OSError):
                async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                    if not task.done():
                        await session.forward(DisconnectPacket().to_bytes())
                    await task
            task.cancel()

    async def publish(self, message: PublishMessage, *, is_trusted: bool) -> None:
        """Deliver to the subscribers without waiting for them. Only untrusted retained messages have a size limit."""
        for topic_filter, subscribers in self.subscriptions.items():
            if self._matches(message.topic, topic_filter):
                for session, qos in subscribers:
                    self._enqueue(session.client_id, message, min(qos, message.qos))
        if message.retain and (is_trusted or self._reserve_retained_space(message)):
            await self.retain_message(None, message.topic, message.payload, message.qos)

    def _enqueue(self, client_id: str, message: PublishMessage, qos: int) -> None:
        client = self._clients.get(client_id)
        if client is None or client.transport.is_closing():
            return
        if client.backlog_bytes > _MAX_BACKLOG_BYTES:
            warn_once(f"disconnected {client.name}, which has over {_MAX_BACKLOG_BYTES} bytes of unread messages")
            client.transport.abort()
            return
        client.backlog_bytes += _estimate_size(message)
        task = asyncio.create_task(self._deliver(client_id, client, message, qos))
        self._deliveries.add(task)
        task.add_done_callback(self._deliveries.discard)

    async def _deliver(self, client_id: str, client: RouterSession, message: PublishMessage, qos: int) -> None:
        try:
            with contextlib.suppress(Exception):  # the subscriber has disconnected, or does not acknowledge
                await self.sessions[client_id][1].mqtt_publish(message.topic, message.payload, qos, retain=False)
        finally:
            client.backlog_bytes -= _estimate_size(message)

    def _reserve_retained_space(self, message: PublishMessage) -> bool:
        size = _estimate_size(message) if message.payload else 0
        total = self._retained_bytes - self._retained_sizes.get(message.topic, 0) + size
        if total > _MAX_RETAINED_BYTES:
            first_level = quote_value(message.topic.partition("/")[0])
            warn_once(
                f"holds {_MAX_RETAINED_BYTES} bytes of retained messages, and retains no more under {first_level}"
            )
            return False
        self._retained_bytes, self._retained_sizes[message.topic] = total, size
        if not size:
            del self._retained_sizes[message.topic]
        return True

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """Skip other clients' filters. amqtt sends a new client their retained messages too, which crashes umqtt."""
        if any(subscriber is session for subscriber, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


def _estimate_size(message: PublishMessage) -> int:
    return len(message.topic) + len(message.payload) + _OVERHEAD_BYTES


@contextlib.asynccontextmanager
async def run_router() -> AsyncIterator[Router]:
    router = Router()
    await router.start()
    try:
        yield router
    finally:
        await router.shutdown()
