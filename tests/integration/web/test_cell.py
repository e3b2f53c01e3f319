"""Tests of how the page and the report show charge, health, time remaining, the forecast and the supply."""

import re
import time

import pytest
from playwright.async_api import expect

from schemas.board import Board
from schemas.sample import to_utc_datetime
from service.api.web.report import HtmlReport
from simulator.wire import payload
from tests.support.scenarios.telemetry import Charger
from tests.support.scenarios.web import MARKUP, START, build_draining_samples
from tests.support.web.canvas import drag_chart_range
from tests.support.web.locators import find_button
from twin.charger import Twin

pytestmark = pytest.mark.asyncio(loop_scope="module")

HOUR, DAY = 3600, 86_400
ESTIMATES = {
    "state_of_charge": 32,
    "state_of_charge_range": [19, 46],
    "state_of_health": 88,
    "capacity_mah": 1630,
    "resistance_ohm": 0.152,
    "load_ma": 7.2,
    "time_to_empty_s": 5 * DAY,
    "time_to_empty_range_s": [3 * DAY, 9 * DAY],
}
# Returns where the forecast's line and band start and end, as fractions of the pane's width. It finds them by their
# colour, which nothing else in the pane has.
FORECAST_EXTENT_SCRIPT = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const [plot, box] = [canvas.parentNode.querySelector(".u-over"), canvas].map((node) => node.getBoundingClientRect());
  const fractions = { line: [], band: [] };
  for (let offset = 0; offset < data.length; offset += 4) {
    const [red, green, blue, alpha] = data.subarray(offset, offset + 4);
    if (alpha < 30 || green < red + 50 || green < blue) continue;
    fractions[alpha > 200 ? "line" : "band"].push((box.left + ((offset / 4) % canvas.width) - plot.left) / plot.width);
  }
  return [fractions.line, fractions.band].map((xs) => [xs.sort((a, b) => a - b)[0], xs.at(-1)]);
}"""


def add_draining_device(service, device, **board):
    samples = build_draining_samples(int(time.time()) - 1)
    service.mqtt.publish(f"chargers/{device}/board", board)
    service.mqtt.publish(f"chargers/{device}/telemetry", payload(samples))
    service.wait_for_device(device, lambda state: state["readings"].get("v_bat") == samples[-1].v_bat)


async def open_with_estimates(open_route, service, route, estimates, sample_age_s=0, **options):
    """Open `route` with device `fine` mocked to have only `estimates`, and a last sample `sample_age_s` old."""
    state = service.get("/devices/fine")
    state["estimates"] = dict.fromkeys(state["estimates"]) | estimates
    state["ts"] = to_utc_datetime(time.time() - sample_age_s).isoformat()
    page = await open_route("rejected", **options)
    await page.route("**/api/v1/devices/fine", lambda request_route: request_route.fulfill(json=state))
    await page.route(
        "**/api/v1/devices?*", lambda request_route: request_route.fulfill(json={"items": [state], "next": None})
    )
    await page.goto(f"{service.url}/#/{route}")
    return page


def find_tile(page, name):
    return page.locator(".vitals > div", has=page.get_by_text(name, exact=True)).locator("dd")


async def save_board(page, **fields):
    await page.get_by_role("button", name="Edit board").click()
    for name, value in fields.items():
        field = page.locator(f"dialog [name={name}]")
        await (field.select_option(label=value) if name in ("supply", "chemistry") else field.fill(value))
    await page.get_by_role("button", name="Save board").click()
    await expect(page.locator("dialog")).to_have_count(0)


@pytest.mark.parametrize("width", [1300, 340])
async def test_fleet_shows_charge_time_remaining_and_health(open_route, service, width):
    page = await open_with_estimates(open_route, service, "", ESTIMATES, viewport={"width": width, "height": 800})
    await expect(page.locator("td:is(.level, .left, .health):visible")).to_have_text(["32%", "5 days to empty", "88%"])
    assert await page.evaluate("document.documentElement.scrollWidth") == width


async def test_device_view_shows_estimates_with_ranges(open_route, service):
    page = await open_with_estimates(open_route, service, "devices/fine", ESTIMATES)
    await expect(find_tile(page, "Charge")).to_have_text(["32%", "likely 19 to 46%"])
    await expect(find_tile(page, "Time left")).to_have_text(["5 days to empty", "likely 3 to 9 days"])
    await expect(find_tile(page, "Health").first).to_have_text("88%")
    estimate_values = page.locator(".facts", has_text="Capacity").last.locator("dd")
    await expect(estimate_values).to_have_text(["32%", "1630 mAh", "152 mΩ", "7.2 mA"])


@pytest.mark.parametrize(
    ("estimates", "sample_age_s", "expected_texts"),
    [
        (ESTIMATES, 4 * DAY, ["24 h to empty", "likely up to 5 days"]),
        (ESTIMATES, 8 * DAY, ["Likely empty for 3 days", ""]),
        (
            {"time_to_full_s": 5 * HOUR, "time_to_full_range_s": [4 * HOUR, 7 * HOUR]},
            HOUR,
            ["4 h to full", "likely 3 to 6 h"],
        ),
        ({"time_to_full_s": 0}, 0, ["–", ""]),
    ],
)
async def test_time_remaining_decreases_with_sample_age(open_route, service, estimates, sample_age_s, expected_texts):
    page = await open_with_estimates(open_route, service, "devices/fine", estimates, sample_age_s - 30)
    await expect(find_tile(page, "Time left")).to_have_text(expected_texts)


async def test_unknown_estimate_is_shown_as_dash(open_route, service):
    page = await open_with_estimates(open_route, service, "devices/fine", {})
    for name in ("Charge", "Time left", "Health"):
        await expect(find_tile(page, name).first).to_have_text("–")
    await expect(page.get_by_role("heading", name="Estimates")).to_have_count(0)


async def test_timeline_shows_phase_change_reason_and_cell_replacement(open_route, service):
    events = service.get_items("/devices/fine/events", type="phase_changed", order="desc")
    replacement_event = {
        "type": "cell_replaced",
        "message": MARKUP,
        "capacity_mah": 1510,
        "state_of_health": 76,
        "id": 0,
    }
    mocked_events = [events[0] | replacement_event, events[0] | {"phase": "done", "reason": "stdby_is_on"}]
    page = await open_route("rejected")
    await page.route(
        "**/devices/fine/events?*",
        lambda request_route: request_route.fulfill(json={"items": mocked_events, "next": None}),
    )
    await page.goto(f"{service.url}/#/devices/fine")
    await expect(page.locator(".timeline li > span")).to_have_text(
        [f"Cell replaced · {MARKUP} The old cell had 1510 mAh and 76% health.", "Done · the STDBY pin came on"]
    )


async def test_forecast_is_drawn_after_history_and_supports_zoom_and_hover(open_route, service):
    add_draining_device(service, "sinking")
    page = await open_route("devices/sinking")
    await expect(page.locator(".legend")).to_contain_text("Forecast to empty")
    chart = service.get("/devices/sinking/chart", since="8d")
    first_ts, last_ts = chart["ts"][0], chart["ts"][-1]
    history_fraction = (last_ts - first_ts) / (
        min(chart["forecast"]["ts"][-1], last_ts + 0.75 * (last_ts - first_ts)) - first_ts
    )
    line_extent, band_extent = await page.locator("[data-signal=v_bat] canvas").evaluate(FORECAST_EXTENT_SCRIPT)
    assert (line_extent[0], band_extent[1]) == pytest.approx((history_fraction, 1), abs=0.02)
    assert line_extent[1] > history_fraction + 0.05

    await drag_chart_range(page, history_fraction + 0.05, 0.95)
    async with page.expect_response("**/chart?*"):
        await expect(page.get_by_role("button", name="Reset zoom")).to_be_visible()
    await page.locator(".u-over").first.hover()
    await expect(page.locator(".when")).to_contain_text("Forecast for")
    await expect(page.locator(".reading")).to_have_text(re.compile(r"about 3\.\d\d\sV \(3\.\d\d to 3\.\d\d\sV\)"))


async def test_report_shows_forecast_and_time_remaining_at_last_sample(open_url, tmp_path):
    twin, report = Twin("a", Board()), HtmlReport()
    for sample in build_draining_samples(START):
        report.add_sample("a", sample, twin.observe(sample))
    report.write_file(tmp_path / "report.html", {"a": twin})
    page = await open_url((tmp_path / "report.html").as_uri())
    seconds = twin.state().estimates.time_to_empty_s
    expected_duration = f"{seconds / DAY:.0f} days" if seconds >= 2 * DAY else f"{seconds / HOUR:.0f} h"
    await expect(find_tile(page, "Time left").first).to_have_text(f"{expected_duration} to empty")
    line_extent, _ = await page.locator("[data-signal=v_bat] canvas").evaluate(FORECAST_EXTENT_SCRIPT)
    assert 0.55 < line_extent[0] < line_extent[1]


async def test_supply_can_be_switched_between_learned_and_given(open_route, service):
    add_draining_device(service, "unsaid")
    page = await open_route("devices/unsaid")
    await save_board(page, chemistry="Cobalt (LCO)", empty_voltage="3,2")
    await expect(page.locator(".byline")).to_contain_text("Cobalt (LCO) · USB supply (assumed)")
    assert service.get("/devices/unsaid/board")["operator"] == {"chemistry": "lco", "empty_voltage": 3.2}
    await save_board(page, supply="USB: comes and goes")
    await expect(page.locator(".byline")).to_contain_text("USB supply (given)")
    await save_board(page, supply="Learn it (default)", chemistry="Learn it (default)")
    await expect(page.locator(".byline")).to_contain_text("USB supply (assumed)")
    assert service.get("/devices/unsaid/board")["operator"] == {"empty_voltage": 3.2}


async def test_learn_option_overrides_supply_reported_by_device(open_route, service):
    add_draining_device(service, "overruled", supply="mains")
    page = await open_route("devices/overruled")
    await save_board(page, supply="Learn it")
    await save_board(page, capacity_mah="900")
    await expect(page.locator(".byline")).to_contain_text("900 mAh · USB supply (assumed)")
    await save_board(page, supply="USB: comes and goes")
    await expect(page.locator(".byline")).to_contain_text("USB supply (given)")
    await save_board(page, supply="Mains: always on (device)")
    await expect(page.locator(".byline")).to_contain_text("mains supply (given)")


async def test_implausible_calibration_is_rejected_and_force_applies_only_to_rejected_value(open_route, service):
    Charger(service.mqtt, "mistyped", hours_ago=0.35, report_period=3600).send({"v_bat": 4.19})
    service.wait_for_device("mistyped", lambda state: state["ts"])
    page = await open_route("devices/mistyped")
    await find_button(page, "I measured it with a meter").click()
    voltage_input, force_checkbox = page.get_by_label("Cell voltage, V"), page.get_by_label("Force this gain")
    await voltage_input.fill("3.19")
    await expect(force_checkbox).to_have_count(0)
    await find_button(page, "Set the gain").click()
    await expect(page.locator("dialog [role=alert]")).to_contain_text("3.190 V would change v_bat_gain from 1 to 0.76")
    await force_checkbox.check()
    await voltage_input.fill("3.2")
    await find_button(page, "Set the gain").click()
    await expect(page.locator("dialog [role=alert]")).to_contain_text("3.200 V would change")
    assert service.get("/devices/mistyped")["board"]["v_bat_gain"] == 1
    await force_checkbox.check()
    await find_button(page, "Set the gain").click()
    await expect(page.locator(".cell-work")).to_contain_text("for your 3.200 V")
