"""Subscribes to topics outside the configured ones, at QoS 0 and with a clean session, so the broker queues nothing."""

import asyncio
import time
from collections.abc import Callable, Sequence

from paho.mqtt.enums import MQTTProtocolVersion

from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import BrokerError, ConnectionClosedError, ConnectRejectedError, VersionNegotiator
from service.mqtt.client.publish_parser import PublishPacket
from service.mqtt.client.receiver import ReceiverConnection
from service.runtime.token_bucket import TokenBucket

_MIN_RETRY_DELAY_S, _MAX_RETRY_DELAY_S, _STABLE_CONNECTION_S = 1.0, 300.0, 30.0
# Wide filters duplicate the messages that the ingest receives. These limit the burst and the rate of duplicates.
_MAX_DUPLICATE_BURST, _MAX_DUPLICATES_PER_S = 2000, 20


class _SubscriptionDeniedError(BrokerError):
    """The broker rejected every filter."""


class DiscoverySubscriber:
    """`on_messages` receives each batch, and returns how many of its messages the ingest also receives.

    While these duplicates exceed the rate limit, `narrow_filters` (if any) replace `wide_filters`.
    `first_attempt_finished` is set when the first attempt to subscribe has succeeded or failed.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        on_messages: Callable[[list[PublishPacket]], int],
        wide_filters: Sequence[str],
        narrow_filters: Sequence[str] = (),
    ) -> None:
        self._broker, self._client_id, self._on_messages = broker, client_id, on_messages
        self._wide_filters, self._narrow_filters = wide_filters, narrow_filters
        self._negotiator = VersionNegotiator(broker)
        self._duplicate_bucket = TokenBucket()
        self.first_attempt_finished = asyncio.Event()
        self.uses_narrow_filters = False

    async def run(self, on_error: Callable[[str], None]) -> None:
        """Receive until cancelled. `on_error` is called with each failure's message, and with "" on success."""
        retry_delay_s = _MIN_RETRY_DELAY_S
        while True:
            started_at = time.monotonic()
            try:
                await self.run_connection(lambda: on_error(""))
            except BrokerError as error:
                on_error(str(error))
                # Retry an unreachable broker at the minimum delay, and back off from one that rejects this client.
                is_rejected = isinstance(error, ConnectionClosedError | ConnectRejectedError | _SubscriptionDeniedError)
                is_short_lived = time.monotonic() - started_at < _STABLE_CONNECTION_S
                retry_delay_s = (
                    min(1.5 * retry_delay_s, _MAX_RETRY_DELAY_S)
                    if is_rejected and is_short_lived
                    else _MIN_RETRY_DELAY_S
                )
            self.first_attempt_finished.set()
            await asyncio.sleep(retry_delay_s)

    async def run_connection(self, on_subscribed: Callable[[], None]) -> None:
        """Connect, subscribe and receive messages until the connection fails."""
        connection = await self._negotiator.connect(self._open_connection)
        try:
            current_filters: Sequence[str] = ()
            while True:
                requested_filters = self._narrow_filters if self.uses_narrow_filters else self._wide_filters
                unsubscribe_ids = connection.unsubscribe(
                    [topic for topic in current_filters if topic not in requested_filters]
                )
                codes = await connection.wait_for_replies(
                    connection.subscribe([topic for topic in requested_filters if topic not in current_filters], qos=0)
                )
                await connection.wait_for_replies(unsubscribe_ids)
                if not current_filters and all(code.is_failure for code in codes):
                    raise _SubscriptionDeniedError(
                        f"The broker at {self._broker} does not let this account read {requested_filters[0]}"
                    )
                current_filters = requested_filters
                on_subscribed()
                self.first_attempt_finished.set()
                await connection.run_network_loop(until=self._should_switch_filters)
                self.uses_narrow_filters = not self.uses_narrow_filters
        finally:
            connection.close()

    def _should_switch_filters(self) -> bool:
        deficit = self._duplicate_bucket.get_deficit(_MAX_DUPLICATES_PER_S, time.monotonic())
        return (
            deficit <= 0 if self.uses_narrow_filters else bool(self._narrow_filters) and deficit > _MAX_DUPLICATE_BURST
        )

    def _handle_messages(self, messages: list[PublishPacket]) -> None:
        self._duplicate_bucket.consume(self._on_messages(messages), _MAX_DUPLICATES_PER_S, time.monotonic())

    async def _open_connection(self, version: MQTTProtocolVersion) -> _DiscoveryConnection:
        connection = _DiscoveryConnection(self._broker, self._client_id, version, self._handle_messages)
        await connection.open()
        return connection


class _DiscoveryConnection(ReceiverConnection):
    def __init__(
        self,
        broker: Broker,
        client_id: str,
        version: MQTTProtocolVersion,
        on_messages: Callable[[list[PublishPacket]], None],
    ) -> None:
        super().__init__(broker, client_id, version, persistent=False)
        self._on_messages = on_messages

    def _handle_messages(self, messages: list[PublishPacket]) -> None:
        self._on_messages(messages)

    def _expects_data(self) -> bool:
        return False
