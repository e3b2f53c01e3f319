"""Merges pending notices into one report for each alert, and groups the reports by urgency."""

from collections.abc import Iterable
from itertools import batched
from typing import NamedTuple

from schemas.events import SEVERITIES
from service.notifications.notices import Notice

MAX_LISTED_DEVICES = 10
"""The maximum number of devices that one paragraph of a summary names."""


class AlertReport(NamedTuple):
    """An alert's latest notice. `cleared_before_notice` is True if the alert cleared before any notification of it."""

    notice: Notice
    cleared_before_notice: bool

    @property
    def id(self) -> int:
        return self.notice.alert.id

    @property
    def is_recovery(self) -> bool:
        return self.notice.notice_type == "cleared" and not self.cleared_before_notice

    @property
    def is_danger(self) -> bool:
        return self.notice.is_danger and not self.is_recovery

    @property
    def category(self) -> tuple[str, str, bool, bool]:
        """Reports with the same category are counted together in a title."""
        alert = self.notice.alert
        return alert.fault, "" if self.is_recovery else alert.severity, self.cleared_before_notice, alert.retracted


ReportGroup = list[AlertReport]
"""Reports of the same category for different devices."""


def build_reports(notices: Iterable[Notice]) -> list[AlertReport]:
    """Return one report for each alert. `notices` must be in the order of their creation."""
    reports: dict[int, AlertReport] = {}
    for notice in notices:
        previous_report = reports.get(notice.alert.id)
        has_unsent_notice = previous_report is not None and not previous_report.is_recovery
        is_cleared = notice.alert.state == "cleared"  # a revision found it after it had cleared
        reports[notice.alert.id] = AlertReport(
            notice, cleared_before_notice=has_unsent_notice if notice.notice_type == "cleared" else is_cleared
        )
    return list(reports.values())


def group_reports(reports: Iterable[AlertReport]) -> list[ReportGroup]:
    """Group `reports`, most urgent first: dangers, then by severity, active before cleared, and confirmed first.

    Recoveries come last. Dangers are also grouped by their advice, which separates an overheated cell from frozen ones,
    and their groups are split so that a summary names every device.
    """
    groups: dict[tuple[str, str, bool, bool, str], ReportGroup] = {}
    for report in sorted(reports, key=_get_urgency_key):
        advice = report.notice.alert.advice if report.is_danger else ""
        groups.setdefault((*report.category, advice), []).append(report)
    return [
        list(batch)
        for group in groups.values()
        for batch in batched(group, MAX_LISTED_DEVICES if group[0].is_danger else len(group), strict=False)
    ]


def _get_urgency_key(report: AlertReport) -> tuple[bool, bool, int, bool, bool]:
    alert = report.notice.alert
    severity = SEVERITIES.index(alert.severity)
    return (
        report.is_recovery,
        not report.is_danger,
        -severity,
        report.cleared_before_notice,
        alert.confidence != "confirmed",
    )
