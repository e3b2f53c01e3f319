"""Formats reports as a title and a plain-text body: one alert in full, or several as a summary."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from schemas.events import Fault
from service.notifications.notices import Notice
from service.notifications.reports import MAX_LISTED_DEVICES, AlertReport, ReportGroup
from service.runtime.links import normalize_public_url

# These must match the names on the web page.
FAULT_NAMES: dict[Fault, str] = {
    "ntc_out_of_range": "Cell too hot or cold",
    "thermal_limit": "Chip overheating",
    "input_reversed": "Supply reversed",
    "premature_termination": "Charge ended early",
    "battery_reversed": "Cell reversed",
    "battery_missing": "Cell missing",
    "input_weak": "Weak supply",
    "input_lost": "Supply lost",
    "input_overvoltage": "Supply too high",
    "battery_overvoltage": "Cell overcharged",
    "battery_deep_discharge": "Deep discharge",
    "precharge_stalled": "Precharge stalled",
    "termination_blocked": "Charge never ends",
    "battery_draining": "Cell draining",
    "output_protection": "Output cut off",
    "capacity_fade": "Capacity fading",
    "sensor_fault": "Sensor fault",
    "device_offline": "Offline",
    "battery_low": "Cell low",
    "unsafe_temperature": "Unsafe temperature",
}
# A summary of a larger group gives the alert message of its first device only.
_MAX_DETAILED_DEVICES = 3
_STATUS_PHRASES = {
    "raised": "",
    "worse": " has grown worse",
    "cleared": " has cleared",
    "returned": " is back and has stayed",
    "reminder": " is still active",
    "unshelved": " is unshelved and still active",
}
_TRANSIENT_PHRASE = " came and went"
_RETRACTED_PHRASE = " is retracted"
_NOTIFY_TYPES = {"info": "info", "warning": "warning", "critical": "failure"}
_TERMINAL_ESCAPE = re.compile(r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)")
# Zero-width joiners are format characters, but are kept because Persian words and emoji need them.
_JOINERS = "\u200c\u200d"


class NotificationMessage(NamedTuple):
    """`notify_type` is one of Apprise's notification types.

    `title` may be sent as a header, so it must not contain a user's free text.
    """

    title: str
    body: str
    notify_type: str

    @property
    def byte_count(self) -> int:
        """The UTF-8 size of the title, a line break and the body. No service counts a greater length."""
        return len(f"{self.title}\r\n{self.body}".encode())

    def truncate(self, max_bytes: int) -> NotificationMessage:
        """Return the message truncated to `max_bytes`, of which the title takes at most half."""
        if self.byte_count <= max_bytes:
            return self
        title = _truncate_text(self.title, max_bytes // 2)
        return NotificationMessage(
            title, _truncate_text(self.body, max_bytes - len(f"{title}\r\n".encode())), self.notify_type
        )


def format_variants(groups: Sequence[ReportGroup], public_url: str | None) -> Iterator[NotificationMessage]:
    """Yield three versions, longest first: in full, without users' names and tags, and only messages and advice."""
    first_report = groups[0][0]
    title, notify_type = (
        _format_title(groups),
        "success" if first_report.is_recovery else _NOTIFY_TYPES[first_report.notice.alert.severity],
    )
    is_single_alert = len(groups) == len(groups[0]) == 1
    base_url = normalize_public_url(public_url)
    for include_names in (True, False):
        if is_single_alert:
            lines = [
                *_format_single_alert(first_report, include_names),
                f"{base_url}/#/alerts/{first_report.id}" if base_url else f"Alert {first_report.id}.",
            ]
            yield NotificationMessage(title, "\n".join(lines), notify_type)
        else:
            blocks = ["\n".join(_format_summary(group, include_names)) for group in groups]
            yield NotificationMessage(
                title, "\n\n".join([*blocks, f"{base_url}/#/alerts"] if base_url else blocks), notify_type
            )
    yield NotificationMessage(title, "\n".join(_format_brief(group) for group in groups), notify_type)


def _format_title(groups: Sequence[ReportGroup]) -> str:
    """Describe the most urgent category of reports, and append counts of the other alerts and recoveries."""
    first_report, alert = groups[0][0], groups[0][0].notice.alert
    first_category_reports = [
        report for group in groups if group[0].category == first_report.category for report in group
    ]
    other_groups = [group for group in groups if group[0].category != first_report.category]
    if not other_groups and len(first_category_reports) == 1:
        phrase = _get_status_phrase(first_report)
        details = "" if first_report.is_recovery else f" ({alert.severity}, {alert.confidence})"
        return f"{alert.device}: {alert.fault}{phrase}{details}"
    counts_by_cleared = Counter(report.notice.notice_type == "cleared" for group in other_groups for report in group)
    device_count = len(_get_notice_per_device(first_category_reports))
    counts = [f"{_format_count(device_count, 'device')}: {alert.fault}{_format_status(first_report)}"]
    if counts_by_cleared[False]:
        counts.append(_format_count(counts_by_cleared[False], "other alert"))
    if counts_by_cleared[True]:
        counts.append(f"{counts_by_cleared[True]} {'more ' * (first_report.notice.notice_type == 'cleared')}cleared")
    return ", ".join(counts)


