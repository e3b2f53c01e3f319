"""Notes, warnings and progress that the log reader reports to the user."""

from collections.abc import Callable

from service.parsing.values.formatting import format_count

ProblemCallback = Callable[[int, str], None]
"""Called with a line number and a description of the problem on that line."""
ProgressCallback = Callable[[str, float], None]
"""Called with the name of a stage and its completed fraction, from 0 to 1."""

# Enough to show a pattern, and few enough to leave the result on the screen.
MAX_PROBLEMS_SHOWN = 10


class FatalProblem(str):
    """A problem that ends reading. It is shown even after `MAX_PROBLEMS_SHOWN` others."""


class LogDiagnostics:
    """Forwards notes, warnings and the first `MAX_PROBLEMS_SHOWN` problems to `write_note`."""

    def __init__(self, write_note: Callable[[str], None], progress: ProgressCallback | None = None) -> None:
        self.write_note = write_note
        self.progress: ProgressCallback = progress or (lambda stage, fraction: None)
        self.problem_count = 0
        self.warnings: list[str] = []

    def add_warning(self, text: str) -> None:
        """Record and write a warning that data was skipped or may be misread."""
        self.warnings.append(text)
        self.write_note(text)

    def report_problem(self, line: int, description: str) -> None:
        self.problem_count += not isinstance(description, FatalProblem)
        if self.problem_count <= MAX_PROBLEMS_SHOWN or isinstance(description, FatalProblem):
            self.add_warning(f"Line {line}: {description}")

    def write_summary(self) -> None:
        if self.problem_count > MAX_PROBLEMS_SHOWN:
            self.write_note(
                "Not shown: "
                f"{format_count(self.problem_count - MAX_PROBLEMS_SHOWN, 'more problem')} with lines or cells."
            )


def ignore_problem(line: int, description: str) -> None:
    """Discard a problem. Used in preliminary passes, because the main pass reports the same problems."""
