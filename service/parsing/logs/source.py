"""Reads a file or standard input as lines of text, in as many passes as needed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

from schemas.errors import InputError, quote_value
from service.parsing.documents.encoding import WINDOWS_1252, detect_encoding
from service.parsing.documents.parquet import PARQUET_MAGIC, copy_as_csv
from service.parsing.documents.workbooks import ZIP_MAGIC
from service.parsing.logs.diagnostics import FatalProblem, ProblemCallback, ProgressCallback
from service.parsing.logs.sheets import copy_sheet

# Enough for a row of a thousand columns. Longer lines are split into chunks, which bounds memory use.
MAX_LINE_LENGTH = 1 << 16
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open} | {
    b"BZh%d" % level: bz2.open for level in range(1, 10)
}
_BINARY_FORMATS = {
    ZIP_MAGIC: "a compressed workbook or zip archive; unpack it",
    b"\xd0\xcf\x11\xe0": "an old or locked Excel workbook; save it as .xlsx with no password, or as CSV",
    b"SQLite format": "a SQLite database; export a table as CSV",
    b"BIO-LOGIC MOD": "a binary BioLogic file; export it as text",
    b"NEWARE": "a binary Neware file; export it as CSV",
    PARQUET_MAGIC: "a compressed Parquet file; unpack it",
}
_CONTROL_SEQUENCES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00\x1a\ufeff]+")
# The head of a longer file may end inside a character, which would be invalid in the file's real encoding. So it is
# cut after an ASCII byte, at a multiple of four bytes.
_MIN_PARTIAL_HEAD_BYTES = 4096
_WHOLE_CHARACTERS = re.compile(rb"(?:.{4})*.{3}[\x00-\x7f]", re.DOTALL)
_LINES_PER_BATCH = 64
_BLANK_LINES_PER_BATCH = 4096
# A compressed file can expand to over a thousand times its size in NULs or blank lines. Reading stops after a million
# blank lines or 128 MiB of padding. Each line of text offsets about thirty blank ones.
_MAX_PADDING_BYTES = 1 << 27
_BLANK_LINE_COST_BYTES = 128
_TEXT_LINE_CREDIT_BYTES = 4096
_PADDING_MESSAGE = "decompresses to a million blank lines or 128 MiB of NULs and spaces"
_STREAM_ERRORS = (EOFError, OSError, zlib.error, lzma.LZMAError)


class LogSource:
    """Decompresses and decodes a file, and splits it at any line ending. `stage` names the current pass for `progress`.

    `part_description` names the part of the file that the text came from, such as a workbook's sheet, or is empty.
    """

    def __init__(
        self, name: str, file: IO[bytes], encoding: str | None, progress: ProgressCallback, part_description: str = ""
    ) -> None:
        self.name = name
        self.part_description = part_description
        self.stage = "Scanning"
        self._file = file
        self._progress = progress
        self._size_bytes = file.seek(0, io.SEEK_END)
        file.seek(0)
        magic = file.read(8)
        self._decompress = next(
            (decompress for signature, decompress in _DECOMPRESSORS.items() if magic.startswith(signature)), None
        )
        head = self._read_head()
        for signature, description in _BINARY_FORMATS.items():
            if head.startswith(signature):
                raise InputError(f"{name} is {description}.")
        self._encoding = _normalize_encoding(encoding) if encoding else _detect_head_encoding(head)
        self.is_encoding_guessed = not encoding and self._encoding == WINDOWS_1252

    def iter_lines(self, report_problem: ProblemCallback) -> Iterator[tuple[int, str]]:
        """Yield each line's number and its text, including the line ending.

        A line without an ending is the last one, or a chunk of a long one. Consecutive blank lines are yielded as one
        string.
        """
        for first_number, batch in self.iter_batches(report_problem):
            yield from enumerate(batch, first_number)

    def iter_batches(self, report_problem: ProblemCallback) -> Iterator[tuple[int, list[str]]]:
        """Yield the lines in batches, each with its first line number.

        Only complete, short, non-blank lines share a batch.
        """
        # An undecodable byte becomes an escape sequence, so its cell is reported as invalid and is not misread.
        text = io.TextIOWrapper(self._open_from_start(), self._encoding, "backslashreplace")
        number, blank_count, padding_bytes, is_empty = 1, 0, 0, True
        try:
            for batch_count, raw_lines in enumerate(_read_batches(text), 1):
                if not batch_count % 64:
                    self._progress(self.stage, self._file.tell() / self._size_bytes)
                if not blank_count and not padding_bytes and _are_plain_lines(raw_lines):
                    yield number, raw_lines
                    number, is_empty = number + len(raw_lines), False
                    continue
                for raw_line in raw_lines:
                    line = _CONTROL_SEQUENCES.sub("", raw_line) if _has_control_characters(raw_line) else raw_line
                    is_blank = not line or line.isspace()
                    if blank_count and (not is_blank or blank_count == _BLANK_LINES_PER_BATCH):
                        yield number - blank_count, ["\n" * blank_count]
                        blank_count = 0
                    if is_blank:
                        blank_count += line.endswith("\n")
                        padding_bytes += len(raw_line) + _BLANK_LINE_COST_BYTES
                        if padding_bytes > _MAX_PADDING_BYTES and self._decompress:
                            if is_empty:
                                raise InputError(f"{self.name} {_PADDING_MESSAGE}, so it is not a log.")
                            report_problem(
                                number,
                                FatalProblem(f"The file {_PADDING_MESSAGE}, so only the earlier lines were read."),
                            )
                            return
                    else:
                        yield number, [line]
                        padding_bytes, is_empty = (
                            padding_bytes and max(padding_bytes - _TEXT_LINE_CREDIT_BYTES, 0),
                            False,
                        )
                    number += line.endswith("\n")
        except UnicodeError:
            raise InputError(f"{self.name} is not in the encoding {self._encoding}; check --encoding.") from None
        except _STREAM_ERRORS as error:
            message = f"The file is truncated or corrupt at this line, so only the earlier lines were read ({error})."
            report_problem(number, FatalProblem(message))
        finally:
            if not text.closed:
                text.detach()

    def _open_from_start(self) -> Any:
        self._file.seek(0)
        return self._decompress(self._file) if self._decompress else self._file

    def _read_head(self) -> bytes:
        try:
            return bytes(self._open_from_start().read1(MAX_LINE_LENGTH))
        except _STREAM_ERRORS as error:
            raise InputError(f"Cannot decompress {self.name}: {error}.") from None


def _read_batches(text: IO[str]) -> Iterator[list[str]]:
    """Yield the lines of `text` in batches. If reading fails, yield the lines read so far and then raise."""
    lines = iter(partial(text.readline, MAX_LINE_LENGTH), "")
    for first_line in lines:
        batch = [first_line]
        try:
            batch.extend(islice(lines, _LINES_PER_BATCH - 1))
        except Exception:
            yield batch
            raise
        yield batch


def _has_control_characters(text: str) -> bool:
    return "\x00" in text or "\x1b" in text or "\x1a" in text or "\ufeff" in text


def _are_plain_lines(lines: list[str]) -> bool:
    text = "".join(lines)
    return (
        len(text) < MAX_LINE_LENGTH
        and text.endswith("\n")
        and not (_has_control_characters(text) or any(map(str.isspace, lines)))
    )


def _detect_head_encoding(head: bytes) -> str:
    """Return the encoding of a file whose first bytes are `head`."""
    prefix = _WHOLE_CHARACTERS.match(head) if len(head) >= _MIN_PARTIAL_HEAD_BYTES else None
    match = detect_encoding(prefix[0] if prefix else head)
    return match.encoding if match else "utf-8"  # a serial capture may begin with binary noise


def _normalize_encoding(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except LookupError, ValueError:
        raise InputError(f"Unknown encoding {quote_value(encoding)}; give one such as cp1252, gbk or utf-16.") from None
    return codecs.lookup(encoding).name


@contextmanager
def open_source(
    path: str, encoding: str | None, progress: ProgressCallback, sheet: str | None = None
) -> Iterator[LogSource]:
    """Open the file at `path`, or standard input for `-`. Input from a pipe is first copied to a temporary file."""
    name = "standard input" if path == "-" else path
    if path == "-" and sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input; give a file's name in place of -.")
    with ExitStack() as stack:
        try:
            file: IO[bytes] = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
            if path == "-" or not file.seekable():
                progress("Waiting for the end of the input", 0)
                temporary_file = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, temporary_file)
                file = temporary_file
            file.seek(0)
            part_description = ""
            if (signature := file.read(len(ZIP_MAGIC))) == ZIP_MAGIC:
                progress("Opening the workbook", 0)
                text = stack.enter_context(tempfile.TemporaryFile())
                file, part_description, encoding = text, copy_sheet(file, name, sheet, text), "utf-8"
            elif sheet:
                raise InputError(f"--sheet is for .xlsx and .ods workbooks, and {name} is neither.")
            elif signature == PARQUET_MAGIC:
                copy_as_csv(file, name, text := stack.enter_context(tempfile.TemporaryFile()))
                file, part_description, encoding = text, "the Parquet table", "utf-8"
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}.") from None
        yield LogSource(name, file, encoding, progress, part_description)
