"""Sources of a row's timestamp: calendar time, elapsed time, or a fixed interval."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from operator import itemgetter
from typing import ClassVar

from schemas.errors import InputError, quote_value
from service.parsing.logs.columns import LogColumn
from service.parsing.values.dates import EPOCH_RANGE_S, DateOrder, parse_datetime, to_epoch_seconds
from service.parsing.values.times import DAY_S

# A cycler and the computer that dates its rows drift apart by seconds a day. A larger difference is a paused test.
_MAX_DRIFT_S = 60
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001 - a sheet's days are in its owner's local time


@dataclass(kw_only=True)
class TimeSource(ABC):
    """Base class.

    `resolution_s` is the smallest time step that the log can express. `description` is shown to the user.
    """

    has_dates: ClassVar[bool] = False
    columns: Sequence[LogColumn]
    description: str
    resolution_s: float = 1.0
    restart_count: int = 0

    @abstractmethod
    def read_time(self, cells: Sequence[str], device: str) -> float:
        """Return the time in `cells` in seconds, or raise InputError. Rows must be passed in file order."""

    def read_times(self, rows: Sequence[Sequence[str]]) -> list[float] | None:
        """Fast path. Return the times of all `rows`, or None if they must be parsed one by one with `read_time`."""
        return None


@dataclass(kw_only=True)
class CalendarTimeSource(TimeSource):
    """Dates with times, or epoch numbers.

    `template` joins several columns. Times before `min_timestamp` are rejected.
    """

    has_dates: ClassVar[bool] = True
    template: str = "{}"
    order: DateOrder = "ymd"
    zone: tzinfo | None = None
    parse_number: Callable[[str], float] = float
    is_spreadsheet_days: bool = False
    min_timestamp: float = -math.inf
    _previous_ts: float = 0.0

    def read_time(self, cells: Sequence[str], device: str) -> float:
        if len(self.columns) == 1:
            text = cells[self.columns[0].index].strip()
        else:
            text = self.template.format(*(cells[column.index].strip() for column in self.columns))
        try:
            seconds = self.parse_seconds(text)
        except ValueError, OverflowError:
            raise _build_time_error(text) from None
        if not self.min_timestamp <= seconds <= EPOCH_RANGE_S[1]:
            raise InputError(f"its time {quote_value(text)} comes from a clock that was not set")
        self._previous_ts = seconds
        return seconds

    def read_times(self, rows: Sequence[Sequence[str]]) -> list[float] | None:
        if len(self.columns) > 1 or self.is_spreadsheet_days:
            return None
        texts = list(map(itemgetter(self.columns[0].index), rows))
        try:
            times = list(map(float if "".join(texts).isdecimal() else self.parse_number, texts))
        except ValueError:
            return None
        if min(times) < max(self.min_timestamp, EPOCH_RANGE_S[0]) or max(times) > EPOCH_RANGE_S[1]:
            return None
        self._previous_ts = times[-1]
        return times

    def parse_seconds(self, text: str) -> float:
        if ":" not in text:
            try:
                number = self.parse_number(text)
            except ValueError:
                pass
            else:
                if self.is_spreadsheet_days:  # the fraction of a day is rounded where it is saved
                    return self._convert_local_time(_SPREADSHEET_EPOCH + timedelta(seconds=round(number * DAY_S, 2)))
                if EPOCH_RANGE_S[0] <= number <= EPOCH_RANGE_S[1]:
                    return number
                if (epoch := to_epoch_seconds(number)) or not (len(text) == 14 and text.isdigit()):
                    return epoch or number
        parsed_time = parse_datetime(text, self.order, has_timezone=self.zone is not None)
        return parsed_time.timestamp() if parsed_time.tzinfo else self._convert_local_time(parsed_time)

    def _convert_local_time(self, parsed_time: datetime) -> float:
        """Convert a naive `parsed_time` to epoch seconds.

        In the repeated hour at the end of daylight saving time, use the occurrence nearer to the previous row.
        """
        if self.zone is None:
            return parsed_time.replace(tzinfo=UTC).timestamp()
        candidates = (parsed_time.replace(tzinfo=self.zone, fold=fold).timestamp() for fold in (0, 1))
        return min(candidates, key=lambda seconds: abs(seconds - self._previous_ts) or math.inf)


@dataclass(kw_only=True)
class RefinedTimeSource(TimeSource):
    """A cycler's exact test time, anchored to its rounded dates. The anchor is reset when the test was paused."""

    has_dates: ClassVar[bool] = True
    calendar: CalendarTimeSource
    parse_seconds: Callable[[str], float]
    _offsets: dict[str, float] = field(default_factory=dict)

    def read_time(self, cells: Sequence[str], device: str) -> float:
        calendar_ts = self.calendar.read_time(cells, device)
        try:
            elapsed_s = self.parse_seconds(cells[self.columns[-1].index].strip())
        except ValueError:
            return calendar_ts
        if (
            not abs(elapsed_s + self._offsets.get(device, math.inf) - calendar_ts)
            <= self.calendar.resolution_s + _MAX_DRIFT_S
        ):
            self._offsets[device] = calendar_ts - elapsed_s
        return elapsed_s + self._offsets[device] if math.isfinite(elapsed_s) else calendar_ts


