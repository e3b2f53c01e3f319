"""Reads a log file and collects its samples and notes."""

from dataclasses import dataclass
from datetime import UTC, datetime

from service.parsing.logs.diagnostics import LogDiagnostics
from service.parsing.logs.options import ReadOptions
from service.parsing.logs.reader import open_log

NOON = datetime(2026, 6, 13, 12, tzinfo=UTC).timestamp()


@dataclass
class ReadResult:
    device_samples: list
    notes: str

    @property
    def devices(self):
        return [device for device, _ in self.device_samples]

    def __getitem__(self, field):
        return [getattr(sample, field) for _, sample in self.device_samples]


def read_file(path, **options):
    note_lines = []
    with open_log(str(path), ReadOptions(**options), LogDiagnostics(note_lines.append)) as log:
        device_samples = list(log.iter_samples())
    return ReadResult(device_samples, "\n".join(note_lines))
