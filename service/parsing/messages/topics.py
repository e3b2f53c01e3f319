"""MQTT topic patterns, and merging of overlapping topic filters."""

import re
from collections.abc import Iterable
from itertools import zip_longest

from schemas.errors import InputError, quote_value

_PLACEHOLDER = re.compile(r"\{(device|field)\}")


class TopicPattern:
    """An MQTT topic filter in which `{device}` and `{field}` each stand for a level, or for part of one."""

    def __init__(self, pattern: str) -> None:
        levels = pattern.split("/")
        _check_pattern(pattern, levels)
        self.text = pattern
        self.filter = "/".join("+" if _PLACEHOLDER.search(level) else level for level in levels)
        if levels[-1] == "#":
            expression = "/".join(map(_build_level_regex, levels[:-1])) + ("(?:/.*)?" if levels[:-1] else ".*")
        else:
            expression = "/".join(map(_build_level_regex, levels))
        self.expression = expression
        self._regex = re.compile(expression, re.DOTALL)

    def match(self, topic: str) -> tuple[str, str] | None:
        """Return the `{device}` and `{field}` values in `topic`, or None if it does not match.

        A value is empty if the pattern lacks that placeholder.
        """
        match = self._regex.fullmatch(topic)
        if match is None:
            return None
        parts = match.groupdict()
        return parts.get("device", ""), parts.get("field", "")


def _check_pattern(pattern: str, levels: list[str]) -> None:
    substituted = _PLACEHOLDER.sub("x", pattern)
    if not pattern or not pattern.isprintable() or pattern.startswith("$"):
        requirement = "must be printable text that does not start with $"
    elif "{" in substituted or "}" in substituted:
        requirement = "may have only {device} and {field} in braces"
    elif pattern.count("{device}") > 1 or pattern.count("{field}") > 1:
        requirement = "may have {device} and {field} only once each"
    elif "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels):
        requirement = "may have + only as a whole level, and # only as the last"
    else:
        return
    raise InputError(f"The topic {quote_value(pattern)} {requirement}.")


def _build_level_regex(level: str) -> str:
    if level == "+":
        return "[^/]*"
    parts = _PLACEHOLDER.split(level)
    return "".join(f"(?P<{part}>[^/]*?)" if index % 2 else re.escape(part) for index, part in enumerate(parts))


def merge_overlapping_filters(filters: Iterable[str]) -> list[str]:
    """Return filters that cover `filters`, such that no topic matches two of them.

    A broker may send one copy of a message for each matching subscription, and two copies without a `ts` would become
    two samples. So overlapping filters are replaced by one that covers both.
    """
    merged: list[list[str]] = []
    for text in filters:
        levels = text.split("/")
        while other := next((other for other in merged if _levels_overlap(levels, other)), None):
            merged.remove(other)
            levels = _merge_levels(levels, other)
        merged.append(levels)
    return ["/".join(levels) for levels in merged]


def filters_overlap(first: str, second: str) -> bool:
    """Return True if some topic matches both filters. Either argument may also be a plain topic."""
    return _levels_overlap(first.split("/"), second.split("/"))


def _levels_overlap(first: list[str], second: list[str]) -> bool:
    for pair in zip_longest(first, second):
        if "#" in pair:
            return True
        if None in pair or (pair[0] != pair[1] and "+" not in pair):
            return False
    return True


def _merge_levels(first: list[str], second: list[str]) -> list[str]:
    levels: list[str] = []
    for first_level, second_level in zip_longest(first, second):
        if "#" in (first_level, second_level):
            return [*levels, "#"]
        levels.append(first_level if first_level == second_level else "+")
    return levels
