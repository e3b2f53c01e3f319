"""Accessibility checks of every view with axe."""

from urllib.parse import quote

import pytest
from axe_playwright_python.async_playwright import Axe
from playwright.async_api import expect

from tests.support.scenarios.web import MARKUP
from tests.support.web.locators import find_button

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 360)])
async def test_axe_reports_no_serious_violation(open_route, service, scheme, width):
    page = await open_route("?tag=usual", color_scheme=scheme, viewport={"width": width, "height": 800})
    await page.evaluate(Axe().axe_script)
    # For each view: its route, the selector of its last element to load, and the buttons to click.
    views = [
        ("?tag=usual", ".devices", ["Select", "This page"]),
        ("alerts?tag=usual", ".alerts", ["Select", "This page", "Shelve"]),
        ("visits?tag=usual", ".visits", []),
        ("sites", ".sites", []),
        (f"sites/{quote(MARKUP, safe='')}", ".visits", []),
        ("patterns", ".correlations", []),
        ("life?devices=hot,fine", ".days", []),
        ("devices/hot", ".panes", []),
        (f"alerts/{service.thermal_alert['id']}", ".panes", []),
        ("rejected", "tbody pre", []),
        (f"heard?q=axe-{width}", ".values", []),
        (f"heard?q=axe-{width}", ".values", ["Adopt…"]),
    ]
    service.mqtt.publish(f"chargers/axe-{width}/readings", {"adc": 780})
    violations = []

    async def run_axe(route):
        violated_rules = await page.evaluate(
            "axe.run({ resultTypes: ['violations'] }).then(result => result.violations)"
        )
        serious_rules = [rule for rule in violated_rules if rule["impact"] in ("serious", "critical")]
        violations.extend((route, rule["id"], node["html"]) for rule in serious_rules for node in rule["nodes"])

    for route, ready_selector, button_names in views:
        await page.goto(f"{service.url}/#/{route}")
        await expect(page.locator(ready_selector).first).to_be_visible()
        for name in button_names:
            await find_button(page, name).click()
        await run_axe(route)
    await page.keyboard.press("Escape")
    await find_button(page, "Sign out").click()
    await page.get_by_label("Token").fill("not-a-token")
    await find_button(page, "Sign in").click()
    await expect(page.get_by_role("alert")).to_be_visible()
    await run_axe("signing in")
    assert violations == []
