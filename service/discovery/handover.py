"""Moves a newly adopted topic from the discovery subscriber to the persistent session, without loss or duplicates.

The discovery subscriber's messages are used until the session's subscription is certainly active. Meanwhile a message
may arrive on both connections, in either order, and the second copy is dropped.
"""

import math
from collections import Counter
from collections.abc import Container, Iterable

# Messages published before the session's subscription became active reach the discovery subscriber within this time.
_OVERLAP_S = 3.0
# The session's copy may be delayed this long by a backlog.
_DEDUPLICATION_WINDOW_S = 60.0
_MAX_UNMATCHED_PAYLOADS = 100_000


class SubscriptionHandover:
    def __init__(self) -> None:
        self._overlap_ends: dict[str, float] = {}
        self._copy_balances: dict[str, Counter[int]] = {}  # per payload hash: discovery copies minus session copies

    def add_topics(self, topics: Iterable[str]) -> None:
        for topic in topics:
            self._overlap_ends[topic], self._copy_balances[topic] = math.inf, Counter()

    def update_topics(self, granted_filters: Container[str], adopted_topics: Container[str], now: float) -> None:
        for topic, overlap_end in list(self._overlap_ends.items()):
            if now > overlap_end + _DEDUPLICATION_WINDOW_S or topic not in adopted_topics:
                del self._overlap_ends[topic], self._copy_balances[topic]
            elif overlap_end == math.inf and topic in granted_filters:
                self._overlap_ends[topic] = now + _OVERLAP_S
            elif len(self._copy_balances[topic]) > _MAX_UNMATCHED_PAYLOADS:
                self._copy_balances[topic].clear()

    def accept_discovery_message(self, topic: str, payload: bytes, now: float, *, is_requested: bool) -> bool:
        """Return True if the message should be used. Unless `is_requested`, the session cannot deliver a copy."""
        if now > self._overlap_ends.get(topic, -math.inf):
            return False
        if not is_requested:
            return True
        balances = self._copy_balances[topic]
        balances[hash(payload)] += 1
        return balances[hash(payload)] > 0

    def accept_session_message(self, topic: str, payload: bytes) -> bool:
        if (balances := self._copy_balances.get(topic)) is None:
            return True
        balances[hash(payload)] -= 1
        return balances[hash(payload)] < 0
