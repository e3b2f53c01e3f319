"""Tests of the page in a real browser, against a real service."""

import csv
import json
import re
import shlex
from typing import get_args
from urllib.parse import quote

import msgspec
import pytest
from playwright.async_api import expect

from schemas.board import Board, Chemistry
from schemas.events import FAULTS, PHASES, CycleEndReason, Event
from schemas.fleet import SiteFindingCause
from schemas.sample import SIGNALS
from tests.support.scenarios.web import MARKUP
from tests.support.web.canvas import drag_chart_range, get_canvas_labels
from tests.support.web.locators import download_file, find_button, find_row_names
from tests.support.web.service import READ_TOKEN, SPARE_DEVICE_COUNT, TOKEN, WebService
from twin.phases.table import TRANSITIONS

pytestmark = pytest.mark.asyncio(loop_scope="module")


async def test_fleet_lists_most_severe_first_with_alert_message(open_route, service):
    page = await open_route("?tag=usual")
    await expect(find_row_names(page)).to_have_text(["Cold store", MARKUP, "fine"])
    (fault,) = service.get("/devices/hot")["faults"]  # has the latest values, which are in no event yet
    assert "too hot, at 53 °C" in fault["message"]
    await expect(page.locator("td.why").first).to_contain_text(fault["message"])
    await expect(page.locator("td.why").nth(1)).to_contain_text("Chip overheating")
    await expect(page.locator("h1")).to_have_text("2 of 3 matching chargers need attention")


async def test_fleet_filters_apply_and_persist_after_reload(open_route):
    page = await open_route("?tag=usual")
    await page.get_by_role("button", name=re.compile("^Warning")).click()
    await expect(find_row_names(page)).to_have_text([MARKUP])
    await page.reload()
    await expect(find_row_names(page)).to_have_text([MARKUP])
    await page.get_by_role("button", name="Chip overheating").click()
    await page.get_by_role("button", name=re.compile("^Critical")).click()
    await expect(page.get_by_text("No charger matches")).to_be_visible()
    await page.get_by_role("link", name="Clear filters").click()
    await expect(page.get_by_label("Tag")).to_have_value("")
    await page.get_by_label("Any phase").select_option("done")
    await expect(find_row_names(page)).to_have_text(["fine"])


async def test_large_fleet_is_paginated(open_route):
    page = await open_route("?tag=spare")
    await expect(find_row_names(page)).to_have_count(50)
    await expect(page.locator("tbody tr").first.get_by_role("img")).to_have_accessible_name("No sample yet")
    await find_button(page, "Next").click()
    await expect(find_row_names(page)).to_have_text([f"spare-{index}" for index in range(50, SPARE_DEVICE_COUNT)])
    await page.get_by_label("Search by name or id").fill("spare-07")
    await expect(find_row_names(page)).to_have_text(["spare-07"])


async def test_keyboard_navigates_to_device_and_reads_chart(open_route, service):
    page = await open_route("?tag=usual")
    await expect(find_row_names(page)).to_have_count(3)
    await page.locator(".whole-row").first.focus()
    await page.keyboard.press("ArrowDown")
    await expect(page.locator(".whole-row").nth(1)).to_be_focused()
    await page.keyboard.type("/cold st")
    await expect(find_row_names(page)).to_have_text(["Cold store"])
    await page.keyboard.press("ArrowDown")
    await page.keyboard.press("Enter")
    await expect(page.locator("h1")).to_have_text("Cold store")
    await page.locator(".panes").press("ArrowRight")
    volts = service.get("/devices/hot")["readings"]["v_bat"]
    await expect(page.locator("[data-signal=v_bat] .reading")).to_have_text(f"{volts:.3f} V")


async def test_new_fault_appears_without_reload_and_keeps_focus(open_route, service):
    service.add_device("live-a", "full_cycle")
    service.mqtt.publish("chargers/live-b/board", {"tags": ["new"]})
    page = await open_route("?q=live-")
    await expect(find_row_names(page)).to_have_text(["live-a", "live-b"])
    await page.get_by_role("link", name="live-b").focus()
    service.add_device("live-b")
    await expect(find_row_names(page)).to_have_text(["live-b", "live-a"])
    await expect(page.get_by_role("link", name="live-b")).to_be_focused()


