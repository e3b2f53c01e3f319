"""Parses the counter that firmware prints at the start of each line: `001415884: VBAT 3.65 V`, `[  1234][I] ...`."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import median

from service.parsing.logs.tables.layout import LINE_TIME_HEADER
from service.parsing.values.dates import to_epoch_seconds
from service.parsing.values.units import find_unit

UPTIME_HEADER, UPTIME_MS_HEADER = "uptime", "uptime (ms)"

_COUNTER = re.compile(r"\s*[\[(<]?\s*(\d{1,19}(?:\.\d+)?)(?:\s*[\])>:|,;]|\s+-?(?!\d))\s*(?=([^\W\d]*))")
# The period of a loop that sleeps for whole seconds is within this many milliseconds of a whole second.
_MAX_LOOP_JITTER_MS = 100


def split_counter(line: str) -> tuple[str, str]:
    """Return the leading counter of `line` and the remaining text. A number with a unit is not a counter."""
    match = _COUNTER.match(line)
    is_reading = match and find_unit(match[2]) and not line[match.end(2) :].lstrip().startswith((":", "="))
    return (match[1], line[match.end() :]) if match and not is_reading else ("", line)


def infer_counter_header(counters: Sequence[str]) -> str | None:
    """Return a header for `counters` if they are times, else None.

    The header states a unit only if the step size shows it. Counters that step by one are line numbers.
    """
    numbers = [float(counter) for counter in counters if counter]
    increments = _compute_increments(numbers)
    if 2 * len(numbers) <= len(counters) or not increments or 4 * len(increments) < 3 * (len(numbers) - 1):
        return None
    step = median(increments)
    if (
        step > 1000 - _MAX_LOOP_JITTER_MS
        and abs(math.remainder(step, 1000)) <= _MAX_LOOP_JITTER_MS
        and max(numbers) < 2**32
    ):
        return UPTIME_MS_HEADER
    if all(map(to_epoch_seconds, numbers)):
        return LINE_TIME_HEADER
    return None if step == 1 and "." not in counters[0] else UPTIME_HEADER


def _compute_increments(numbers: Iterable[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(numbers) if later > earlier]
