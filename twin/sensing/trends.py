"""Running statistics of fixed size, which are valid for report periods from one second to one hour."""

import math

import msgspec
from msgspec import field

from twin.sensing.timing import SampleTiming

SLOW_TIME_CONSTANT_S = 300  # the slow average approximates the signal's value five minutes ago
NOISE_GAIN = 0.05  # the noise estimate averages about twenty samples
MAX_NOISE = 0.03  # in volts, or as a current ratio; a larger difference between samples is a real change
MIN_STEP_DURATION_S = 120
MAX_TREND_STEPS = 3
SLOW_REPORT_PERIOD_S = 600  # at longer periods, a step is accepted without a second sample
PEAK_DECAY_V_PER_S = 0.02 / 3600
MAX_EXCURSION_REPORTS = 5  # a load that lasts for more reports is a lasting change, and not a burst


class MovingAverage(msgspec.Struct, gc=False):
    """A signal's smoothed `value`, its `slow_value` over a few minutes, and the `noise` that remains in `value`."""

    value: float
    slow_value: float = field(name="slow")
    raw: float
    previous_value: float = field(name="before")
    raw_noise: float
    noise: float
    change: float = 0.0
    # Grows to SLOW_TIME_CONSTANT_S, so that the first reading has no extra weight.
    window_s: float = field(name="memory_s", default=0.0)

    @classmethod
    def from_reading(cls, reading: float, noise: float) -> MovingAverage:
        return cls(reading, reading, reading, reading, noise, noise)

    def reset_history(self) -> None:
        """Restart the averages from the latest reading, because the earlier readings belong to another phase."""
        self.slow_value = self.previous_value = self.value = self.raw
        self.window_s = 0.0

    def add_reading(self, reading: float, seconds: float, time_constant_s: float, step_threshold: float) -> None:
        """Add `reading`. If it differs from `value` by `step_threshold` or more, it is taken without smoothing."""
        value = self.previous_value = self.value
        window_s = self.window_s
        self.slow_value += (value - self.slow_value) * seconds / (seconds + window_s)
        if window_s < SLOW_TIME_CONSTANT_S:
            window_s = self.window_s = min(window_s + seconds, SLOW_TIME_CONSTANT_S)
        gain = seconds / (seconds + (time_constant_s if time_constant_s < window_s else window_s))
        if -step_threshold < reading - value < step_threshold:
            change = reading - self.raw
            # The second difference doubles white noise and removes a constant slope.
            noise = abs(change - self.change) * 0.5
            self.raw_noise += NOISE_GAIN * ((noise if noise < MAX_NOISE else MAX_NOISE) - self.raw_noise)
            self.value, self.change = value + gain * (reading - value), change
        else:
            self.value, self.change = reading, 0.0
        self.raw = reading
        self.noise = self.raw_noise * math.sqrt(gain / (2.0 - gain))


class VoltageTrend(msgspec.Struct, gc=False):
    """The direction of a voltage, from steps that are too large to be noise. `step_v` is where the last one ended."""

    step_v: float = field(name="mark")
    step_at: float = field(name="marked_at")
    step_count: int = field(name="steps", default=0)  # consecutive steps: positive if rising, negative if falling
    step_duration_s: float = field(name="stride_s", default=0.0)  # of the last step
    # Where the first of these steps ended; a load that switched off could explain that step.
    first_step_v: float = field(name="landing", default=0.0)
    first_step_at: float = field(name="landed_at", default=0.0)
    # The highest voltage before a recent fall, which is the upper limit of a rebound.
    recent_peak_v: float = field(name="summit", default=0.0)

    def add_reading(self, voltage: MovingAverage, threshold_v: float, timing: SampleTiming) -> None:
        if abs(voltage.value - self.step_v) <= threshold_v:
            return
        sign = 1 if voltage.value > self.step_v else -1
        if sign * (voltage.previous_value - self.step_v) > threshold_v / 2 or timing.observed_s >= SLOW_REPORT_PERIOD_S:
            # Recovery from one small dip is not a rise: a coarse ADC toggles by one count at a constant voltage.
            is_dip_recovery = self.step_count == -1 and 0 < voltage.value - self.step_v < 2 * threshold_v
            self.step_count = 0 if is_dip_recovery else sign * min(max(sign * self.step_count, 0) + 1, MAX_TREND_STEPS)
            self.step_duration_s = timing.clock - self.step_at
            self.recent_peak_v = max(
                self.recent_peak_v - PEAK_DECAY_V_PER_S * self.step_duration_s, self.step_v if sign < 0 else 0.0
            )
            self.step_v, self.step_at = voltage.value, timing.clock
            if abs(self.step_count) <= 1:
                self.first_step_v, self.first_step_at = self.step_v, timing.clock

    def is_stalled(self, clock: float, step_multiple: float, min_duration_s: float = MIN_STEP_DURATION_S) -> bool:
        """Return True if the last step is older than both `step_multiple` times its duration and `min_duration_s`."""
        return clock - self.step_at > max(step_multiple * self.step_duration_s, min_duration_s)


