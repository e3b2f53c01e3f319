"""The transactional outbox: messages committed with the change that caused them, waiting to be sent.

Each queue has one sender, and is sent in id order. The column `lane` holds the queue's name.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import batched

import msgspec
from sqlalchemy import ColumnElement, Connection, delete, func, select, update

from service.store.bulk_insert import insert_rows
from service.store.database import MAX_IN_LIST
from service.store.outbox_queues import strip_shard
from service.store.tables import outbox


class OutboxMessage(msgspec.Struct, gc=False):
    """A row of the outbox. `due` is the earliest time at which it may be sent.

    `retain` is the MQTT retain flag. For a notification, it means that the row never expires.
    """

    queue: str
    topic: str
    payload: bytes
    retain: bool = False
    due: float = 0.0
    id: int = 0


def enqueue_messages(connection: Connection, messages: Sequence[OutboxMessage]) -> None:
    rows = [(message.queue, message.topic, message.payload, message.retain, message.due) for message in messages]
    insert_rows(connection, outbox, ("lane", "topic", "payload", "retain", "due"), rows)


def load_messages(
    connection: Connection, queue: str, limit: int, *conditions: ColumnElement[bool]
) -> list[OutboxMessage]:
    columns = outbox.c["lane", "topic", "payload", "retain", "due", "id"]
    query = select(*columns).where(outbox.c.lane == queue, *conditions).order_by(outbox.c.id).limit(limit)
    return [OutboxMessage(*row) for row in connection.execute(query)]


def delete_messages(connection: Connection, messages: Sequence[OutboxMessage]) -> None:
    for ids in batched((message.id for message in messages), MAX_IN_LIST):
        connection.execute(delete(outbox).where(outbox.c.id.in_(ids)))


def move_messages(connection: Connection, messages: Sequence[OutboxMessage], queue: str) -> None:
    for ids in batched((message.id for message in messages), MAX_IN_LIST):
        connection.execute(update(outbox).where(outbox.c.id.in_(ids)).values(lane=queue))


def merge_queues(connection: Connection, queue: str, *, into: str) -> None:
    """Move all messages of `queue` to the queue `into`. Each keeps its id, and therefore its position in the order."""
    connection.execute(update(outbox).where(outbox.c.lane == queue).values(lane=into))


def get_queue_depths(connection: Connection) -> dict[str, int]:
    """Return the number of messages in each queue. Shard queues are counted under the common MQTT queue."""
    counts: Counter[str] = Counter()
    for queue, count in connection.execute(select(outbox.c.lane, func.count()).group_by("lane")):
        counts[strip_shard(queue)] += count
    return dict(counts)
