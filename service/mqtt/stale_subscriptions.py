"""Removes subscriptions that an earlier configuration left in the persistent session.

A broker may send one copy of a message for each matching subscription, and two copies without a `ts` are stored as two
samples. A clean start would lose the session's queued messages, so each filter is recorded in the database before it is
subscribed, and is later unsubscribed by name. If the session is older than its record, the likely filters are
unsubscribed immediately, and any other when it first duplicates a message. Unsubscribing from a filter that the session
does not have is harmless.
"""

import logging
from collections.abc import Iterable, Sequence
from itertools import product

from service.mqtt.client.publish_parser import PublishPacket
from service.store.database import Database, is_outage
from service.store.subscriptions import SessionSubscriptions, load_subscriptions, save_subscriptions

log = logging.getLogger("chargetwin")

_MAX_FILTER_LEVELS = 8  # the limit of AWS IoT Core; each level doubles the number of filters that match a topic
_DUPLICATE_WINDOW_S = 0.1
_MAX_DUPLICATED_TOPICS = 100  # bounds the search, because devices also send identical messages


class StaleSubscriptionCleaner:
    """`likely_filters` are the filters that other settings would subscribe to."""

    def __init__(
        self, database: Database, session: str, topics: Sequence[str], likely_filters: Iterable[str] = ()
    ) -> None:
        self._database, self._session, self._topics = database, session, frozenset(topics)
        self._likely_filters = {
            *likely_filters,
            *(covering_filter for topic in topics for covering_filter in list_covering_filters(topic)),
        }
        self._record: SessionSubscriptions | None = None
        self._duplicated_topics: set[str] = set()
        self._last_message: tuple[str, bytes, float] = ("", b"", 0.0)

    async def load_record(self) -> None:
        """Load the session's recorded filters. Call this before subscribing."""
        self._record = await self._database.read(load_subscriptions, self._session)
        await self.set_filters(self._topics)

    async def set_filters(self, topics: Iterable[str]) -> None:
        """Make `topics` the current filters, and record the new ones. Call this before subscribing to them."""
        self._topics = frozenset(topics)
        if self._record and not self._topics <= self._record.filters:
            await self._save_record(SessionSubscriptions(self._record.filters | self._topics, self._record.is_complete))

    @property
    def known_stale_filters(self) -> list[str]:
        return sorted(self._record.filters - self._topics) if self._record else []

    @property
    def may_have_unknown_filters(self) -> bool:
        return not self._is_record_complete and len(self._duplicated_topics) < _MAX_DUPLICATED_TOPICS

    @property
    def likely_stale_filters(self) -> list[str]:
        """Empty once the session has a record, in case the broker disconnects on one of these filters."""
        return [] if self._record else sorted(self._likely_filters - self._topics)

    def find_overlapping_filters(self, messages: Iterable[PublishPacket], now: float) -> list[str]:
        """Return all filters, except the current ones, that match a message received twice in a row."""
        filters: set[str] = set()
        last_topic, last_payload, last_received_at = self._last_message
        if now - last_received_at > _DUPLICATE_WINDOW_S:
            last_topic = ""
        for topic, payload, _, _ in messages:
            if (
                topic == last_topic
                and payload == last_payload
                and topic not in self._duplicated_topics
                and self.may_have_unknown_filters
            ):
                self._duplicated_topics.add(topic)
                filters.update(list_covering_filters(topic))
            last_topic, last_payload = topic, payload
        self._last_message = (last_topic, last_payload, now)
        return sorted(filters - self._topics)

    async def record_session_filters(self, *, resumed: bool, unremovable_filters: Iterable[str]) -> None:
        """Record that the session has the current filters and `unremovable_filters`."""
        if self._record and not resumed:
            log.warning("The broker has lost the service's session, and all messages published while it was offline.")
        record = SessionSubscriptions(self._topics.union(unremovable_filters), self._is_record_complete or not resumed)
        if record != self._record:
            try:
                await self._save_record(record)
            except Exception as error:
                if not is_outage(error):  # the old record is a superset, and the next connection updates it
                    raise

    @property
    def _is_record_complete(self) -> bool:
        return self._record is not None and self._record.is_complete

    async def _save_record(self, record: SessionSubscriptions) -> None:
        await self._database.write(save_subscriptions, self._session, record)
        self._record = record


def list_covering_filters(topic: str) -> set[str]:
    """Return every filter that matches all the topics that `topic` matches. `topic` may be a filter."""
    levels = topic.split("/")
    choices = [{level, "+"} for level in levels[:_MAX_FILTER_LEVELS] if level != "#"]
    depths = range(min(len(choices) + 1, _MAX_FILTER_LEVELS))
    filters = {"/".join((*prefix_levels, "#")) for depth in depths for prefix_levels in product(*choices[:depth])}
    if len(choices) == len(levels):
        filters.update(map("/".join, product(*choices)))
    return filters - {""}
