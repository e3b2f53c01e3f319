"""The two credentials of a caller: a bearer token, or the session cookie that signing in with a token returns.

Sessions are in the database, so they survive a restart and are valid on every instance. Each is stored as an HMAC
keyed with the token that signed in, so changing that token ends them.
"""

import hmac
import secrets
import time
from typing import Literal

from service.api.context import ApiContext
from service.parsing.values.times import DAY_S
from service.runtime.settings import Settings
from service.store import sessions

Role = Literal["operator", "reader"]

COOKIE_NAME = "chargetwin"
SESSION_LIFETIME_S = 30 * DAY_S


def find_token_role(settings: Settings, candidate: str) -> Role | None:
    for role, token in _get_tokens(settings).items():
        if hmac.compare_digest(candidate.encode(), token.encode()):
            return role
    return None


async def create_session(context: ApiContext, role: Role) -> str:
    """Store a new session, and return the value of its cookie."""
    session_id, now = secrets.token_urlsafe(32), time.time()
    digest = _compute_digests(context.settings, session_id)[role]
    await context.database.write(sessions.insert_session, digest, now + SESSION_LIFETIME_S, now)
    return session_id


async def find_session_role(context: ApiContext, session_id: str) -> Role | None:
    """Return None if the session is unknown, expired or signed out, or if its token has changed."""
    roles = {digest: role for role, digest in _compute_digests(context.settings, session_id).items()}
    digest = await context.database.read(sessions.find_session, list(roles), time.time())
    return roles[digest] if digest else None


async def end_session(context: ApiContext, session_id: str) -> None:
    digests = _compute_digests(context.settings, session_id)
    await context.database.write(sessions.delete_sessions, list(digests.values()))


def _get_tokens(settings: Settings) -> dict[Role, str]:
    tokens: dict[Role, str | None] = {"operator": settings.token, "reader": settings.read_token}
    return {role: token for role, token in tokens.items() if token}


def _compute_digests(settings: Settings, session_id: str) -> dict[Role, str]:
    return {
        role: f"{role}:{hmac.digest(token.encode(), session_id.encode(), 'sha256').hex()}"
        for role, token in _get_tokens(settings).items()
    }
