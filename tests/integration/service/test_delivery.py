"""Notices are delivered to services that limit, reject or drop messages.

Apprise's plugins send them to a mock server.
"""

import contextlib
import html
import json
import re
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import msgspec
import pytest

from schemas.board import Board
from schemas.events import FAULTS, AlertCleared, AlertRaised
from schemas.sample import to_utc_datetime
from service.api.web.bundle import STATIC_DIRECTORY
from service.ingest.batch_result import BatchResult
from service.notifications.endpoint import NotificationEndpoint
from service.notifications.formatting import FAULT_NAMES
from service.notifications.notice_queue import find_failing_routes
from service.notifications.notices import build_notice_rows, get_queue_name
from service.notifications.sender import NotificationSender
from service.parsing.values.times import DAY_S
from service.runtime.health import Health
from service.runtime.metrics import Metrics
from service.runtime.settings import Route
from service.store import outbox
from service.store.alert_projection import record_events
from service.store.database import Database
from service.store.migrate import open_database
from service.store.samples.retention import delete_expired_notifications
from tests.support.scenarios.telemetry import REVERSED, Charger
from tests.support.servers import wait_until
from twin.charger import Twin
from twin.faults import RULES

START_TS = 1_780_000_000
ADVICE = {rule.fault: rule.advice for rule in RULES}
LONG_NAME = "Водонапорная башня 🔋 " * 9
# Each service's URL, and its documented maximum message length in characters.
SERVICES = {
    "discord": (f"discord://{'1' * 18}/{'a' * 68}", 2000),
    "pushover": (f"pover://{'u' * 30}@{'t' * 30}", 1024),
    "telegram": (f"tgram://123456789:{'a' * 35}/12345", 4096),
}


