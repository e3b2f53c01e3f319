"""Reconciles the alerts that the broker retains with the active alerts in the database.

They diverge when the database is restored from a backup, or the broker restarts from an old save. After each
reconnection of the publisher, the retained alerts are read back, and corrections go through the outbox.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial
from hashlib import blake2b
from itertools import batched, groupby
from operator import itemgetter
from typing import get_args

import msgspec
from paho.mqtt.enums import MQTTProtocolVersion
from sqlalchemy import Connection, select

from schemas.events import Diagnosis, Event, Fault
from service.ingest.batch_result import BatchResult
from service.mqtt.client.broker import Broker
from service.mqtt.client.connection import BrokerError, VersionNegotiator
from service.mqtt.client.publish_parser import PublishPacket
from service.mqtt.client.receiver import ReceiverConnection
from service.mqtt.publisher import OutboxPublisher
from service.mqtt.twin_topics import (
    build_retained_message,
    build_twin_messages,
    format_alert_topic,
    format_state_topic,
    format_status_topic,
)
from service.runtime.catalog import Catalog
from service.runtime.health import Health
from service.store import outbox, tables
from service.store.alert_projection import load_active_diagnoses
from service.store.database import MAX_IN_LIST, Database
from service.store.devices import find_deleted_ids, load_device_states
from service.store.retry import retry_with_warning

log = logging.getLogger("chargetwin")

type AlertKey = tuple[str, str]
"""A device id and a fault."""

_FAULTS = frozenset(get_args(Fault))
_IDLE_TIMEOUT_S = 1.0  # MQTT does not mark the last retained message
_REGISTRATION_POLL_S = 5.0
_DEVICES_PER_TRANSACTION = 50
# A further pass finds what the broker dropped from a long read, and a correction that raced with a cluster's shard.
_MAX_PASSES = 3


class RetainedAlertReconciler:
    """Topics of a device that the database never had may belong to another service, and stay until it registers."""

    def __init__(
        self,
        publisher: OutboxPublisher,
        client_id: str,
        prefix: str,
        database: Database,
        catalog: Catalog,
        health: Health,
    ) -> None:
        self._publisher, self._client_id, self._prefix = publisher, client_id, prefix
        self._database, self._catalog, self._health = database, catalog, health
        self._unknown_devices: set[str] = set()

    async def run(self) -> None:
        while True:
            await self._wait_for_trigger()
            try:
                await self._reconcile_alerts()
            except Exception:  # such as a saved twin that cannot be decoded, which must not stop the ingest
                log.exception("Cannot correct the retained alerts; the next reconnection tries again.")

    async def _reconcile_alerts(self) -> None:
        for _ in range(_MAX_PASSES):
            reader = await self._open_reader()
            with contextlib.closing(reader) if reader else contextlib.nullcontext():
                differences = await self._find_differences(reader)
            await self._correct_differences(differences)
            if not (differences and reader):
                return

    async def _wait_for_trigger(self) -> None:
        """Return after the publisher reconnects, or one of `_unknown_devices` registers."""
        reconnected = self._publisher.reconnected
        while not reconnected.is_set():
            try:
                async with asyncio.timeout(_REGISTRATION_POLL_S if self._unknown_devices else None):
                    await reconnected.wait()
            except TimeoutError:
                if await self._retry_query(partial(self._database.read, _filter_registered, self._unknown_devices)):
                    break
        reconnected.clear()

    async def _open_reader(self) -> _AlertReader | None:
        """Return a connection that has received the retained alerts, or None if the broker does not provide them."""
        broker = self._publisher.broker
        try:
            return await VersionNegotiator(broker).connect(
                partial(_AlertReader.connect, broker, self._client_id, self._prefix)
            )
        except BrokerError as error:
            log.warning("Cannot check the retained alerts, so all active alerts are published again: %s", error)
            return None

    async def _find_differences(self, reader: _AlertReader | None) -> set[AlertKey]:
        """A topic that is in the outbox, or was published during the read, is up to date without a correction."""
        actual = reader.digests if reader else {}
        devices = {device for device, _ in actual}
        expected, current, known_devices = await self._retry_query(
            partial(self._database.read, _load_expected, self._prefix, devices)
        )
        self._unknown_devices = devices - known_devices
        if reader:
            with contextlib.suppress(BrokerError):  # a missed message only causes a redundant correction
                await reader.drain_messages()
            current |= reader.published
        keys = expected.keys() | {key for key in actual if key[0] in known_devices}
        return {key for key in keys - current if actual.get(key) != expected.get(key)}

    async def _correct_differences(self, differences: set[AlertKey]) -> None:
        if differences:
            log.info("Retained alert topics to correct on the broker: %d.", len(differences))
        by_device = (list(keys) for _, keys in groupby(sorted(differences), itemgetter(0)))
        for batch in batched(by_device, _DEVICES_PER_TRANSACTION, strict=False):
            keys = {key for device_keys in batch for key in device_keys}
            await self._retry_query(
                partial(self._database.write, _enqueue_corrections, self._catalog, self._prefix, keys)
            )
            self._publisher.wake()

    async def _retry_query[T](self, query: Callable[[], Awaitable[T]]) -> T:
        return await retry_with_warning(query, self._health, "database/retained", "Cannot correct the retained alerts")


class _AlertReader(ReceiverConnection):
    """`digests` has the retained alerts, and `published` the keys of those published since the subscription."""

    def __init__(self, broker: Broker, client_id: str, prefix: str, version: MQTTProtocolVersion) -> None:
        super().__init__(broker, client_id, version, persistent=False)
        self.digests: dict[AlertKey, bytes] = {}
        self.published: set[AlertKey] = set()
        self._prefix, self._has_status, self._retained_at = prefix, False, 0.0

    @classmethod
    async def connect(cls, broker: Broker, client_id: str, prefix: str, version: MQTTProtocolVersion) -> _AlertReader:
        reader = cls(broker, client_id, prefix, version)
        await reader.open()
        try:
            await reader._read_retained()
        except BaseException:
            reader.close()
            raise
        return reader

    async def drain_messages(self) -> None:
        """Receive all that the broker has sent so far."""
        self._send_ping()
        await self.run_network_loop(until=lambda: not self._pending_ping_times)

    async def _read_retained(self) -> None:
        """The status topic is always retained, so its absence shows a broker that ignores these subscriptions."""
        filters = [f"{self._prefix}/+", format_alert_topic(self._prefix, "+", "+")]
        await self.wait_for_replies(self.subscribe(filters, qos=0))
        self._retained_at = time.monotonic()
        await self.run_network_loop(until=lambda: time.monotonic() - self._retained_at >= _IDLE_TIMEOUT_S)
        await self.drain_messages()
        if not (self._has_status or self.digests):
            raise BrokerError(
                f"The broker at {self.broker} sent no retained message for {' or '.join(filters)}. "
                f"If it has an ACL, let this account read {self._prefix}/#"
            )

    def _handle_messages(self, messages: list[PublishPacket]) -> None:
        for topic, payload, is_retained, _ in messages:
            self._has_status |= is_retained and topic == format_status_topic(self._prefix)
            if is_retained:
                self._retained_at = time.monotonic()
            if key := _parse_alert_topic(self._prefix, topic):
                if not is_retained:
                    self.published.add(key)
                elif payload:
                    self.digests[key] = _compute_digest(payload)


def _parse_alert_topic(prefix: str, topic: str) -> AlertKey | None:
    match topic.removeprefix(f"{prefix}/").split("/"):
        case [device, "alerts", fault] if fault in _FAULTS:
            return device, fault
    return None


def _compute_digest(payload: bytes) -> bytes:
    return blake2b(payload, digest_size=16).digest()


def _filter_registered(connection: Connection, devices: Iterable[str]) -> set[str]:
    column = tables.devices.c.id
    return {
        device
        for chunk in batched(devices, MAX_IN_LIST)
        for device in connection.scalars(select(column).where(column.in_(chunk)))
    }


def _load_active_alerts(connection: Connection, devices: Iterable[str]) -> Iterable[tuple[AlertKey, Event]]:
    for chunk in batched(devices, MAX_IN_LIST):
        for event in load_active_diagnoses(connection, chunk):
            if isinstance(event, Diagnosis):
                yield (event.device, event.fault), event


def _load_expected(
    connection: Connection, prefix: str, devices: Collection[str]
) -> tuple[dict[AlertKey, bytes], set[AlertKey], set[str]]:
    """Return the digests of all active alerts, the keys in the outbox, and the registered or deleted `devices`."""
    alerting_devices = connection.scalars(
        select(tables.alerts.c.device).where(tables.build_state_condition("active")).distinct()
    ).all()
    digests = {
        key: _compute_digest(msgspec.json.encode(event))
        for key, event in _load_active_alerts(connection, alerting_devices)
    }
    topic = tables.outbox.c.topic
    topics = connection.scalars(select(topic).where(topic.startswith(f"{prefix}/", autoescape=True)).distinct())
    queued = {key for name in topics if (key := _parse_alert_topic(prefix, name))}
    return digests, queued, _filter_registered(connection, devices) | find_deleted_ids(connection, devices)


def _enqueue_corrections(connection: Connection, catalog: Catalog, prefix: str, keys: set[AlertKey]) -> None:
    """Enqueue the current value of each topic in `keys`, and its device's state, which lists the same faults."""
    devices = sorted({device for device, _ in keys})
    active = {key: event for key, event in _load_active_alerts(connection, devices) if key in keys}
    states = {state.id: state for state in load_device_states(connection, catalog, devices)}
    result = BatchResult(
        now=time.time(),
        states=states,
        active_diagnoses=[*active.values()],
        inactive_faults=sorted(keys - active.keys()),
    )
    deleted = [build_retained_message(format_state_topic(prefix, device)) for device in devices if device not in states]
    outbox.enqueue_messages(connection, [*build_twin_messages(prefix, result), *deleted])
