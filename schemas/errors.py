"""The exception for errors that a user can correct, and helpers that build its messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, file or message is invalid. The error message is one sentence that names the cause."""


def quote_value(value: object, max_length: int = 60) -> str:
    """Return `repr(value)` for use in a message: control characters escaped, truncated to `max_length`."""
    text = repr(value)
    return text if len(text) <= max_length else text[: max_length - 1] + "…"


def find_nearest(name: str, candidates: Iterable[str]) -> str | None:
    """Return the candidate most similar to `name`, ignoring letter case, or None if none is similar."""
    by_folded_name = {candidate.casefold(): candidate for candidate in sorted(candidates)}
    matches = difflib.get_close_matches(name.casefold()[:100], by_folded_name, n=1)
    return by_folded_name[matches[0]] if matches else None


def build_unknown_name_error(category: str, name: str, valid_names: Iterable[str]) -> InputError:
    """Return the error for an unknown `name`. It suggests the nearest of `valid_names`, or else lists them all."""
    choices = sorted(valid_names)
    nearest_name = find_nearest(name, choices)
    hint = f"did you mean {nearest_name!r}?" if nearest_name else f"choose from {', '.join(choices)}."
    return InputError(f"Unknown {category} {quote_value(name)}; {hint}")
