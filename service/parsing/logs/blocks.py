"""Consecutive rows of a log, stored by column, which is faster to parse, store and replay."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, islice, repeat
from typing import Any

import msgspec

from schemas.sample import Sample
from service.parsing.values.fields import Reading

Readings = dict[str, Reading]
LogEntry = tuple[float, str, Readings]
"""One row: its timestamp, its device and its readings."""

# A larger block would trigger a garbage collection for each block.
ROWS_PER_BLOCK = 128
_, *_FIELDS = Sample.__struct_fields__


class RowBlock(msgspec.Struct, array_like=True, gc=False):
    """Rows stored by column. A reading is None if it is absent or failed; `failed_fields` lists the failed ones."""

    times: list[float]
    devices: list[str]
    readings: dict[str, list[Reading]]
    failed_fields: list[tuple[str, ...]]

    def drop_empty_rows(self) -> RowBlock:
        if not all(None in column for column in self.readings.values()):
            return self
        rows = zip(self.failed_fields, *self.readings.values(), strict=True)
        keep_mask = [failed or row.count(None) < len(row) for failed, *row in rows]
        return RowBlock(
            list(compress(self.times, keep_mask)),
            list(compress(self.devices, keep_mask)),
            {field: list(compress(column, keep_mask)) for field, column in self.readings.items()},
            list(compress(self.failed_fields, keep_mask)),
        )

    def to_entries(self) -> list[LogEntry]:
        rows: list[Readings] = [dict.fromkeys(failed) if failed else {} for failed in self.failed_fields]
        for field, column in self.readings.items():
            for values, reading in zip(rows, column, strict=True):
                if reading is not None:
                    values[field] = reading
        return list(zip(self.times, self.devices, rows, strict=True))

    def to_samples(self, times: Iterable[float]) -> Iterator[Sample]:
        last_index = max(map(_FIELDS.index, self.readings))
        columns: list[Iterable[Any]] = [self.readings.get(field) or repeat(None) for field in _FIELDS[: last_index + 1]]
        if "ts_from_arrival" in self.readings:
            columns[-1] = map(bool, columns[-1])
        return map(Sample, times, *columns, strict=False)


def build_blocks(entries: Iterator[LogEntry], fields: Sequence[str]) -> Iterator[RowBlock]:
    """Group `entries` into blocks for conversion to samples.

    `failed_fields` stays empty, because a sample does not distinguish a failed reading from an absent one.
    """
    while batch := list(islice(entries, ROWS_PER_BLOCK)):
        times, devices, rows = map(list, zip(*batch, strict=True))
        yield RowBlock(times, devices, {field: [row.get(field) for row in rows] for field in fields}, [()] * len(batch))
