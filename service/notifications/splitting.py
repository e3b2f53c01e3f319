"""Chooses the content of a route's next message, and the progressively smaller parts to try if it is rejected."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from service.notifications.formatting import NotificationMessage, format_variants
from service.notifications.reports import MAX_LISTED_DEVICES, AlertReport, ReportGroup, group_reports

_SMS_BYTES = 160  # the smallest limit that a service behind a webhook is likely to have


class MessagePart(NamedTuple):
    """A message and the reports that it covers, most urgent first."""

    message: NotificationMessage
    reports: list[AlertReport]


def generate_parts(
    reports: Sequence[AlertReport], failure_counts: Mapping[int, int], max_bytes: int, public_url: str | None
) -> Iterator[MessagePart]:
    """Yield distinct messages of at most `max_bytes`. `failure_counts` has the number of failed sends by alert id."""
    seen_messages: set[NotificationMessage] = set()
    for groups, message in _generate_candidates(reports, failure_counts, max_bytes, public_url):
        if message not in seen_messages:
            seen_messages.add(message)
            yield MessagePart(message, [report for group in groups for report in group])


def _generate_candidates(
    reports: Sequence[AlertReport], failure_counts: Mapping[int, int], max_bytes: int, public_url: str | None
) -> Iterator[tuple[list[ReportGroup], NotificationMessage]]:
    def format_within_limit(groups: list[ReportGroup]) -> list[NotificationMessage]:
        variants = list(format_variants(groups, public_url))
        return [variant for variant in variants if variant.byte_count <= max_bytes] or [
            variants[-1].truncate(max_bytes)
        ]

    def select_groups(candidates: Sequence[AlertReport]) -> list[ReportGroup]:
        """Return as many whole groups as fit unabridged, and at least one. The rest wait for the next message."""
        groups, group_count = group_reports(candidates), 1
        while (
            group_count < len(groups)
            and next(format_variants(groups[: group_count + 1], public_url)).byte_count <= max_bytes
        ):
            group_count += 1
        return groups[:group_count]

    groups = select_groups(reports)
    yield groups, format_within_limit(groups)[0]
    min_failure_count = min(failure_counts[report.id] for report in reports)
    groups = select_groups([report for report in reports if failure_counts[report.id] == min_failure_count])
    yield groups, format_within_limit(groups)[0]
    groups = groups[:1]
    yield groups, format_within_limit(groups)[0]
    if len(groups[0]) <= MAX_LISTED_DEVICES:  # a larger group is shortened instead, to limit the message count
        groups = [groups[0][:1]]
    fitting_variants = format_within_limit(groups)
    for variant in (*fitting_variants, fitting_variants[-1].truncate(_SMS_BYTES)):
        yield groups, variant
