"""The unit of work of a pipeline."""

import time
from collections.abc import Sequence
from typing import Any

import msgspec

from service.parsing.messages.inputs import DeviceInput, Rejection


class Job(msgspec.Struct, gc=False):
    """A message, an internal input, or (with an empty `topic`) an operator's command.

    - `arrival_ts` is the wall-clock time of arrival, used for timestamps.
    - `monotonic_s` is the monotonic time of arrival, used for intervals.
    - `ack_handle` is whatever the job's source needs to acknowledge it.
    - `acknowledge_at` is set to 0 by a source that can slow its sender. The rate limit then does not reject the
      message, but raises this field to the monotonic time at which to acknowledge it.
    """

    topic: str
    payload: bytes
    arrival_ts: float
    retained: bool = False
    ack_handle: Any = None
    items: Sequence[DeviceInput | Rejection] | None = None
    monotonic_s: float = msgspec.field(default_factory=time.monotonic)
    fingerprint: bytes = b""
    acknowledge_at: float | None = None


def build_internal_job(item: DeviceInput) -> Job:
    """Wrap an input that the service generated itself. The rate limit never rejects it."""
    return Job(f"(upkeep of {item.device})", b"", time.time(), items=[item], acknowledge_at=0.0)
