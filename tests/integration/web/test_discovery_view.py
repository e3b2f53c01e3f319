"""Tests of the discovery view: listing unused senders and adopting one."""

import pytest
from playwright.async_api import expect

from tests.support.scenarios.web import MARKUP
from tests.support.web.service import READ_TOKEN

pytestmark = pytest.mark.asyncio(loop_scope="module")


async def test_operator_maps_value_previews_result_and_adopts_sender(open_route, service):
    service.mqtt.publish("chargers/heard-1/readings", {"adc": 780, MARKUP: MARKUP})
    reader = await open_route("heard?q=heard-1", token=READ_TOKEN)
    await expect(reader.locator("tbody tr")).to_contain_text("did you mean chargers/heard-1/telemetry?")
    await expect(reader.locator("tbody tr")).not_to_contain_text("780")

    page = await open_route("heard?q=heard-1")
    await expect(page.locator(".values")).to_contain_text(MARKUP)
    await page.get_by_role("button", name="Adopt…").click()
    await page.get_by_label("Signal of readings.adc").select_option("v_bat")
    await expect(page.locator("dialog")).to_contain_text("780 V is not the voltage of one lithium cell")
    await page.get_by_label("Factor of readings.adc").fill("0,005")
    await expect(page.locator("output")).to_have_text("3.900 V")
    await page.get_by_role("button", name="Adopt", exact=True).click()
    await page.get_by_role("button", name="Adopted").click()
    await expect(page.locator("tbody tr")).to_contain_text("adc 780 as v_bat")
    service.wait_for_device("heard-1", lambda state: state["readings"].get("v_bat") == 3.9)
    service.call("DELETE", "/devices/heard-1")
