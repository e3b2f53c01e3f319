"""Tests of the cell history view, calibration, cell replacement and alert verdicts."""

import json
import re
import time
from datetime import date, timedelta

import pytest
from playwright.async_api import expect

from tests.support.scenarios.fleet import build_solar_samples
from tests.support.scenarios.telemetry import REVERSED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.web.canvas import drag_chart_range, get_canvas_labels
from tests.support.web.locators import download_file, find_button

pytestmark = pytest.mark.asyncio(loop_scope="module")


def add_miscalibrated_device(service, device):
    """Add a healthy cell that reads 2.0 V through an undeclared divider. Return the alert that it raises."""
    Charger(service.mqtt, device, hours_ago=0.35, report_period=3600).send({"v_bat": 2.0})
    wait_until(lambda: service.get_status(f"/api/v1/devices/{device}") == 200)
    return wait_for_alert(service, device, fault="battery_deep_discharge")


async def test_day_chart_shows_events_and_compares_devices(open_route, service):
    for device, daily_drop_v in (("aged", 0.14), ("steady", 0)):
        service.mqtt.publish(f"chargers/{device}/board", {"supply": "solar", "report_period": 86_400})
        samples = build_solar_samples(
            5, lambda day, daily_drop_v=daily_drop_v: 3.9 - daily_drop_v * day, end=time.time() - 3600
        )
        service.mqtt.publish(f"chargers/{device}/telemetry", samples)
        service.wait_for_device(device, lambda state: state["ts"])
    alert = wait_until(lambda: service.get_items("/alerts", device="aged"))[-1]
    service.call("PUT", "/devices/aged/board", {"capacity_mah": 900})
    service.call("POST", "/devices/aged/replacement")
    page = await open_route("devices/aged", timezone_id="America/Los_Angeles")
    await page.get_by_role("link", name="Cell's life").click()
    await expect(page.locator(f".days .lane a[href='#/alerts/{alert['id']}']").first).to_be_visible()
    await expect(page.locator(".lane .cell_replaced")).to_have_accessible_name(re.compile("Cell replaced"))
    await expect(page.locator(".lane .board_changed").last).to_have_accessible_name(re.compile("capacity_mah .* 900"))

    await page.get_by_label("Compare with").fill("stead")
    await find_button(page, "Add steady").click()
    await expect(page.locator("h1")).to_have_text("2 chargers compared")
    for _ in range(2):
        await page.locator(".panes").press("ArrowLeft")
    days = [service.get_items(f"/devices/{device}/days")[-2] for device in ("aged", "steady")]
    await expect(page.locator("[data-signal=voltage] .reading b")).to_have_text(
        [f"{summary['v_mean']:.2f} V" for summary in days]
    )
    await expect(page.locator(".when")).to_contain_text(f"{date.fromisoformat(days[0]['day']):%-d %b}")
    await find_button(page, "Leave out aged").click()
    await expect(page.locator("h1")).to_have_text("Life of steady")


async def test_years_of_days_and_cycles_are_paginated(open_route, service):
    page = await open_route("devices/fine")
    day, [cycle] = service.get_items("/devices/fine/days")[-1], service.get_items("/devices/fine/cycles")
    items_by_endpoint = {
        "events": [],
        "days": [day | {"day": str(date(2021, 1, 1) + timedelta(index))} for index in range(1461)],
        "cycles": [cycle | {"ts": index, "mah": index} for index in range(60, 0, -1)],
    }

    async def fulfill_page(route):
        name, query = re.search(r"(\w+)\?(.*)", route.request.url).groups()
        parameters = dict(pair.split("=") for pair in query.split("&"))
        start = int(parameters.get("cursor", 0))
        end = start + int(parameters["limit"])
        await route.fulfill(
            json={
                "items": items_by_endpoint[name][start:end],
                "next": str(end) if items_by_endpoint[name][end:] else None,
            }
        )

    await page.route(re.compile(r"/(days|cycles|events)\?"), fulfill_page)
    await page.goto(f"{service.url}/#/life?devices=fine&period=all")
    await expect(page.locator(".when")).to_have_text("1 Jan 2021 – 31 Dec 2024")
    assert any(text.endswith(": Jan 2023") for text in await get_canvas_labels(page))
    await drag_chart_range(page, 0.3, 0.45)
    await page.mouse.move(0, 0)
    await expect(page.locator(".when")).to_have_text(re.compile("Mar 2022 – .*Oct 2022"))
    await expect(page.locator(".cycles tbody tr")).to_have_count(50)
    await find_button(page, "Next").click()
    await expect(page.locator(".cycles tbody tr")).to_contain_text([f"{mah} mAh" for mah in range(10, 0, -1)])
    await expect(find_button(page, "Next")).to_be_disabled()