async def test_fleet_shows_acknowledgement_and_links_to_alert(open_route, service):
    alert = service.add_device("taken")
    page = await open_route("?q=taken")
    await expect(page.locator("td.why")).to_contain_text("Chip overheating")
    await expect(page.locator("td.why")).not_to_contain_text("Acknowledged")
    service.call("POST", f"/alerts/{alert['id']}/ack")
    await expect(page.locator("td.why")).to_contain_text("Acknowledged")
    await page.locator("td.why").get_by_role("link").click()
    await expect(page.locator("h1")).to_have_text("Chip overheating on taken")


async def test_offline_status_raises_no_alert_and_marks_readings_as_old(open_route, service):
    service.add_device("asleep", "full_cycle")
    service.mqtt.publish("chargers/asleep/status", "offline")
    page = await open_route("?q=asleep")
    await expect(page.locator("td.why")).to_contain_text("its last readings")
    await expect(page.locator("tbody tr").get_by_role("img")).to_have_accessible_name("No alerts")


async def test_device_view_shows_curves_phases_limits_and_cycles(open_route, service):
    page = await open_route("devices/fine")
    limits = service.get("/devices/fine/chart")["limits"]
    assert {
        f"v_bat: Float {limits['float_voltage']:.2f} V",
        f"current: Set {1000 * limits['set_current']:.0f} mA",
    } <= set(await get_canvas_labels(page))
    await expect(page.locator(".legend .phase")).to_contain_text(["Bulk charge", "Topping off", "Done"])
    [cycle] = service.get_items("/devices/fine/cycles")
    await expect(page.locator(".cycles tbody tr")).to_contain_text([f"{cycle['mah']:.0f} mAh"])
    await expect(page.locator(".facts", has_text="State of charge")).to_contain_text("%")
    await find_button(page, "chrg").click()
    await expect(page.locator(".pane h3")).to_contain_text(["Cell voltage", "Current", "CHRG pin"])


async def test_alert_mark_links_to_evidence_on_chart(open_route, service):
    page = await open_route("devices/slow")
    await page.locator(".lane.faults a").click()
    await expect(page.locator(".advice")).to_contain_text(service.thermal_alert["advice"])
    await expect(page.locator(".candidates b")).to_have_count(len(service.thermal_alert["candidates"]))
    [current_evidence] = [item for item in service.thermal_alert["evidence"] if item["unit"] == "% of set"]
    await expect(page.locator(".pane h3").first).to_contain_text("Current")
    assert {
        f"current: Limit {current_evidence['limit']:.0f}% of set",
        f"current: {current_evidence['value']:.0f}% of set",
    } <= set(await get_canvas_labels(page))


async def test_offline_alert_after_last_sample_is_marked(open_route, service):
    service.add_device("gone", "full_cycle")
    page = await open_route("devices/gone")
    service.call("PUT", "/devices/gone/board", {"report_period": 1})
    service.wait_for_device("gone", lambda state: state["faults"])
    await expect(page.locator(".lane.faults a")).to_have_text("Offline")
    await expect(page.locator(".vitals")).to_contain_text("Last phase")


async def test_refresh_keeps_zoom_focus_and_unsaved_note(open_route, service):
    alert = service.add_device("busy")
    page = await open_route(f"alerts/{alert['id']}")
    await drag_chart_range(page, 0.4, 0.8)
    await expect(find_button(page, "Reset zoom")).to_be_visible()
    await page.mouse.move(0, 0)
    await expect(page.locator(".when")).to_contain_text("–")
    zoomed_range_text = await page.locator(".when").inner_text()
    await page.get_by_label("Note").fill("Half a thou")
    service.call("POST", f"/alerts/{alert['id']}/notes", {"note": "From a colleague"})
    await expect(page.locator(".timeline")).to_contain_text("From a colleague")
    await page.keyboard.type("ght")
    await expect(page.get_by_label("Note")).to_have_value("Half a thought")
    await expect(page.locator(".when")).to_have_text(zoomed_range_text)
    await find_button(page, "Reset zoom").click()
    await expect(page.locator(".when")).not_to_have_text(zoomed_range_text)


