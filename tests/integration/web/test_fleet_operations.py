"""Tests of visits, sites, sorting, patterns and bulk changes on the page."""

import csv
import re
from urllib.parse import quote

import pytest
from playwright.async_api import expect

from tests.support.scenarios.telemetry import REVERSED, Charger, wait_for_alert
from tests.support.scenarios.web import MARKUP
from tests.support.web.locators import download_file, find_button, find_row_names
from tests.support.web.service import READ_TOKEN, SPARE_DEVICE_COUNT

pytestmark = pytest.mark.asyncio(loop_scope="module")

DEPOT_SITE = "Depot 1/2 & yard?"
PHONE_OPTIONS = {"viewport": {"width": 360, "height": 700}}


@pytest.fixture(scope="module")
def depot_route(service):
    service.simulate_power_cut(DEPOT_SITE, "depot")
    return f"sites/{quote(DEPOT_SITE, safe='')}"


async def test_visit_list_shows_reason_deadline_and_parts_and_exports_csv(open_route, service):
    page = await open_route("visits?tag=usual")
    await expect(find_row_names(page)).to_have_text(["Cold store", MARKUP])
    danger_visit, _ = service.get_items("/visits", tag="usual")
    cells = [danger_visit["why"], "Now a danger since", "; ".join(danger_visit["bring"])]
    await expect(page.locator("tbody tr").first.locator("td:not(.who)")).to_contain_text(cells)
    text = (await download_file(page, page.get_by_role("link", name="Export CSV"))).decode("utf-8-sig")
    assert [row["device"] for row in csv.DictReader(text.splitlines())] == ["hot", "slow"]


async def test_print_includes_all_visit_pages_and_hides_controls(open_route, service):
    page = await open_route("devices/fine")
    visits = [service.get_items("/visits", device="hot")[0] | {"device": f"unit-{index}"} for index in range(70)]

    async def fulfill_visits(route):
        limit = int(re.search(r"limit=(\d+)", route.request.url)[1])
        await route.fulfill(json={"items": visits[:limit], "next": "more" if limit < len(visits) else None})

    await page.route("**/api/v1/visits?*", fulfill_visits)
    await page.evaluate(
        "() => { window.print = () => (window.printed = document.querySelectorAll('tbody tr').length); }"
    )
    await page.get_by_role("link", name="Visits").click()
    await expect(find_row_names(page)).to_have_count(50)
    await find_button(page, "Print").click()
    assert await (await page.wait_for_function("() => window.printed")).json_value() == 70
    await page.emulate_media(media="print")
    await expect(page.get_by_text("As of")).to_be_visible()
    await expect(page.locator("button:visible, input:visible, .button:visible")).to_have_count(0)
    await page.evaluate("dispatchEvent(new Event('afterprint'))")
    await expect(find_row_names(page)).to_have_count(50)


async def test_power_cut_is_one_visit_linking_to_site_and_maintenance(open_route, service, depot_route):
    page = await open_route("visits")
    await page.get_by_role("link", name="with 2 more at this site").click()
    await expect(page.locator("h1")).to_have_text(DEPOT_SITE)
    await expect(page.locator(".finding")).to_contain_text(re.compile("Power cut.*3 of the site's 3 mains"))
    await expect(find_row_names(page)).to_have_text(["depot-2", "depot-1", "depot-0"])
    await find_button(page, "Maintenance").click()
    await page.get_by_label("Note").fill(MARKUP)
    await find_button(page, "Start maintenance").click()
    await expect(page.locator(".question")).to_contain_text(MARKUP)
    assert service.get_items("/alerts", site=DEPOT_SITE, shelved=True) == []
    alert_list = await open_route("alerts?q=depot-&fault=input_lost")
    await expect(alert_list.locator("tbody .badge", has_text="Site in maintenance until")).to_have_count(3)

    reader = await open_route("sites", token=READ_TOKEN)
    await expect(reader.locator("tr", has_text=DEPOT_SITE)).to_contain_text(re.compile("Power cut.*In maintenance"))
    await reader.get_by_role("link", name=DEPOT_SITE).click()
    await expect(reader.locator(".question")).to_be_visible()
    await expect(reader.locator("main button")).to_have_text(["Print"])

    await find_button(page, "End maintenance").click()
    await expect(page.locator(".question")).to_have_count(0)
    assert service.get_items("/sites", site=DEPOT_SITE)[0]["maintenance_until"] is None


