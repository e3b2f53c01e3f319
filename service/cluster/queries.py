"""The queries that only a cluster needs. They require PostgreSQL."""

import time
from collections import Counter
from collections.abc import Collection, Mapping

from sqlalchemy import (
    Column,
    Connection,
    LargeBinary,
    MetaData,
    Table,
    bindparam,
    delete,
    exists,
    func,
    select,
    text,
    update,
)

from service.parsing.messages.inputs import ApplyAlertAction
from service.store.database import build_dialect_insert
from service.store.lease import TERMINATE_WRITERS_SQL
from service.store.outbox_queues import MQTT_QUEUE, get_rejected_queue, get_shard_queue, merge_shard_queues
from service.store.rejections import RejectionRecord, record_rejections
from service.store.shards import ShardClaim, WriterFencedError, ensure_shard_uid
from service.store.tables import IdentifierText, devices, events, outbox, shards, twins

# This table has only copies of messages in transit, so the migrations do not manage it.
_pending_boards = Table(
    "boards_ahead",
    MetaData(),
    Column("device", IdentifierText, primary_key=True),
    Column("payload", LargeBinary, nullable=False),
)
_TABLE_CREATION_LOCK_ID = 0x63_74_77_63

# No server setting does this: idle_in_transaction_session_timeout misses a client that stalls in pipeline mode.
_TERMINATE_STALLED_QUERY = text(
    f"{TERMINATE_WRITERS_SQL} AND wait_event = 'ClientRead' AND state_change < now() - interval '15 seconds'"
)
_EVENT_WRITERS_QUERY = text("""
    SELECT virtualtransaction FROM pg_locks
    WHERE relation = 'events'::regclass AND mode = 'RowExclusiveLock' AND granted
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
""")
# Selects whether an outbox queue has messages. It returns no row if the claim is stale.
_QUEUE_HAS_MESSAGES_QUERY = select(exists().where(outbox.c.lane == bindparam("lane"))).where(
    shards.c.id == bindparam("shard"), shards.c.epoch == bindparam("epoch")
)
# The commit is asynchronous: if a database crash undoes the deletion of sent messages, they are only sent again.
_LOCK_CLAIM_QUERY = _QUEUE_HAS_MESSAGES_QUERY.add_columns(
    func.set_config("synchronous_commit", "off", True)
).with_for_update(read=True)


def terminate_stalled_writers(connection: Connection) -> int:
    """Roll back the transactions of frozen workers, whose locks would block their successors indefinitely."""
    return int(connection.execute(_TERMINATE_STALLED_QUERY).scalar_one())


def list_event_writers(connection: Connection) -> set[str]:
    """Return the open transactions that may have allocated an event id. Each holds this table lock until it ends."""
    return set(connection.scalars(_EVENT_WRITERS_QUERY))


def find_devices_without_samples(connection: Connection, device_ids: Collection[str]) -> set[str]:
    return set(device_ids) - set(
        connection.scalars(select(twins.c.device).where(twins.c.device.in_(device_ids), twins.c.ts > 0))
    )


def create_pending_boards_table(connection: Connection) -> None:
    connection.execute(select(func.pg_advisory_xact_lock(_TABLE_CREATION_LOCK_ID)))
    _pending_boards.create(connection, checkfirst=True)


def save_pending_boards(connection: Connection, payloads: Mapping[str, bytes]) -> None:
    """Save the board messages in `payloads` for the devices that have no samples yet."""
    if rows := [
        {"device": device, "payload": payloads[device]}
        for device in sorted(find_devices_without_samples(connection, payloads))
    ]:
        connection.execute(build_dialect_insert(connection, _pending_boards).on_conflict_do_nothing(), rows)


def load_pending_boards(connection: Connection, device_ids: Collection[str]) -> dict[str, bytes]:
    rows = connection.execute(select(_pending_boards).where(_pending_boards.c.device.in_(device_ids)))
    return {row.device: row.payload for row in rows}


def delete_pending_boards(connection: Connection, device_ids: Collection[str]) -> None:
    connection.execute(delete(_pending_boards).where(_pending_boards.c.device.in_(device_ids)))


def move_devices_to_shard(connection: Connection, shard: int, device_ids: Collection[str]) -> None:
    """Move to `shard` those `device_ids` that are stored under another shard, as after `serve` used the database.

    The previous shards' claims are invalidated, so that no twin is in memory in two workers. Their outbox messages move
    to the common queue, and are therefore published before any new messages of these devices.
    """
    in_other_shard = (devices.c.id.in_(device_ids), devices.c.shard != shard)
    if previous_shards := set(connection.scalars(select(devices.c.shard).where(*in_other_shard))):
        connection.execute(update(devices).where(*in_other_shard).values(shard=shard))
        connection.execute(update(shards).where(shards.c.id.in_(previous_shards)).values(epoch=shards.c.epoch + 1))
        merge_shard_queues(connection, previous_shards)


def is_common_queue_empty(connection: Connection, claim: ShardClaim) -> bool:
    """Return True if the common outbox queue is empty. Raise WriterFencedError if `claim` is stale."""
    has_messages = connection.scalar(
        _QUEUE_HAS_MESSAGES_QUERY, {"lane": MQTT_QUEUE, "shard": claim.shard, "epoch": claim.epoch}
    )
    if has_messages is None:
        raise WriterFencedError
    return not has_messages


def lock_claim(connection: Connection, claim: ShardClaim) -> None:
    """Lock `claim` for this transaction, or raise WriterFencedError if it is stale.

    Also delete the rejected retained messages of the common queue that have a newer one in the shard's queue, so that a
    retry cannot overwrite it.
    """
    rejected_queue = get_rejected_queue(MQTT_QUEUE)
    has_rejected_messages = connection.scalar(
        _LOCK_CLAIM_QUERY, {"lane": rejected_queue, "shard": claim.shard, "epoch": claim.epoch}
    )
    if has_rejected_messages is None:
        raise WriterFencedError
    if has_rejected_messages:
        newer_topics = select(outbox.c.topic).where(outbox.c.lane == get_shard_queue(claim.shard)).correlate(None)
        connection.execute(
            delete(outbox).where(outbox.c.lane == rejected_queue, outbox.c.retain, outbox.c.topic.in_(newer_topics))
        )


def record_cluster_rejections(connection: Connection, rejections: Counter[RejectionRecord], max_rows: int) -> None:
    """Record messages that reached no shard, and add them to the rejected count of shard 0."""
    record_rejections(connection, rejections, time.time(), max_rows)
    ensure_shard_uid(connection)
    connection.execute(update(shards).where(shards.c.id == 0).values(rejected=shards.c.rejected + rejections.total()))


def is_action_recorded(connection: Connection, action: ApplyAlertAction) -> bool:
    event = action.event
    conditions = (events.c.alert_id == event.alert_id, events.c.type == event.type, events.c.ts == event.ts.timestamp())
    return connection.scalar(select(events.c.id).where(*conditions).limit(1)) is not None
