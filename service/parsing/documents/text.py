"""Reads a small text file in any supported encoding."""

import logging
import re
import unicodedata
from pathlib import Path

from schemas.errors import InputError
from service.parsing.documents.encoding import WINDOWS_1252, detect_encoding

log = logging.getLogger("chargetwin")

_CODE_FENCE = re.compile(r"^[ \t]*```\w*[ \t]*$", re.MULTILINE)
_NO_BREAK_SPACES = dict.fromkeys((0xA0, 0x2007, 0x202F), " ")


def read_text_file(path: Path | str) -> str:
    """Return the text at `path` with normalized line endings and spaces, and without Markdown code fences."""
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    text = _decode_text(data, path).replace("\r\n", "\n").replace("\r", "\n").translate(_NO_BREAK_SPACES)
    return unicodedata.normalize("NFC", _CODE_FENCE.sub("", text))


def _decode_text(data: bytes, path: Path | str) -> str:
    match = detect_encoding(data)
    if match is None:
        raise InputError(f"Cannot detect the text encoding of {path}; save it as UTF-8.")
    if match.encoding == WINDOWS_1252:
        log.warning("%s is not UTF-8, so it was read as Windows-1252. If its text is wrong, save it as UTF-8.", path)
    return str(match)
