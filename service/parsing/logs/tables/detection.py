"""Detects a log's format and opens the matching table reader."""

import re
from collections.abc import Collection

from schemas.errors import InputError
from service.parsing.logs.diagnostics import ignore_problem
from service.parsing.logs.source import MAX_LINE_LENGTH, LogSource
from service.parsing.logs.tables.delimited import DelimitedTable
from service.parsing.logs.tables.entities import EntityTable, pivot_entity_table
from service.parsing.logs.tables.labelled import LabelledTable, parse_labelled_values, split_timestamp
from service.parsing.logs.tables.layout import SEPARATORS, count_named_fields, find_layout, split_line
from service.parsing.logs.tables.records import JsonTable
from service.parsing.logs.tables.table import LogTable
from service.parsing.logs.tables.topics import TopicTable, is_topic_capture, is_topic_line

# Cyclers print up to a few hundred lines of settings above their header.
_MAX_HEAD_LINES = 600
_JSON_OBJECT = re.compile(r'(?:^|[\s\[])\{\s*(?:"[^"]*"\s*:|$)')


def open_table(source: LogSource, requested_headers: Collection[str]) -> LogTable:
    """Detect the format of `source` from its first lines. `requested_headers` are those named with `--column`."""
    head = _read_head_lines(source)
    if not head:
        raise InputError(f"{source.name} is empty.")
    layout = find_layout(head, requested_headers)
    has_header = layout and layout.field_count and not is_topic_line(dict(head)[layout.header_line])
    if not has_header and is_topic_capture(head):
        return EntityTable(TopicTable(source), TopicTable.TOPIC_INDEX, TopicTable.VALUE_INDEX)
    if layout and layout.field_count > 1:
        return pivot_entity_table(DelimitedTable(source, layout))
    if any(_JSON_OBJECT.search(line) for _, line in head):
        return pivot_entity_table(JsonTable(source))
    if not (layout and layout.field_count) and _is_labelled(head, requested_headers):
        return LabelledTable(source, [line for _, line in head])
    if layout:
        return pivot_entity_table(DelimitedTable(source, layout))
    if any(count_named_fields(split_line(line, separator)) > 1 for _, line in head for separator in SEPARATORS):
        raise InputError(f"{source.name} has a header but no rows of readings.")
    raise InputError(f"{source.name} has no table, JSON or labelled readings in its first {_MAX_HEAD_LINES} lines.")


def _read_head_lines(source: LogSource) -> list[tuple[int, str]]:
    head, total_length = [], 0
    for number, line in source.iter_lines(ignore_problem):
        if line.strip():
            head.append((number, line))
            total_length += len(line)
        if len(head) >= _MAX_HEAD_LINES or total_length > 4 * MAX_LINE_LENGTH:
            break
    return head


def _is_labelled(head: list[tuple[int, str]], requested_headers: Collection[str]) -> bool:
    """Return True if over 5 % of the lines have labelled readings. Firmware prints much other text between them."""
    labels = ([name for name, _ in parse_labelled_values(split_timestamp(line)[1])] for _, line in head)
    return sum(bool(count_named_fields(names, requested_headers)) for names in labels) > len(head) / 20
