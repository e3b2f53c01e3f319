"""The input of a message reader, and the builder of its result."""

from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from schemas.sample import Sample
from service.parsing.messages.inputs import DecodedInput, Rejection, Telemetry
from service.parsing.messages.timestamps import get_plausible_timestamp
from service.parsing.values.fields import Reading


class RoutedMessage(msgspec.Struct, gc=False):
    """A message that matched a route. `device` and `field` are the topic's placeholder values, or empty."""

    device: str
    field: str
    payload: bytes
    arrival_time: float
    retained: bool


MessageReader = Callable[[RoutedMessage], list[DecodedInput]]
"""Decodes one message format. It raises InputError to reject the whole message."""


class DecodeResultBuilder:
    """Accumulates the valid samples of one message, and one `Rejection` that summarizes its errors."""

    def __init__(self, message: RoutedMessage) -> None:
        self._message = message
        self._samples: dict[str, list[Sample]] = {}
        self._device_timestamps: dict[str, list[float | None]] = {}
        self._first_error = ""
        self._error_count = 0
        self._has_no_known_keys = False
        self.error_prefix = ""
        """The reader's position in an array payload, such as `Sample 3: `. Empty for a single object."""

    def add_sample(
        self, device: str, timestamp: float | None, readings: Mapping[str, Reading], *, age_s: float = 0.0
    ) -> None:
        """Add a sample.

        If `timestamp` is implausible, use the arrival time minus `age_s`, or drop the sample if the message is
        retained.
        """
        ts = get_plausible_timestamp(timestamp, self._message.arrival_time)
        if ts is None and self._message.retained:
            return
        fields: Mapping[str, Any] = readings
        sample = Sample(ts or round(self._message.arrival_time - age_s, 6), **fields, ts_from_arrival=ts is None)
        self._samples.setdefault(device, []).append(sample)
        self._device_timestamps.setdefault(device, []).append(timestamp if ts is None else None)

    def add_error(self, error: object, *, has_no_known_keys: bool = False) -> None:
        """Record an invalid part of the message. The `Rejection` describes only the first one."""
        if not self._error_count:
            self._has_no_known_keys = has_no_known_keys and not self.error_prefix
        self._first_error = self._first_error or f"{self.error_prefix}{error}"
        self._error_count += 1

    def build_result(self) -> list[DecodedInput]:
        """Return a `Telemetry` for each device, followed by a `Rejection` if there were errors."""
        decoded: list[DecodedInput] = [
            Telemetry(
                device,
                self._samples[device],
                timestamps if any(timestamp is not None for timestamp in timestamps) else None,
            )
            for device, timestamps in self._device_timestamps.items()
        ]
        if self._error_count:
            count_suffix = f" The message has {self._error_count} such problems." if self._error_count > 1 else ""
            kept_suffix = " The rest was kept." if self._samples else ""
            decoded.append(Rejection(self._first_error + count_suffix + kept_suffix, self._has_no_known_keys))
        return decoded