async def test_operator_acknowledges_shelves_and_adds_note(open_route, service):
    path = f"/alerts/{service.add_device('acted-on')['id']}"
    page = await open_route(path[1:])
    await page.get_by_label("Note").fill(MARKUP)
    await find_button(page, "Acknowledge").click()
    await expect(page.locator(".timeline blockquote")).to_have_text([MARKUP])
    await find_button(page, "Shelve").click()
    await expect(page.locator(".byline")).to_contain_text("Shelved until")
    assert service.get(path)["acknowledged"]
    assert service.get(path)["shelved_until"]
    await find_button(page, "Unshelve").click()
    await expect(page.locator(".byline")).not_to_contain_text("Shelved until")
    await page.get_by_label("Note").fill("Fan ordered")
    await find_button(page, "Add note").click()
    await expect(page.locator(".timeline li")).to_contain_text(["Fan ordered", "Unshelved", "Shelved", "Acknowledged"])


async def test_alert_list_filters_apply_to_export(open_route):
    page = await open_route("alerts?tag=usual")
    await expect(find_row_names(page)).to_have_count(2)
    await page.get_by_label("Any severity").select_option("critical")
    await expect(find_row_names(page)).to_have_text(["Cold store"])
    text = (await download_file(page, page.get_by_role("link", name="Export CSV"))).decode("utf-8-sig")
    assert [row["device"] for row in csv.DictReader(text.splitlines())] == ["hot"]
    await find_button(page, "Cleared").click()
    await expect(page.get_by_text("No alert matches")).to_be_visible()


async def test_board_form_has_every_field_and_saves_only_set_values(open_route, service):
    service.add_device("edited", "full_cycle", capacity_mah=1234)
    service.call("PUT", "/devices/edited/board", {"v_bat_gain": 1.01, "name": "Old", "r_prog": 2000})
    page = await open_route("devices/edited")
    await find_button(page, "Edit board").click()
    await expect(page.get_by_label("Cell capacity")).to_have_attribute("placeholder", "1234 (device)")
    fields = await page.locator("dialog [name]").evaluate_all("fields => fields.map(field => field.name)")
    assert sorted(fields) == sorted({field.name for field in msgspec.structs.fields(Board)} - {"supply_given"})
    await page.get_by_label("Name").fill("")
    await page.get_by_label("Tags").fill("roof, east")
    await page.get_by_label("Or charge current").fill("lots")
    await find_button(page, "Save board").click()
    await expect(page.locator("dialog [role=alert]")).to_contain_text("charge_current cannot be 'lots'")
    await page.get_by_label("Or charge current").fill(",5")
    await page.keyboard.press("Enter")
    await expect(page.locator(".byline")).to_contain_text("500 mA")
    operator_layer = service.get("/devices/edited/board")["operator"]
    assert operator_layer == {"v_bat_gain": 1.01, "tags": ["roof", "east"], "charge_current": 0.5}


async def test_device_can_be_deleted(open_route, service):
    service.add_device("scrapped", "full_cycle")
    page = await open_route("devices/scrapped")
    await find_button(page, "Edit board").click()
    await page.get_by_text("Delete this charger").click()
    await find_button(page, "Delete scrapped").click()
    await expect(page.locator(".tiles")).to_be_visible()
    assert service.get_status("/api/v1/devices/scrapped") == 404


async def test_sign_in_opens_requested_route(open_route, service):
    page = await open_route(f"alerts/{service.ntc_alert['id']}", token=None)
    await page.get_by_label("Token").fill("wrong")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("alert")).to_contain_text("token")
    await page.get_by_label("Token").fill(TOKEN)
    await page.keyboard.press("Enter")
    await expect(page.locator("h1")).to_contain_text("Cold store")
    await find_button(page, "Sign out").click()
    await expect(page.locator("h1")).to_have_text("Sign in")
    await page.reload()
    await expect(page.locator("h1")).to_have_text("Sign in")


async def test_reader_has_no_editing_controls(open_route, service):
    page = await open_route(f"alerts/{service.ntc_alert['id']}", token=READ_TOKEN)
    await expect(page.locator(".advice")).to_contain_text(service.ntc_alert["advice"])
    await expect(page.locator(".advice button")).to_have_count(0)
    await expect(page.get_by_text("Read only")).to_be_visible()
    await page.get_by_role("link", name="Cold store").click()
    await find_button(page, "View board").click()
    await expect(page.get_by_label("Name")).to_be_disabled()
    await expect(page.locator("dialog button")).to_have_text(["Close"])


