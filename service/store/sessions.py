"""Stored sessions of the web page. A row's `digest` is `ROLE:HMAC`, from which the cookie cannot be recovered."""

from collections.abc import Collection

from sqlalchemy import Connection, delete, insert, select

from service.store.tables import sessions

MAX_SESSIONS_PER_ROLE = 1000


def insert_session(connection: Connection, digest: str, expires: float, now: float) -> None:
    """Also delete expired sessions, and the oldest of this role beyond `MAX_SESSIONS_PER_ROLE`.

    The limit is per role, so that sign-ins with the read token cannot evict an operator's session.
    """
    same_role = sessions.c.digest.startswith(digest.partition(":")[0])
    newest_first = select(sessions.c.digest).where(same_role).order_by(sessions.c.expires.desc())
    excess = newest_first.offset(MAX_SESSIONS_PER_ROLE - 1)
    connection.execute(delete(sessions).where((sessions.c.expires <= now) | sessions.c.digest.in_(excess)))
    connection.execute(insert(sessions).values(digest=digest, expires=expires))


def find_session(connection: Connection, digests: Collection[str], now: float) -> str | None:
    """Return the one of `digests` that is stored and has not expired."""
    query = select(sessions.c.digest).where(sessions.c.digest.in_(digests), sessions.c.expires > now)
    digest: str | None = connection.scalar(query)
    return digest


def delete_sessions(connection: Connection, digests: Collection[str]) -> None:
    connection.execute(delete(sessions).where(sessions.c.digest.in_(digests)))