class ExcursionFilter(msgspec.Struct, omit_defaults=True, gc=False):
    """A filter for readings that a load burst displaces for a few reports, after which they return to `baseline`."""

    amplitude: float = field(name="size", default=0.0)  # of a typical excursion
    max_suppressed_reports: int = field(name="longest", default=1)  # learned from the duration of earlier excursions
    baseline: float | None = field(name="brink", default=None)
    report_count: int = field(name="reports", default=0)
    max_deviation: float = field(name="farthest", default=0.0)
    is_suppressing: bool = field(name="spiked", default=False)

    def suppress_reading(self, reading: float, previous_reading: float, threshold: float) -> bool:
        """Return True if `reading` is part of a dip deeper than `threshold`. For bursts, negate both readings."""
        if self.baseline is None:
            if reading > previous_reading - threshold:
                return False
            self.baseline, self.report_count, self.max_deviation = previous_reading, 0, 0.0
        if reading > self.baseline - threshold:
            if reading < self.baseline + threshold:
                self.max_suppressed_reports = max(
                    self.max_suppressed_reports, min(self.report_count + 2, MAX_EXCURSION_REPORTS)
                )
                amplitude = self.amplitude or min(self.max_deviation, 5 * threshold)
                # Limits the effect of a glitch.
                self.amplitude = amplitude + 0.2 * min(self.max_deviation - amplitude, amplitude)
        elif self.report_count < MAX_EXCURSION_REPORTS:
            self.report_count = self.report_count + 1
            self.max_deviation = max(self.max_deviation, self.baseline - reading)
            return self.report_count <= self.max_suppressed_reports
        self.baseline = None
        return False


class LinearFit(msgspec.Struct, omit_defaults=True, gc=False):
    """An incremental least-squares line fit (Welford's method), which does not store its points."""

    point_count: int = field(name="count", default=0)
    mean_x: float = 0.0
    mean_y: float = 0.0
    sum_xx: float = field(name="xx", default=0.0)
    sum_xy: float = field(name="xy", default=0.0)
    sum_yy: float = field(name="yy", default=0.0)

    def add_point(self, x: float, y: float) -> None:
        self.point_count += 1
        dx, dy = x - self.mean_x, y - self.mean_y
        self.mean_x += dx / self.point_count
        self.mean_y += dy / self.point_count
        self.sum_xx += dx * (x - self.mean_x)
        self.sum_xy += dx * (y - self.mean_y)
        self.sum_yy += dy * (y - self.mean_y)

    def compute_slope(self) -> tuple[float, float]:
        """Return the slope and its standard error. The error is infinite with under four points or no spread in x."""
        if self.point_count < 4 or self.sum_xx < 1e-9:
            return 0.0, math.inf
        slope = self.sum_xy / self.sum_xx
        return slope, math.sqrt(max(self.sum_yy - slope * self.sum_xy, 0.0) / (self.point_count - 2) / self.sum_xx)
