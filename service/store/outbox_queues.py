"""Names of the outbox's MQTT queues: a common queue, and in a cluster one queue for each shard."""

import re
from collections.abc import Iterable

from sqlalchemy import Connection, update

from service.store.tables import outbox

MQTT_QUEUE = "mqtt"


def get_shard_queue(shard: int) -> str:
    return f"{MQTT_QUEUE}/{shard}"


def get_rejected_queue(queue: str) -> str:
    return f"{queue}-refused"


def strip_shard(queue: str) -> str:
    return re.sub(rf"^{MQTT_QUEUE}/\d+", MQTT_QUEUE, queue)


def list_shard_queues(shards: Iterable[int]) -> list[str]:
    return [
        queue
        for shard_queue in map(get_shard_queue, shards)
        for queue in (shard_queue, get_rejected_queue(shard_queue))
    ]


def merge_shard_queues(connection: Connection, shards: Iterable[int]) -> None:
    """Move the messages in the queues of `shards` to the common queue. Each keeps its id, and so its position."""
    connection.execute(update(outbox).where(outbox.c.lane.in_(list_shard_queues(shards))).values(lane=MQTT_QUEUE))