async def test_calibration_sets_gain_and_offers_rediagnosis(open_route, service):
    alert = add_miscalibrated_device(service, "metered")
    page = await open_route("devices/metered")
    await find_button(page, "I measured it with a meter").click()
    await page.get_by_label("Cell voltage, V").fill("4170")
    await page.keyboard.press("Enter")
    await expect(page.locator("dialog [role=alert]")).to_contain_text("from 1 to 5")
    await page.get_by_label("Cell voltage, V").fill("4,17 V")
    await page.keyboard.press("Enter")
    await page.get_by_label("Force this gain").check()
    await find_button(page, "Set the gain").click()
    await expect(page.locator(".cell-work")).to_contain_text("for your 4.170 V")
    assert service.get("/devices/metered")["board"]["v_bat_gain"] == pytest.approx(4.17 / 2.001, abs=0.002)
    assert not service.get(f"/alerts/{alert['id']}")["retracted"]
    await find_button(page, "Yes, diagnose again").click()
    await expect(page.locator(".question")).to_have_count(0)
    wait_for_alert(service, "metered", fault="battery_deep_discharge", retracted=True)


async def test_board_change_offers_rediagnosis_and_retracted_alert_has_no_actions(open_route, service):
    alert = add_miscalibrated_device(service, "divided")
    page = await open_route("devices/divided")

    async def save_board_field(name, value):
        await find_button(page, "Edit board").click()
        await expect(page.locator("dialog")).to_be_visible()
        await page.locator("dialog details:has(fieldset)").evaluate_all("els => els.forEach(el => el.open = true)")
        await page.locator(f"dialog [name={name}]").fill(value)
        await find_button(page, "Save board").click()
        await expect(page.locator("dialog")).to_have_count(0)

    await expect(page.locator("h1")).to_have_text("divided")
    await save_board_field("site", "Shed")
    await expect(page.get_by_role("link", name="at Shed")).to_be_visible()
    await expect(page.locator(".question")).to_have_count(0)
    await save_board_field("v_bat_gain", "1.9")
    await find_button(page, "No, only from now on").click()
    await expect(page.locator(".question")).to_have_count(0)
    assert not service.get(f"/alerts/{alert['id']}")["retracted"]
    await save_board_field("v_bat_gain", "2")
    await find_button(page, "Yes, diagnose again").click()
    await page.goto(f"{service.url}/#/alerts/{alert['id']}")
    await expect(page.locator(".byline")).to_contain_text("Retracted")
    await expect(page.locator(".advice")).to_contain_text("This fault never held")
    await expect(page.locator("main")).not_to_contain_text(alert["advice"])
    await expect(find_button(page, "Acknowledge")).to_have_count(0)


async def test_cell_replacement_closes_old_cell_alert(open_route, service):
    add_miscalibrated_device(service, "renewed")
    page = await open_route("devices/renewed")
    await find_button(page, "I replaced the cell").click()
    await find_button(page, "Start its health afresh").click()
    await expect(page.locator(".timeline")).to_contain_text("Cell replaced")
    wait_for_alert(service, "renewed", fault="battery_deep_discharge", verdict="fixed")


async def test_wrong_verdict_is_counted_and_case_export_is_anonymous(open_route, service):
    Charger(service.mqtt, "secret-1", hours_ago=0.4, report_period=3600, name="Secret", r_prog=1200).send(REVERSED)
    alert = wait_for_alert(service, "secret-1")
    page = await open_route(f"alerts/{alert['id']}")
    await find_button(page, "Close as fixed or wrong").click()
    await page.get_by_role("radio", name=re.compile("^Wrong")).check()
    await page.locator("dialog").get_by_label("Note").fill("The probe was reversed")
    await find_button(page, "Close as wrong").click()
    await expect(page.locator(".byline")).to_contain_text("Closed as wrong")
    await expect(page.locator(".timeline li", has_text="Closed as wrong")).to_contain_text("The probe was reversed")
    samples, board = [
        await download_file(page, find_button(page, f"Download {file_type}")) for file_type in ("samples", "board")
    ]
    assert (len(samples.splitlines()), json.loads(board)["*"]["r_prog"]) == (22, 1200)
    assert b"secret" not in (samples + board).lower()

    await page.route("**/samples", lambda route: route.fulfill(status=400, json={"detail": "They have been pruned."}))
    await find_button(page, "Download samples").click()
    await expect(page.locator(".case [role=alert]")).to_have_text("They have been pruned.")

    await page.goto(f"{service.url}/#/patterns")
    row = page.locator(".verdicts tr", has_text="Supply reversed")
    await expect(row).to_contain_text("1 of 1 100%")
    await row.get_by_role("link").click()
    await expect(page.locator(".rows .who b")).to_have_text(["Secret"])
