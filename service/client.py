"""The client of a running service's HTTP API, used by the commands and exported as `chargetwin.Client`."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from typing import Any, cast
from urllib.parse import quote, urlsplit
lazy import ssl
lazy from urllib.request import getproxies, proxy_bypass

import msgspec
lazy import httpx

from schemas.api import Alert, AlertState, Fleet, Note, Page, Shelving, StoredSample
from schemas.errors import InputError
from schemas.events import CycleFinished, Event
from schemas.sample import check_device_id
from schemas.state import DeviceState
from service.runtime.addresses import is_loopback
from service.runtime.keys import load_keys
from service.runtime.settings import load_settings, read_variable

Query = Mapping[str, object]
"""Query parameters by name. A parameter whose value is None is omitted."""
FilterValues = str | Iterable[str] | None
"""One value, or several of which any may match. An empty value or list raises InputError."""
TimeValue = datetime | timedelta | str | float
"""A datetime (UTC if naive), epoch seconds, a duration relative to now, or text such as "2h" and "yesterday"."""

_PAGE_SIZE = 500
_TIMEOUT_S = 90  # much longer than the interval between the event stream's keep-alive comments


class ServiceDownError(InputError):
    """The service is unreachable, closed the connection, or responded with a 5xx status."""


class Client:
    """Calls the routes under `/api/v1`.

    `url` defaults to CHARGETWIN_URL, or else 127.0.0.1:8000, and `token` to CHARGETWIN_TOKEN. A rejected request
    raises InputError with the service's message, and an unavailable service raises ServiceDownError. Methods that
    return a list fetch every page unless they are given a `limit`.
    """

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        settings = load_settings()
        self.url = _normalize_url(url or read_variable("url") or settings.http.replace("0.0.0.0", "127.0.0.1"))
        is_local = is_loopback(urlsplit(self.url).hostname or "")
        token = (token or settings.token or read_variable("read_token") or "").strip()
        if not token and is_local:
            token = load_keys().token
        if not (token.isascii() and token.isprintable()):
            raise InputError("The token must consist of printable ASCII characters, since it is sent in a header.")
        try:
            self._http = httpx.Client(
                headers={"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {}),
                timeout=_TIMEOUT_S,
                follow_redirects=False,  # the token is sent to `url` only
                proxy=None if is_local else _find_proxy_url(self.url),
                trust_env=False,
                verify=ssl.create_default_context(),  # the system's certificates, which include private authorities
                limits=httpx.Limits(max_keepalive_connections=0),  # no idle socket, so a client needs no close()
            )
        except ValueError, ImportError, httpx.InvalidURL:
            raise InputError("HTTP_PROXY or HTTPS_PROXY is invalid; expected http://HOST:PORT.") from None

    def fleet(self) -> Fleet:
        """Return the counts of devices, samples, phases and active faults."""
        return self.request_json("/fleet", Fleet)

    def devices(
        self,
        search: str | None = None,
        *,
        phase: FilterValues = None,
        fault: FilterValues = None,
        severity: FilterValues = None,
        tag: FilterValues = None,
        chip: FilterValues = None,
        site: FilterValues = None,
        online: bool | None = None,
        limit: int | None = None,
    ) -> list[DeviceState]:
        """Return the matching devices, most severe first. `search` is a substring of an id or name."""
        filters = {"q": search, "phase": phase, "fault": fault, "severity": severity, "tag": tag, "chip": chip}
        return list(self.iter_items("/devices", DeviceState, {**filters, "site": site, "online": online}, limit))

    def device(self, device: str) -> DeviceState:
        """Return a device's state as of its latest sample."""
        return self.request_json(_build_device_path(device), DeviceState)

    def samples(
        self, device: str, *, since: TimeValue | None = None, until: TimeValue | None = None, limit: int | None = None
    ) -> list[StoredSample]:
        """Return a device's raw samples, oldest first. `replay` accepts the result directly."""
        return list(
            self.iter_items(
                f"{_build_device_path(device)}/samples", StoredSample, {"since": since, "until": until}, limit
            )
        )

    def events(
        self,
        device: str,
        *,
        type: FilterValues = None,
        since: TimeValue | None = None,
        until: TimeValue | None = None,
        limit: int | None = None,
    ) -> list[Event]:
        """Return a device's events, oldest first."""
        filters = {"type": type, "since": since, "until": until}
        return list(self.iter_items(f"{_build_device_path(device)}/events", cast("Any", Event), filters, limit))

    def cycles(
        self, device: str, *, since: TimeValue | None = None, until: TimeValue | None = None, limit: int | None = None
    ) -> list[CycleFinished]:
        """Return a device's charge cycles, oldest first."""
        return list(
            self.iter_items(
                f"{_build_device_path(device)}/cycles", CycleFinished, {"since": since, "until": until}, limit
            )
        )

    def alerts(
        self,
        *,
        state: AlertState | None = None,
        acknowledged: bool | None = None,
        shelved: bool | None = None,
        fault: FilterValues = None,
        severity: FilterValues = None,
        device: FilterValues = None,
        tag: FilterValues = None,
        chip: FilterValues = None,
        site: FilterValues = None,
        since: TimeValue | None = None,
        until: TimeValue | None = None,
        limit: int | None = None,
    ) -> list[Alert]:
        """Return the matching alerts, most recently raised first."""
        state_filters = {
            "state": state,
            "acknowledged": acknowledged,
            "shelved": shelved,
            "since": since,
            "until": until,
        }
        filters = {"fault": fault, "severity": severity, "device": device, "tag": tag, "chip": chip, "site": site}
        return list(self.iter_items("/alerts", Alert, {**state_filters, **filters}, limit))

    def acknowledge(self, alert: Alert | int, note: str = "") -> Alert:
        """Acknowledge `alert`, and return its new state."""
        return self.request_json(f"/alerts/{_get_alert_id(alert)}/ack", Alert, body=Note(note))

    def shelve(self, alert: Alert | int, until: TimeValue, note: str = "") -> Alert:
        """Suppress the notifications of `alert` until a time or for a duration, and return its new state."""
        body = Shelving(str(_encode_query_value(until)), note)
        return self.request_json(f"/alerts/{_get_alert_id(alert)}/shelve", Alert, body=body)

    def request_json[T](
        self,
        path: str,
        response_type: type[T],
        *,
        query: Query | None = None,
        body: object = None,
        method: str | None = None,
    ) -> T:
        """Send a request as `open_response` does, and decode its JSON response as `response_type`."""
        with self.open_response(path, query=query, body=body, method=method) as response:
            try:
                return msgspec.json.decode(response.read(), type=response_type)
            except msgspec.DecodeError:
                raise InputError(f"The server at {self.url} is not a chargetwin service; check --url.") from None

    def iter_items[T](self, path: str, item_type: type[T], query: Query, limit: int | None = None) -> Iterator[T]:
        """Yield up to `limit` items of the paginated list at `path`, requesting one page at a time."""
        cursor, remaining_count = None, float("inf") if limit is None else limit
        while remaining_count > 0:
            page_query = {**query, "cursor": cursor, "limit": int(min(remaining_count, _PAGE_SIZE))}
            page = self.request_json(path, Page[item_type], query=page_query)  # type: ignore[valid-type]
            yield from page.items
            remaining_count -= len(page.items)
            if (cursor := page.next) is None:
                return

    @contextmanager
    def open_response(
        self,
        path: str,
        *,
        query: Query | None = None,
        body: object = None,
        method: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Iterator[httpx.Response]:
        """Send a request and yield its successful response, with the body not yet read.

        `path` is relative to `/api/v1` and is not percent-encoded. `method` defaults to POST if there is a `body`,
        and otherwise to GET.
        """
        parameters = {name: _encode_query_value(value) for name, value in (query or {}).items() if value is not None}
        for name, value in parameters.items():
            if value == []:  # it would be omitted from the URL, which selects everything
                raise InputError(f"The filter `{name}` is an empty list; give it a value, or omit it.")
        content = None if body is None else msgspec.json.encode(body)
        try:
            request = self._http.build_request(
                method or ("GET" if body is None else "POST"),
                # Dots are escaped too, since httpx would resolve a `..` in a user's text to another route.
                f"{self.url}/api/v1{quote(path).replace('.', '%2E')}",
                params=parameters,
                content=content,
                headers=headers,
            )
            response = self._http.send(request, stream=True)
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            raise ServiceDownError(
                f"No service answers at {self.url} ({error}); start one with `chargetwin serve`, or give --url."
            ) from None
        with closing(response):
            if not response.is_success:
                error_type = ServiceDownError if response.is_server_error else InputError
                raise error_type(self._read_error_message(response))
            try:
                yield response
            except httpx.HTTPError:
                raise ServiceDownError(f"The response from {self.url} was interrupted; try again.") from None

    def _read_error_message(self, response: httpx.Response) -> str:
        if response.status_code == 401:
            return (
                "The service requires a valid token; set CHARGETWIN_TOKEN, or run this command in the working "
                "directory of `serve --lan`."
            )
        if response.has_redirect_location:
            return f"{self.url} redirects to {response.headers['location']!r}; set --url to the service's final URL."
        try:
            return str(msgspec.json.decode(response.read())["detail"])
        except msgspec.DecodeError, KeyError, TypeError, httpx.HTTPError:
            return f"{self.url} responded with {response.status_code} {response.reason_phrase}; check --url."


def _normalize_url(url: str) -> str:
    """Return `url` with a scheme and without a trailing slash. A port alone means that port on 127.0.0.1."""
    if url.lstrip(":").isdigit():
        url = f"127.0.0.1:{url.lstrip(':')}"
    url = (url if "://" in url else f"http://{url}").rstrip("/")
    url_parts = urlsplit(url)
    if url_parts.scheme not in ("http", "https") or "@" in url_parts.netloc:
        raise InputError("The service's URL must look like http://HOST:PORT.")
    return url


def _find_proxy_url(url: str) -> str | None:
    """Return the proxy that the environment sets for `url`.

    httpx's own lookup fails on any SOCKS proxy in the environment, even one that does not apply to `url`.
    """
    url_parts = urlsplit(url)
    proxy_url = getproxies().get(url_parts.scheme)
    if not proxy_url or proxy_bypass(url_parts.netloc):
        return None
    return proxy_url if "://" in proxy_url else f"http://{proxy_url}"


def _build_device_path(device: str) -> str:
    return f"/devices/{check_device_id(device)}"


def _get_alert_id(alert: Alert | int) -> int:
    return alert.id if isinstance(alert, Alert) else alert


def _encode_query_value(value: object) -> Any:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.3f}s"
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else value
