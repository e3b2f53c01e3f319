"""The retry policy for database outages."""

import math
import time
from collections.abc import Awaitable, Callable

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception, wait_fixed

from service.runtime.health import STALL_TIMEOUT_S, Health
from service.store.database import format_error_cause, is_outage


async def retry_during_outage[T](
    operation: Callable[[], Awaitable[T]],
    on_failure: Callable[[BaseException], None],
    *,
    interval_s: float = 1.0,
    is_retryable: Callable[[BaseException], bool] = is_outage,
) -> T:
    """Run `operation` until it succeeds or raises an error that is not retryable. `on_failure` gets the others."""

    def report_failure(state: RetryCallState) -> None:
        if state.outcome and (error := state.outcome.exception()):
            on_failure(error)

    async def run_operation() -> T:  # tenacity awaits only a coroutine function, and not a lambda that returns one
        return await operation()

    policy = AsyncRetrying(
        retry=retry_if_exception(is_retryable), wait=wait_fixed(interval_s), before_sleep=report_failure
    )
    return await policy(run_operation)


async def retry_with_warning[T](
    operation: Callable[[], Awaitable[T]], health: Health, component: str, message: str, interval_s: float = 1.0
) -> T:
    """Retry a background task's `operation`. After STALL_S of failures, `component` warns with `message` and the cause.

    The database can refuse one task alone, because of a missing privilege or a damaged table.
    """
    failing_since, warning, clear_warning = math.inf, "", health.clear_component

    def warn_if_stalled(error: BaseException) -> None:
        nonlocal failing_since, warning
        failing_since = min(failing_since, now := time.monotonic())
        if now - failing_since >= STALL_TIMEOUT_S and "database" not in health.problems:
            health.report_warning(component, warning := f"{message}: {format_error_cause(error)}.")

    try:
        result = await retry_during_outage(operation, warn_if_stalled, interval_s=interval_s)
        clear_warning = health.mark_recovered
        return result
    finally:
        if health.warnings.get(component) == warning:
            clear_warning(component)
