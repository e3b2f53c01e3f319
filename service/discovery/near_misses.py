"""Detects typos in native topics and in the keys of a board message."""

import difflib
from functools import lru_cache
from typing import NamedTuple

from schemas.board import Board
from schemas.errors import quote_value
from service.discovery.payload_values import truncate_text
from service.parsing.messages.topics import filters_overlap
from service.parsing.values.fields import find_board_field

_MESSAGE_TYPES = ("telemetry", "status", "board")
_LIKELY_SUFFIXES = (
    "Telemetry",
    "TELEMETRY",
    "telemetery",
    "telemtry",
    "telementry",
    "data",
    "state",
    "Status",
    "Board",
)
_MAX_REPORTED_KEYS = 5


class NearMiss(NamedTuple):
    device: str
    diagnostic: str


def build_filters(prefix: str) -> tuple[list[str], list[str]]:
    """Return wide filters for near misses, and narrow filters that match no correct topic."""
    prefix_typos = (prefix.capitalize(), prefix.upper(), prefix.lower(), prefix[:-1], f"{prefix}s", f"/{prefix}")
    typo_filters = [f"{typo}/#" for typo in dict.fromkeys(prefix_typos) if typo.strip("/") and typo != prefix]
    typo_filters = [topic for topic in typo_filters if not filters_overlap(topic, f"{prefix}/+/+")]
    wrong_depth_filters = [prefix, f"{prefix}/+", f"{prefix}/+/+/+/#"]
    narrow_filters = [*wrong_depth_filters, *(f"{prefix}/+/{suffix}" for suffix in _LIKELY_SUFFIXES), *typo_filters]
    return [f"{prefix}/#", "+/+/telemetry", f"+/{prefix}/+/+", *typo_filters], narrow_filters


@lru_cache(maxsize=4096)
def find_near_miss(topic: str, prefix: str) -> NearMiss | None:
    """Return the intended device and a suggestion if `topic` is a misspelled native topic, and otherwise None."""
    levels, depth = [level.strip() for level in topic.split("/") if level.strip()], prefix.count("/") + 1
    for start in (0, 1):
        actual_prefix, remaining_levels = "/".join(levels[start : start + depth]).lower(), levels[start + depth :]
        type_matches = (
            difflib.get_close_matches(remaining_levels[-1].lower()[:20], _MESSAGE_TYPES, 1, 0.7)
            if remaining_levels
            else []
        )
        is_similar = (
            bool(type_matches) and difflib.SequenceMatcher(None, actual_prefix[:100], prefix.lower()).ratio() >= 0.8
        )
        if actual_prefix in (prefix.lower(), prefix.lower()[:-1], f"{prefix.lower()}s") or is_similar:
            device = "-".join(remaining_levels[:-1] if type_matches else remaining_levels[:1])
            intended_topic = f"{prefix}/{device or '<device>'}/{type_matches[0] if type_matches else 'telemetry'}"
            diagnostic = f"Nothing reads this topic; did you mean {truncate_text(intended_topic, 200)}?"
            return None if intended_topic == topic else NearMiss(device, diagnostic)
    return None


def describe_unknown_keys(board: object) -> str:
    """Return one sentence for each ignored key of `board`, up to `_MAX_REPORTED_KEYS`."""
    unknown_keys = [key for key in board if find_board_field(key.strip()) is None] if isinstance(board, dict) else []
    messages = []
    for key in unknown_keys[:_MAX_REPORTED_KEYS]:
        close_matches = difflib.get_close_matches(key.lower()[:100], Board.__struct_fields__, 1)
        hint = f"; did you mean {close_matches[0]!r}?" if close_matches else "."
        messages.append(f"The board's key {quote_value(key)} is ignored{hint}")
    if len(unknown_keys) > _MAX_REPORTED_KEYS:
        messages.append(f"{len(unknown_keys) - _MAX_REPORTED_KEYS} more keys are ignored.")
    return " ".join(messages)
