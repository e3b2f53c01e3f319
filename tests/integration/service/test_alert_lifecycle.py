"""How events become alerts, and which alert changes are notified."""

import msgspec
import pytest

from schemas.board import Board
from schemas.events import AlertAcknowledged, AlertCleared, AlertRaised, AlertShelved, AlertUpdated
from schemas.sample import to_utc_datetime
from service.ingest.batch_result import BatchResult
from service.notifications.formatting import format_variants
from service.notifications.notices import Notice, build_notice_rows
from service.notifications.reports import build_reports, group_reports
from service.runtime.settings import Route
from service.store.alert_projection import record_events
from service.store.database import Database
from service.store.migrate import apply_migrations
from twin.charger import Twin

HOUR = 3600
START_TS = 1_780_000_000
FAULT = "ntc_out_of_range"


def build_event(event_type, hours, severity="warning", fault=FAULT, **fields):
    timestamp = to_utc_datetime(START_TS + hours * HOUR)
    if event_type in (AlertRaised, AlertUpdated):
        fields |= {"severity": severity, "confidence": "suspected", "candidates": (fault,), "since": timestamp}
        fields |= {"evidence": (), "message": "Too cold.", "advice": "Warm it.", "settled_by": ()}
    return event_type(device="shed", ts=timestamp, fault=fault, **fields)


@pytest.fixture(params=["one batch", "a batch each"])
def record(request, db):
    database = Database(db)
    with database.engine.begin() as connection:
        apply_migrations(connection)

        def record(*events):
            batches = [events] if request.param == "one batch" else [[event] for event in events]
            return [entry for batch in batches for entry in record_events(connection, batch, 24 * HOUR)]

        yield record
    database.close()


def build_notices(entries, route=None, **board):
    """Return each notice for `entries`, with the hours until it is due."""
    state = Twin("shed", Board(**board)).state()
    scheduled_notices = []
    for entry in entries:
        now = entry.event.ts.timestamp()
        result = BatchResult(now=now, entries=[entry], states={"shed": state})
        for row in build_notice_rows([route or Route(url="json://x", gather_seconds=0)], result):
            scheduled_notices.append((msgspec.json.decode(row.payload, type=Notice), (row.due - now) / HOUR))
    return scheduled_notices


def get_types_and_delays(scheduled_notices):
    return [(notice.notice_type, hours) for notice, hours in scheduled_notices]


def test_fault_reopens_its_alert_only_within_the_repeat_window(record):
    entries = record(
        *(
            build_event(event_type, hours)
            for event_type, hours in zip([AlertRaised, AlertCleared] * 3, [0, 1, 2, 3, 30, 31], strict=True)
        )
    )
    first_id = entries[0].new_alert.id
    assert [(entry.new_alert.id - first_id, entry.new_alert.count) for entry in entries] == [
        (0, 1),
        (0, 1),
        (0, 2),
        (0, 2),
        (1, 1),
        (1, 1),
    ]
    assert [entry.event.alert_id for entry in entries] == [entry.new_alert.id for entry in entries]


def test_acknowledgement_is_reset_when_the_severity_increases(record):
    entries = record(
        build_event(AlertRaised, 0),
        build_event(AlertAcknowledged, 1),
        build_event(AlertUpdated, 2),
        build_event(AlertUpdated, 3, "critical"),
    )
    assert [entry.new_alert.acknowledged for entry in entries] == [False, True, True, False]
    assert get_types_and_delays(build_notices(entries)) == [("raised", 0), ("worse", 0)]


def test_flapping_fault_is_notified_again_only_after_the_hold_time(record):
    entries = record(*(build_event(AlertCleared if step % 2 else AlertRaised, step / 10) for step in range(7)))
    scheduled_notices = build_notices(entries)
    assert get_types_and_delays(scheduled_notices) == [
        ("raised", 0),
        ("cleared", 0),
        ("returned", 1),
        ("returned", 2),
        ("returned", 4),
    ]
    assert [notice.is_relevant(entries[-1].new_alert, START_TS + 9 * HOUR) for notice, _ in scheduled_notices[2:]] == [
        False,
        False,
        True,
    ]


def test_shelved_alert_is_not_notified_and_its_clear_is_recorded(record):
    shelving = build_event(AlertShelved, 1, until=to_utc_datetime(START_TS + 5 * HOUR))
    entries = record(build_event(AlertRaised, 0), shelving, build_event(AlertUpdated, 2), build_event(AlertCleared, 3))
    (raised, _), (reminder, hours) = build_notices(entries)
    assert entries[-1].new_alert.state == "cleared"
    assert not raised.is_relevant(entries[1].new_alert, START_TS + HOUR)
    assert (reminder.notice_type, hours) == ("unshelved", 4)
    assert reminder.is_relevant(entries[2].new_alert, START_TS + 5 * HOUR)
    assert not reminder.is_relevant(entries[3].new_alert, START_TS + 5 * HOUR)


