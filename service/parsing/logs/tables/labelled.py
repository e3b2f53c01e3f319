"""Reads labelled values as a serial monitor shows them: `12:00:01.250 -> Battery: 3.91 V, 650 mA`."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from schemas.errors import quote_value
from service.parsing.logs.diagnostics import ProblemCallback
from service.parsing.logs.source import LogSource
from service.parsing.logs.tables.counters import UPTIME_HEADER, infer_counter_header, split_counter
from service.parsing.logs.tables.layout import LINE_TIME_HEADER
from service.parsing.logs.tables.table import LogTable, NumberedRow
from service.parsing.values.names import parse_column_name
from service.parsing.values.units import find_unit

_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ,]+"
_TIME = r"\d+:\d\d?:\d\d?(?:[.,]\d{3,9}\b|\.\d+)?(?:[ ]?[AP]M\b)?(?:Z|[-+]\d\d:?\d\d)?"
_TIMESTAMP_PREFIX = re.compile(rf"\s*\[?((?:{_DATE})?{_TIME})\]?\s*(?:-?>)?\s*")
_ESP_IDF_PREFIX = re.compile(r"^[EWIDV] \((\d+)\) ")
_LABELLED_VALUE = re.compile(
    rf"""
    (?: (?P<label>[^\W\d][\w ()/'°.-]{{0,40}}?) \s* (?:[:=]|:[ ]Sending[ ]state) \s*  # ESPHome's log says the latter
      | (?<![\w.:-]) (?:(?P<word>[^\W\d]\w*)[ ])? )
    (?: (?P<time>(?:{_DATE})?{_TIME})
      | (?P<number>[-+]?\d+(?:\.\d+|,\d+(?=[ ]?m?[VA]\b))?) (?!\.?\d) (?:[ ]?(?P<unit>°?[^\W\d_]+\b|%)(?!\s*[:=]))?
      | (?P<state>(?i:true|false|on|off|high|low|nan))\b
      | (?<==) (?P<name>[\w.:-]+) )
    """,
    re.VERBOSE,
)
# No sketch prints a longer line, and the search for labels is slow on text that has none.
_MAX_SEARCH_LENGTH = 1000


def split_timestamp(line: str) -> tuple[str, str]:
    """Return the timestamp at the start of `line` (empty if there is none) and the remaining text."""
    match = _TIMESTAMP_PREFIX.match(line)
    return (match[1], line[match.end() :]) if match else ("", line)


def parse_labelled_values(text: str) -> list[tuple[str, str]]:
    """Return the name and text of each value that has a label or a unit.

    A value without a label is named by its unit.
    """
    values: list[tuple[str, str]] = []
    label_counts: Counter[str] = Counter()
    offset = 0
    while match := _LABELLED_VALUE.search(text, offset, _MAX_SEARCH_LENGTH):
        unit = match["unit"] if match["unit"] and find_unit(match["unit"]) else ""
        offset = match.end("number") if match["number"] and not unit else match.end()
        if match["label"] or unit:
            label = (match["label"] or match["word"] or "").strip(" '")
            name = label or f"({unit})"
            label_counts[name] += 1
            value = match["time"] or match["state"] or match["name"] or f"{match['number']} {unit}".rstrip()
            values.append((name if label_counts[name] == 1 else f"{name} {label_counts[name]}", value))
    return values


def _detect_counter_header(head: Sequence[str]) -> str | None:
    """Return the header for the leading counter of the lines in `head`, or None if there is none or they have another
    time.
    """
    counters: dict[str, list[str]] = {}
    for line in head:
        counter, remainder = ("", "") if split_timestamp(line)[0] else split_counter(line)
        for name, _ in parse_labelled_values(remainder):
            counters.setdefault(name, []).append(counter)
    if not counters or any(
        parse_column_name(name).field == "ts" and len(values) > 2 for name, values in counters.items()
    ):
        return None
    return infer_counter_header(max(counters.values(), key=len))


class LabelledTable(LogTable):
    """Labelled values. A row continues over several lines, until a label repeats or a line has a new timestamp."""

    description = "labelled values"
    has_partial_rows = True

    def __init__(self, source: LogSource, head: Sequence[str]) -> None:
        super().__init__()
        self._source = source
        self._counter_header = _detect_counter_header(head)

    def iter_rows(self, report_problem: ProblemCallback) -> Iterator[NumberedRow]:
        row: dict[str, str] = {}
        first_number = 0
        for number, line in self._source.iter_lines(report_problem):
            timestamp, remainder = split_counter(line) if self._counter_header else split_timestamp(line)
            values = parse_labelled_values(_ESP_IDF_PREFIX.sub(r"millis=\1, ", remainder))
            if values and not line.endswith("\n") and line[-1].isdigit():
                report_problem(number, f"Left out {quote_value(values.pop()[0])}, which may be truncated.")
            elif not values and remainder.strip(" \t\n-=*"):
                report_problem(number, f"Skipped {quote_value(remainder.strip())}, which has no readings.")
            if not values:
                continue
            # A counter with an unknown unit does not start a row, because its unit is inferred from the step between
            # complete rows.
            has_new_timestamp = (
                timestamp and self._counter_header != UPTIME_HEADER and timestamp != row.get(self._counter_header or "")
            )
            if row and (has_new_timestamp or any(name in row for name, _ in values)):
                yield first_number, self.build_row(row.items())
                row = {}
            if not row:
                first_number, row = number, {self._counter_header or LINE_TIME_HEADER: timestamp} if timestamp else {}
            row.update(values)
        if row:
            yield first_number, self.build_row(row.items())
