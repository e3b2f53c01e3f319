"""Write fencing for shards. A single process has one shard.

A writer claims a shard by incrementing its epoch, and each of its transactions checks the epoch before committing. So a
replaced writer cannot commit, however long it was paused. The shard's row also holds the totals of samples and
rejections, and the number of seconds for which the shard has been receiving messages.
"""

import secrets

import msgspec
from sqlalchemy import Connection, Double, bindparam, func, select, update

from service.store.database import build_dialect_insert
from service.store.outbox_queues import merge_shard_queues
from service.store.tables import devices, shards

_FENCED_UPDATE = (
    update(shards)
    .where(shards.c.id == bindparam("shard"), shards.c.epoch == bindparam("claimed_epoch"))
    .values(samples=shards.c.samples + bindparam("stored_count"))
    .values(rejected=shards.c.rejected + bindparam("rejected_count"))
    .values(listened=func.coalesce(bindparam("listened_s", type_=Double), shards.c.listened))
)


class WriterFencedError(Exception):
    """Another process has claimed the shard or the lease."""


class ShardClaim(msgspec.Struct, frozen=True):
    """The right to write one shard, valid until another writer claims it."""

    shard: int
    epoch: int

    def confirm_and_update_totals(
        self, connection: Connection, *, stored_count: int, rejected_count: int, listened_s: float | None
    ) -> None:
        """Add to the shard's totals, or raise WriterFencedError if `epoch` is stale."""
        values = {
            "shard": self.shard,
            "claimed_epoch": self.epoch,
            "stored_count": stored_count,
            "rejected_count": rejected_count,
            "listened_s": listened_s,
        }
        if connection.execute(_FENCED_UPDATE, values).rowcount != 1:
            raise WriterFencedError

    def subtract_samples(self, connection: Connection, sample_count: int) -> None:
        """Confirm the claim, and subtract `sample_count` deleted samples from the shard's total."""
        self.confirm_and_update_totals(connection, stored_count=-sample_count, rejected_count=0, listened_s=None)


def ensure_shard_uid(connection: Connection, shard: int = 0) -> str:
    """Return the random id of this database's `shard`, creating the shard's row if it is missing."""
    uid_query = select(shards.c.uid).where(shards.c.id == shard)
    # Even an insert that does nothing would wait for a frozen writer's lock.
    if connection.scalar(uid_query) is None:
        row = {"id": shard, "uid": secrets.token_hex(4), "epoch": 0, "samples": 0, "rejected": 0}
        connection.execute(build_dialect_insert(connection, shards).on_conflict_do_nothing(), row)
    return str(connection.scalar(uid_query))


def merge_excess_shards(connection: Connection, shard_count: int) -> None:
    """Reassign the queued messages and devices of shards from `shard_count` on. A single process passes 0."""
    excess_shards = list(connection.scalars(select(shards.c.id).where(shards.c.id >= shard_count)))
    merge_shard_queues(connection, excess_shards)
    if any(excess_shards):
        connection.execute(update(devices).where(devices.c.shard >= max(shard_count, 1)).values(shard=0))


def claim_shard(connection: Connection, shard: int) -> ShardClaim:
    ensure_shard_uid(connection, shard)
    increment_epoch = (
        update(shards).where(shards.c.id == shard).values(epoch=shards.c.epoch + 1).returning(shards.c.epoch)
    )
    return ShardClaim(shard, connection.execute(increment_epoch).scalar_one())
