"""Guards against a host clock that is wrong or jumps."""

import time

from sqlalchemy import Connection, func, select

from service.parsing.values.times import DAY_S
from service.runtime.health import Health
from service.store.database import upsert
from service.store.tables import host_clock, samples
from twin import format_duration

_MIN_REPORTED_JUMP_S = 60.0
_WARNING_DURATION_S = 3600.0
_MAX_TRUSTED_JUMP_S = 3600.0


def get_trusted_time(connection: Connection, now: float) -> float:
    """Return the time to use for retention. A forward jump is trusted only after the service has run a day with it.

    A long downtime looks like a jump. The delay is harmless then, because no new data has accumulated.
    """
    return _compute_trusted_time(connection, now, 0.0)[0]


def update_trusted_time(connection: Connection, now: float, elapsed_s: float) -> float:
    """Store and return the trusted time. One instance calls this; `elapsed_s` is the monotonic time since last call."""
    trusted_ts, suspect_duration_s = _compute_trusted_time(connection, now, elapsed_s)
    upsert(connection, host_clock, [{"id": 0, "believed": trusted_ts, "doubted_s": suspect_duration_s}])
    return trusted_ts


def _compute_trusted_time(connection: Connection, now: float, elapsed_s: float) -> tuple[float, float]:
    """Return the trusted time, and the number of seconds for which `now` has been ahead of it."""
    row = connection.execute(select(host_clock.c.believed, host_clock.c.doubted_s)).first()
    trusted_ts, suspect_duration_s = row or (connection.scalar(select(func.max(samples.c.received))) or now, 0.0)
    if now > trusted_ts + elapsed_s + _MAX_TRUSTED_JUMP_S and suspect_duration_s < DAY_S:
        return trusted_ts + elapsed_s, suspect_duration_s + elapsed_s
    return now, 0.0


class ClockJumpMonitor:
    """Raises a health warning for one hour after the host's wall clock jumps."""

    def __init__(self, health: Health) -> None:
        self._health, self._offset_s = health, time.time() - time.monotonic()
        self._jumped_at: float | None = None

    def check_clock(self) -> None:
        monotonic_s = time.monotonic()
        jump_s, self._offset_s = time.time() - monotonic_s - self._offset_s, time.time() - monotonic_s
        if abs(jump_s) > _MIN_REPORTED_JUMP_S:
            self._jumped_at = monotonic_s
            direction = "ahead" if jump_s > 0 else "back"
            self._health.report_warning(
                "clock",
                f"The host's clock has jumped {direction} by {format_duration(abs(jump_s))}; check that it is right.",
            )
        elif self._jumped_at is not None and monotonic_s - self._jumped_at > _WARNING_DURATION_S:
            self._jumped_at = None
            self._health.clear_component("clock")
