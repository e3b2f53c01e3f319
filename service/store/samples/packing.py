"""Lossless compression of columns of floats, booleans and None. This is a stored format: only extend it.

The data is one version byte, then zlib-compressed MessagePack of the row count and a `_Column` for each column. Values
with few decimals are stored as deltas between scaled integers, and other floats as their 64 bits. In both cases the
bytes are shuffled (all first bytes, then all second bytes, and so on), which gives zlib long runs.
"""

import sys
import zlib
from array import array
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import msgspec

Columns = Sequence[Sequence[Any]]

_FORMAT_VERSION = b"\x01"
_BOOLEAN_ENCODING, _FLOAT_ENCODING = -1, -2
_MAX_DECIMALS = 9
_TYPECODE_LIMITS = {"b": 2**7, "h": 2**15, "i": 2**31, "q": 2**63}


class _Column(msgspec.Struct, array_like=True):
    """One packed column. It is encoded as an array, so the order of the fields must not change.

    `encoding` is the number of decimals, `_BOOLEAN_ENCODING` or `_FLOAT_ENCODING`. `presence_mask` has one byte per
    row, or is empty if no value is None.
    """

    encoding: int
    presence_mask: bytes
    values: bytes
    typecode: str = "d"
    first_value: int = 0


_decode_block = msgspec.msgpack.Decoder(tuple[int, list[_Column | None]]).decode


def pack_columns(columns: Columns) -> bytes:
    """Pack `columns`. Each holds either floats or booleans, with None for a missing value."""
    return _FORMAT_VERSION + zlib.compress(
        msgspec.msgpack.encode((len(columns[0]), [_pack_column(column) for column in columns]))
    )


def unpack_columns(data: bytes, column_count: int | None = None) -> list[list[Any]]:
    """Unpack the first `column_count` columns of `data`, or all if that is None."""
    if data[:1] != _FORMAT_VERSION:
        raise ValueError(f"Packed samples have the unknown format {data[:1]!r}; expected {_FORMAT_VERSION!r}")
    row_count, columns = _decode_block(zlib.decompress(data[1:]))
    return [[None] * row_count if column is None else _unpack_column(column) for column in columns[:column_count]]


def _pack_column(column: Sequence[Any]) -> _Column | None:
    if (null_count := column.count(None)) == len(column):
        return None
    presence_mask = bytes([value is not None for value in column]) if null_count else b""
    values = [value for value in column if value is not None] if null_count else column
    if isinstance(values[0], bool):
        return _Column(_BOOLEAN_ENCODING, presence_mask, bytes(values))
    for decimals in range(_MAX_DECIMALS + 1):
        if _scale_to_integers(values[:4], decimals) and (integers := _scale_to_integers(values, decimals)):
            deltas = [current - previous for previous, current in pairwise(integers)]
            max_delta = max(map(abs, deltas), default=0)
            typecode = next(code for code, limit in _TYPECODE_LIMITS.items() if max_delta < limit)
            return _Column(decimals, presence_mask, _shuffle_bytes(array(typecode, deltas)), typecode, integers[0])
    return _Column(_FLOAT_ENCODING, presence_mask, _shuffle_bytes(array("d", values)))


def _scale_to_integers(values: Sequence[float], decimals: int) -> list[int] | None:
    """Return `values` multiplied by 10**`decimals` as integers, or None if that is not exactly reversible."""
    scale = 10.0**decimals
    try:
        integers = [round(value * scale) for value in values]
    except OverflowError, ValueError:
        return None
    is_exact = array("d", [number / scale for number in integers]).tobytes() == array("d", values).tobytes()
    return integers if is_exact and max(map(abs, integers)) < 2**62 else None


def _unpack_column(column: _Column) -> list[Any]:
    values: list[Any]
    if column.encoding == _BOOLEAN_ENCODING:
        values = list(map(bool, column.values))
    elif column.encoding == _FLOAT_ENCODING:
        values = _unshuffle_bytes(column).tolist()
    else:
        scale = 10.0**column.encoding
        values = [number / scale for number in accumulate(_unshuffle_bytes(column), initial=column.first_value)]
    if not column.presence_mask:
        return values
    value_iterator = iter(values)
    return [next(value_iterator) if is_present else None for is_present in column.presence_mask]


def _shuffle_bytes(numbers: array[Any]) -> bytes:
    if sys.byteorder == "big":
        numbers.byteswap()
    data, size = numbers.tobytes(), numbers.itemsize
    return b"".join(data[index::size] for index in range(size))


def _unshuffle_bytes(column: _Column) -> array[Any]:
    numbers, data = array(column.typecode), bytearray(len(column.values))
    count = len(data) // numbers.itemsize
    for index in range(numbers.itemsize):
        data[index :: numbers.itemsize] = column.values[index * count : (index + 1) * count]
    numbers.frombytes(data)
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
