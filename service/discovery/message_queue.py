"""A bounded queue of messages to inspect. Inspection yields to the ingest, and dropped messages are counted."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator

from service.discovery.sources import ObservedMessage

log = logging.getLogger("chargetwin")

_MAX_MESSAGES, _MAX_BYTES = 50_000, 16 * 1024 * 1024
_TIME_SLICE_S = 0.005


class InspectionQueue:
    def __init__(self) -> None:
        self._messages: deque[ObservedMessage] = deque()
        self._size_bytes = 0
        self._not_empty = asyncio.Event()
        self._has_logged_failure = False
        self.skipped_count = 0

    def __iter__(self) -> Iterator[ObservedMessage]:
        return iter(self._messages)

    def put(self, message: ObservedMessage) -> None:
        if len(self._messages) >= _MAX_MESSAGES or self._size_bytes >= _MAX_BYTES:
            self.skipped_count += 1
            return
        self._messages.append(message)
        self._size_bytes += len(message.topic) + len(message.payload)
        self._not_empty.set()

    async def run(self, inspect_message: Callable[[ObservedMessage], object]) -> None:
        """Inspect messages in slices of `_TIME_SLICE_S`, using at most half of the event loop's time."""
        while True:
            await self._not_empty.wait()
            self.drain(inspect_message, _TIME_SLICE_S)
            await asyncio.sleep(_TIME_SLICE_S)

    def drain(self, inspect_message: Callable[[ObservedMessage], object], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while self._messages and time.monotonic() < deadline:
            message = self._messages.popleft()
            self._size_bytes -= len(message.topic) + len(message.payload)
            try:
                inspect_message(message)
            except Exception:  # a message from an unknown sender must not stop the service
                self.skipped_count += 1
                if not self._has_logged_failure:
                    log.exception("Inspecting a message on %r failed; please report it as a bug", message.topic)
                self._has_logged_failure = True
        if not self._messages:
            self._not_empty.clear()
