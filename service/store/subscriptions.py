"""The topic filters that a broker session may hold. They are stored because MQTT cannot list them."""

import msgspec
from sqlalchemy import Connection, select

from service.store.database import upsert
from service.store.tables import subscriptions


class SessionSubscriptions(msgspec.Struct, frozen=True):
    """If `is_complete` is False, the session is older than this record and may hold other filters too."""

    filters: frozenset[str]
    is_complete: bool


def load_subscriptions(connection: Connection, session: str) -> SessionSubscriptions | None:
    row = connection.execute(select(subscriptions).where(subscriptions.c.session == session)).first()
    return None if row is None else SessionSubscriptions(frozenset(row.filters), row.complete)


def save_subscriptions(connection: Connection, session: str, current: SessionSubscriptions) -> None:
    upsert(
        connection,
        subscriptions,
        [{"session": session, "filters": sorted(current.filters), "complete": current.is_complete}],
    )
