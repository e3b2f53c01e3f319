"""Reads the outbox's MQTT messages, and stores the result of publishing them.

A message that the broker rejects moves to a separate queue, where it blocks no other message. One rejected message is
retried periodically, and all are requeued when the broker accepts a message that it rejected before. A rejected
retained message is deleted when a newer one is published on its topic, so an old state never overwrites a new one.
"""

import math
import time

import msgspec
from sqlalchemy import Connection

from service.store import outbox
from service.store.database import TransactionRunner
from service.store.outbox import OutboxMessage
from service.store.outbox_queues import MQTT_QUEUE, get_rejected_queue
from service.store.tables import outbox as outbox_table

_MIN_RETRY_DELAY_S = 2.0
_MAX_RETRY_DELAY_S = 600.0  # in MQTT 3.1.1 the broker may close the connection at each retry


class OutboxReader:
    """`first_rejection` has the topic and reason of the first rejected message, until none is queued."""

    def __init__(self, database: TransactionRunner, queue: str = MQTT_QUEUE) -> None:
        self._database, self._queue = database, queue
        self.first_rejection = ""
        self._pending_deletes: list[OutboxMessage] = []
        self._pending_rejections: list[OutboxMessage] = []
        self._rejected_by_topic: dict[str, OutboxMessage] = {}  # the latest of each topic, without its payload
        self._should_requeue = True
        self._retry_at, self._retry_delay_s, self._last_retried_id = -math.inf, _MIN_RETRY_DELAY_S, 0

    def record_result(self, message: OutboxMessage, rejection: str) -> None:
        """Record the broker's `rejection` reason, or "" if it accepted `message`. `read_messages` stores it."""
        previous = self._rejected_by_topic.pop(message.topic, None)
        if previous and previous.retain and previous.id < message.id:
            self._pending_deletes.append(previous)
        if message.queue != self._queue:
            self._last_retried_id, self._retry_delay_s = message.id, min(2 * self._retry_delay_s, _MAX_RETRY_DELAY_S)
            self._retry_at = time.monotonic() + self._retry_delay_s
        if rejection:
            self._pending_rejections.append(message)
            self._rejected_by_topic[message.topic] = msgspec.structs.replace(message, payload=b"")
            self.first_rejection = self.first_rejection or f"{message.topic} ({rejection})"
            if self._retry_at == math.inf:
                self._retry_at = time.monotonic() + self._retry_delay_s
        else:
            self._pending_deletes.append(message)
            if previous or message.queue != self._queue:
                self._should_requeue, self._retry_at = True, min(self._retry_at, time.monotonic() + _MIN_RETRY_DELAY_S)

    async def read_messages(self, limit: int) -> list[OutboxMessage]:
        """Store the recorded results, and return up to `limit` messages that have none yet."""
        requeue = self._should_requeue and time.monotonic() >= self._retry_at
        if requeue:
            self._rejected_by_topic.clear()
        if self._pending_deletes or self._pending_rejections or requeue:
            await self._flush_results(requeue=requeue)
        if requeue:
            self._should_requeue, self._retry_at = False, math.inf
        if not self._should_requeue and time.monotonic() >= self._retry_at:
            if retry_messages := await self._database.read(
                _find_next_rejected, get_rejected_queue(self._queue), self._last_retried_id
            ):
                return retry_messages
            self._should_requeue = True
        messages = await self._database.read(outbox.load_messages, self._queue, limit)
        if not messages and self._retry_at == math.inf:
            self.first_rejection, self._retry_delay_s = "", _MIN_RETRY_DELAY_S
        return messages

    async def _flush_results(self, *, requeue: bool) -> None:
        await self._database.write(
            _write_results, self._queue, [*self._pending_deletes], [*self._pending_rejections], requeue
        )
        self._pending_deletes, self._pending_rejections = [], []


def _write_results(
    connection: Connection, queue: str, deletable: list[OutboxMessage], rejected: list[OutboxMessage], requeue: bool
) -> None:
    outbox.move_messages(connection, rejected, get_rejected_queue(queue))
    outbox.delete_messages(connection, deletable)
    if requeue:
        outbox.merge_queues(connection, get_rejected_queue(queue), into=queue)


def _find_next_rejected(connection: Connection, queue: str, after_id: int) -> list[OutboxMessage]:
    """Return the first message in `queue` with an id greater than `after_id`, wrapping to the lowest id."""
    next_messages = outbox.load_messages(connection, queue, 1, outbox_table.c.id > after_id)
    return next_messages or outbox.load_messages(connection, queue, 1)