def test_each_return_of_a_danger_is_notified_without_delay(record):
    entries = record(
        *(build_event(AlertCleared if step % 2 else AlertRaised, step / 10, "critical") for step in range(6))
    )
    scheduled_notices = build_notices(entries)
    assert get_types_and_delays(scheduled_notices) == [
        ("raised", 0),
        ("cleared", 0),
        *[("returned", 0), ("cleared", 0)] * 2,
    ]
    assert all(notice.is_relevant(entries[-1].new_alert, START_TS + HOUR) for notice, _ in scheduled_notices)
    assert (
        next(format_variants(group_reports(build_reports([scheduled_notices[2][0]])), None)).title
        == "shed: ntc_out_of_range is back (critical, suspected)"
    )


@pytest.mark.parametrize(
    ("shelved_severity", "update", "expected_types"),
    [
        ("warning", {}, ["worse"]),
        ("critical", {"worsened": True}, ["worse"]),
        ("critical", {"recurred": True}, []),
    ],
    ids=["becomes a danger", "becomes a worse danger", "the shelved danger recurs"],
)
def test_a_shelving_covers_only_the_danger_that_was_shelved(record, shelved_severity, update, expected_types):
    shelving = build_event(AlertShelved, 1, until=to_utc_datetime(START_TS + 5 * HOUR))
    *_, entry = record(
        build_event(AlertRaised, 0, shelved_severity), shelving, build_event(AlertUpdated, 2, "critical", **update)
    )
    assert [notice.notice_type for notice, _ in build_notices([entry])] == expected_types
    assert entry.new_alert.shelved_until == (None if expected_types else shelving.until)


def test_a_route_for_critical_alerts_is_notified_when_the_shelving_of_an_escalated_alert_ends(record):
    low_battery = {"fault": "battery_low"}
    shelving = build_event(AlertShelved, 1, until=to_utc_datetime(START_TS + 5 * HOUR), **low_battery)
    entries = record(
        build_event(AlertRaised, 0, **low_battery), shelving, build_event(AlertUpdated, 2, "critical", **low_battery)
    )
    assert get_types_and_delays(build_notices(entries, Route(url="json://x", severity="critical"))) == [
        ("unshelved", 3)
    ]


def test_a_recurrence_of_a_danger_ends_its_acknowledgement(record):
    recurrence = build_event(AlertUpdated, 24, "critical", recurred=True)
    *_, entry = record(build_event(AlertRaised, 0, "critical"), build_event(AlertAcknowledged, 1), recurrence)
    assert (entry.new_alert.acknowledged, get_types_and_delays(build_notices([entry]))) == (False, [("returned", 0)])


@pytest.mark.parametrize(("verdict", "hours"), [("fixed", 3), (None, 30)])
def test_a_new_alert_inherits_no_shelving(record, verdict, hours):
    shelving = build_event(AlertShelved, 1, until=to_utc_datetime(START_TS + 99 * HOUR))
    *_, entry = record(
        build_event(AlertRaised, 0),
        shelving,
        build_event(AlertCleared, 2, verdict=verdict),
        build_event(AlertRaised, hours),
    )
    assert (entry.new_alert.shelved_until, get_types_and_delays(build_notices([entry]))) == (None, [("raised", 0)])


def test_routes_filter_by_severity_fault_and_tag(record):
    entries = record(build_event(AlertRaised, 0), build_event(AlertCleared, 1))
    for route_options, expected_count in [
        ({}, 2),
        ({"cleared": False}, 1),
        ({"severity": "critical"}, 0),
        ({"faults": [FAULT], "tags": ["north", "east"]}, 2),
        ({"faults": ["input_lost"]}, 0),
        ({"tags": ["south"]}, 0),
    ]:
        assert len(build_notices(entries, Route(url="json://x", **route_options), tags=("north",))) == expected_count, (
            route_options
        )


def test_device_name_is_omitted_from_the_title_and_cannot_inject_headers_or_mentions(record):
    ((notice, _),) = build_notices(record(build_event(AlertRaised, 0)), name="x\r\nBcc: a @everyone <!channel>")
    message = next(format_variants(group_reports(build_reports([notice])), "https://twin.example/"))
    assert message.title == "shed: ntc_out_of_range (warning, suspected)"
    assert not any(text in message.body for text in ("\nBcc", "@everyone", "<!channel>"))
    assert message.body.endswith(f"Too cold.\nWarm it.\nhttps://twin.example/#/alerts/{notice.alert.id}")
