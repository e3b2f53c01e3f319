"""The acknowledgements of one connection, sent in the order of the messages and only after their commit."""

import asyncio
import math
import time
from collections import deque

import msgspec

from service.ingest.inbox import MAX_BATCH_MESSAGES

_MAX_PENDING = 2 * MAX_BATCH_MESSAGES  # one batch commits while the next arrives


class PendingAcknowledgement(msgspec.Struct, gc=False):
    """`packet` is empty at QoS 0. `send_at` is a monotonic time, and infinite until the message is committed."""

    packet: bytes
    send_at: float = math.inf


class AcknowledgementQueue:
    def __init__(self, transport: asyncio.WriteTransport) -> None:
        self.transport = transport
        self._pending: deque[PendingAcknowledgement] = deque()
        self._has_capacity = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None

    async def wait_for_capacity(self) -> None:
        while len(self._pending) >= _MAX_PENDING:
            self._has_capacity.clear()
            await self._has_capacity.wait()

    def append(self, packet: bytes) -> PendingAcknowledgement:
        self._pending.append(PendingAcknowledgement(packet))
        return self._pending[-1]

    def flush(self) -> None:
        """Send the leading acknowledgements that are due, and set a timer for the next one if it is committed."""
        now, pending, due = time.monotonic(), self._pending, list[bytes]()
        while pending and pending[0].send_at <= now:
            due.append(pending.popleft().packet)
        if self._timer:
            self._timer.cancel()
        if pending and pending[0].send_at < math.inf:
            self._timer = asyncio.get_running_loop().call_later(pending[0].send_at - now, self.flush)
        if not self.transport.is_closing():
            self.transport.write(b"".join(due))
        self._has_capacity.set()
