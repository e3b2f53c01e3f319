"""The exchanges and queues, and the conversion between MQTT topics and routing keys.

    amq.topic ── telemetry ───────────────────────────────────────→ hash exchange → a queue for each shard
              └─ board, status → hash exchange → as many relay queues ──↗ (under the device's telemetry key)

The MQTT plugin converts a topic's slashes to dots. A device id may contain dots, so a key is parsed from both ends.
Workers of other releases use the same exchange and queue names.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from aio_pika.abc import AbstractConnection, FieldValue
from aio_pika.exceptions import ChannelNotFoundEntity

from schemas.errors import InputError
from schemas.sample import DEVICE_ID_PATTERN

DEVICE_EXCHANGE = "amq.topic"
SHARD_EXCHANGE = "chargetwin.shards"
RELAY_EXCHANGE = "chargetwin.relays"
LEGACY_RELAY_QUEUE = "chargetwin.relay"  # the single relay queue of release 0.3.0
DEAD_LETTER_QUEUE = "chargetwin.undelivered"

_is_device_id = re.compile(DEVICE_ID_PATTERN).fullmatch
_RELAYED_TYPES = ("board", "status", "senml")
_QUEUE_ARGUMENTS: Mapping[str, FieldValue] = {
    "x-queue-type": "quorum",
    "x-single-active-consumer": True,
    "x-queue-leader-locator": "balanced",
}
# Each change of consumer counts as a delivery. At the limit, a message is dead-lettered if the queue has a dead-letter
# exchange, and otherwise dropped.
_DEAD_LETTER_QUEUE_ARGUMENTS: Mapping[str, FieldValue] = {**_QUEUE_ARGUMENTS, "x-delivery-limit": 1_000_000}
_WORK_QUEUE_ARGUMENTS: Mapping[str, FieldValue] = {
    **_QUEUE_ARGUMENTS,
    "x-delivery-limit": 20,
    "x-dead-letter-exchange": "",
    "x-dead-letter-routing-key": DEAD_LETTER_QUEUE,
    "x-dead-letter-strategy": "at-least-once",
    "x-overflow": "reject-publish",  # required by the at-least-once strategy
}


def format_shard_queue(shard: int) -> str:
    """The number is zero-padded, because a restarted broker rebuilds its hash ring in name order."""
    return f"chargetwin.shard.{shard:04}"


def format_relay_queue(shard: int) -> str:
    return f"{LEGACY_RELAY_QUEUE}.{shard:04}"


class ParsedRoutingKey(NamedTuple):
    """`device` is empty if the topic has no valid device id. The decoder then reports the reason."""

    topic: str
    device: str
    message_type: str


class RoutingKeys:
    """Builds and parses the routing keys under one topic prefix."""

    def __init__(self, prefix: str) -> None:
        self._prefix, self._key_prefix = prefix, f"{prefix.replace('/', '.')}."

    def build_key(self, device: str, message_type: str = "telemetry") -> str:
        return f"{self._key_prefix}{device}.{message_type}"

    def parse_key(self, key: str) -> ParsedRoutingKey:
        if not key.startswith(self._key_prefix):
            return ParsedRoutingKey(key, "", "")
        device, _, message_type = key[len(self._key_prefix) :].rpartition(".")
        return ParsedRoutingKey(
            f"{self._prefix}/{device}/{message_type}", device if _is_device_id(device) else "", message_type
        )


async def declare_topology(connection: AbstractConnection, routing_keys: RoutingKeys, shard_count: int) -> None:
    """Declare the missing exchanges, queues and bindings. This is idempotent, and safe for concurrent workers.

    Relay queues are declared last, so if one exists, all shard queues exist.
    """
    is_complete = await has_queue(connection, format_relay_queue(0)) or await has_queue(connection, LEGACY_RELAY_QUEUE)
    if await has_queue(connection, format_shard_queue(shard_count)) or (
        is_complete and not await has_queue(connection, format_shard_queue(shard_count - 1))
    ):
        existing_count = 0
        while await has_queue(connection, format_shard_queue(existing_count)):
            existing_count += 1
        raise InputError(
            f"RabbitMQ already has the queues of {existing_count} shards, not {shard_count}; "
            f"give --shards {existing_count}."
        )
    async with connection.channel() as channel:
        await channel.declare_queue(DEAD_LETTER_QUEUE, durable=True, arguments=dict(_DEAD_LETTER_QUEUE_ARGUMENTS))
        for exchange, format_queue in ((SHARD_EXCHANGE, format_shard_queue), (RELAY_EXCHANGE, format_relay_queue)):
            hash_exchange = await channel.declare_exchange(exchange, "x-consistent-hash", durable=True)
            for queue in map(format_queue, range(shard_count)):
                # A queue from 0.3.0 has other arguments, which are immutable.
                if not await has_queue(connection, queue):
                    await channel.declare_queue(queue, durable=True, arguments=dict(_WORK_QUEUE_ARGUMENTS))
                await (await channel.get_queue(queue, ensure=False)).bind(hash_exchange, "1")
        for exchange, message_type in (
            *((RELAY_EXCHANGE, message_type) for message_type in _RELAYED_TYPES),
            (SHARD_EXCHANGE, "telemetry"),
        ):
            await (await channel.get_exchange(exchange)).bind(
                DEVICE_EXCHANGE, routing_keys.build_key("#", message_type)
            )


async def unbind_legacy_relay_queue(connection: AbstractConnection, routing_keys: RoutingKeys) -> None:
    async with connection.channel() as channel:
        queue = await channel.get_queue(LEGACY_RELAY_QUEUE)
        for message_type in _RELAYED_TYPES:
            await queue.unbind(DEVICE_EXCHANGE, routing_keys.build_key("#", message_type))


async def has_queue(connection: AbstractConnection, queue: str) -> bool:
    try:
        async with connection.channel() as channel:
            await channel.declare_queue(queue, passive=True)
    except ChannelNotFoundEntity:
        return False
    return True
