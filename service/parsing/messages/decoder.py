"""Routes each MQTT message to its readers by topic, and converts every error to a `Rejection`."""

import logging
import re
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from schemas.errors import InputError, build_unknown_name_error
from schemas.sample import DEVICE_ID_PATTERN, check_device_id
from service.parsing.messages import native, senml
from service.parsing.messages.dialects import DIALECTS, build_dialects
from service.parsing.messages.inputs import DecodedInput, Presence, Rejection
from service.parsing.messages.limits import PayloadLimits
from service.parsing.messages.mapping import TopicMapping
from service.parsing.messages.mapping_reader import MappedReader
from service.parsing.messages.message import MessageReader, RoutedMessage
from service.parsing.messages.payload import is_empty
from service.parsing.messages.topics import TopicPattern, filters_overlap, merge_overlapping_filters

log = logging.getLogger("chargetwin")

# Matching a topic costs as much as parsing a sample, so matches are kept in a bounded cache.
_TOPIC_CACHE_SIZE = 16_384
_MAX_CACHED_TOPIC_LENGTH = 200
_OUTPUT_TOPICS = ("status", "+/state", "+/events", "+/alerts/+")


class _Route(NamedTuple):
    source: str
    pattern: TopicPattern
    reader: MessageReader
    fixed_device: str | None = None


class _RouteMatch(NamedTuple):
    reader: MessageReader
    device: str
    field: str
    route: _Route


class MessageDecoder:
    """Decodes MQTT messages. It tries the user's mappings in order, then the native topics, then the dialects.

    The first reader with a non-empty result wins, so no message is decoded twice.
    """

    def __init__(
        self,
        *,
        prefix: str,
        dialects: Sequence[str],
        mappings: Sequence[TopicMapping],
        limits: PayloadLimits,
        twin_prefix: str = "twins",
        home_assistant_prefix: str = "homeassistant",
    ) -> None:
        names = [name.strip().lower() for name in dialects]
        for name in names:
            if name not in DIALECTS:
                raise build_unknown_name_error("dialect", name, DIALECTS)
        mappings_by_dialect = build_dialects(prefix)
        self._routes = [
            *(_build_mapped_route(f"mapping {number}", mapping, limits) for number, mapping in enumerate(mappings, 1)),
            *_build_native_routes(prefix, limits, accepts_senml="senml" in names),
            *(
                _build_mapped_route(name, mapping, limits)
                for name in dict.fromkeys(names)
                for mapping in mappings_by_dialect[name]
            ),
        ]
        self._output_patterns = [TopicPattern(f"{twin_prefix}/{topic}") for topic in _OUTPUT_TOPICS]
        self._reserved_prefixes = (f"{twin_prefix}/", "homeassistant/", f"{home_assistant_prefix}/")
        # Fast path: nearly every message is a canonical sample on the native topic. Only a user's mapping takes
        # precedence.
        telemetry_pattern = re.compile(f"{re.escape(prefix)}/({DEVICE_ID_PATTERN})/telemetry")
        mapping_filters = (route.pattern.filter for route in self._routes[: len(mappings)])
        is_telemetry_mapped = any(filters_overlap(topic, f"{prefix}/+/telemetry") for topic in mapping_filters)
        self._match_telemetry_topic, self._limits = None if is_telemetry_mapped else telemetry_pattern.fullmatch, limits
        self._match_routes_cached = lru_cache(_TOPIC_CACHE_SIZE)(self._match_routes)
        self.subscriptions = merge_overlapping_filters(route.pattern.filter for route in self._routes)

    def decode(self, topic: str, payload: bytes, arrival_time: float, retained: bool) -> list[DecodedInput]:
        """Return the inputs in `payload`, with a `Rejection` for any invalid part. Never raises."""
        try:
            telemetry_match = self._match_telemetry_topic(topic) if self._match_telemetry_topic else None
            if telemetry_match and (
                fast_path_result := native.read_canonical(
                    self._limits, RoutedMessage(telemetry_match[1], "", payload, arrival_time, retained)
                )
            ):
                return fast_path_result
            matches = (
                self._match_routes_cached(topic)
                if len(topic) <= _MAX_CACHED_TOPIC_LENGTH
                else self._match_routes(topic)
            )
            for reader, device, field, _ in matches:
                if decoded := reader(RoutedMessage(device, field, payload, arrival_time, retained)):
                    return decoded
        except InputError as error:
            return [Rejection(str(error))]
        except Exception as error:
            # The broker redelivers the message after a crash, so an uncaught exception would cause a crash loop.
            return [report_decoder_failure(topic, error)]
        return []

    def find_sender(self, topic: str) -> str:
        """Return a key that is equal for messages that must stay in order, without reading the payload.

        That is the device id in `topic`, or `topic` itself if the payload names the device. Topics that match no
        route, such as adopted ones, share the empty key.
        """
        if self._match_telemetry_topic and (telemetry_match := self._match_telemetry_topic(topic)):
            return telemetry_match[1]
        matches = (
            self._match_routes_cached(topic) if len(topic) <= _MAX_CACHED_TOPIC_LENGTH else self._match_routes(topic)
        )
        return (matches[0].device or topic) if matches else ""

    def describe_routes(self, topic: str) -> list[str]:
        """Return each pattern that matches `topic`, with its source, in the order in which they are tried."""
        return [f"{match.route.pattern.text} ({match.route.source})" for match in self._match_routes(topic)]

    def _match_routes(self, topic: str) -> list[_RouteMatch]:
        if any(pattern.match(topic) for pattern in self._output_patterns):
            return []
        matches = []
        for route in self._routes:
            # A topic under a reserved prefix matches only patterns that contain the prefix literally.
            if topic.startswith(self._reserved_prefixes) and not route.pattern.text.startswith(self._reserved_prefixes):
                continue
            if placeholders := route.pattern.match(topic):
                device, field = route.fixed_device or placeholders[0], placeholders[1]
                is_invalid_id = route.source == "native" and not re.fullmatch(DEVICE_ID_PATTERN, device)
                matches.append(_RouteMatch(_reject_device_id if is_invalid_id else route.reader, device, field, route))
        return matches


