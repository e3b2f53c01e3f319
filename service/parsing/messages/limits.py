"""Limits on the size of one message."""

from typing import Annotated

import msgspec
from msgspec import Meta

from schemas.errors import InputError


class PayloadLimits(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """Limits on one message, far above real use. A message that exceeds one is rejected entirely."""

    # A sample with every field takes about 250 bytes, so ten thousand buffered ones fit three times over.
    payload_bytes: Annotated[int, Meta(ge=1)] = 8 * 1024 * 1024
    # An array of samples is 2 deep, and a LoRaWAN uplink about 6.
    nesting: Annotated[int, Meta(ge=2, le=200)] = 32
    # A month of samples a minute apart.
    array_samples: Annotated[int, Meta(ge=1)] = 50_000


def check_payload_size(payload: bytes, limits: PayloadLimits) -> None:
    """Raise InputError if `payload` is longer than `limits.payload_bytes`."""
    if len(payload) > limits.payload_bytes:
        raise InputError(describe_oversized_payload(len(payload), limits.payload_bytes))


def describe_oversized_payload(payload_bytes: int, max_payload_bytes: int) -> str:
    return f"The payload has {payload_bytes} bytes, and limits.payload_bytes is {max_payload_bytes}."


def check_sample_count(sample_count: int, limits: PayloadLimits) -> None:
    """Raise InputError if `sample_count` exceeds `limits.array_samples`."""
    if sample_count > limits.array_samples:
        raise InputError(f"The message has {sample_count} samples, and limits.array_samples is {limits.array_samples}.")


def build_nesting_error(limits: PayloadLimits) -> InputError:
    """Return the error for a payload that is nested deeper than `limits.nesting`."""
    return InputError(f"The payload nests deeper than limits.nesting, which is {limits.nesting}.")
