"""Checks the depth and length of JSON without parsing it, because parsing can take forty times its size in memory."""

from collections.abc import Iterator
from itertools import accumulate, compress
from operator import countOf

from schemas.errors import InputError
from service.parsing.messages.limits import PayloadLimits, build_nesting_error, check_sample_count
from service.parsing.messages.slicing import yield_if_due

_CHUNK_BYTES = 1 << 16
# The size of the shortest SenML record. No real payload has more objects per byte.
_MIN_BYTES_PER_OBJECT = 16
_NON_STRUCTURAL_BYTES = bytes(set(range(256)) - set(b'"[]{},'))
_DEPTH_DELTAS = bytes.maketrans(b"[{]},", b"\x01\x01\xff\xff\x00")
_COMMA_MASK = bytes.maketrans(b"[{]},", b"\x00\x00\x00\x00\x01")


def check_json_limits(body: bytes, limits: PayloadLimits, *, is_sample_array: bool = True) -> None:
    """Raise InputError if `body` exceeds `limits`. With `is_sample_array`, top-level array items count as samples."""
    body = body.lstrip()
    is_small = len(body) <= 2 * limits.array_samples and body.count(b"{") + body.count(b"[") <= limits.nesting
    if is_small or not body.startswith((b"{", b"[")):
        return
    depth, container_count, item_count = 0, 0, 1
    for tokens in _iter_structural_tokens(body):
        yield_if_due()
        depths = list(accumulate(memoryview(tokens.translate(_DEPTH_DELTAS)).cast("b"), initial=depth))
        if max(depths) > limits.nesting:
            raise build_nesting_error(limits)
        container_count += tokens.count(b"{") + tokens.count(b"[")
        item_count += countOf(compress(depths, tokens.translate(_COMMA_MASK)), 1)
        if (depth := depths[-1]) < 0:
            # Invalid JSON, which the parser will report.
            break
    if is_sample_array and body.startswith(b"["):
        check_sample_count(item_count, limits)
    if container_count > (
        max_containers := max(limits.payload_bytes // _MIN_BYTES_PER_OBJECT, limits.array_samples + limits.nesting)
    ):
        raise InputError(
            f"The payload has {container_count} objects and arrays, and limits.payload_bytes allows {max_containers}."
        )


def _iter_structural_tokens(body: bytes) -> Iterator[bytes]:
    """Yield the brackets and commas of `body` that are outside strings, in chunks."""
    tokens = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NON_STRUCTURAL_BYTES)
    in_string = 0
    for offset in range(0, len(tokens), _CHUNK_BYTES):
        segments = tokens[offset : offset + _CHUNK_BYTES].split(b'"')
        yield b"".join(segments[in_string::2])
        in_string ^= (len(segments) - 1) % 2
