"""Sends messages to one route's notification service through Apprise."""

import asyncio
import contextlib
import re
import sys
import threading
from concurrent.futures import Future
from typing import NamedTuple

import apprise

from schemas.errors import InputError
from service.notifications.formatting import NotificationMessage
from service.notifications.notices import get_route_name
from service.runtime.settings import Route

# Apprise reports the HTTP status of a failure only in its log. ntfy appends two more digits to it.
_STATUS_PATTERN = re.compile(r"\berror=([1-5]\d\d)(?:\d\d)?\b")
_MESSAGE_ERROR_STATUSES = (400, 413, 414, 422, 431)


class SendResult(NamedTuple):
    """The result of one request. `status` is the HTTP status of a failure, if it is known."""

    is_sent: bool
    status: int | None = None

    @property
    def is_message_error(self) -> bool:
        return self.status in _MESSAGE_ERROR_STATUSES


class NotificationEndpoint:
    """`max_bytes` is the size of the largest message that the service is known to accept."""

    def __init__(self, route: Route) -> None:
        self.route, self.name = route, get_route_name(route)
        # `async_mode` or a `service_timeout` would move the call to Apprise's thread pool, which blocks the process's
        # exit.
        asset = apprise.AppriseAsset(app_id="chargetwin", app_desc="chargetwin", async_mode=False, service_timeout=0)
        self._apprise = apprise.Apprise(asset=asset)
        if not self._apprise.add(route.url):
            hint = "see Apprise's list of URL formats"
            if route.url.lower().startswith(("http://", "https://")):
                hint = "for a webhook, write json:// in place of http://, or jsons:// in place of https://"
            raise InputError(f"Apprise cannot use the URL of the notification route {self.name}; {hint}.")
        non_splitting_services = [
            service for service in self._apprise if service.overflow_mode != apprise.OverflowMode.SPLIT
        ]
        self.max_bytes: int = min(
            (service.body_maxlen for service in non_splitting_services if service.body_maxlen > 0), default=sys.maxsize
        )

    def send_message(self, message: NotificationMessage) -> bool:
        return self._call_apprise(message).is_sent

    async def send_in_thread(self, message: NotificationMessage) -> SendResult:
        """Send `message` on a daemon thread, so that an endpoint that hangs does not delay the service's exit."""
        future: Future[SendResult] = Future()
        future.set_running_or_notify_cancel()

        def run_thread() -> None:
            result = SendResult(is_sent=False)
            # A plugin's error message may contain the URL, which holds credentials.
            with contextlib.suppress(Exception):
                result = self._call_apprise(message)
            future.set_result(result)

        threading.Thread(target=run_thread, daemon=True).start()
        return await asyncio.wrap_future(future)

    def _call_apprise(self, message: NotificationMessage) -> SendResult:
        notify_type = apprise.NotifyType(message.notify_type)
        result = self._apprise.notify(message.body, message.title, notify_type, body_format=apprise.NotifyFormat.TEXT)
        status_match = _STATUS_PATTERN.search(" ".join(entry.message for entry in result.logs()))
        return SendResult(bool(result), int(status_match[1]) if status_match else None)
