"""Detects redelivered messages. A sample without a usable `ts` cannot be recognised as a duplicate in any other way.

A message's fingerprint is its delivery id (the packet id) with a checksum of its topic and payload. A receipt is a
fingerprint that is committed with the message.

A message is a duplicate only if its sender marks it as redelivered and the latest receipt for its id matches.
"""

import struct
import zlib
from collections.abc import Iterable

from sqlalchemy import Connection, bindparam, delete, insert, select

from service.ingest.job import Job
from service.store.tables import receipts

_FINGERPRINT_STRUCT = struct.Struct(">II")
# Far more messages than can be in flight. Memory holds up to twice this count, which must stay under MQTT's 65,535
# packet ids.
_WINDOW_SIZE = 25_000
_DELETE_OLD_RECEIPTS = delete(receipts).where(
    receipts.c.shard == bindparam("shard_id"), receipts.c.sequence <= bindparam("last_sequence")
)
_INSERT_RECEIPTS = insert(receipts)


class ReceiptLog:
    """One shard's receipts. A row's `sequence` is the count of receipts up to and including its own."""

    def __init__(self) -> None:
        self._shard = self._sequence = self._cleared_sequence = self._saved_cleared_sequence = 0
        self._current_checksums: dict[int, int] = {}
        self._previous_checksums: dict[int, int] = {}

    def load(self, connection: Connection, shard: int) -> None:
        self._shard = shard
        query = select(receipts.c.sequence, receipts.c.digests).where(receipts.c.shard == shard)
        for sequence, digests in connection.execute(query.order_by(receipts.c.sequence)):
            self._sequence = sequence
            self._previous_checksums.update(_FINGERPRINT_STRUCT.iter_unpack(digests))

    def register_job(self, job: Job, delivery_id: int, *, redelivered: bool) -> None:
        """Set the fingerprint of `job`. If it duplicates a committed or queued message, empty its `items` instead."""
        checksum = zlib.crc32(job.payload, zlib.crc32(job.topic.encode()))
        if (
            redelivered
            and self._current_checksums.get(delivery_id, self._previous_checksums.get(delivery_id)) == checksum
        ):
            job.items = ()
            return
        if len(self._current_checksums) >= _WINDOW_SIZE:
            self._previous_checksums, self._current_checksums = self._current_checksums, {}
        self._current_checksums[delivery_id] = checksum
        job.fingerprint = _FINGERPRINT_STRUCT.pack(delivery_id, checksum)

    def clear(self) -> None:
        """Discard all receipts. Call this when none of their messages can be delivered again."""
        self._current_checksums, self._previous_checksums, self._cleared_sequence = {}, {}, self._sequence

    @property
    def has_unsaved_clear(self) -> bool:
        return self._cleared_sequence > self._saved_cleared_sequence

    def save(self, connection: Connection, jobs: Iterable[Job]) -> None:
        """Store the receipts of a batch in its transaction, and delete those that are cleared or outside the window."""
        digests = b"".join([job.fingerprint for job in jobs])
        if digests:
            self._sequence += len(digests) // _FINGERPRINT_STRUCT.size
            connection.execute(_INSERT_RECEIPTS, {"shard": self._shard, "sequence": self._sequence, "digests": digests})
        if digests or self.has_unsaved_clear:
            self._saved_cleared_sequence = self._cleared_sequence
            last_sequence = max(self._cleared_sequence, self._sequence - _WINDOW_SIZE)
            connection.execute(_DELETE_OLD_RECEIPTS, {"shard_id": self._shard, "last_sequence": last_sequence})
