"""Tests of URLs with empty, unknown or obsolete filters."""

from urllib.parse import parse_qsl, urlsplit

import pytest
from playwright.async_api import expect

pytestmark = pytest.mark.asyncio(loop_scope="module")


async def test_unknown_filter_shows_the_error_and_a_link_that_clears_it(open_route, service):
    page = await open_route("")
    for view in ("", "visits", "alerts"):
        for query, expected in [
            ("tag=usuall", "No device has the tag 'usuall'; did you mean 'usual'?"),
            ("site=demolished", "No device has the site 'demolished'"),
            ("tags=usual", "Unknown parameter 'tags'; did you mean 'tag'?"),
        ]:
            await page.goto(f"{service.url}/#/{view}?{query}")
            await expect(page.get_by_role("alert")).to_contain_text(expected)
            await expect(page.locator(".rows, .nothing, a[download]")).to_have_count(0)
            await page.get_by_role("link", name="Clear filters").click()
            await expect(page.locator(".rows")).to_be_visible()
            await expect(page.get_by_role("alert")).to_have_count(0)
    await page.goto(f"{service.url}/#/sites/demolished")
    await expect(page.get_by_text("No device has the site 'demolished'")).to_be_visible()
    await expect(page.get_by_role("link", name="Back to the fleet")).to_be_visible()


async def test_rows_disappear_when_their_tag_is_removed(open_route, service):
    service.call("PUT", "/devices/retagged/board", {"tags": ["temporary"]})
    page = await open_route("?tag=temporary")
    await expect(page.locator(".rows tbody tr")).to_have_count(1)
    service.call("DELETE", "/devices/retagged")
    await expect(page.get_by_role("alert")).to_contain_text("No device has the tag 'temporary'")
    await expect(page.locator(".rows")).to_have_count(0)


async def test_page_sends_no_empty_parameter(open_route, service):
    page, urls = await open_route("rejected"), []
    page.on("request", lambda request: urls.append(request.url))
    for view, table_class in (("", "devices"), ("visits", "visits"), ("alerts", "alerts"), ("sites/%20", "sites")):
        await page.goto(f"{service.url}/#/{view}?tag=&site=%20&q=+")
        await expect(page.locator(f".rows.{table_class}")).to_be_visible()
    values = [value for url in urls for _, value in parse_qsl(urlsplit(url).query, keep_blank_values=True)]
    assert values
    assert all(value.strip() for value in values)