def _format_single_alert(report: AlertReport, include_names: bool) -> Iterator[str]:
    notice, alert = report.notice, report.notice.alert
    fault_name, device_label = FAULT_NAMES[alert.fault], _format_device(notice, include_names)
    if alert.retracted:
        yield f"{fault_name}: {device_label}. A new diagnosis shows that the fault was never present."
    elif alert.state == "cleared":
        yield f"{fault_name}{_format_status(report)}: {device_label}. It began {_format_onset(notice)}."
    else:
        yield f"{fault_name}: {device_label}, since {_format_onset(notice)}."
    if not report.is_recovery:
        yield from (alert.message, alert.advice)
        if other_causes := [FAULT_NAMES[fault].lower() for fault in alert.candidates[1:]]:
            yield f"It could also be: {', '.join(other_causes)}."
        if alert.count > 1:
            yield f"It has been raised {alert.count} times."


def _format_summary(group: ReportGroup, include_names: bool) -> Iterator[str]:
    first_report, notices = group[0], _get_notice_per_device(group)
    labels = Counter(f"at {_sanitize_text(notice.site)}" for notice in notices if notice.site)
    labels.update(f"tagged {_sanitize_text(tag)}" for notice in notices for tag in dict.fromkeys(notice.tags))
    shared_labels = ", ".join(
        f"{count} {label}" for label, count in labels.most_common(3 if include_names else 0) if count > 1
    )
    fault_name = FAULT_NAMES[first_report.notice.alert.fault]
    heading = f"{fault_name}{_format_status(first_report)}: {_format_count(len(notices), 'device')}"
    yield f"{heading} ({shared_labels})" if shared_labels else heading
    detailed_count = (
        0 if first_report.is_recovery else _MAX_DETAILED_DEVICES if len(notices) <= _MAX_DETAILED_DEVICES else 1
    )
    if first_report.is_danger and include_names:
        detailed_count = len(notices)
    for index, notice in enumerate(notices[:MAX_LISTED_DEVICES]):
        details = f", {notice.alert.confidence}: {notice.alert.message}" if index < detailed_count else ""
        yield f"- {_format_device(notice, include_names)}{details}"
    if len(notices) > MAX_LISTED_DEVICES:
        yield f"- and {len(notices) - MAX_LISTED_DEVICES} more"
    yield from dict.fromkeys(notice.alert.advice for notice in notices[:detailed_count])


def _format_brief(group: ReportGroup) -> str:
    """Format `group` as one line. The advice precedes the alert's message, because the end may be truncated."""
    alert, device_ids = group[0].notice.alert, [notice.alert.device for notice in _get_notice_per_device(group)]
    device_list = (
        ", ".join(device_ids)
        if group[0].is_danger or len(device_ids) == 1
        else f"{device_ids[0]} and {len(device_ids) - 1} more"
    )
    heading = f"{FAULT_NAMES[alert.fault]}: {device_list}."
    return heading if group[0].is_recovery else f"{heading} {alert.advice} {alert.message}"


def _get_status_phrase(report: AlertReport) -> str:
    notice = report.notice
    phrase = (
        " is back" if notice.notice_type == "returned" and notice.is_danger else _STATUS_PHRASES[notice.notice_type]
    )
    return (
        _RETRACTED_PHRASE if notice.alert.retracted else _TRANSIENT_PHRASE if report.cleared_before_notice else phrase
    )


def _format_status(report: AlertReport) -> str:
    return (
        _get_status_phrase(report)
        if report.is_recovery
        else f"{_TRANSIENT_PHRASE * report.cleared_before_notice} ({report.notice.alert.severity})"
    )


def _format_onset(notice: Notice) -> str:
    return f"{notice.alert.since:%Y-%m-%d %H:%M} UTC"


def _get_notice_per_device(group: ReportGroup) -> list[Notice]:
    return list({report.notice.alert.device: report.notice for report in group}.values())


def _format_count(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _format_device(notice: Notice, include_names: bool) -> str:
    name = (
        _sanitize_text(", ".join(filter(None, (notice.name, notice.site and f"at {notice.site}"))))
        if include_names
        else ""
    )
    return f"{notice.alert.device} ({name})" if name else notice.alert.device


def _sanitize_text(text: str) -> str:
    """Return `text` on one line, without terminal escapes, control or bidirectional characters, mentions or links."""
    text = " ".join(_TERMINAL_ESCAPE.sub("", text).split())
    text = "".join(
        character for character in text if character in _JOINERS or unicodedata.category(character) not in ("Cc", "Cf")
    ).strip()
    for markup_character in ("@", "<", "]"):
        text = text.replace(markup_character, f"{markup_character}\u200b")
    return text


def _truncate_text(text: str, max_bytes: int) -> str:
    """Truncate `text` to `max_bytes`. The ellipsis is ASCII, because any other character halves an SMS's capacity."""
    encoded = text.encode()
    return (
        text if len(encoded) <= max_bytes else f"{encoded[: max(max_bytes - 3, 0)].decode(errors='ignore').rstrip()}..."
    )