class MockServiceHandler(BaseHTTPRequestHandler):
    """Responds with the status that `server.get_status` returns for the message's displayed text."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        fields = (
            json.loads(body) if body.startswith("{") else {key: values[0] for key, values in parse_qs(body).items()}
        )
        if "text" in fields:
            text = html.unescape(re.sub(r"<\w+>|</\w+>", "", fields["text"]))
        else:
            text = fields.get("content") or f"{fields['title']}\n{fields['message']}"
        status = self.server.get_status(text)
        (self.server.accepted if status == 200 else self.server.rejected).append(text.replace("\r", ""))
        self.send_response(status)
        self.end_headers()
        self.wfile.write(b"{}" if status == 200 else json.dumps({"code": 100 * status + 1}).encode())  # as ntfy does

    def log_message(self, *_):
        pass


@pytest.fixture
def mock():
    with ThreadingHTTPServer(("127.0.0.1", 0), MockServiceHandler) as server:
        server.accepted, server.rejected, server.get_status = [], [], lambda text: 200
        server.url = f"json://127.0.0.1:{server.server_port}/hook-secret"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


class SenderHarness:
    """Runs one route's sender with a simulated clock, `now`."""

    def __init__(self, database, mock, url, **route):
        self.database, self.now, self.health = database, START_TS, Health()
        self.route = Route(url=url, name="on-call", severity="info", gather_seconds=0, **route)
        endpoint = NotificationEndpoint(self.route)
        for plugin in endpoint._apprise:
            plugin.notify_url = f"http://127.0.0.1:{mock.server_port}/"
            plugin.throttle = lambda *_, **__: None
        self.sender = NotificationSender(endpoint, database, self.health, Metrics(), "https://twin.example")

    async def record_alerts(self, fault, devices, severity="warning", *, cleared=False, **board):
        timestamp = to_utc_datetime(self.now)
        diagnosis = {
            "confidence": "confirmed",
            "candidates": (fault,),
            "since": timestamp,
            "evidence": (),
            "settled_by": (),
        }
        diagnosis |= {"severity": severity, "message": "A reading is past its limit.", "advice": ADVICE[fault]}
        event_type, fields = (AlertCleared, {}) if cleared else (AlertRaised, diagnosis)
        events = [event_type(device=device, ts=timestamp, fault=fault, **fields) for device in devices]
        result = BatchResult(now=self.now, states=dict.fromkeys(devices, Twin("any", Board(**board)).state()))

        def commit(connection):
            result.entries = record_events(connection, events, DAY_S)
            outbox.enqueue_messages(connection, list(build_notice_rows([self.route], result)))

        await self.database.write(commit)

    async def advance_clock(self, seconds, step_s=1):
        for _ in range(seconds // step_s):
            self.now += step_s
            await self.sender.send_due_notices(self.now)

    async def count_pending_notices(self):
        return (await self.database.read(outbox.get_queue_depths)).get(get_queue_name(self.route), 0)


@pytest.fixture
async def create_harness(tmp_path, mock):
    with contextlib.closing(Database(f"sqlite:///{tmp_path / 'test.db'}")) as database:
        await open_database(database)
        yield lambda url, **route: SenderHarness(database, mock, url, **route)


@pytest.fixture
def harness(create_harness, mock):
    return create_harness(mock.url)


def build_device_ids(count, prefix="pump"):
    return [f"{prefix}-{number:03}" for number in range(count)]


async def raise_many_alerts(harness, name=LONG_NAME):
    """Raise each of eight faults on twelve devices, and then one critical alert."""
    for fault in FAULTS[-8:]:
        await harness.record_alerts(fault, build_device_ids(12), name=name, tags=("quarry",))
    await harness.record_alerts("input_reversed", ["shed"], "critical")


def assert_all_alerts_notified(accepted_messages):
    assert "Supply reversed" in accepted_messages[0].splitlines()[1]
    assert ADVICE["input_reversed"] in accepted_messages[0]
    fault_counts = Counter(
        fault for text in accepted_messages for fault in FAULTS[-8:] if f"\n{FAULT_NAMES[fault]}" in text
    )
    assert fault_counts == Counter(FAULTS[-8:])
    assert len(accepted_messages) <= 9


@pytest.mark.parametrize("service", SERVICES)
async def test_a_long_summary_fits_the_services_limit_with_the_most_urgent_first(create_harness, mock, service):
    url, limit = SERVICES[service]
    mock.get_status = lambda text: 200 if len(text.encode("utf-16-le")) <= 2 * limit else 400
    harness = create_harness(url)
    await raise_many_alerts(harness)
    await harness.advance_clock(12)
    assert (mock.rejected, await harness.count_pending_notices()) == ([], 0)
    assert_all_alerts_notified(mock.accepted)
    assert all(ADVICE[fault] in "".join(mock.accepted) for fault in FAULTS[-8:])


@pytest.mark.parametrize(("limit", "status"), [(2000, 413), (400, 400), (1000, 500)])
async def test_rejected_summary_is_resent_in_smaller_parts(harness, mock, limit, status):
    mock.get_status = lambda text: 200 if len(text) <= limit else status
    await raise_many_alerts(harness)
    await harness.advance_clock(60)
    assert_all_alerts_notified(mock.accepted)
    assert (await harness.count_pending_notices(), harness.health.warnings) == (0, {})


async def test_alert_is_truncated_to_sms_size_if_longer_messages_are_rejected(harness, mock):
    mock.get_status = lambda text: 200 if len(text) <= 160 else 400
    await harness.record_alerts("battery_overvoltage", ["shed"], "critical")
    await harness.advance_clock(1)
    (text,) = mock.accepted
    assert "Cell overcharged: shed. Disconnect the supply" in text


@pytest.mark.parametrize("status", [400, 500])
async def test_notice_that_is_always_rejected_does_not_block_others(harness, mock, status):
    mock.get_status = lambda text: status if "poison" in text else 200
    await harness.record_alerts("battery_low", ["poison", "shed", "barn"], "critical")
    await harness.record_alerts("capacity_fade", ["well"])
    await harness.advance_clock(120)
    assert [sum(device in text for text in mock.accepted) for device in ("shed", "barn", "well")] == [1, 1, 1]

    await harness.advance_clock(3000, step_s=100)
    await harness.record_alerts("input_lost", ["gate"])
    await harness.advance_clock(11)
    assert mock.accepted[-1].startswith("gate: input_lost")
    assert await harness.count_pending_notices() == 1
    assert f"on-call, which answers with status {status}" in harness.health.warnings["notify/on-call"]

    await harness.database.write(delete_expired_notifications, harness.now)
    await harness.advance_clock(1)
    assert harness.health.warnings == {}


async def test_a_dangers_notice_never_expires(harness, mock):
    mock.get_status = lambda text: 503
    await harness.record_alerts("input_reversed", ["shed"], "critical")
    await harness.record_alerts("input_lost", ["gate"])
    await harness.advance_clock(8 * DAY_S, step_s=DAY_S)
    assert await harness.database.write(delete_expired_notifications, harness.now - 7 * DAY_S) == 1
    mock.get_status = lambda text: 200
    await harness.advance_clock(300, step_s=300)
    assert [text.splitlines()[0] for text in mock.accepted] == ["shed: input_reversed (critical, confirmed)"]


@pytest.mark.parametrize("service", ["pushover", "telegram"])
async def test_summary_lists_dangers_first_and_names_all_their_devices(create_harness, mock, service):
    harness = create_harness(SERVICES[service][0])
    await harness.record_alerts("battery_low", build_device_ids(300), "critical")
    await harness.record_alerts(
        "unsafe_temperature", hot_devices := build_device_ids(25, "hot"), "critical", name=LONG_NAME
    )
    await harness.advance_clock(6)
    assert re.match(r"\d+ devices: unsafe_temperature \(critical\)", mock.accepted[0])
    assert re.findall(r"hot-\d+", "".join(mock.accepted)) == hot_devices
    assert await harness.count_pending_notices() == 0


@pytest.mark.parametrize("limit", [4095, 700], ids=["default server", "server with a lower limit"])
async def test_ntfy_gets_no_attachment_and_its_error_codes_are_parsed(create_harness, mock, limit):
    mock.get_status = lambda text: 200 if len(text.encode()) <= limit else 413
    harness = create_harness(f"ntfy://127.0.0.1:{mock.server_port}/chargers?mode=private")
    await raise_many_alerts(harness, name="Водонапорная башня")
    await harness.advance_clock(1)
    assert "Supply reversed" in mock.accepted[0]
    assert bool(mock.rejected) == (limit < 4095)
    await harness.advance_clock(12)
    assert_all_alerts_notified(mock.accepted)


async def test_device_name_that_the_endpoint_rejects_is_omitted(harness, mock):
    mock.get_status = lambda text: 400 if "Scunthorpe" in text else 200
    await harness.record_alerts("input_lost", ["shed"], name="Scunthorpe")
    await harness.advance_clock(1)
    assert "Supply lost: shed, since" in mock.accepted[0]


async def test_undecodable_notice_does_not_block_others(harness, mock):
    await harness.database.write(
        outbox.enqueue_messages, [outbox.OutboxMessage(get_queue_name(harness.route), "prompt", b"{}", due=START_TS)]
    )
    await harness.record_alerts("input_lost", ["shed"])
    await harness.advance_clock(1)
    assert (len(mock.accepted), await harness.count_pending_notices()) == (1, 0)


async def test_unavailable_endpoint_is_retried_with_backoff_and_then_gets_one_summary(harness, mock):
    mock.get_status = lambda text: 503
    await harness.record_alerts("input_lost", build_device_ids(30), name="Pump")
    await harness.record_alerts("battery_low", build_device_ids(3))
    await harness.advance_clock(3600, step_s=20)
    assert len(mock.rejected) < 50
    assert list(await harness.database.read(find_failing_routes, [harness.route])) == ["notify/on-call"]
    mock.get_status = lambda text: 200
    await harness.advance_clock(300, step_s=20)
    (text,) = mock.accepted
    assert text.startswith("30 devices: input_lost (warning), 3 other alerts\n")
    assert "pump-009 (Pump)" in text
    assert await harness.database.read(find_failing_routes, [harness.route]) == harness.health.warnings == {}


async def test_critical_alert_is_sent_before_the_rest_of_a_long_summary(create_harness, mock):
    harness = create_harness(SERVICES["pushover"][0])
    await raise_many_alerts(harness)
    await harness.advance_clock(2)
    await harness.record_alerts("battery_reversed", ["barn"], "critical")
    await harness.advance_clock(1)
    assert "battery_reversed (critical" in mock.accepted[2].splitlines()[0]
    assert await harness.count_pending_notices()


@pytest.mark.parametrize("was_notified", [True, False], ids=["notified earlier", "still queued"])
async def test_recoveries_are_not_counted_as_outages(harness, mock, was_notified):
    await harness.record_alerts("device_offline", build_device_ids(300))
    await harness.advance_clock(int(was_notified))
    await harness.record_alerts("device_offline", build_device_ids(300), cleared=True)
    await harness.record_alerts("device_offline", ["shed"])
    await harness.advance_clock(1)
    title, first_line, *other_lines = mock.accepted[-1].splitlines()
    assert (title, first_line) == ("1 device: device_offline (warning), 300 cleared", "Offline (warning): 1 device")
    assert f"Offline {'has cleared' if was_notified else 'came and went (warning)'}: 300 devices" in other_lines


async def test_terminal_escapes_and_bidirectional_controls_are_removed(harness, mock):
    name = "\x1b[2J\x1b]0;title\x07Shed\x1b[31m \x9b1m\u202e\x08\x7f👩\u200d🔧"
    await harness.record_alerts("input_lost", ["a", "b"], name=name, tags=("\x9b2J\u2066north",))
    await harness.advance_clock(1)
    assert "2 devices (2 tagged north)\n- a (Shed 👩\u200d🔧)," in mock.accepted[0]


@pytest.mark.parametrize(
    ("route_tag", "tag", "count"),
    [("Site04", "site04", 1), ("site04 ", "SITE04", 1), ("Mu\u0308hle", "mühle", 1), ("Site04", "site4", 0)],
)
async def test_route_tags_match_regardless_of_case_spaces_and_unicode_form(create_harness, mock, route_tag, tag, count):
    harness = create_harness(mock.url, tags=[route_tag])
    await harness.record_alerts("input_lost", ["shed"], tags=(tag,))
    assert await harness.count_pending_notices() == count


def test_fault_names_match_the_web_page():
    page_names = dict(
        re.findall(r'^  (\w+): \["([^"]+)"', (STATIC_DIRECTORY / "js/labels.js").read_text("utf-8"), re.MULTILINE)
    )
    assert {fault: page_names[fault] for fault in FAULTS} == FAULT_NAMES


def test_failing_route_is_reported_by_the_standby_too(serve, mqtt, mock, postgres):
    mock.get_status = lambda text: 401
    routes = msgspec.json.encode([Route(url=mock.url, name="on-call", gather_seconds=0)]).decode()
    db = postgres.create_database()
    active, standby = serve(db=db, notify=routes), serve(db=db, notify=routes, ready=False)

    def get_warning(service):
        return service.http.get("/readyz").json()["warnings"].get("notify/on-call")

    Charger(mqtt, "shed").send(REVERSED)
    assert wait_until(lambda: get_warning(standby)).startswith("Could not notify on-call")
    assert "status 401" in get_warning(active)
    assert active.is_ready()
    assert (active.log.count(get_warning(active)), "hook-secret" in active.log) == (1, False)
    mock.get_status = lambda text: 200
    wait_until(lambda: mock.accepted and not get_warning(active) and not get_warning(standby))
