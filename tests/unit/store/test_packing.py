"""Packing is lossless."""

import random
import struct

import pytest

from service.store.samples.packing import pack_columns, unpack_columns

EDGE_VALUES = [
    0.0,
    -0.0,
    5e-324,
    1.7976931348623157e308,
    -(2.0**62),
    2.0**62,
    2.0**53 + 2,
    1e-9,
    0.1 + 0.2,
    float("inf"),
]


def generate_column(rng, row_count):
    decimals, magnitude = rng.randrange(12), 10 ** rng.randrange(20)
    generators = [
        lambda: round(rng.uniform(-magnitude, magnitude), decimals),
        lambda: round(1.8e9 + rng.uniform(0, 1e5), 6),
        lambda: struct.unpack("f", struct.pack("f", rng.uniform(3, 4.2)))[0],
        lambda: struct.unpack("d", rng.randbytes(8))[0],
        lambda: rng.choice(EDGE_VALUES),
    ]
    main_generator = rng.choice([*generators, None])
    outlier_probability, null_probability = rng.choice([0, 0, 0.05]), rng.choice([0, 0, 0.3, 1])

    def generate_value():
        return (
            (rng.choice(generators) if rng.random() < outlier_probability else main_generator)()
            if main_generator
            else rng.random() < 0.5
        )

    return [None if rng.random() < null_probability else generate_value() for _ in range(row_count)]


def get_bit_patterns(columns):
    return [
        [struct.pack("d", value) if isinstance(value, float) else repr(value) for value in column] for column in columns
    ]


def test_random_columns_round_trip_exactly():
    rng = random.Random(1)
    for _ in range(600):
        row_count = rng.choice([1, 2, 5, 60])
        columns = [generate_column(rng, row_count) for _ in range(5)]
        assert get_bit_patterns(unpack_columns(pack_columns(columns))) == get_bit_patterns(columns)


def test_format_1_is_read_and_unknown_format_is_rejected():
    stored_block = bytes.fromhex(
        "01789c9bc43c652ae31186232c119b995416669c67606060317864c230f5df11664606"
        "c62302734c8e182b186f302e32ce30e6bbec60bf308561ea7fa01c23c31126460620ef00000708165a"
    )
    assert unpack_columns(stored_block) == [
        [1.8e9, 1.8e9 + 60, 1.8e9 + 999.5],
        [3.801, None, 0.1 + 0.2],
        [True, False, None],
        [None] * 3,
    ]
    with pytest.raises(ValueError, match="format"):
        unpack_columns(b"\x02" + stored_block[1:])
