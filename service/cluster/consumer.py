"""Consumes a queue across connection failures, including those caused by an undeliverable message.

RabbitMQ accepts MQTT topics that AMQP cannot encode, and each attempt to deliver one breaks the connection, so each
queue has a separate connection. At the delivery limit, the broker moves the message to the dead-letter queue. Messages
that were prefetched with it would reach the limit too, so after a failure the prefetch count is 1.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from aio_pika.exceptions import ChannelNotFoundEntity

from service.cluster.amqp import (
    BROKER_ERRORS,
    DeliveryBuffer,
    RecoveryComplete,
    describe_amqp_error,
    open_connection,
    open_consumer,
    translate_cancellation,
)
from service.cluster.session import WorkerSession
from service.runtime.health import STALL_TIMEOUT_S
from service.runtime.tasks import run_in_child_task

log = logging.getLogger("chargetwin")

_RECONNECT_DELAY_S = 0.05
_DELIVERY_FAILURE_MESSAGE = (
    "RabbitMQ keeps failing to deliver from {}. Look in its log, and at Bad topics in docs/reference/cluster.md."
)


async def consume_with_reconnect(
    session: WorkerSession,
    queue: str,
    process_deliveries: Callable[[DeliveryBuffer], Awaitable[None]],
    priority: int = 0,
) -> None:
    """Restart `process_deliveries` after each connection failure, until it returns.

    The error is raised, which ends the session, if the broker is unreachable or `queue` does not exist.
    """
    health, failed_at, is_connected = session.service.health, None, False

    async def run_consumer() -> None:
        nonlocal is_connected
        async with open_connection(session.url) as connection:
            is_connected = True
            async with open_consumer(connection, queue, priority, is_recovering=failed_at is not None) as buffer:
                await process_deliveries(buffer)

    try:
        while True:
            is_connected = False
            try:
                with translate_cancellation():
                    return await run_in_child_task(run_consumer())
            except RecoveryComplete:
                failed_at = None
                health.mark_recovered(queue)
            except BROKER_ERRORS as error:
                if not is_connected or isinstance(error, ChannelNotFoundEntity):
                    raise
                if failed_at is None:
                    failed_at = time.monotonic()
                    log.info("The connection for %s failed: %s. Reconnecting.", queue, describe_amqp_error(error))
                elif time.monotonic() - failed_at > STALL_TIMEOUT_S:
                    health.report_problem(queue, _DELIVERY_FAILURE_MESSAGE.format(queue))
            await asyncio.sleep(_RECONNECT_DELAY_S)
    finally:
        health.clear_component(queue)