def report_decoder_failure(topic: str, error: Exception) -> Rejection:
    """Log an unexpected `error` from a reader, and return a `Rejection` for the message."""
    log.error("Decoding a message on %r failed", topic, exc_info=error)
    return Rejection(f"The decoder failed with {type(error).__name__}; please report this message as a bug.")


def _build_native_routes(prefix: str, limits: PayloadLimits, *, accepts_senml: bool) -> list[_Route]:
    readers = {
        "telemetry": _read_telemetry_or_pack if accepts_senml else native.read_telemetry,
        "status": native.read_status,
        "board": native.read_board,
    }
    return [
        _Route("native", TopicPattern(f"{prefix}/{{device}}/{topic_suffix}"), partial(reader, limits))
        for topic_suffix, reader in readers.items()
    ]


def _build_mapped_route(source: str, mapping: TopicMapping, limits: PayloadLimits) -> _Route:
    return _Route(source, TopicPattern(mapping.topic), build_reader(mapping, limits), mapping.device)


def build_reader(mapping: TopicMapping, limits: PayloadLimits) -> MessageReader:
    """Return the reader for payloads on the topics of `mapping`."""
    if mapping.format == "json":
        return MappedReader(mapping, limits)
    return partial(senml.read_pack if mapping.format == "senml" else _read_shared_status, limits)


def _read_telemetry_or_pack(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput]:
    if fast_path_result := native.read_canonical(limits, message):
        return fast_path_result
    if senml.is_pack(message.payload):
        # Clear `retained` first. A retained pack can decode to nothing, and would then be rejected as a native message
        # without known keys.
        unretained_message = RoutedMessage(message.device, "", message.payload, message.arrival_time, retained=False)
        if decoded := senml.read_pack(limits, unretained_message):
            return senml.read_pack(limits, message) if message.retained else decoded
    return native.read_tolerant(limits, message)


def _read_shared_status(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput]:
    """Read a status topic that all nodes of a firmware use, including those that are not chargers."""
    try:
        check_device_id(message.device)
        inputs = native.read_status(limits, message)
    except InputError:
        return []
    return [Presence(item.device, item.online, registers_device=False) for item in inputs if isinstance(item, Presence)]


def _reject_device_id(message: RoutedMessage) -> list[DecodedInput]:
    """Replace the native reader for an invalid id, so that valid ids are checked per topic and not per message."""
    if not is_empty(message.payload):
        check_device_id(message.device)
    return []
