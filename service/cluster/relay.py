"""Forwards board, status and SenML messages to the shard that receives their device's telemetry.

Telemetry can overtake a forwarded board message, and a new device would then be diagnosed with the wrong board. A relay
therefore also saves a new device's board in the database. A shard that receives a device's first telemetry waits until
that device's relay has processed its queue, and then loads the saved board.
"""

import asyncio
import contextlib
import logging
from collections.abc import Iterable
from functools import partial

from service.cluster.amqp import BROKER_ERRORS, Delivery, DeliveryBuffer, get_message_type, open_connection
from service.cluster.consumer import consume_with_reconnect
from service.cluster.queries import save_pending_boards
from service.cluster.session import WorkerSession
from service.cluster.topology import (
    LEGACY_RELAY_QUEUE,
    RELAY_EXCHANGE,
    SHARD_EXCHANGE,
    has_queue,
    unbind_legacy_relay_queue,
)
from service.runtime.tasks import run_in_background

log = logging.getLogger("chargetwin")

RELAYED_TYPE = "relayed"
"""The type of a forwarded message. Its correlation id is the original routing key."""

_MARKER_TYPE = "marker"
_MARKER_INTERVAL_S = 0.5


def get_device_routing_key(delivery: Delivery) -> str | None:
    """Return the routing key with which a device published `delivery`, or None if it is a worker's own message."""
    message_type = get_message_type(delivery)
    if message_type is None:
        return delivery.routing_key or ""
    return (delivery.header.properties.correlation_id or "") if message_type == RELAYED_TYPE else None


async def wait_for_relays(session: WorkerSession, devices: Iterable[str]) -> None:
    """Return after the relays have processed every board message that `devices` have published so far."""
    routing_keys = (session.routing_keys.build_key(device, "board") for device in devices)
    await asyncio.gather(
        *(
            session.rpc_client.send_request(routing_key, _MARKER_TYPE, exchange=RELAY_EXCHANGE)
            for routing_key in routing_keys
        )
    )


async def run_relay(session: WorkerSession, buffer: DeliveryBuffer) -> None:
    while True:
        await _forward_batch(session, buffer)


async def remove_legacy_relay_queue(session: WorkerSession) -> None:
    """Drain and delete the single relay queue of release 0.3.0. Its messages are the oldest, so this runs first."""
    while True:
        async with open_connection(session.url) as connection:
            if not await has_queue(connection, LEGACY_RELAY_QUEUE):
                return
            log.info("Emptying the relay queue of an earlier release. Its workers must have stopped.")
            with contextlib.suppress(*BROKER_ERRORS):  # another worker may delete the queue at any time
                await unbind_legacy_relay_queue(connection, session.routing_keys)
                await consume_with_reconnect(
                    session, LEGACY_RELAY_QUEUE, partial(_drain_legacy_relay_queue, session), priority=-1
                )
                await (await connection.channel()).queue_delete(LEGACY_RELAY_QUEUE)
        await asyncio.sleep(_MARKER_INTERVAL_S)


async def _drain_legacy_relay_queue(session: WorkerSession, buffer: DeliveryBuffer) -> None:
    """Forward messages until a marker of this worker arrives, which shows that all earlier ones were consumed."""

    async def send_markers() -> None:
        while True:
            await session.rpc_client.send_message(LEGACY_RELAY_QUEUE, _MARKER_TYPE)
            await asyncio.sleep(_MARKER_INTERVAL_S)

    async with run_in_background(send_markers()):
        while not any(map(session.rpc_client.is_own_message, await _forward_batch(session, buffer))):
            pass


async def _forward_batch(session: WorkerSession, buffer: DeliveryBuffer) -> list[Delivery]:
    deliveries = await buffer.read_batch()
    boards: dict[str, bytes] = {}
    for delivery in deliveries:
        address = session.routing_keys.parse_key(get_device_routing_key(delivery) or "")
        if address.device and address.message_type == "board":
            boards.setdefault(address.device, delivery.body)
    if boards:
        await session.write(save_pending_boards, boards)
    await asyncio.gather(
        *(_forward_delivery(session, delivery) for delivery in deliveries)
    )  # the tasks start, and therefore publish, in order
    await buffer.acknowledge_through(deliveries[-1])
    return deliveries


async def _forward_delivery(session: WorkerSession, delivery: Delivery) -> None:
    routing_keys, routing_key = session.routing_keys, get_device_routing_key(delivery)
    if routing_key is None:
        await session.rpc_client.send_reply(delivery)
    else:
        await session.rpc_client.send_message(
            routing_keys.build_key(routing_keys.parse_key(routing_key).device),
            RELAYED_TYPE,
            delivery.body,
            exchange=SHARD_EXCHANGE,
            correlation_id=routing_key,
        )
        session.service.metrics.relayed.inc()
