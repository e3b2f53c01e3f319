"""Reads JSON objects: one per line, in an array, or after their topic as `mosquitto_sub -v` prints them."""

import contextlib
import json
import re
import sys
from collections.abc import Iterator
from typing import Any

from schemas.errors import InputError, quote_value
from service.parsing.logs.diagnostics import FatalProblem, ProblemCallback
from service.parsing.logs.source import MAX_LINE_LENGTH, LogSource
from service.parsing.logs.tables.labelled import split_timestamp
from service.parsing.logs.tables.layout import LINE_TIME_HEADER
from service.parsing.logs.tables.table import LogTable, NumberedRow
from service.parsing.messages import PayloadLimits
from service.parsing.messages.payload import parse_json_payload
from service.parsing.values.fields import find_sample_field

_DEVICE_TOPIC = re.compile(r"(?:^|\s)[^\s/]+(?:/[^\s/]+)*/([^\s/]+)/(?:telemetry|SENSOR)\s+\[?\s*$")
_TRAILING_COMMA = re.compile(r",\s*}$")
_OBJECT_SEPARATORS = " \t\n[],"
_EMPTY_LINES = re.compile(r"[ \t\n\[\],]*\n")
_LIMITS = PayloadLimits()
_MAX_FAILED_PARSES = 5000
_MIN_RECORD_LENGTH = len('{"v":4.1}')
_MAX_LOOKAHEAD_LENGTH = 1000  # characters: a few records
_TOO_DEEP_OFFSET = sys.maxsize
# Numbers stay text, so that they are read exactly as a table's cells are.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False).raw_decode


class JsonTable(LogTable):
    """JSON records. Nested keys are joined with dots, and each object in a nested list becomes a row."""

    description = "JSON"

    def __init__(self, source: LogSource) -> None:
        super().__init__()
        self._source = source

    def iter_rows(self, report_problem: ProblemCallback) -> Iterator[NumberedRow]:
        context: list[tuple[str, str]] = []
        last_line = 0
        for line, prefix, record in _iter_objects(self._source.iter_lines(report_problem), report_problem):
            if line != last_line:
                context, last_line = _parse_line_prefix(prefix), line
            base_row = self.build_row([*context, *_flatten_record(record, "")])
            items = [item for item in _find_nested_records(record) if item]
            for item in items:
                yield line, self.build_row(_flatten_record(item, ""), base_row=base_row)
            if not items:
                yield line, base_row


def _iter_objects(
    lines: Iterator[tuple[int, str]], report_problem: ProblemCallback
) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Yield each object's line number, the text before it on that line, and the object, using a bounded buffer.

    If an object is invalid or too large for the buffer, the objects inside it are tried. Each attempt reads the same
    text again, so a line is abandoned after `_LIMITS.nesting` failures, and the file after `_MAX_FAILED_PARSES`.
    """
    text, offset, line, invalid_line = "", 0, 1, 0
    line_attempts = failure_count = 0
    while True:
        if len(text) - offset < MAX_LINE_LENGTH:
            text, offset = text[offset:] + _read_chunk(lines), 0
        if offset == len(text):
            return
        end = text.find("\n", offset, offset + MAX_LINE_LENGTH // 2) + 1 or min(
            len(text), offset + MAX_LINE_LENGTH // 2
        )
        start = text.find("{", offset, end)
        if start < 0:
            if (unexpected_text := text[offset:end].strip(_OBJECT_SEPARATORS)) and line != invalid_line:
                report_problem(line, f"Skipped {quote_value(unexpected_text)}, which is not a JSON object.")
            end = empty_lines.end() if (empty_lines := _EMPTY_LINES.match(text, end)) else end
        else:
            is_retry = line == invalid_line
            record, end_offset = _parse_object(
                text, start, end, is_lenient=not is_retry or end - start < _MAX_LOOKAHEAD_LENGTH
            )
            if record is not None:
                end, line_attempts, failure_count = end_offset, 0, 0
                yield line, text[offset:start], record
            else:
                if not is_retry:
                    reason = "is nested too deeply" if end_offset == _TOO_DEEP_OFFSET else "is not valid JSON"
                    report_problem(line, f"Skipped {quote_value(text[start:end].strip())}, which {reason}.")
                is_isolated_error = (
                    not is_retry and end - start >= _MIN_RECORD_LENGTH and end_offset < end + _MAX_LOOKAHEAD_LENGTH
                )
                invalid_line, line_attempts, failure_count = (
                    line,
                    line_attempts + 1 if is_retry else 1,
                    failure_count + (not is_isolated_error),
                )
                if failure_count == _MAX_FAILED_PARSES:
                    report_problem(
                        line,
                        FatalProblem("The JSON has too many unclosed objects, so only the earlier lines were read."),
                    )
                    return
                end = start + 1 if line_attempts % _LIMITS.nesting else end
        line += text.count("\n", offset, end)
        offset = end


def _parse_object(text: str, start: int, line_end: int, *, is_lenient: bool) -> tuple[Any, int]:
    """Return the object at `start` (None if it is invalid) and the offset at which parsing stopped.

    With `is_lenient`, an object on a single line may have the same formatting errors as an MQTT payload.
    """
    try:
        return _decode(text, start)
    except RecursionError:
        return None, _TOO_DEEP_OFFSET
    except json.JSONDecodeError as error:
        end_offset = error.pos
    if is_lenient:
        line = text[start:line_end].rstrip(" \n,")
        with contextlib.suppress(InputError):
            return parse_json_payload(_TRAILING_COMMA.sub("}", line).encode(errors="replace"), _LIMITS), line_end
    return None, end_offset


def _read_chunk(lines: Iterator[tuple[int, str]]) -> str:
    parts, total_length = [], 0
    for _, part in lines:
        parts.append(part)
        if (total_length := total_length + len(part)) >= 2 * MAX_LINE_LENGTH:
            break
    return "".join(parts)


def _parse_line_prefix(prefix: str) -> list[tuple[str, str]]:
    """Return the time and device cells that a capture program printed in `prefix`, before a payload."""
    if not prefix.strip(_OBJECT_SEPARATORS):
        return []
    timestamp, remainder = split_timestamp(prefix)
    topic = _DEVICE_TOPIC.search(remainder[-300:])
    return [pair for pair in ((LINE_TIME_HEADER, timestamp), ("device", topic[1] if topic else "")) if pair[1]]


def _flatten_record(record: dict[str, Any], path: str) -> Iterator[tuple[str, str]]:
    for spelling, value in record.items():
        key = find_sample_field(spelling) or spelling
        if isinstance(value, str):
            yield path + key, value
        elif isinstance(value, dict) and path.count(".") < 8:  # deeper than any uplink; it bounds the recursion
            yield from _flatten_record(value, f"{path}{key}.")
        elif isinstance(value, dict | list):
            yield path + key, "[...]"
        else:
            yield path + key, "null" if value is None else str(value).lower()


def _find_nested_records(record: dict[str, Any]) -> list[dict[str, Any]]:
    for value in record.values():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            return value
    return []
