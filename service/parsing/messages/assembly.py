"""Assembles samples from values that arrive in separate messages.

A sample opens with the first value of a report cycle. It closes when a signal repeats (so a backlog that arrives in a
burst still gives one sample per cycle), shortly after the last signal that the device is known to send, or after a
timeout. Missing signals are then filled from earlier cycles: pins always, because they are sent only when they change,
and numbers until they expire.

This module reads no clock, so the same fragments and arrival times always give the same samples.
"""

from typing import Any

import msgspec

from schemas.sample import NUMERIC_SIGNALS, Sample
from service.parsing.messages.inputs import Fragment

# Values sent together arrive within this delay, even over poor Wi-Fi. CHRG and STDBY change together, but in two
# messages.
SETTLE_DELAY_S = 2.0
# The signals of a new device are not known yet, and ESPHome starts its sensors up to five seconds apart.
FIRST_SETTLE_DELAY_S = 6.0
# How long a sample waits for the rest of its report cycle: half of ESPHome's default period.
CYCLE_TIMEOUT_S = 30.0
# A number may miss one report and be late for the next before it counts as no longer sent.
STALE_PERIODS = 2.5
# Applies when the period is unknown or shortened by a burst. Slightly above ESPHome's default period of 60 s.
MIN_EXPIRY_S = 75.0
# However rarely it is sent, a number older than this no longer describes a cell on charge.
MAX_VALUE_AGE_S = 900.0
# These signals barely change when a pin changes. The cached values of the others would contradict the new pin state.
_PIN_INDEPENDENT_SIGNALS = ("v_bat", "t_bat", "t_amb")


class _CachedNumber(msgspec.Struct, array_like=True):
    """The latest value of a numeric signal, its arrival time, and the interval since the previous value."""

    value: float | None
    arrival_time: float
    period_s: float

    def is_still_reported(self, now: float) -> bool:
        return now - self.arrival_time <= max(MIN_EXPIRY_S, STALE_PERIODS * self.period_s)

    def is_fresh(self, now: float) -> bool:
        return self.is_still_reported(now) and now - self.arrival_time <= MAX_VALUE_AGE_S


class SampleAssembler(msgspec.Struct, omit_defaults=True):
    """One device's open sample and its cached values.

    Store it in the same transaction as the fragments. The encoded field names are stored in the database and must not
    change.
    """

    numbers: dict[str, _CachedNumber] = {}
    pins: dict[str, bool] = {}
    received_signals: list[str] = msgspec.field(name="gathered", default=[])
    first_arrival_time: float = msgspec.field(name="opened", default=0.0)
    last_arrival_time: float = msgspec.field(name="latest", default=0.0)
    is_first_sample: bool = msgspec.field(name="first", default=True)

    @property
    def deadline(self) -> float | None:
        """The time at which to call `close_sample`, or None if no sample is open."""
        if not self.received_signals:
            return None
        if self.is_first_sample and not ("v_bat" in self.numbers and "v_prog" in self.numbers):
            return self.last_arrival_time + FIRST_SETTLE_DELAY_S
        missing_numbers = (number for name, number in self.numbers.items() if name not in self.received_signals)
        has_number = any(name in self.numbers for name in self.received_signals)
        if has_number and any(number.is_still_reported(self.last_arrival_time) for number in missing_numbers):
            return max(self.first_arrival_time + CYCLE_TIMEOUT_S, self.last_arrival_time + SETTLE_DELAY_S)
        return self.last_arrival_time + SETTLE_DELAY_S

    def add_fragment(self, fragment: Fragment, arrival_time: float) -> Sample | None:
        """Add `fragment`. If it starts a new sample, close and return the previous one."""
        if fragment.retained:
            # A retained pin value is the pin's current state, but a retained number has an unknown age.
            for name, value in fragment.values.items():
                if name not in NUMERIC_SIGNALS and name not in self.received_signals:
                    self._store_pin(name, value)
            return None
        closed_sample = self.close_sample() if self._starts_new_sample(fragment, arrival_time) else None
        if not self.received_signals:
            self.first_arrival_time = arrival_time
        self.last_arrival_time = arrival_time
        self.received_signals.extend(fragment.values)
        for name, value in fragment.values.items():
            if name not in NUMERIC_SIGNALS:
                self._store_pin(name, value)
            else:
                previous = self.numbers.get(name)
                self.numbers[name] = _CachedNumber(
                    value, arrival_time, arrival_time - previous.arrival_time if previous else 0.0
                )
        return closed_sample

    def close_sample(self) -> Sample | None:
        """Close and return the open sample, if any. Its timestamp is the arrival time of its last value."""
        if not self.received_signals:
            return None
        readings: dict[str, Any] = {
            name: number.value
            for name, number in self.numbers.items()
            if name in self.received_signals or number.is_fresh(self.last_arrival_time)
        }
        self.received_signals, self.is_first_sample = [], False
        return Sample(round(self.last_arrival_time, 6), **readings, **self.pins, ts_from_arrival=True)

    def _starts_new_sample(self, fragment: Fragment, arrival_time: float) -> bool:
        deadline = self.deadline
        if (
            deadline is None
            or arrival_time >= deadline
            or any(name in self.received_signals for name in fragment.values)
        ):
            return True
        has_pin_change = any(self.pins.get(name, value) != value for name, value in fragment.values.items())
        return has_pin_change and arrival_time - self.last_arrival_time >= SETTLE_DELAY_S

    def _store_pin(self, name: str, value: float | bool | None) -> None:
        if self.pins.get(name, value) != value:
            for signal, number in self.numbers.items():
                if signal not in self.received_signals and signal not in _PIN_INDEPENDENT_SIGNALS:
                    number.value = None
        if value is None:
            self.pins.pop(name, None)
        else:
            self.pins[name] = bool(value)
