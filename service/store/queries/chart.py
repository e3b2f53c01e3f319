"""Downsamples a device's history for a chart, in one pass and in bounded memory.

Samples are grouped in buckets of equal width, and the width doubles whenever there are too many buckets. A bucket keeps
the minimum and maximum of each series, so a spike of one sample survives any downsampling.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

from schemas.api import AlertMark, Chart, PhaseBand
from schemas.events import SEVERITIES, AlertCleared, Diagnosis, Event, Fault, Phase, PhaseChanged
from schemas.sample import SIGNALS, Sample
from twin import GAP_PERIODS, MAX_INTERVAL_COUNT, MIN_INTERVAL_COUNT, Twin

# Shorter than any report period, so that a short history is not downsampled.
MIN_BUCKET_WIDTH_S = 2**-10
MIN_POINTS = 2  # one bucket's minimum and maximum
MAX_PHASE_BANDS = 2000  # about one per pixel on a wide screen
# More would hide the curve; the newest cleared alerts and all active alerts are kept.
MAX_CLEARED_MARKS = 500
# Ten microvolts or microamps: below any ADC's resolution, and a third of the JSON size of a full float.
DECIMALS = 5

ChartRow = tuple[float, dict[str, float]]


@dataclass(slots=True)
class _Bucket:
    """The times of a bucket's first and last samples, and each series' extremes as (value, time).

    A longer interval than `gap_threshold_s` before its first sample is a gap in the data.
    """

    first_ts: float
    last_ts: float
    minima: dict[str, tuple[float, float]]
    maxima: dict[str, tuple[float, float]]
    gap_threshold_s: float

    def merge_bucket(self, next_bucket: _Bucket) -> None:
        self.last_ts = next_bucket.last_ts
        for name, low in next_bucket.minima.items():
            if name not in self.minima or low[0] < self.minima[name][0]:
                self.minima[name] = low
        for name, high in next_bucket.maxima.items():
            if name not in self.maxima or high[0] > self.maxima[name][0]:
                self.maxima[name] = high

    def build_rows(self) -> list[ChartRow]:
        """Return each series' minimum and maximum as one or two rows, in the order in which they occurred."""
        first_values: dict[str, float] = {}
        last_values: dict[str, float] = {}
        for name, low in self.minima.items():
            high = self.maxima[name]
            first_values[name], last_values[name] = (low[0], high[0]) if low[1] <= high[1] else (high[0], low[0])
        return (
            [(self.first_ts, first_values)]
            if self.first_ts == self.last_ts
            else [(self.first_ts, first_values), (self.last_ts, last_values)]
        )


