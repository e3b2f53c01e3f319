"""Handles messages that reached RabbitMQ's delivery limit. The `x-death` header has the original routing key.

A message whose topic AMQP cannot encode is rejected. Any other reached the limit through worker failures, and is
returned to its queue.
"""

from collections import Counter
from typing import Any

from service.cluster import queries
from service.cluster.amqp import Delivery, DeliveryBuffer
from service.cluster.relay import RELAYED_TYPE
from service.cluster.session import WorkerSession
from service.cluster.topology import DEVICE_EXCHANGE, LEGACY_RELAY_QUEUE, RELAY_EXCHANGE
from service.store.rejections import RejectionRecord

_MAX_ROUTING_KEY_BYTES = 255


async def process_dead_letters(session: WorkerSession, buffer: DeliveryBuffer) -> None:
    while True:
        deliveries = await buffer.read_batch()
        rejections = Counter(
            [rejection for delivery in deliveries if (rejection := await _requeue_or_reject(session, delivery))]
        )
        if rejections:
            await session.write(
                queries.record_cluster_rejections, rejections, session.service.settings.limits.rejected_kept
            )
            session.service.metrics.rejected.inc(rejections.total())
        await buffer.acknowledge_through(deliveries[-1])


async def _requeue_or_reject(session: WorkerSession, delivery: Delivery) -> RejectionRecord | None:
    headers: Any = delivery.header.properties.headers
    try:
        x_death = headers["x-death"][0]
        queue, exchange, routing_key = x_death["queue"], x_death["exchange"], x_death["routing-keys"][0]
    except LookupError, TypeError:
        return RejectionRecord.from_message(
            "", "RabbitMQ could not deliver it, and did not record its origin.", delivery.body
        )
    if isinstance(routing_key, bytes):
        routing_key, reason = routing_key.decode(errors="backslashreplace"), "The topic is not UTF-8."
    elif (size_bytes := len(routing_key.encode())) > _MAX_ROUTING_KEY_BYTES:
        reason = f"The topic has {size_bytes} bytes, and a cluster takes at most {_MAX_ROUTING_KEY_BYTES}."
    elif exchange == DEVICE_EXCHANGE and queue == LEGACY_RELAY_QUEUE:  # that queue has been deleted
        await session.rpc_client.send_message(
            routing_key, RELAYED_TYPE, delivery.body, exchange=RELAY_EXCHANGE, correlation_id=routing_key
        )
        return None
    elif exchange == DEVICE_EXCHANGE:
        await session.rpc_client.send_message(queue, RELAYED_TYPE, delivery.body, correlation_id=routing_key)
        return None
    else:
        await session.rpc_client.resend_delivery(queue, delivery)
        return None
    return RejectionRecord.from_message(session.routing_keys.parse_key(routing_key).topic, reason, delivery.body)
