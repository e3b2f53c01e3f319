"""Stores rejected messages with their reasons. Identical rejections share one row with a count."""

import hashlib
from collections import Counter
from typing import NamedTuple

from sqlalchemy import Connection, delete, select, tuple_

from service.store.database import build_dialect_insert
from service.store.tables import rejected

_MAX_TEXT_LENGTH = 2000  # enough for any single sample, and to identify a larger payload


class RejectionRecord(NamedTuple):
    topic: str
    reason: str
    payload: str

    @classmethod
    def from_message(cls, topic: str, reason: str, payload: bytes) -> RejectionRecord:
        text = payload[:_MAX_TEXT_LENGTH].decode(errors="backslashreplace")
        return cls(_sanitize_text(topic), _sanitize_text(reason), _sanitize_text(text))


def _sanitize_text(text: str) -> str:
    """Truncate `text`, and escape NUL (invalid in PostgreSQL text) and lone surrogates (invalid in both databases)."""
    return text[:_MAX_TEXT_LENGTH].replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def record_rejections(connection: Connection, rejections: Counter[RejectionRecord], now: float, max_rows: int) -> None:
    if not rejections:
        return
    rows = [
        {"digest": hashlib.sha256("\0".join(rejection).encode()).hexdigest(), "ts": now, "count": count}
        | rejection._asdict()
        for rejection, count in rejections.items()
    ]
    insert = build_dialect_insert(connection, rejected)
    updates = {"ts": insert.excluded.ts, "count": rejected.c["count"] + insert.excluded["count"]}
    connection.execute(insert.on_conflict_do_update(index_elements=["digest"], set_=updates), rows)
    sort_key = (rejected.c.ts, rejected.c.id)
    first_excess_key = connection.execute(
        select(*sort_key).order_by(*(c.desc() for c in sort_key)).offset(max_rows).limit(1)
    ).first()
    if first_excess_key:
        # Skip rows locked by another worker that is counting a repeat. Waiting could deadlock, and such a row is now
        # recent.
        excess_ids = (
            select(rejected.c.id).where(tuple_(*sort_key) <= tuple(first_excess_key)).with_for_update(skip_locked=True)
        )
        connection.execute(delete(rejected).where(rejected.c.id.in_(excess_ids)))
