"""Tests that the page shows the service's problems and warnings from /readyz."""

import json

import pytest
from playwright.async_api import expect

from tests.support.scenarios.telemetry import REVERSED, Charger
from tests.support.scenarios.web import MARKUP
from tests.support.servers import find_free_port
from tests.support.web.service import WebService

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    route = {"name": MARKUP, "url": f"json://127.0.0.1:{find_free_port()}", "gather_seconds": 0}
    with WebService(tmp_path_factory.mktemp("site"), notify=json.dumps([route])) as running_service:
        yield running_service


async def test_failing_notification_route_is_shown_as_text_until_its_queue_is_empty(open_url, service):
    page = await open_url(f"{service.url}/#/alerts")
    Charger(service.mqtt, "shed").send(REVERSED)
    await expect(page.locator(".trouble li")).to_contain_text([f"Could not notify {MARKUP}"])
    await expect(page.locator(".trouble h2")).to_have_text("The service needs a look")
    service.call("DELETE", "/devices/shed")
    await expect(page.locator(".trouble")).to_have_count(0)


async def test_problems_precede_warnings_and_long_list_is_collapsed(open_url, service):
    page = await open_url(f"{service.url}/")
    warnings = {f"part {index}": f"Warning {index}." for index in range(4)}
    readiness_body = {"ready": False, "problems": {"broker": "The broker is away."}, "warnings": warnings}
    await page.route("**/readyz", lambda route: route.fulfill(status=503, json=readiness_body))
    await page.reload()
    await expect(page.locator(".trouble li")).to_have_text(["The broker is away.", "Warning 0.", "Warning 1."])
    await expect(page.locator(".trouble h2")).to_have_text("The service is not ready")
    await page.get_by_role("button", name="Show 2 more").click()
    await expect(page.locator(".trouble li")).to_have_count(5)
