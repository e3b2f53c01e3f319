"""Cooperative time slices for decoding, so that a large payload does not block other devices' messages.

The readers are plain functions that call `yield_if_due` in their loops. `SlicedCall` runs one on a thread that serves
only as a separate stack: the caller blocks during each slice, so the two never run concurrently.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar

SLICE_S = 0.05

_yield_hook = ContextVar[Callable[[], None] | None]("yield_hook", default=None)


def yield_if_due() -> None:
    """Suspend the enclosing `SlicedCall` if it has run for `SLICE_S`. Outside one, do nothing."""
    if hook := _yield_hook.get():
        hook()


class SlicedCall:
    """A call of `function` that advances only during `run_slice`."""

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function
        self._resumed, self._suspended = threading.Semaphore(0), threading.Semaphore(0)
        self._outcome = Future[None]()
        self._deadline = 0.0
        self._is_cancelled = False
        threading.Thread(target=self._run_function, name="decoder", daemon=True).start()

    def run_slice(self) -> bool:
        """Run for one slice. Return True if the function has returned, and re-raise its exception if it failed."""
        self._deadline = time.monotonic() + SLICE_S
        self._resumed.release()
        self._suspended.acquire()
        if self._outcome.done():
            self._outcome.result()
        return self._outcome.done()

    def cancel(self) -> None:
        """Unwind the suspended function and end its thread."""
        self._is_cancelled = True
        self._resumed.release()

    def _run_function(self) -> None:
        _yield_hook.set(self._suspend_if_due)
        try:
            self._wait_for_slice()
            self._outcome.set_result(self._function())
        except BaseException as error:
            self._outcome.set_exception(error)
        self._suspended.release()

    def _suspend_if_due(self) -> None:
        if time.monotonic() >= self._deadline:
            self._suspended.release()
            self._wait_for_slice()

    def _wait_for_slice(self) -> None:
        self._resumed.acquire()
        if self._is_cancelled:
            raise GeneratorExit  # not an Exception, which the decoder would report as a rejected message
