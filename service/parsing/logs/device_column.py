"""Infers the column that identifies a log's devices when the headers are ambiguous."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from service.parsing.logs.columns import LogColumn
from service.parsing.values.names import NameConfidence
from service.parsing.values.numbers import parse_number

# The median step between one cell's voltage readings is below 1 %.
_MAX_RELATIVE_STEP = 0.01

_VoltageRows = list[tuple[float, Sequence[str]]]


def infer_device_column(
    rows: Sequence[Sequence[str]],
    v_bat: LogColumn,
    device_column: LogColumn | None,
    unused_columns: Sequence[LogColumn],
) -> LogColumn | None:
    """Return an unused column that separates the devices better than `device_column`, or None.

    A column qualifies if the voltage has large steps between rows, but not between rows with the same value in that
    column. If its header could name a device, a much smaller median step is sufficient.
    """
    readings = [(parsed[0], cells) for cells in rows if (parsed := parse_number(cells[v_bat.index].replace(",", ".")))]
    if not (baseline_step := _compute_median_step(readings, device_column)):
        return None
    has_large_steps = baseline_step > _MAX_RELATIVE_STEP * abs(median(voltage for voltage, _ in readings))
    for column in sorted(unused_columns, key=lambda column: (not _has_device_name(column), len(set(column.values)))):
        step = _compute_median_step(readings, column) if has_large_steps or _has_device_name(column) else None
        # A step of zero may only mean that rows are duplicated.
        if step is not None and step < baseline_step / 4 and (has_large_steps or step):
            return column
    return None


def is_certain_device_column(candidate: LogColumn, device_column: LogColumn | None) -> bool:
    """Return True if the inferred `candidate` can be used without confirmation from the user."""
    return _has_device_name(candidate) and (
        device_column is None or device_column.parsed_name.confidence == NameConfidence.POSSIBLE
    )


def find_alternative_device_column(
    device_column: LogColumn | None, unused_columns: Sequence[LogColumn]
) -> LogColumn | None:
    """Return a column that may name several devices, if `device_column` is a guess and has only one value."""
    if (
        device_column is None
        or device_column.parsed_name.confidence > NameConfidence.POSSIBLE
        or len(set(device_column.values)) > 1
    ):
        return None
    candidates = (
        column
        for column in unused_columns
        if _has_device_name(column) and 2 <= len(set(column.values)) <= len(column.values) / 4
    )
    return next(candidates, None)


def _has_device_name(column: LogColumn) -> bool:
    return column.parsed_name.field == "device"


def _compute_median_step(readings: _VoltageRows, column: LogColumn | None) -> float | None:
    """Return the median voltage step between rows with the same value in `column`, or None if there are too few."""
    groups: dict[str, list[float]] = {}
    for voltage, cells in readings:
        groups.setdefault(cells[column.index] if column else "", []).append(voltage)
    steps = [abs(later - earlier) for group in groups.values() for earlier, later in pairwise(group)]
    return median(steps) if steps and len(steps) >= len(groups) else None
