"""The current problems and warnings of the service. `/readyz` shows them, and each change is logged once."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Iterator

log = logging.getLogger("chargetwin")

STALL_TIMEOUT_S = 15.0
_MAX_INGEST_LAG_S = 0.15


class Health:
    """One message for each unhealthy component. `problems` make the service not ready, and `warnings` do not."""

    def __init__(self) -> None:
        self.problems: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        self._logged_components: set[str] = set()
        # Monotonic time at which the ingest last lagged; background work then slows down.
        self.last_lag_time = -math.inf

    def record_lag(self, lag_s: float) -> None:
        """Record that a batch of samples waited `lag_s` seconds to be stored."""
        if lag_s > _MAX_INGEST_LAG_S:
            self.last_lag_time = time.monotonic()

    def mark_pending(self, component: str, message: str) -> None:
        """Mark `component` as not ready without logging it, for a normal wait such as at startup."""
        self.problems[component] = message

    def report_problem(self, component: str, message: str) -> None:
        self._set_message(self.problems, component, message)

    def report_warning(self, component: str, message: str) -> None:
        """Record and log a warning for `component`. The service stays ready."""
        self._set_message(self.warnings, component, message)

    def _set_message(self, messages: dict[str, str], component: str, message: str) -> None:
        if messages.get(component) != message:
            log.warning(message, extra={"part": component})
        messages[component] = message
        self._logged_components.add(component)

    @contextlib.contextmanager
    def report_if_stalled(self, component: str, message: str) -> Iterator[None]:
        """Report `message` as a problem from STALL_TIMEOUT_S after the block starts until it ends."""
        timer = asyncio.get_running_loop().call_later(STALL_TIMEOUT_S, self.report_problem, component, message)
        try:
            yield
        finally:
            timer.cancel()
            if self.problems.get(component) == message:
                self.mark_recovered(component)

    def clear_component(self, component: str) -> None:
        """Remove the messages of `component` without logging a recovery."""
        self.problems.pop(component, None)
        self.warnings.pop(component, None)
        self._logged_components.discard(component)

    def mark_recovered(self, component: str) -> None:
        if component in self._logged_components:
            log.info("Recovered: %s.", component, extra={"part": component})
        self.clear_component(component)


class UnavailableError(Exception):
    """The service temporarily cannot accept a change. The message gives the reason."""
