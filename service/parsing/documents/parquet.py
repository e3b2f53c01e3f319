"""Reads and writes Parquet with pyarrow, which is an optional dependency."""

import csv
import io
from collections.abc import Iterable
from datetime import date, datetime
from importlib.util import find_spec
from itertools import islice
from typing import IO, get_args

import msgspec
lazy import pyarrow as pa
lazy from pyarrow.parquet import ParquetFile, ParquetWriter

from schemas.errors import InputError
from service.parsing.documents.cell_text import format_cell

PARQUET_MAGIC = b"PAR1"
_ROWS_PER_BATCH = 20_000  # rows that are in memory at once


def require_pyarrow() -> None:
    if find_spec("pyarrow") is None:
        raise InputError("Parquet needs the parquet extra; in the checkout, run pip install '.[parquet]'")


def write_parquet(file: IO[bytes], struct_type: type[msgspec.Struct], items: Iterable[msgspec.Struct]) -> None:
    types = {str: pa.string(), float: pa.float64(), bool: pa.bool_(), date: pa.date32()}
    types[datetime] = pa.timestamp("us", "UTC")
    fields = msgspec.structs.fields(struct_type)
    schema = pa.schema((field.name, types[(get_args(field.type) or [field.type])[0]]) for field in fields)
    rows = map(msgspec.structs.astuple, items)
    with ParquetWriter(file, schema, compression="zstd") as writer:
        while batch := list(islice(rows, _ROWS_PER_BATCH)):
            writer.write_batch(pa.record_batch(list(zip(*batch, strict=True)), schema=schema))


def copy_as_csv(file: IO[bytes], name: str, output: IO[bytes]) -> None:
    require_pyarrow()
    text = io.TextIOWrapper(output, "utf-8", newline="")
    writer = csv.writer(text)
    try:
        table = ParquetFile(file)
        writer.writerow(table.schema_arrow.names)
        for batch in table.iter_batches(_ROWS_PER_BATCH):
            writer.writerows(zip(*(map(format_cell, column.to_pylist()) for column in batch.columns), strict=True))
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise InputError(f"Cannot read {name} as Parquet: {str(error).partition('.')[0]}.") from None
    finally:
        text.detach()
