"""Reads captures with one value per topic, as `mosquitto_sub -v` prints them: `2026-03-02 08:00:00 shed/vbat 3.70`."""

import re
from collections.abc import Iterator, Sequence

from schemas.errors import quote_value
from service.parsing.logs.diagnostics import ProblemCallback
from service.parsing.logs.source import LogSource
from service.parsing.logs.tables.layout import LINE_TIME_HEADER, is_data_row
from service.parsing.logs.tables.table import LogTable, NumberedRow
from service.parsing.values.fields import normalize_value
from service.parsing.values.units import find_unit

_TOPIC_LINE = re.compile(
    r"""
    (?: \[? (?P<time> \d[-+\d:.,/TZ ]{3,40}? (?:[AP]M)? ) \]? [\s,;|>:-]+ )?
    (?<![^\s,;|]) (?P<topic> (?=[^\s,;|]*[^\W\d]) [^\s,;|/]* (?:/[^\s,;|/]*)+ (?<![:=]) ) [\s,;|]+
    (?P<value> [^\s{\[,;|]+ (?:,\d+)? (?:[ ][^\s\d]{1,3})? )
    """,
    re.VERBOSE,
)
_MAX_LINE_LENGTH = 400
_MAX_TRACKED_TOPICS = 400


def _match_topic_line(line: str) -> re.Match[str] | None:
    return _TOPIC_LINE.fullmatch(line.strip()) if len(line) < _MAX_LINE_LENGTH else None


def is_topic_line(line: str) -> bool:
    """Return True if `line` is a topic and its value.

    `Ecell/V 3.9` (a name with a unit) and `2/Jun/26 3.9` (a date) are not.
    """
    match = _match_topic_line(line)
    return bool(match and not find_unit(match["topic"].partition("/")[2]) and not _is_date(match["topic"]))


def _is_date(topic: str) -> bool:
    return topic[0].isdigit() and (is_data_row([topic]) or re.fullmatch(r"\d+/\w{3}/\d+", topic) is not None)


def is_topic_capture(head: Sequence[tuple[int, str]]) -> bool:
    return 2 * sum(is_topic_line(line) for _, line in head) > len(head)


class TopicTable(LogTable):
    """One row per message, with its topic, its value and an optional time."""

    description = "MQTT topics"
    TOPIC_INDEX, VALUE_INDEX = 0, 1

    def __init__(self, source: LogSource) -> None:
        super().__init__()
        self._source = source
        self.build_row([("topic", ""), ("value", "")])

    def iter_rows(self, report_problem: ProblemCallback) -> Iterator[NumberedRow]:
        last_values: dict[str, str] = {}
        for number, line in self._source.iter_lines(report_problem):
            if not (match := _match_topic_line(line)):
                if line.strip():
                    report_problem(number, f"Skipped {quote_value(line.strip())}, which is not a topic with one value.")
                continue
            topic, value = match["topic"], match["value"].strip('"')
            if not line.endswith("\n") and _is_truncated(value, last_values.get(topic, "")):
                report_problem(number, f"Left out {quote_value(topic)}, which may be truncated.")
                continue
            if len(last_values) < _MAX_TRACKED_TOPICS or topic in last_values:
                last_values[topic] = value
            time_cells = [(LINE_TIME_HEADER, match["time"])] if match["time"] else []
            yield number, self.build_row([("topic", topic), ("value", value), *time_cells])


def _is_truncated(value: str, previous_value: str) -> bool:
    return isinstance(normalize_value(value), float) and len(value) < len(previous_value)
