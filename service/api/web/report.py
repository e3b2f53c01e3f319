"""Writes the web page's device view as one HTML file that is small enough for email.

A chart can be built only after the twin has observed every sample, since the twin learns the device's calibration from
them. Samples and events are therefore spooled to a temporary file, so that memory use does not grow with the input.
"""

import html
import io
import tempfile
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from schemas.errors import InputError
from schemas.events import SEVERITIES, AlertCleared, AlertRaised, CycleFinished, Diagnosis, Event, Fault
from schemas.sample import Sample
from service.api.web.bundle import build_standalone_page
from service.store.queries.chart import ChartBuilder
from twin import Twin

# The most severe devices are kept. With the limits on points, this keeps the file small enough for any mail server.
MAX_DEVICES = 100
MAX_TOTAL_POINTS = 100_000
MAX_POINTS_PER_DEVICE = 6000  # per device; several screen widths, since a report cannot fetch more points when zoomed
MAX_LISTED_EVENTS = 200  # the most recent events, and cycles, of each device


class _SpoolEntry(msgspec.Struct, array_like=True):
    device: str
    sample: Sample
    events: list[Event]


@dataclass(slots=True)
class _FaultRecord:
    """A fault's latest diagnosis, the number of times it was raised, and its clearing event if it has cleared."""

    diagnosis: Diagnosis
    raise_count: int
    clear_event: AlertCleared | None = None

    @property
    def severity_rank(self) -> tuple[int, bool]:
        return SEVERITIES.index(self.diagnosis.severity), self.clear_event is None

    def to_alert_fields(self) -> dict[str, Any]:
        """Return the fields of the API's `Alert` that are available without a service."""
        state_fields = (
            {"state": "cleared", "cleared_at": self.clear_event.ts} if self.clear_event else {"state": "active"}
        )
        return msgspec.structs.asdict(self.diagnosis) | state_fields | {"id": None, "count": self.raise_count}


@dataclass(slots=True)
class _DeviceSummary:
    """The data of one device that is kept in memory, which is enough to rank the devices by severity."""

    first_ts: float
    last_ts: float
    sample_count: int = 0
    fault_records: dict[Fault, _FaultRecord] = field(default_factory=dict)

    def record_event(self, event: Event) -> None:
        if isinstance(event, Diagnosis):
            previous_count = self.fault_records[event.fault].raise_count if event.fault in self.fault_records else 0
            self.fault_records[event.fault] = _FaultRecord(event, previous_count + isinstance(event, AlertRaised))
        elif isinstance(event, AlertCleared) and event.fault in self.fault_records:
            self.fault_records[event.fault].clear_event = event

    @property
    def severity_rank(self) -> tuple[int, bool]:
        return max((record.severity_rank for record in self.fault_records.values()), default=(-1, False))


class _DeviceView:
    """Collects the data that the page displays for one device."""

    def __init__(self, twin: Twin, summary: _DeviceSummary, max_points: int) -> None:
        self.state = twin.state()
        self.fault_records = sorted(
            summary.fault_records.values(), key=lambda record: record.severity_rank, reverse=True
        )
        self._sample_count = summary.sample_count
        self._chart_builder = ChartBuilder(twin, since=summary.first_ts, until=summary.last_ts, max_points=max_points)
        self._events: deque[Event] = deque(maxlen=MAX_LISTED_EVENTS)
        self._cycles: deque[CycleFinished] = deque(maxlen=MAX_LISTED_EVENTS)

    def add_entry(self, entry: _SpoolEntry) -> None:
        self._chart_builder.add_sample(entry.sample)
        for event in entry.events:
            self._chart_builder.add_event(event)
            self._events.appendleft(event)
            if isinstance(event, CycleFinished):
                self._cycles.appendleft(event)

    def to_page_data(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "samples": self._sample_count,
            "chart": self._chart_builder.build(),
            "alerts": [record.to_alert_fields() for record in self.fault_records],
            "events": list(self._events),
            "cycles": list(self._cycles),
        }


class HtmlReport:
    """Call `add_sample` for every sample with the events that it caused, and then `write_file`."""

    def __init__(self) -> None:
        self._summaries: dict[str, _DeviceSummary] = {}
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - closed by the finalizer
        weakref.finalize(self, self._spool.close)

    def add_sample(self, device: str, sample: Sample, events: Iterable[Event]) -> None:
        """Add one raw sample. A sample that is older than its device's latest is counted but not plotted."""
        entry = _SpoolEntry(device, sample, list(events))
        if (summary := self._summaries.get(device)) is None:
            summary = self._summaries[device] = _DeviceSummary(sample.ts, sample.ts)
        summary.last_ts = max(summary.last_ts, sample.ts)
        summary.sample_count += 1
        for event in entry.events:
            summary.record_event(event)
        self._spool.write(msgspec.json.encode(entry) + b"\n")

    def write_file(self, path: Path | str, twins: Mapping[str, Twin]) -> None:
        """Write the report to `path`, most severe device first. `twins` are the twins that observed the samples."""
        devices = sorted(self._summaries.keys() & twins.keys())
        included_devices = sorted(devices, key=lambda device: self._summaries[device].severity_rank, reverse=True)[
            :MAX_DEVICES
        ]
        max_points = min(MAX_POINTS_PER_DEVICE, MAX_TOTAL_POINTS // max(len(included_devices), 1))
        views = {device: _DeviceView(twins[device], self._summaries[device], max_points) for device in included_devices}
        try:
            for entry in self._read_entries():
                if entry.device in views:
                    views[entry.device].add_entry(entry)
            data = msgspec.json.encode(
                {"devices": [view.to_page_data() for view in views.values()], "total": len(devices)}
            )
            page = build_standalone_page(
                entry_module="report.js", data=data, fallback_html=_render_fallback_html(views.values())
            )
            Path(path).write_text(page, encoding="utf-8")
        except OSError as error:
            raise InputError(f"The report cannot be written to {path}: {error.strerror}.") from None

    def _read_entries(self) -> Iterator[_SpoolEntry]:
        self._spool.seek(0)
        yield from map(msgspec.json.Decoder(_SpoolEntry).decode, self._spool)
        self._spool.seek(0, io.SEEK_END)


def _render_fallback_html(views: Iterable[_DeviceView]) -> str:
    """Return the alerts as static HTML, for email previews, which do not run scripts."""
    parts = ["<main><h1>chargetwin report</h1><p>Open this file in a browser to see the curves.</p>"]
    for view in views:
        lines = [
            f"{record.diagnosis.fault} ({record.diagnosis.severity}, {record.diagnosis.confidence}, "
            f"{'cleared' if record.clear_event else 'active'}): {record.diagnosis.message} {record.diagnosis.advice}"
            for record in view.fault_records
        ]
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines or ["No fault was found."])
        title = html.escape(view.state.board.name or view.state.id)
        parts.append(f'<section class="card"><h2>{title}</h2>{paragraphs}</section>')
    return "".join([*parts, "</main>"])
