"""Atomic file writes."""

import os
import secrets
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

from schemas.errors import InputError


@contextmanager
def open_atomic(path: Path, mode: int | None = None) -> Iterator[IO[bytes]]:
    """Write to a temporary file that replaces `path` on success. A pipe or a device is written to directly.

    The file gets the permissions `mode`, or else those of the file that it replaces.
    """
    try:
        if path.exists() and not path.is_file():
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        temporary_path = target.with_name(f".chargetwin-{secrets.token_hex(4)}.part")
        # SIGTERM raises KeyboardInterrupt during the write, so that the temporary file is deleted.
        previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with open(temporary_path, "xb", opener=partial(os.open, mode=0o666 if mode is None else mode)) as file:
                if mode is None and target.exists():
                    temporary_path.chmod(target.stat().st_mode)
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary_path.replace(target)
        finally:
            signal.signal(signal.SIGTERM, previous_handler)
            temporary_path.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
