"""Messages on standard error, with a progress bar below them if standard error is a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
lazy from rich.progress import BarColumn, Progress, TaskProgressColumn

from service.parsing.logs.diagnostics import LogDiagnostics
from service.parsing.values.formatting import escape_unprintable


class ProgressBar(LogDiagnostics):
    """Prints a log reader's messages, and shows its progress. A hidden bar reappears at the next progress update."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._display: Progress | None = None
        is_interactive = sys.stderr.isatty() and self._console.is_interactive
        super().__init__(self._print_message, self._update_display if is_interactive else None)

    def hide(self) -> None:
        if self._display is not None:
            self._display.stop()
            self._display = None

    def hide_if_stdout_is_terminal(self) -> None:
        """Call this before writing to standard output, which may be the terminal that shows the bar."""
        if self._display is not None and sys.stdout.isatty():
            self.hide()

    def _print_message(self, message: str) -> None:
        self.hide()
        print(escape_unprintable(message), file=sys.stderr)

    def _update_display(self, stage: str, completed_fraction: float) -> None:
        if self._display is None:
            # Standard output carries the events, so Rich must not redirect it to standard error.
            columns = ("{task.description}", BarColumn(), TaskProgressColumn())
            self._display = Progress(*columns, console=self._console, transient=True, redirect_stdout=False)
            self._display.add_task(stage, total=1)
        (task,) = self._display.tasks
        self._display.update(
            task.id, description=stage, completed=completed_fraction, refresh=stage != task.description
        )
        self._display.start()


@contextmanager
def open_progress_bar() -> Iterator[ProgressBar]:
    progress_bar = ProgressBar()
    try:
        yield progress_bar
    finally:
        progress_bar.hide()
