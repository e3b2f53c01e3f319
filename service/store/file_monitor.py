"""Detects a deleted or replaced SQLite file. SQLite keeps writing to it, and that data is lost at the next start."""

from pathlib import Path

from sqlalchemy.exc import OperationalError


class DatabaseFileMonitor:
    """Remembers the inodes of an open database's files. For PostgreSQL, `file` is None and nothing is checked."""

    def __init__(self, file: Path | None) -> None:
        paths = () if file is None else (file, Path(f"{file}-wal"))
        self._identities = {path: identity for path in paths if (identity := _get_file_identity(path))}

    @property
    def missing_file(self) -> Path | None:
        return next((path for path, identity in self._identities.items() if _get_file_identity(path) != identity), None)

    def check_files(self) -> None:
        """Raise an outage error if a file is missing, so that no message is acknowledged and the broker keeps them."""
        if path := self.missing_file:
            reason = f"{path.name} has been deleted or replaced; restore it, or restart the service without it"
            raise OperationalError(None, None, OSError(reason))


def _get_file_identity(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_dev, stat.st_ino