@dataclass(kw_only=True)
class ElapsedTimeSource(TimeSource):
    """Seconds since a start. A decrease is a restart, whose unknown duration is taken to be `restart_gap_s`.

    `step_s` is the median time between rows, negative if the newest is first. With `is_time_of_day`, values wrap at
    midnight.
    """

    parse_seconds: Callable[[str], float]
    step_s: float
    restart_gap_s: float
    is_uptime: bool
    is_time_of_day: bool
    _device_states: dict[str, tuple[float, float]] = field(default_factory=dict)

    def read_time(self, cells: Sequence[str], device: str) -> float:
        text = cells[self.columns[0].index].strip()
        try:
            elapsed_s = self.parse_seconds(text)
        except ValueError:
            raise _build_time_error(text) from None
        if not abs(elapsed_s) < EPOCH_RANGE_S[0]:
            raise InputError(f"its time {quote_value(text)} is not an elapsed time, unlike the other rows")
        previous_s, offset = self._device_states.get(device, (None, 0.0))
        if previous_s is not None:
            direction = 1 if self.step_s > 0 else -1
            if self.is_time_of_day and (previous_s - elapsed_s) * direction > DAY_S / 2:
                offset += DAY_S * direction
            elif direction > 0 and self._has_restarted(previous_s, elapsed_s):
                offset += previous_s + self.restart_gap_s
                self.restart_count += 1
        self._device_states[device] = elapsed_s, offset
        return elapsed_s + offset

    def _has_restarted(self, previous_s: float, elapsed_s: float) -> bool:
        # An equal uptime is a second boot, unless rows are so frequent that the value can repeat.
        if elapsed_s == previous_s:
            return self.is_uptime and elapsed_s < self.step_s and self.step_s > 2 * self.resolution_s
        # Except in an uptime, a small decrease is a row out of order.
        return elapsed_s < previous_s and (self.is_uptime or 0 <= elapsed_s <= previous_s / 2)


@dataclass(kw_only=True)
class FixedIntervalTimeSource(TimeSource):
    """Timestamps for a log without times: each device's rows are `resolution_s` apart."""

    _row_indexes: dict[str, int] = field(default_factory=dict)

    def read_time(self, cells: Sequence[str], device: str) -> float:
        row_index = self._row_indexes[device] = self._row_indexes.get(device, -1) + 1
        return row_index * self.resolution_s


def _build_time_error(text: str) -> InputError:
    return InputError(f"its time {quote_value(text)} cannot be read" if text else "it has no time")