async def test_fleet_sorts_by_column_or_menu_and_counts_matches(open_route, depot_route):
    page = await open_route("")
    await page.get_by_label("Any site").select_option(DEPOT_SITE)
    await expect(page.locator("h1")).to_have_text("3 of 3 matching chargers need attention")
    await expect(find_row_names(page)).to_have_text(["depot-2", "depot-1", "depot-0"])
    await find_button(page, "Charger").click()
    await expect(find_row_names(page)).to_have_text(["depot-0", "depot-1", "depot-2"])
    await find_button(page, "Charger").click()
    await expect(page.locator("[aria-sort=descending]")).to_have_text("Charger")
    await expect(find_row_names(page)).to_have_text(["depot-2", "depot-1", "depot-0"])
    await page.set_viewport_size(PHONE_OPTIONS["viewport"])
    await page.get_by_label("Sort").select_option(label="Highest voltage first")
    await expect(find_row_names(page)).to_have_text(["depot-0", "depot-1", "depot-2"])


async def test_selected_facet_keeps_counts_of_other_options(open_route):
    page = await open_route("?tag=usual&severity=critical&sort=nonsense")
    await expect(page.locator("h1")).to_have_text("1 of 1 matching charger needs attention")
    await expect(page.locator(".tile b")).to_have_text(["1", "1", "0", "1"])
    await expect(page.locator(".pills button")).to_have_text(["Cell too hot or cold 1"])


async def test_alerts_are_searchable_by_name_and_url_device_filter_is_shown(open_route):
    page = await open_route("alerts")
    await page.get_by_label("Search by name or id").fill("cold st")
    await expect(find_row_names(page)).to_have_text(["Cold store"])
    page = await open_route("alerts?device=slow&show=all")
    await expect(find_row_names(page)).to_have_text([MARKUP])
    await expect(page.get_by_label("Any charger")).to_have_value("slow")


async def test_bulk_board_change_previews_count_for_selected_or_matching_devices(open_route, service):
    page = await open_route("?tag=spare", **PHONE_OPTIONS)
    await find_button(page, "Select").click()
    await expect(find_button(page, "Edit boards")).to_be_disabled()
    for device in ("spare-01", "spare-03"):
        await page.get_by_label(f"Select {device}").check()
    await find_button(page, "Edit boards").click()
    await page.get_by_role("textbox", name="Value").fill("12")
    await expect(find_button(page, "Change 2 chargers")).to_be_enabled()
    assert service.get_status("/api/v1/devices?site=12") == 404
    await find_button(page, "Change 2 chargers").click()
    await expect(page.get_by_role("status")).to_have_text("Changed 2 chargers.")
    assert [state["id"] for state in service.get_items("/devices", site="12")] == ["spare-01", "spare-03"]
    await expect(page.get_by_label("Any site").locator("option")).to_contain_text(["Any site", "12"])

    await find_button(page, "Select").click()
    await find_button(page, f"All {SPARE_DEVICE_COUNT} that match").click()
    await find_button(page, "Edit boards").click()
    await page.get_by_role("combobox", name="Field").select_option("capacity_mah")
    await page.get_by_role("textbox", name="Value").fill("lots")
    await find_button(page, f"Change {SPARE_DEVICE_COUNT} chargers").click()
    await expect(page.locator("dialog [role=alert]")).to_contain_text("capacity_mah cannot be 'lots'")
    await page.get_by_role("combobox", name="Field").select_option("site")
    await expect(find_button(page, f"Change {SPARE_DEVICE_COUNT} chargers")).to_be_disabled()
    await page.get_by_label("Unset it").check()
    await find_button(page, f"Change {SPARE_DEVICE_COUNT} chargers").click()
    await expect(page.locator("dialog")).to_have_count(0)
    assert service.get_status("/api/v1/devices?site=12") == 404


