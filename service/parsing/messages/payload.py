"""Parses payloads as text or JSON, and tolerates common firmware formatting errors."""

import codecs
import json
import re
from collections.abc import Callable

import msgspec

from schemas.errors import InputError
from service.parsing.messages.json_structure import check_json_limits
from service.parsing.messages.limits import PayloadLimits, check_payload_size
from service.parsing.messages.slicing import yield_if_due

# printf writes nan, -nan and inf; Arduino's print writes ovf; Python writes None, True and False.
# Strings are matched first, even unfinished ones, so that the words inside them stay and the scan is linear.
_STRING_OR_WORD = re.compile(
    r'"(?:[^"\\]|\\.)*+"?|[-+]?\b(nan|inf|infinity|ovf|none|null|true|false)\b', re.IGNORECASE | re.DOTALL | re.ASCII
)
_QUOTED_WORD = re.compile(rb"""["']([\w:/. -]{1,100})(?=["'])""")
# More than any envelope puts before its readings.
_MAX_SEARCH_BYTES = 16_384


def trim_payload(payload: bytes) -> bytes:
    """Strip a byte order mark, surrounding whitespace, and everything from the first NUL byte."""
    return payload.removeprefix(codecs.BOM_UTF8).partition(b"\0")[0].strip()


def is_empty(payload: bytes) -> bool:
    """Return True if `payload` has only whitespace and NULs, as when a retained message is cleared."""
    return not payload.strip(b"\0 \t\r\n")


def has_quoted_word(payload: bytes, predicate: Callable[[str], bool]) -> bool:
    """Return True if a quoted word in `payload` satisfies `predicate`.

    This shows whether an unparsable payload was meant for this service.
    """
    return any(predicate(word.decode()) for word in _QUOTED_WORD.findall(payload, 0, _MAX_SEARCH_BYTES))


def parse_text_payload(payload: bytes, limits: PayloadLimits) -> str:
    """Return the text of a payload that is a single value, with or without quotes."""
    check_payload_size(payload, limits)
    return trim_payload(payload).strip(b'"').decode(errors="replace")


def parse_json_payload(payload: bytes, limits: PayloadLimits, *, is_sample_array: bool = True) -> object:
    """Parse `payload` as JSON, or raise InputError. See `check_json_limits` for `is_sample_array`."""
    check_payload_size(payload, limits)
    body = trim_payload(payload)
    check_json_limits(body, limits, is_sample_array=is_sample_array)
    try:
        return msgspec.json.decode(body)
    except ValueError:
        return _parse_lenient_json(body, payload)


def _parse_lenient_json(body: bytes, payload: bytes) -> object:
    text = _STRING_OR_WORD.sub(_normalize_literal, body.decode(errors="replace"))
    try:
        return json.loads(text, strict=False, parse_int=_parse_integer)
    except json.JSONDecodeError as error:
        ends_as_json = text.startswith(("{", "[")) and text.endswith(("}", "]"))
        if (b"\0" in payload.rstrip(b"\0 \t\r\n") and not ends_as_json) or "\ufffd" in text[:16]:
            raise InputError("The payload is binary, not JSON in UTF-8.") from None
        if text.startswith(("{", "[")) and not text.endswith(("}", "]")) and error.msg != "Extra data":
            raise InputError("The JSON stops before its end; the sender's buffer may be too small.") from None
        cause = error.msg.lower().removesuffix(" at")
        raise InputError(f"The payload is not JSON: {cause} near character {error.pos + 1}.") from None


def _normalize_literal(match: re.Match[str]) -> str:
    yield_if_due()
    if match[1] is None:
        return match[0]
    word = match[1].lower()
    return word if word in ("true", "false") else "null"


def _parse_integer(digits: str) -> float:
    """Parse a very long integer as a float. `int` rejects thousands of digits, which would fail the whole payload."""
    return int(digits) if len(digits) < 100 else float(digits)
