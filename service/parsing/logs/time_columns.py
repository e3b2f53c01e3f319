"""Selects the columns that hold a log's time, and infers their format."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo
from itertools import pairwise
from statistics import median
from typing import Literal, get_args

from schemas.errors import InputError, quote_value
from service.parsing.logs.column_profile import TableProfile
from service.parsing.logs.columns import LogColumn, find_column, format_column_names
from service.parsing.logs.options import ReadOptions
from service.parsing.logs.time_sources import (
    CalendarTimeSource,
    ElapsedTimeSource,
    FixedIntervalTimeSource,
    RefinedTimeSource,
    TimeSource,
)
from service.parsing.messages.timestamps import MIN_TIMESTAMP
from service.parsing.values.dates import (
    DAY_FIRST_PATTERN,
    DateOrder,
    UnknownZoneError,
    parse_datetime,
    parse_duration,
    parse_timezone,
    to_epoch_seconds,
)
from service.parsing.values.fields import normalize_key
from service.parsing.values.names import ELAPSED_WORDS, NameConfidence
from service.parsing.values.numbers import DecimalMark, parse_number
from service.parsing.values.times import DAY_S
from service.parsing.values.units import SECONDS, Unit, parse_unit_option
from twin import GAP_PERIODS, MIN_GAP_S

TimeColumnType = Literal["datetime", "date", "duration", "count"]

_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
_ORDER_DESCRIPTIONS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_UPTIME_WORDS = frozenset(["uptime", "up", "millis", "micros", "boot"])
_TOTAL_TIME_WORDS = frozenset(["test", "total"])
_EXPLICIT_ZONE = re.compile(r":\d\d[.,\d]* ?(?:[AP]M ?)?(?:Z|UTC|GMT|[-+]\d\d)|^[\d.]+$", re.IGNORECASE)
_HEADER_ZONE = re.compile(
    r"(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?|(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[\w/-]+"
)
_ZONE_ABBREVIATION = re.compile(
    r"(?<![A-Za-z])(?:[CEW]ES?T|MES?Z|(?:[ACEMP]|A[CEKW]|NZ)[SD]T|[BHIJK]ST|MSK)(?![A-Za-z])"
)
# An epoch time with seven significant digits has a resolution of about a quarter of an hour.
_ROUNDED_EPOCH = re.compile(r"\d[.,]\d{1,6}E\+?\d+", re.IGNORECASE)
_DATE_PART_HEADERS = (("year",), ("month",), ("day",), ("hour",), ("minute", "min"), ("second", "sec"))
# 2002. A clock that was never set counts up from 1970, 1980 or 2000.
_MIN_SET_CLOCK_TIMESTAMP = 1_009_843_200
# The years 2000 to 2064, as a spreadsheet counts days.
_SPREADSHEET_DAY_RANGE = (36_526, 60_000)
# A step of 100 or more could be milliseconds from millis() as well as seconds.
_MIN_AMBIGUOUS_STEP = 100
# A spreadsheet keeps a time of day as a fraction of the day, so rows a quarter of an hour apart step by this much.
_MAX_DAY_FRACTION_STEP = 0.011
# A restart of unknown duration is made just long enough for the twin to detect a gap, across which it computes no rate
# or charge.
_RESTART_GAP_FACTOR = 1.25


def select_time_source(
    profile: TableProfile,
    columns: Sequence[LogColumn],
    device_column: LogColumn | None,
    decimal_mark: DecimalMark,
    options: ReadOptions,
) -> TimeSource:
    """Return a source of calendar time if the log has one, else of elapsed time. `columns` are the unassigned ones."""
    requested_header = options.columns.get("ts")
    if options.period:
        if requested_header:
            raise InputError("--period is for a log without times; give it or --column ts=, not both.")
        return FixedIntervalTimeSource(
            columns=[], resolution_s=options.period, description=f"one row every {options.period:g} s"
        )
    selector = _TimeSourceSelector(profile, device_column, decimal_mark, options)
    if requested_header:
        names = (
            [requested_header]
            if any(column.header == requested_header for column in columns)
            else requested_header.split("+")
        )
        return selector.select_source([find_column(name.strip(), columns) for name in names], is_requested=True)
    parts = [column for names in _DATE_PART_HEADERS for column in columns if normalize_key(column.header) in names]
    if len(parts) >= len(_DATE_PART_HEADERS) - 1 and normalize_key(parts[0].header) == "year":
        return selector.build_calendar_source(
            parts, "{}-{}-{} {}:{:0>2}" + ":{:0>2}" * (len(parts) == len(_DATE_PART_HEADERS))
        )
    return selector.select_source(columns, is_requested=False)


class _TimeSourceSelector:
    def __init__(
        self, profile: TableProfile, device_column: LogColumn | None, decimal_mark: DecimalMark, options: ReadOptions
    ) -> None:
        self._profile, self._device_column, self._decimal_mark, self._options = (
            profile,
            device_column,
            decimal_mark,
            options,
        )
        self._unit = parse_unit_option("ts", options.units["ts"]) if "ts" in options.units else None

    def select_source(self, columns: Sequence[LogColumn], *, is_requested: bool) -> TimeSource:
        columns_by_type: dict[TimeColumnType | None, list[LogColumn]] = {
            column_type: [] for column_type in (*get_args(TimeColumnType), None)
        }
        for column in sorted(columns, key=_rank_column):
            columns_by_type[
                self._classify_column(column, has_time_name=is_requested or column.parsed_name.field == "ts")
            ].append(column)
        times_of_day = [
            column for column in columns_by_type["duration"] if not column.parsed_name.words & ELAPSED_WORDS
        ]
        if columns_by_type["date"]:  # beside a date, a column that looks like a time of day is one under any name
            times_of_day += [
                column
                for column in columns_by_type[None]
                if self._classify_column(column, has_time_name=True) == "duration"
            ]
        elapsed_columns = sorted(columns_by_type["duration"] + columns_by_type["count"], key=_rank_column)
        # Beside a total time, as in a Neware export, the plain one is the time in the step.
        has_total = any(column.parsed_name.words & ELAPSED_WORDS for column in columns_by_type["duration"])
        if columns_by_type["date"] and times_of_day and not columns_by_type["datetime"] and not has_total:
            return self.build_calendar_source([columns_by_type["date"][0], times_of_day[0]], "{} {}")
        date_columns = columns_by_type["datetime"] or (columns_by_type["date"] if has_total else [])
        if date_columns and elapsed_columns and elapsed_columns[0].parsed_name.words & _TOTAL_TIME_WORDS:
            return self._build_refined_source(self.build_calendar_source(date_columns[:1]), elapsed_columns[0])
        if columns_by_type["datetime"] and not (
            elapsed_columns and _is_constant(columns_by_type["datetime"][0]) and not _is_constant(elapsed_columns[0])
        ):
            return self.build_calendar_source(columns_by_type["datetime"][:1])
        if len(elapsed_columns) > 1 and _rank_column(elapsed_columns[0]) == _rank_column(elapsed_columns[1]):
            raise InputError(
                f"The time could be {format_column_names(elapsed_columns[:2], 'or')}; choose with --column ts=HEADER."
            )
        if elapsed_columns:
            return self._build_elapsed_source(elapsed_columns[0])
        if columns_by_type["date"] and not _is_constant(columns_by_type["date"][0]):
            return self.build_calendar_source(columns_by_type["date"][:1])
        for column in columns:
            if column.values and (is_requested or column.parsed_name.field == "ts") and column in columns_by_type[None]:
                raise InputError(
                    f"{quote_value(column.header)} holds {quote_value(column.values[0])}, "
                    "which cannot be read as a time; "
                    "name another with --column ts=HEADER, or give the seconds between rows with --period."
                )
        raise InputError(
            "No column holds the time; name one with --column ts=HEADER, "
            "or give the seconds between rows with --period."
        )

    def _build_refined_source(self, calendar: CalendarTimeSource, column: LogColumn) -> TimeSource:
        try:
            parse_seconds = self._build_elapsed_source(column).parse_seconds
        except InputError:
            # The dates are sufficient, so an ambiguity in the other column is not an error.
            return calendar
        description = f"{calendar.description}; the second gives the finer steps"
        return RefinedTimeSource(
            columns=[*calendar.columns, column],
            description=description,
            resolution_s=0.001,
            calendar=calendar,
            parse_seconds=parse_seconds,
        )

    def _classify_column(self, column: LogColumn, *, has_time_name: bool) -> TimeColumnType | None:
        """Classify `column`.

        Dates are recognized by format; numbers and durations are times only if the name says so.
        """
        values = column.values[:: len(column.values) // 100 + 1]
        numbers = [number for number, _ in column.numbers]
        is_unnamed = column.header.isdigit()
        if 2 * len(numbers) > len(column.values):
            epoch_count = sum(bool(to_epoch_seconds(number)) or 19e12 < number < 21e12 for number in numbers)
            if (
                (has_time_name or is_unnamed)
                and 10 * epoch_count > len(numbers)
                and not column.parsed_name.words & _UPTIME_WORDS
            ):
                return "datetime"
            return ("datetime" if self._is_spreadsheet_days(column) else "count") if has_time_name else None
        if 2 * len(_parse_all(_parse_year, values)) > len(values):
            return "datetime" if any(":" in value or len(value) > 14 for value in values) else "date"
        return (
            "duration"
            if (has_time_name or is_unnamed) and 2 * len(_parse_all(parse_duration, values)) > len(values)
            else None
        )

    def _is_spreadsheet_days(self, column: LogColumn) -> bool:
        numbers = sorted({number for number, _ in column.numbers})
        if self._unit or column.parsed_name.unit or column.parsed_name.words & ELAPSED_WORDS or len(numbers) < 2:
            return False
        is_in_range = _SPREADSHEET_DAY_RANGE[0] <= numbers[0] and numbers[-1] <= _SPREADSHEET_DAY_RANGE[1]
        return is_in_range and median(later - earlier for earlier, later in pairwise(numbers)) < 0.1

    def _parse_number(self, text: str) -> float:
        if self._decimal_mark == "point":
            try:
                if math.isfinite(number := float(text)):
                    return number
            except ValueError:
                pass
        parsed = parse_number(text, self._decimal_mark)
        if parsed is None or not math.isfinite(parsed[0]):
            raise ValueError(text)
        return parsed[0]

    def build_calendar_source(self, columns: Sequence[LogColumn], template: str = "{}") -> CalendarTimeSource:
        rows = ([cells[column.index].strip() for column in columns] for cells in self._profile.get_rows())
        texts = [template.format(*cells) for cells in rows if all(cells)]
        is_spreadsheet_days = len(columns) == 1 and self._is_spreadsheet_days(columns[0])
        is_compact = any(len(text) == 14 and text.isdigit() for text in texts)
        is_local = is_spreadsheet_days or is_compact or not any(map(_EXPLICIT_ZONE.search, texts))
        _reject_rounded_times(columns, texts)
        zone = self._options.timezone or _parse_header_zone(columns[-1].header, is_required=is_local)
        time_source = CalendarTimeSource(
            columns=columns,
            description="",
            template=template,
            zone=zone,
            parse_number=self._parse_number,
            is_spreadsheet_days=is_spreadsheet_days,
        )
        time_source.order, order_description = self._infer_date_order(time_source, texts)
        times = _parse_all(replace(time_source).parse_seconds, texts)
        if times and max(median(times), times[-1]) > MIN_TIMESTAMP:
            time_source.min_timestamp = _MIN_SET_CLOCK_TIMESTAMP
            if self._options.start is not None:
                raise InputError(f"--start is for a log without dates, but {format_column_names(columns)} has them.")
        if not any(re.search(r" \d\d?\.\d\d\.\d\d$|:\d\d?:\d|^[\d.,]+$|\d{6}", text) for text in texts):
            time_source.resolution_s = 60 if any(":" in text for text in texts) else DAY_S
        is_epoch = (
            not (is_spreadsheet_days or is_compact) and len(columns) == 1 and 2 * len(columns[0].numbers) > len(texts)
        )
        time_source.description = (
            "spreadsheet serial days"
            if is_spreadsheet_days
            else "time since 1970"
            if is_epoch
            else f"dates{order_description}"
        )
        if is_local:
            time_source.description += f", in {zone}" if zone else ", taken as UTC (--timezone names another zone)"
        return time_source

    def _infer_date_order(self, time_source: CalendarTimeSource, texts: list[str]) -> tuple[DateOrder, str]:
        """Return the date order that parses the most `texts`, and its description (empty if it is irrelevant)."""
        try:
            times = {
                order: _parse_all(replace(time_source, order=order).parse_seconds, texts, UnknownZoneError)
                for order in _ORDERS
            }
        except UnknownZoneError as error:
            raise InputError(f"The times are in {quote_value(str(error))}; name that zone with --timezone.") from None
        if times["dmy"] == times["mdy"] == times["ymd"]:
            return "ymd", ""
        likely_orders = [order for order in _ORDERS if len(times[order]) == max(map(len, times.values()))]
        if "dmy" in likely_orders and DAY_FIRST_PATTERN.match(texts[0]):
            likely_orders = ["dmy"]
        order = self._options.date_order or likely_orders[0]
        if not self._options.date_order and any(times[other] != times[order] for other in likely_orders):
            flags = " or ".join(
                f"--date-order {candidate} ({_ORDER_DESCRIPTIONS[candidate]})" for candidate in likely_orders
            )
            raise InputError(f"Dates such as {quote_value(texts[-1])} can be read in more than one way; add {flags}.")
        return order, f", {_ORDER_DESCRIPTIONS[order]}"

    def _build_elapsed_source(self, column: LogColumn) -> ElapsedTimeSource:
        unit, words = self._unit or column.parsed_name.unit, column.parsed_name.words
        has_durations = 2 * len(column.numbers) <= len(column.values)
        if has_durations:
            is_minutes_seconds, resolution_s, description = _infer_duration_format(column, unit)
        else:
            is_minutes_seconds, resolution_s = False, (unit or SECONDS).convert(1)
            description = f"elapsed time in {(unit or SECONDS).name}" + ("" if unit else " (--unit ts=UNIT overrides)")

        def parse_seconds(text: str) -> float:
            if has_durations:
                return parse_duration(text, two_parts_are_minutes=is_minutes_seconds)
            return (unit or SECONDS).convert(self._parse_number(text))

        is_time_of_day = description.startswith("hours") and not words & ELAPSED_WORDS
        step = self._compute_median_step(column, parse_seconds, is_time_of_day)
        self._reject_ambiguous_unit(column, step, unit or (SECONDS if has_durations else None))
        return ElapsedTimeSource(
            columns=[column],
            description=description,
            resolution_s=resolution_s,
            parse_seconds=parse_seconds,
            step_s=step,
            restart_gap_s=self._options.restart_gap or _RESTART_GAP_FACTOR * max(GAP_PERIODS * abs(step), MIN_GAP_S),
            is_uptime=bool(words & _UPTIME_WORDS),
            is_time_of_day=is_time_of_day,
        )

    def _compute_median_step(
        self, column: LogColumn, parse_seconds: Callable[[str], float], is_time_of_day: bool
    ) -> float:
        """Return the median time step between a device's consecutive rows.

        It is negative if the newest row is first.
        """
        texts_by_device: dict[str, list[str]] = {}
        for cells in self._profile.get_head_rows():
            texts_by_device.setdefault(cells[self._device_column.index] if self._device_column else "", []).append(
                cells[column.index].strip()
            )
        steps = [
            later - earlier
            for texts in texts_by_device.values()
            for earlier, later in pairwise(_parse_all(parse_seconds, texts))
            if abs(later - earlier) > 0
        ]
        if is_time_of_day:
            steps = [math.remainder(step, DAY_S) or step for step in steps]
        positive_steps = [step for step in steps if step > 0]
        if not steps and len(column.values) > 2 * len(texts_by_device) and _is_constant(column):
            raise InputError(
                f"{quote_value(column.header)} never changes; give the seconds between rows with --period."
            )
        return median(positive_steps if 4 * len(positive_steps) > len(steps) else steps) if steps else 1.0

    @staticmethod
    def _reject_ambiguous_unit(column: LogColumn, step: float, unit: Unit | None) -> None:
        if unit is None and abs(step) >= _MIN_AMBIGUOUS_STEP and column.parsed_name.confidence != NameConfidence.EXACT:
            raise InputError(
                f"{quote_value(column.header)} steps by {abs(step):g}, which could be seconds or milliseconds; "
                "add --unit ts=s or --unit ts=ms."
            )
        if (
            unit is None
            and abs(step) < _MAX_DAY_FRACTION_STEP
            and column.parsed_name.confidence != NameConfidence.EXACT
        ):
            raise InputError(
                f"{quote_value(column.header)} steps by {abs(step):.2g}, which could be "
                "seconds or spreadsheet serial days; "
                "add --unit ts=s or --unit ts=d."
            )


def _parse_header_zone(header: str, *, is_required: bool) -> tzinfo | None:
    if zone_match := _HEADER_ZONE.search(header):
        return parse_timezone(zone_match[0])
    if is_required and (abbreviation := _ZONE_ABBREVIATION.search(header)):
        raise InputError(f"The times are in {quote_value(abbreviation[0])}; name that zone with --timezone.")
    return None


def _reject_rounded_times(columns: Sequence[LogColumn], texts: list[str]) -> None:
    if texts and len(set(texts)) < len(texts) < 2 * sum(bool(_ROUNDED_EPOCH.fullmatch(text)) for text in texts):
        raise InputError(
            f"{format_column_names(columns)} was saved with too few digits, as in {quote_value(texts[0])}; "
            "save it with all of them, or give the seconds between rows with --period."
        )


def _infer_duration_format(column: LogColumn, unit: Unit | None) -> tuple[bool, float, str]:
    """Return whether `05:30` means minutes and seconds, the resolution in seconds, and a description."""
    if any(value.count(":") > 1 for value in column.values):
        return True, 1, "hours, minutes and seconds"
    # A clock never shows 24:00 or more, and nobody writes fractions of a minute.
    if (
        unit == SECONDS
        or "." in column.values[0]
        or (unit is None and max(_parse_all(parse_duration, column.values)) >= DAY_S)
    ):
        return True, 1, "minutes and seconds (--unit ts=h for hours and minutes)"
    return False, 60, "hours and minutes (--unit ts=s for minutes and seconds)"


def _rank_column(column: LogColumn) -> tuple[bool, int, bool]:
    """Return a sort key that prefers varying values, then the most confident name, then an explicit zone."""
    confidence = column.parsed_name.confidence if column.parsed_name.field == "ts" else 0
    return _is_constant(column), -confidence, not (column.values and _EXPLICIT_ZONE.search(column.values[0]))


def _is_constant(column: LogColumn) -> bool:
    return len(set(column.values)) < 2


def _parse_year(text: str) -> float:
    for order in _ORDERS:
        with suppress(ValueError):
            return parse_datetime(text, order, has_timezone=True).year
    raise ValueError(text)


def _parse_all(parse: Callable[[str], float], texts: Iterable[str], *fatal_errors: type[Exception]) -> list[float]:
    """Return `parse(text)` for each of `texts`, skipping invalid ones. Exceptions in `fatal_errors` are re-raised."""
    values = []
    for text in texts:
        try:
            values.append(parse(text))
        except (ValueError, OverflowError) as error:
            if isinstance(error, fatal_errors):
                raise
    return values