async def test_every_view_fits_phone_width_and_escapes_user_text(open_route, service):
    page = await open_route("", viewport={"width": 340, "height": 700})
    views = {
        "": ".devices",
        "devices/slow": ".panes",
        f"alerts/{service.thermal_alert['id']}": ".panes",
        "rejected": ".rejected",
    }
    views |= {"visits": ".visits", "sites": ".sites", f"sites/{quote(MARKUP, safe='')}": ".visits"}
    views |= {"alerts": ".alerts", "patterns": ".correlations", "life?devices=slow,fine": ".days"}
    await expect(page.get_by_role("link", name="Rejected")).to_be_in_viewport(ratio=1)
    for route, ready_selector in views.items():
        await page.goto(f"{service.url}/#/{route}")
        await expect(page.locator("main")).to_contain_text(MARKUP)
        await expect(page.locator(ready_selector)).to_be_visible()
        assert await page.locator("img").count() == 0
        assert await page.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth") == 0


async def test_theme_follows_system_until_overridden(open_route):
    page = await open_route("", color_scheme="dark")
    await expect(page.locator("html")).to_have_css("background-color", "rgb(14, 17, 20)")
    await find_button(page, "Switch between light and dark").click()
    await page.reload()
    await expect(page.locator("html")).to_have_css("background-color", "rgb(245, 246, 247)")


@pytest.mark.parametrize(
    "route", ["devices/nobody", "devices/%E0%A4", "alerts/999999", "nowhere", "sites/nowhere", "life?devices=nobody"]
)
async def test_invalid_route_shows_not_found(open_route, route):
    await expect((await open_route(route)).locator("h1")).to_have_text("Not found")


async def test_every_fault_phase_ending_and_signal_has_label(open_route):
    page = await open_route("")
    label_tables = await page.evaluate(
        "import('./static/js/labels.js').then(m => [m.FAULTS, m.PHASES, m.ENDINGS, m.SIGNALS])"
    )
    for identifiers, labels in zip(
        (FAULTS, PHASES, get_args(CycleEndReason), (*SIGNALS, "current")), label_tables, strict=True
    ):
        assert set(identifiers) - set(labels) == set()


async def test_every_event_type_and_finding_has_label(open_route):
    page = await open_route("")
    events = await page.evaluate("import('./static/js/history.js').then(m => Object.keys(m.EVENT_FORMATTERS))")
    assert set(events) == {event_type.__struct_config__.tag for event_type in get_args(Event)}
    assert set(await page.evaluate("import('./static/js/labels.js').then(m => m.FINDINGS)")) == set(
        get_args(SiteFindingCause)
    )


async def test_every_reason_and_chemistry_has_label(open_route):
    page = await open_route("")
    reasons, chemistries = await page.evaluate("import('./static/js/labels.js').then(m => [m.REASONS, m.CHEMISTRIES])")
    assert set(reasons) == {row.reason for row in TRANSITIONS}
    assert set(chemistries) == set(get_args(Chemistry))


async def test_empty_fleet_shows_working_publish_command_and_outage_is_reported(open_url, tmp_path):
    with WebService(tmp_path, prefix="our yard") as empty_service:
        page = await open_url(f"{empty_service.url}/")
        _, *arguments = shlex.split((await page.locator(".command code").inner_text()).replace("\\\n", ""))
        flags = dict(zip(arguments[::2], arguments[1::2], strict=True))
        assert (flags["-h"], flags["-p"]) == ("127.0.0.1", str(empty_service.broker_port))
        empty_service.mqtt.publish(flags["-t"], json.loads(flags["-m"]))
        await expect(find_row_names(page)).to_have_text(["bench-1"])
        empty_service.kill()
        await expect(page.get_by_role("alert")).to_contain_text("out of date")
        await expect(find_row_names(page)).to_have_text(["bench-1"])
        empty_service.start()
        await expect(page.get_by_role("alert")).to_have_count(0)
