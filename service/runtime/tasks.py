"""Helpers to run and cancel concurrent asyncio tasks."""

import asyncio
import contextlib
import gc
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

TaskCoroutine = Coroutine[Any, Any, None]

_CANCEL_RETRY_INTERVAL_S = 5.0


@contextlib.asynccontextmanager
async def run_in_background(*coroutines: TaskCoroutine) -> AsyncIterator[list[asyncio.Task[None]]]:
    """Run `coroutines` as tasks until the block ends.

    The first exception in a task or in the block cancels the others, and is raised without an ExceptionGroup.
    """
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(coroutine) for coroutine in coroutines]
            yield tasks
            for task in tasks:
                task.cancel()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def run_until_stopped(stop: asyncio.Event, coroutine: TaskCoroutine) -> bool:
    """Run `coroutine` until it returns or `stop` is set. Return True if `stop` was not set."""

    async def wait_for_stop() -> None:
        await stop.wait()

    async with run_in_background(coroutine, wait_for_stop()) as tasks:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    return not stop.is_set()


async def run_in_child_task(coroutine: TaskCoroutine) -> None:
    """Run `coroutine` in a child task, so that it cannot swallow the caller's cancellation.

    If a cancellation coincides with an error, a TaskGroup raises only the error. `wait_for` likewise returns its
    result.
    """
    task = asyncio.create_task(coroutine)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        while task.cancel():
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.wait([task], timeout=_CANCEL_RETRY_INTERVAL_S)
        if not task.cancelled():
            task.exception()  # mark the exception as retrieved, or asyncio logs it
        raise


def run_until_signal(main: Callable[[asyncio.Event], Coroutine[Any, Any, object]]) -> None:
    """Run `main`, and set its event on SIGINT or SIGTERM. A second signal terminates the process immediately."""
    # A batch allocates thousands of short-lived objects, which the garbage collector would scan at the default
    # threshold of 700. A still higher threshold makes each collection delay alerts for longer. The oldest generation
    # holds every twin.
    gc.set_threshold(10_000, 1, 1000)
    # paho's socket needs `add_reader`, which the default event loop on Windows lacks.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        stop, loop = asyncio.Event(), runner.get_loop()

        def on_signal(signal_number: int, _frame: object) -> None:
            signal.signal(signal_number, signal.SIG_DFL)
            loop.call_soon_threadsafe(stop.set)

        for signal_number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(signal_number, on_signal)
        runner.run(main(stop))
