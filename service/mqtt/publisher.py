"""Publishes the outbox to the broker, in order and at least once, and maintains the service's status topic.

A broker can signal a limit by a quota error, by not acknowledging, or by closing the connection. All three are handled
alike: acknowledged messages count as sent, and the next message is published alone. If it succeeds, the rest follow at
a lower rate. If it fails `_MAX_ATTEMPTS` times, it counts as rejected.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from service.mqtt.broker_warnings import BrokerWarnings
from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import AckTimeoutError, BrokerError, ConnectionClosedError, VersionNegotiator
from service.mqtt.client.publisher_connection import PublisherConfig, PublisherConnection, QuotaExceededError
from service.mqtt.outbox_reader import OutboxReader
from service.mqtt.throttle import Throttle
from service.mqtt.twin_topics import format_status_topic
from service.runtime.health import Health
from service.runtime.tasks import run_in_background, run_in_child_task
from service.store.database import TransactionRunner
from service.store.outbox import OutboxMessage
from service.store.outbox_queues import MQTT_QUEUE
from service.store.retry import retry_with_warning

_RECONNECT_DELAY_S = 1.0
_SHUTDOWN_TIMEOUT_S = 2.0
_MAX_ATTEMPTS = 3
_REPEATED_FAILURE_WINDOW_S = 60.0  # disconnections further apart are treated as broker restarts
_REJECTION_REASONS: dict[type[BrokerError], str] = {
    QuotaExceededError: "quota exceeded",
    AckTimeoutError: "no acknowledgement",
    ConnectionClosedError: "connection closed",
}

type BirthHandlers = Mapping[str, Callable[[], Awaitable[None]]]
"""Maps a topic to the function to call when `online` is published there."""


class OutboxPublisher:
    """`max_rate` is in messages per second.

    `reconnected` is set at the first connection, and at each one before which the broker may have restarted. It is
    never set if the broker does not support retained messages.
    """

    _poll_interval_s = 0.5  # other workers of a cluster cannot call `wake`
    _reports_offline = True

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        prefix: str,
        database: TransactionRunner,
        health: Health,
        max_rate: float | None = None,
        queue: str = MQTT_QUEUE,
        birth_handlers: BirthHandlers | None = None,
    ) -> None:
        self._broker, self._status_topic = broker, format_status_topic(prefix)
        self._config = PublisherConfig(client_id, self._status_topic, self._on_message, self._reports_offline)
        self._component = f"publisher{queue.removeprefix(MQTT_QUEUE)}"
        self._health, self._warnings = health, BrokerWarnings(health, self._component, broker)
        self._birth_handlers = birth_handlers or {}
        self._pending_birth_topics: set[str] = set()
        self._negotiator = VersionNegotiator(broker)
        self._reader = OutboxReader(database, queue)
        self._throttle = Throttle(max_rate)
        self._failure_count, self._failed_message_id, self._failed_at = 0, 0, -math.inf
        self._is_throttled = False
        self._wakeup = asyncio.Event()
        self._outbox_empty = asyncio.Event()
        self.reconnected = asyncio.Event()

    @property
    def broker(self) -> Broker:
        return self._broker

    def wake(self) -> None:
        self._outbox_empty.clear()
        self._wakeup.set()

    async def flush(self) -> None:
        """Wait up to `_SHUTDOWN_TIMEOUT_S` for the outbox to empty. The rest is published after the next start."""
        self.wake()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._outbox_empty.wait(), _SHUTDOWN_TIMEOUT_S)

    async def run(self) -> None:
        try:
            while True:
                try:
                    await run_in_child_task(self._connect_and_send())
                except BrokerError as error:
                    self._health.report_problem(
                        self._component, f"{error.description}, so outgoing messages wait in the outbox."
                    )
                await asyncio.sleep(_RECONNECT_DELAY_S)
        finally:
            self._warnings.clear()
            self._health.clear_component(self._component)

    async def _open_connection(self) -> PublisherConnection:
        return await self._negotiator.connect(partial(PublisherConnection.connect, self._broker, self._config))

    async def _connect_and_send(self) -> None:
        """Publish until a batch fails. MQTT allows a message to be resent only on a new connection."""
        connection = await self._open_connection()
        with contextlib.closing(connection):
            try:
                await self._initialize_connection(connection)
                while True:
                    async with run_in_background(connection.run_network_loop()):
                        messages = await self._wait_for_messages()
                    if not await self._publish_batch(connection, messages):
                        return
            except asyncio.CancelledError:
                with contextlib.suppress(BrokerError, TimeoutError):
                    await asyncio.wait_for(connection.publish_offline(), _SHUTDOWN_TIMEOUT_S)
                raise

    async def _initialize_connection(self, connection: PublisherConnection) -> None:
        subscribe_results = zip(
            self._birth_handlers,
            await connection.wait_for_replies(connection.subscribe(list(self._birth_handlers))),
            strict=False,
        )
        denied_topics = ", ".join(topic for topic, code in subscribe_results if code.is_failure)
        set_warning, (qos, retain) = self._warnings.set_warning, connection.options
        set_warning(
            "retain", not retain, "does not support retained messages, so a new subscriber sees only later changes"
        )
        set_warning("qos", not qos, "accepts only QoS 0, so subscribers can miss events")
        set_warning(
            "status", bool(connection.status_rejection), f"refuses {self._status_topic} ({connection.status_rejection})"
        )
        set_warning(
            "topics",
            bool(denied_topics),
            f"does not let this account read {denied_topics}, so birth messages are missed",
        )
        # A reconnection that only a rate limit caused must not add messages to the outbox.
        if retain and (not self._is_throttled or self._component in self._health.problems):
            self.reconnected.set()
        self._health.mark_recovered(self._component)

    def _on_message(self, topic: str, payload: bytes) -> None:
        if payload == b"online" and topic in self._birth_handlers:
            self._pending_birth_topics.add(topic)
            self._wakeup.set()

    async def _wait_for_messages(self) -> list[OutboxMessage]:
        """Wait until the outbox has messages and the rate limit allows them, and return the next batch."""
        while True:
            self._wakeup.clear()
            for topic in list(self._pending_birth_topics):
                await self._birth_handlers[topic]()
                self._pending_birth_topics.discard(topic)
            limit = 1 if self._failure_count else self._throttle.get_batch_size(time.monotonic())
            messages = await self._retry_query(partial(self._reader.read_messages, limit))
            self._is_throttled = self._is_throttled and bool(messages)
            self._update_warnings()
            if messages:
                if (delay_s := self._throttle.bucket.full_at - time.monotonic()) > 0:
                    await asyncio.sleep(delay_s)
                return messages
            if not self._wakeup.is_set():
                self._outbox_empty.set()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._poll_interval_s):
                        await self._wakeup.wait()

    async def _retry_query[T](self, query: Callable[[], Awaitable[T]]) -> T:
        return await retry_with_warning(
            query, self._health, f"database/{self._component}", "Outgoing messages wait in the outbox"
        )

    def _update_warnings(self) -> None:
        set_warning, rejection = self._warnings.set_warning, self._reader.first_rejection
        if not self._failure_count:  # during retries, the cause may be one message and not the rate
            set_warning("rate", self._is_throttled, "limits the publish rate, so messages wait in the outbox")
        set_warning(
            "refused",
            bool(rejection),
            f"refuses {rejection}, so these messages stay in the outbox; others are published",
        )

    async def _publish_batch(self, connection: PublisherConnection, messages: list[OutboxMessage]) -> bool:
        """Publish `messages`, and return True if the broker acknowledged or rejected each one."""
        started_at, failure = time.monotonic(), None
        try:
            await connection.publish_messages(messages)
        except (QuotaExceededError, AckTimeoutError, ConnectionClosedError) as error:
            failure = error
        finally:
            results = connection.results
            for message, rejection in zip(messages, results, strict=False):
                self._reader.record_result(message, rejection)
            self._throttle.record_sent(len(results), started_at)
        if failure and len(results) < len(messages):
            self._handle_publish_failure(messages[len(results)], failure)
        else:
            self._failure_count = 0
        return failure is None

    def _handle_publish_failure(self, message: OutboxMessage, error: BrokerError) -> None:
        now = time.monotonic()
        self._failure_count = self._failure_count + 1 if message.id == self._failed_message_id else 1
        self._failed_message_id = message.id
        if self._failure_count == _MAX_ATTEMPTS:
            self._reader.record_result(message, _REJECTION_REASONS[type(error)])
            self._throttle.reset_rate()
            self._failure_count, self._is_throttled = 0, False
        elif not isinstance(error, ConnectionClosedError) or now - self._failed_at < _REPEATED_FAILURE_WINDOW_S:
            self._throttle.reduce_rate(now)
            self._is_throttled = True
        self._failed_at = now