async def test_filter_change_clears_selection_and_select_all_requires_filter(open_route):
    page = await open_route("?tag=usual")
    await find_button(page, "Select").click()
    await find_button(page, "All 3 that match").click()
    await page.get_by_role("link", name="Clear filters").click()
    await expect(page.locator(".selection b")).to_have_text("0 selected")
    await expect(page.locator(".selection .link")).to_have_text(["This page"])


async def test_bulk_acknowledge_bulk_shelve_and_single_unacknowledge(open_route, service):
    devices = ["many-0", "many-1", "many-2"]
    for device in devices:
        Charger(service.mqtt, device, hours_ago=0.4, report_period=3600).send(REVERSED)
    first_alert_id, *_ = [wait_for_alert(service, device)["id"] for device in devices]
    service.call("POST", f"/alerts/{first_alert_id}/ack")
    page = await open_route("alerts?q=many-")
    await find_button(page, "Select").click()
    await find_button(page, "All 3 that match").click()
    await find_button(page, "Acknowledge").click()
    await find_button(page, "Acknowledge 2 alerts").click()
    await expect(page.locator("tbody .badge", has_text="Acknowledged")).to_have_count(3)
    await find_button(page, "Select").click()
    await page.get_by_label("on many-1").check()
    await find_button(page, "Shelve").click()
    await find_button(page, "Shelve 1 alert").click()
    await expect(page.get_by_role("status")).to_have_text("Shelved 1 alert.")
    assert [alert["device"] for alert in service.get_items("/alerts", q="many-", shelved=True)] == ["many-1"]
    await page.goto(f"{service.url}/#/alerts/{first_alert_id}")
    await find_button(page, "Undo acknowledgement").click()
    await expect(page.locator(".timeline li").first).to_contain_text("Acknowledgement undone")
    assert not service.get(f"/alerts/{first_alert_id}")["acknowledged"]


async def test_tag_correlation_shows_counts_and_links_to_devices(open_route, service):
    page = await open_route("alerts")
    await page.get_by_role("link", name="Patterns").click()
    [north_correlation] = [item for item in service.get("/correlations")["items"] if item["value"] == "north"]
    await expect(page.locator(".correlations")).to_be_visible()
    if await page.locator(".more").count():
        await page.locator(".more").click()
    row = page.locator(".correlations tr", has_text="on tag north")
    await expect(row.locator(".number")).to_contain_text(
        ["1 of 1", f"{north_correlation['others_affected']} of {north_correlation['others']}"]
    )
    await row.get_by_role("link").click()
    await expect(find_row_names(page)).to_have_text(["Cold store"])


async def test_reader_can_select_only_to_compare(open_route):
    page = await open_route("alerts?tag=usual", token=READ_TOKEN)
    await expect(find_row_names(page)).to_have_count(2)
    await expect(find_button(page, "Select")).to_have_count(0)
    page = await open_route("?tag=usual", token=READ_TOKEN)
    await expect(find_row_names(page)).to_have_count(3)
    await find_button(page, "Select").click()
    await find_button(page, "This page").click()
    await expect(page.locator(".selection button")).to_have_text(["This page", "None", "Compare"])
    await find_button(page, "Compare").click()
    await expect(page.locator("h1")).to_have_text("3 chargers compared")
    await page.get_by_role("link", name="Cold store", exact=True).click()
    await expect(find_button(page, "View board")).to_be_visible()
    await expect(page.locator(".cell-work")).to_have_count(0)