class _SeriesDownsampler:
    """Series that share a time axis, in at most `max_points` rows. An empty row marks each gap.

    `gap_threshold_s` is based on the device's current report interval. With `learns_interval`, regular reports at a
    longer interval are not gaps.
    """

    def __init__(self, max_points: int, gap_threshold_s: float, *, learns_interval: bool) -> None:
        self._max_points = max(max_points, MIN_POINTS)
        self._gap_threshold_s = gap_threshold_s
        self._intervals: deque[float] | None = deque(maxlen=MAX_INTERVAL_COUNT) if learns_interval else None
        self._width_s = MIN_BUCKET_WIDTH_S
        self._buckets: list[_Bucket] = []

    def add_values(self, ts: float, values: dict[str, float]) -> None:
        if self._buckets and ts <= self._buckets[-1].last_ts:
            return
        timed_values = {name: (value, ts) for name, value in values.items()}
        self._append_bucket(_Bucket(ts, ts, timed_values, dict(timed_values), self._update_gap_threshold(ts)))
        while len(self._buckets) > self._max_points:
            self._double_width()

    def add_bucket(
        self, first_ts: float, last_ts: float, first_values: dict[str, float], last_values: dict[str, float]
    ) -> None:
        """Add a bucket of many samples, whose extremes were computed by `rollups`."""
        extremes = {
            name: sorted([(value, first_ts), (last_values[name], last_ts)])
            for name, value in first_values.items()
            if name in last_values
        }
        minima, maxima = ({name: pair[end] for name, pair in extremes.items()} for end in (0, 1))
        self._buckets.append(_Bucket(first_ts, last_ts, minima, maxima, self._gap_threshold_s))

    def build_rows(self) -> list[ChartRow]:
        while len(rows := list(self._iterate_rows())) > self._max_points:
            self._double_width()
        return rows

    def get_covered_ranges(self) -> list[tuple[float, float]]:
        """Return the time ranges between gaps."""
        ranges: list[tuple[float, float]] = []
        for bucket in self._buckets:
            if ranges and bucket.first_ts - ranges[-1][1] <= bucket.gap_threshold_s:
                ranges[-1] = (ranges[-1][0], bucket.last_ts)
            else:
                ranges.append((bucket.first_ts, bucket.last_ts))
        return ranges

    def _update_gap_threshold(self, ts: float) -> float:
        if self._intervals is None or not self._buckets:
            return self._gap_threshold_s
        self._intervals.append(ts - self._buckets[-1].last_ts)
        if self._intervals[-1] <= self._gap_threshold_s or len(self._intervals) < MIN_INTERVAL_COUNT:
            return self._gap_threshold_s
        gap_threshold_s = max(self._gap_threshold_s, GAP_PERIODS * median_low(self._intervals))
        # These had the same interval before it was learned.
        for bucket in self._buckets[1 - MIN_INTERVAL_COUNT :]:
            bucket.gap_threshold_s = max(bucket.gap_threshold_s, gap_threshold_s)
        return gap_threshold_s

    def _append_bucket(self, bucket: _Bucket) -> None:
        if self._buckets and self._get_bucket_index(bucket) == self._get_bucket_index(self._buckets[-1]):
            self._buckets[-1].merge_bucket(bucket)
        else:
            self._buckets.append(bucket)

    def _get_bucket_index(self, bucket: _Bucket) -> float:
        return (bucket.first_ts - self._buckets[0].first_ts) // self._width_s

    def _double_width(self) -> None:
        self._width_s *= 2
        old_buckets, self._buckets = self._buckets, []
        for bucket in old_buckets:
            self._append_bucket(bucket)

    def _iterate_rows(self) -> Iterator[ChartRow]:
        previous = None
        for bucket in self._buckets:
            if previous is not None and bucket.first_ts - previous.last_ts > bucket.gap_threshold_s:
                yield (previous.last_ts + bucket.first_ts) / 2, {}
            yield from bucket.build_rows()
            previous = bucket


