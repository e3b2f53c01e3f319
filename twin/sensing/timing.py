"""Sample timing: the report period, and a clock that advances only while the device is reporting."""

import msgspec
from msgspec import field

from schemas.sample import Sample

UNKNOWN_INTERVAL_S = 1e9  # marks an interval of unknown length
BURST_INTERVAL_S = (
    0.5  # samples without timestamps that arrive closer together are a backlog, and do not show the period
)
MAX_BURST_S = 120  # no backlog takes longer to arrive, so a longer burst is the device's real report rate
GAP_PERIODS = 4  # up to three lost reports are normal on a radio link
MIN_GAP_S = 60  # a cell does not change significantly in less time
MAX_INTERVAL_COUNT = 5  # the median of five tolerates two gaps or two duplicates
MIN_INTERVAL_COUNT = 3
MIN_OFFLINE_TIMEOUT_S = 15  # allows for a reconnection
MIN_LEARNED_OFFLINE_TIMEOUT_S = 60
MAX_TYPICAL_PERIOD_S = 3600  # assumed until the period is known


class SampleTiming(msgspec.Struct, omit_defaults=True, gc=False):
    """`elapsed_s` and `observed_s` count from the last processed sample. Only `elapsed_s` includes gaps."""

    last_ts: float | None = None
    clock: float = 0.0
    elapsed_s: float = field(name="elapsed", default=UNKNOWN_INTERVAL_S)
    observed_s: float = field(name="watched", default=0.0)
    intervals: tuple[float, ...] = ()
    period_s: float | None = field(name="period", default=None)
    burst_s: float = 0.0

    def advance_clock(self, sample: Sample, configured_period_s: float | None) -> None:
        """Advance the clock and the period estimate to `sample`, which must be newer than `last_ts`."""
        previous_ts, self.last_ts = self.last_ts, sample.ts
        if previous_ts is None:
            return
        interval_s = sample.ts - previous_ts
        if sample.ts_from_arrival and interval_s < min(
            BURST_INTERVAL_S, (configured_period_s or UNKNOWN_INTERVAL_S) / 2
        ):
            self.burst_s += interval_s
            if self.burst_s < MAX_BURST_S:
                self.elapsed_s = UNKNOWN_INTERVAL_S
                return
        else:
            self.burst_s = 0.0
        observed_s = interval_s
        if interval_s == self.period_s:
            # Share one float object, so that a device with a constant period does not hold six.
            interval_s = self.period_s
        else:
            expected_period_s = max(self.period_s or 0.0, configured_period_s or 0.0) or MAX_TYPICAL_PERIOD_S
            if interval_s > MIN_GAP_S and interval_s > GAP_PERIODS * expected_period_s:
                observed_s = expected_period_s
        self.clock += observed_s
        self.observed_s += observed_s
        self.elapsed_s += interval_s
        if self.intervals.count(interval_s) < MAX_INTERVAL_COUNT:
            self.intervals = (*self.intervals[1 - MAX_INTERVAL_COUNT :], interval_s)
            self.period_s = sorted(self.intervals)[len(self.intervals) // 2]

    def reset_elapsed(self) -> None:
        self.elapsed_s = self.observed_s = 0.0

    @property
    def has_gap(self) -> bool:
        """True if there was a gap before this sample, so that no rate can be computed from it."""
        return self.elapsed_s > self.observed_s

    @property
    def missed_s(self) -> float:
        """The length of the interval before this sample if a report was missed, or else 0."""
        if not self.period_s or self.elapsed_s <= 1.5 * self.period_s:
            return 0.0
        max_interval_s = max(self.intervals[-2:] or (0.0,))
        return min(max_interval_s, self.elapsed_s) if max_interval_s > 1.5 * self.period_s else 0.0

    @property
    def unobserved_s(self) -> float:
        """For how long a change may have gone undetected: the last interval, and one more if a sample was deferred."""
        return min(self.elapsed_s, sum(self.intervals[-2:])) if self.elapsed_s < UNKNOWN_INTERVAL_S else self.elapsed_s

    @property
    def smoothing_interval_s(self) -> float:
        """The seconds since the last processed sample, or a default if unknown, which is adequate for smoothing."""
        return self.elapsed_s if self.elapsed_s < UNKNOWN_INTERVAL_S else self.period_s or MIN_GAP_S

    @property
    def learned_period_s(self) -> float | None:
        return self.period_s if len(self.intervals) >= MIN_INTERVAL_COUNT else None

    def get_offline_timeout_s(self, configured_period_s: float | None) -> float:
        """Return the number of seconds without a message after which the device is offline."""
        if configured_period_s:
            timeout_s, min_timeout_s = GAP_PERIODS * configured_period_s, MIN_OFFLINE_TIMEOUT_S
        elif self.period_s and len(self.intervals) >= MIN_INTERVAL_COUNT:
            timeout_s, min_timeout_s = GAP_PERIODS * self.period_s, MIN_LEARNED_OFFLINE_TIMEOUT_S
        else:
            timeout_s, min_timeout_s = GAP_PERIODS * (self.period_s or 0.0), GAP_PERIODS * MAX_TYPICAL_PERIOD_S
        return min_timeout_s if timeout_s < min_timeout_s else timeout_s
