"""Rendering of an event as one line."""

import pytest

from schemas.events import AlertAcknowledged, AlertShelved, CellReplaced, PhaseChanged
from schemas.sample import to_utc_datetime
from service.cli.timeline import format_elapsed_time, format_event
from tests.support.logs.reading import NOON


def test_note_is_escaped_onto_one_line():
    event = AlertAcknowledged(device="shed", ts=to_utc_datetime(NOON), fault="input_lost", note="[bold]a\nb\x1b[2J")
    assert format_event(event).plain == r"2026-06-13 12:00:00  shed  acked     input_lost: [bold]a\nb\x1b[2J"


@pytest.mark.parametrize(
    ("seconds", "expected_text"), [(60, "shelved   input_lost until"), (0, "unshelved input_lost")]
)
def test_zero_length_shelving_is_rendered_as_unshelved(seconds, expected_text):
    event = AlertShelved(
        device="shed", ts=to_utc_datetime(NOON), fault="input_lost", until=to_utc_datetime(NOON + seconds)
    )
    assert expected_text in format_event(event).plain


@pytest.mark.parametrize(("reason", "ending"), [("stdby_is_on", "cv -> done (stdby_is_on)"), ("", "cv -> done")])
def test_phase_change_includes_its_reason_if_present(reason, ending):
    event = PhaseChanged(device="shed", ts=to_utc_datetime(NOON), previous="cv", phase="done", reason=reason)
    assert format_event(event).plain.endswith(ending)


@pytest.mark.parametrize(
    ("capacity_mah", "health", "expected_suffix"),
    [
        (1510, 76, " The old cell had 1510 mAh and 76 % health."),
        (1510, None, " The old cell had 1510 mAh."),
        (None, None, ""),
    ],
)
def test_cell_replacement_includes_old_cell_estimates(capacity_mah, health, expected_suffix):
    event = CellReplaced(
        device="shed", ts=to_utc_datetime(NOON), message="It leapt.", capacity_mah=capacity_mah, state_of_health=health
    )
    assert (
        format_event(event).plain == f"2026-06-13 12:00:00  shed  cell      cell_replaced: It leapt.{expected_suffix}"
    )


@pytest.mark.parametrize(
    ("seconds", "expected_text"),
    [(5, "5 s"), (59.7, "1 min"), (3599, "1 h 00 min"), (3900, "1 h 05 min"), (180_000, "2 d 2 h")],
)
def test_duration_uses_its_two_largest_units(seconds, expected_text):
    assert format_elapsed_time(seconds) == expected_text