class _PhaseTimeline:
    """The start time of each phase. Beyond MAX_PHASE_BANDS, the shortest are merged into their preceding phase."""

    def __init__(self, since: float, until: float) -> None:
        self._since, self._until = since, until
        self._starts: list[tuple[float, Phase]] = []

    def add_change(self, change: PhaseChanged) -> None:
        ts = change.ts.timestamp()
        if ts <= self._since:
            self._starts = [(self._since, change.phase)]
            return
        if not self._starts:
            self._starts = [(self._since, change.previous)]
        if ts <= self._until:
            self._starts.append((ts, change.phase))
        if len(self._starts) > MAX_PHASE_BANDS:
            self._merge_shortest_phases()

    def build_bands(self, covered_ranges: list[tuple[float, float]]) -> list[PhaseBand]:
        """Return the phase bands within `covered_ranges`. The phase during a gap is unknown, so no band covers one."""
        return [
            PhaseBand(max(start, first_ts), min(end, last_ts), phase)
            for (start, phase), (end, _) in pairwise([*self._starts, (self._until, "unknown")])
            for first_ts, last_ts in covered_ranges
            if phase != "unknown" and max(start, first_ts) < min(end, last_ts)
        ]

    def _merge_shortest_phases(self) -> None:
        by_length = sorted(pairwise(self._starts[1:]), key=lambda pair: pair[1][0] - pair[0][0])
        longer_starts = sorted(start for start, _ in by_length[len(by_length) // 2 :])
        retained_starts = self._starts[:1]
        for start in [*longer_starts, self._starts[-1]]:
            if start[1] != retained_starts[-1][1]:
                retained_starts.append(start)
        self._starts = retained_starts


class _AlertTimeline:
    """Each occurrence of a fault that overlaps the range, with the highest severity that it reached."""

    def __init__(self, since: float, until: float) -> None:
        self._since, self._until = since, until
        self._active: dict[Fault, AlertMark] = {}
        self._cleared: deque[AlertMark] = deque(maxlen=MAX_CLEARED_MARKS)

    def add_diagnosis(self, event: Diagnosis) -> None:
        if mark := self._active.get(event.fault):
            mark.severity = max(mark.severity, event.severity, key=SEVERITIES.index)
        elif event.since.timestamp() <= self._until:
            self._active[event.fault] = AlertMark(
                alert_id=event.alert_id,
                fault=event.fault,
                severity=event.severity,
                since=event.since.timestamp(),
                raised=event.ts.timestamp(),
                cleared=None,
            )

    def clear_alert(self, event: AlertCleared) -> None:
        mark = self._active.pop(event.fault, None)
        if mark and event.ts.timestamp() >= self._since:
            mark.cleared = event.ts.timestamp()
            self._cleared.append(mark)

    def get_marks(self) -> list[AlertMark]:
        return sorted([*self._cleared, *self._active.values()], key=lambda mark: mark.since)


class ChartBuilder:
    """Builds a chart from one device's raw samples and its events, each added oldest first."""

    def __init__(self, twin: Twin, *, since: float, until: float, max_points: int) -> None:
        self._twin = twin
        self._since, self._until = since, until
        self._downsampler = _SeriesDownsampler(
            max_points, twin.offline_timeout_s, learns_interval=twin.board.report_period is None
        )
        self._phases = _PhaseTimeline(since, until)
        self._alerts = _AlertTimeline(since, until)

    def add_sample(self, sample: Sample) -> None:
        if not self._since <= sample.ts <= self._until:
            return
        if values := self._get_series_values(sample):
            self._downsampler.add_values(sample.ts, values)

    def add_bucket(self, first_sample: Sample, last_sample: Sample) -> None:
        self._downsampler.add_bucket(
            first_sample.ts, last_sample.ts, self._get_series_values(first_sample), self._get_series_values(last_sample)
        )

    def _get_series_values(self, sample: Sample) -> dict[str, float]:
        corrected = self._twin.calibrate_sample(sample)
        values = {name: float(value) for name in SIGNALS if (value := getattr(corrected, name)) is not None}
        if (current := self._twin.compute_current_a(sample)) is not None:
            values["current"] = current
        return values

    def add_event(self, event: Event) -> None:
        if isinstance(event, PhaseChanged):
            self._phases.add_change(event)
        elif isinstance(event, Diagnosis):
            self._alerts.add_diagnosis(event)
        elif isinstance(event, AlertCleared) and not event.retracted:
            self._alerts.clear_alert(event)

    def build(self) -> Chart:
        rows = self._downsampler.build_rows()
        names = sorted({name for _, values in rows for name in values})
        latest_ts = self._twin.last_ts
        includes_latest = latest_ts is not None and self._since <= latest_ts <= self._until
        return Chart(
            ts=[ts for ts, _ in rows],
            series={
                name: [round(values[name], DECIMALS) if name in values else None for _, values in rows]
                for name in names
            },
            phases=self._phases.build_bands(self._downsampler.get_covered_ranges()),
            alerts=self._alerts.get_marks(),
            limits=self._twin.get_limits(),
            forecast=self._twin.build_forecast() if includes_latest else None,
        )


def build_chart(
    twin: Twin, samples: Iterable[Sample], events: Iterable[Event], *, since: float, until: float, max_points: int
) -> Chart:
    """Chart `since` to `until` in at most `max_points` rows. Inputs are oldest first; `events` may begin earlier.

    Pins and switches are 1 when asserted. A row in which every series is null marks a gap.
    """
    builder = ChartBuilder(twin, since=since, until=until, max_points=max_points)
    for sample in samples:
        builder.add_sample(sample)
    for event in events:
        builder.add_event(event)
    return builder.build()


def build_chart_from_buckets(
    twin: Twin,
    buckets: Iterable[tuple[Sample, Sample]],
    events: Iterable[Event],
    *,
    since: float,
    until: float,
    max_points: int,
) -> Chart:
    """Like `build_chart`, but from `buckets`: pairs of samples with a bucket's extremes at its first and last time."""
    builder = ChartBuilder(twin, since=since, until=until, max_points=max_points)
    for first_sample, last_sample in buckets:
        builder.add_bucket(first_sample, last_sample)
    for event in events:
        builder.add_event(event)
    return builder.build()
