"""Authentication and authorization, applied to every request before it reaches a route.

If tokens are configured, a caller sends one as a bearer token, or sends the session cookie from signing in. Without
tokens, the service listens on loopback only and trusts every local program. A local browser also runs pages of other
sites, so cross-site requests and requests whose Host is not a loopback name are rejected. With `lan`, other machines
get only the sign-in page without a token. That excludes the health probes, since they describe the service's problems.

Routes get the role as `request.auth`, and the id of a valid session, or None, as `request.user`.
"""

from urllib.parse import urlsplit

import msgspec
from litestar.types import ASGIApp, Message, Receive, Scope, Send

from service.api.context import ApiContext
from service.api.credentials import COOKIE_NAME, Role, find_session_role, find_token_role
from service.runtime.addresses import is_loopback
from service.runtime.links import normalize_public_url
from service.store.database import is_outage

SESSION_PATH = "/api/v1/session"
_PROBE_PATHS = ("/healthz", "/readyz")
_READ_METHODS = ("GET", "HEAD")
_CONTENT_SECURITY_POLICY = (
    "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'self'"
)
_SECURITY_HEADERS = [
    (b"content-security-policy", _CONTENT_SECURITY_POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-cache"),
]


class _RequestRejectedError(Exception):
    """The request is rejected. The arguments are the HTTP status and the error message."""


class AuthorizationMiddleware:
    """ASGI middleware that authorizes each request, and adds the security headers to each response."""

    def __init__(self, app: ASGIApp, context: ApiContext) -> None:
        self._app, self._context, self._settings = app, context, context.settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                route_headers = list(message["headers"])
                message["headers"] = route_headers + [
                    header for header in _SECURITY_HEADERS if header[0] not in dict(route_headers)
                ]
            await send(message)

        try:
            scope["auth"], scope["user"] = await self._authorize(scope)
        except _RequestRejectedError as rejection:
            status, detail = rejection.args
            headers = [(b"content-type", b"application/json"), *[(b"www-authenticate", b"Bearer")] * (status == 401)]
            await send_with_headers({"type": "http.response.start", "status": status, "headers": headers})
            body = msgspec.json.encode({"status_code": status, "detail": detail})
            await send({"type": "http.response.body", "body": body, "more_body": False})
        else:
            await self._app(scope, receive, send_with_headers)

    async def _authorize(self, scope: Scope) -> tuple[Role | None, str | None]:
        """Return the caller's role and session id, or raise _RequestRejectedError."""
        headers = {name.decode("latin-1"): value.decode(errors="replace") for name, value in scope["headers"]}
        path, is_read_request = scope["path"], scope.get("method") in _READ_METHODS
        if "\0" in path or b"%00" in scope["query_string"]:
            raise _RequestRejectedError(400, "The URL contains a NUL character.")
        if path in _PROBE_PATHS and (not self._settings.lan or is_loopback((scope["client"] or ("",))[0])):
            return None, None
        if not self._settings.token and not is_loopback(_parse_host_name(headers.get("host", "localhost"))):
            raise _RequestRejectedError(403, "Without a token, the Host header must be localhost or 127.0.0.1.")
        if is_read_request and (path == "/" or (path.startswith("/static/") and ".." not in path)):
            return None, None
        scheme, _, bearer_token = headers.get("authorization", "").partition(" ")
        has_bearer = bool(self._settings.token) and scheme.lower() == "bearer"
        if not has_bearer and self._is_cross_site(headers):
            raise _RequestRejectedError(403, "Cross-site requests are not allowed.")
        if has_bearer:
            role, session_id = find_token_role(self._settings, bearer_token.strip()), None
        else:
            role, session_id = await self._authenticate_cookie(headers)
        if path == SESSION_PATH:
            return role, session_id
        if role is None:
            raise _RequestRejectedError(401, "This needs a valid token, as `Authorization: Bearer TOKEN`.")
        if role == "reader" and not is_read_request:
            raise _RequestRejectedError(403, "This token may only read.")
        return role, session_id

    async def _authenticate_cookie(self, headers: dict[str, str]) -> tuple[Role | None, str | None]:
        if not self._settings.token:
            return "operator", None
        cookies = dict(pair.strip().partition("=")[::2] for pair in headers.get("cookie", "").split(";"))
        session_id = cookies.get(COOKIE_NAME)
        try:
            role = await find_session_role(self._context, session_id) if session_id else None
        except Exception as error:
            if is_outage(error):  # not 401, which would make the web page sign out
                raise _RequestRejectedError(
                    503, "The database does not answer, so the session cannot be checked."
                ) from None
            raise
        return role, session_id if role else None

    def _is_cross_site(self, headers: dict[str, str]) -> bool:
        """Return True if a page of another origin sent the request. Following a link does not count."""
        if fetch_site := headers.get("sec-fetch-site"):
            is_navigation = headers.get("sec-fetch-mode") == "navigate" and "origin" not in headers
            return fetch_site not in ("same-origin", "none") and not is_navigation
        if "origin" not in headers:
            return False
        allowed_hosts = (
            headers.get("host"),
            urlsplit(normalize_public_url(self._settings.public_url) or "").netloc or None,
        )
        return headers["origin"].partition("://")[2] not in allowed_hosts


def _parse_host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
