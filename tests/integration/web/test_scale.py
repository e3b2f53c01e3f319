"""Tests that the page's size and request rate stay bounded with 100,000 devices, many events or a long history."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.async_api import expect

pytestmark = pytest.mark.asyncio(loop_scope="module")

DEVICE_COUNT = 100_000
EVENT_BURST = "retry: 1\n" + "data: {}\n\n" * 5000


class LargeFleetMock:
    """Mocks the API of a fleet of `DEVICE_COUNT` copies of one faulty charger, and counts the requests by path."""

    def __init__(self, service):
        self.request_counts = Counter()
        self._device, self._alert = service.get("/devices/hot"), service.ntc_alert
        self._fleet = service.get("/fleet") | {"devices": DEVICE_COUNT, "severities": {"critical": DEVICE_COUNT}}

    async def handle_request(self, route):
        url = urlsplit(route.request.url)
        path, query = url.path.removeprefix("/api/v1/"), parse_qs(url.query)
        self.request_counts[path] += 1
        if path == "stream":
            await route.fulfill(content_type="text/event-stream", body=EVENT_BURST)
        elif path == "fleet":
            await route.fulfill(json=self._fleet)
        elif path == "devices":
            first_index, limit = int(query.get("cursor", [0])[0]), int(query["limit"][0])
            items = [self._device | {"id": f"unit-{index}"} for index in range(first_index, first_index + limit)]
            await route.fulfill(json={"items": items, "next": str(first_index + limit)})
        elif path == "alerts":
            await route.fulfill(
                json={"items": [self._alert | {"device": device} for device in query["device"]], "next": None}
            )
        else:
            await route.fallback()


async def open_fleet(open_route, service):
    page, fleet = await open_route("devices/fine"), LargeFleetMock(service)
    await expect(page.locator(".panes")).to_be_visible()
    await page.route("**/api/v1/**", fleet.handle_request)
    await page.get_by_role("link", name="Fleet").click()
    await expect(page.locator("h1")).to_have_text("100,000 of 100,000 chargers need attention")
    await expect(page.locator("tbody tr")).to_have_count(50)
    return page, fleet


async def test_event_burst_causes_at_most_one_request_per_second(open_route, service):
    page, fleet = await open_fleet(open_route, service)
    initial_counts, start_ms = fleet.request_counts.copy(), await page.evaluate("performance.now()")
    for _ in range(2):
        await page.wait_for_event("requestfinished", lambda request: "/devices?" in request.url)
    request_counts = fleet.request_counts - initial_counts
    seconds = (await page.evaluate("performance.now()") - start_ms) / 1000
    assert max(request_counts.values()) <= seconds + 2
    assert fleet.request_counts["stream"] <= 1 + seconds / 60


async def test_pagination_does_not_increase_element_count(open_route, service):
    page, _ = await open_fleet(open_route, service)
    element_count = await page.locator("*").count()
    for page_index in range(1, 5):
        await page.get_by_role("button", name="Next").click()
        await expect(page.locator("tbody tr").first).to_contain_text(f"unit-{50 * page_index} ")
    assert await page.locator("*").count() == element_count


async def test_long_history_shows_latest_events(open_route, service):
    path = f"/alerts/{service.add_device('much-noted')['id']}"
    with ThreadPoolExecutor(20) as executor:
        list(executor.map(lambda note: service.call("POST", f"{path}/notes", {"note": note}), ["Still hot"] * 210))
    service.call("POST", f"{path}/notes", {"note": "Fan fitted"})
    page = await open_route(path[1:])
    await page.get_by_role("button", name="Show 192 more").click()
    await expect(page.locator(".timeline li")).to_have_count(200)
    await expect(page.locator(".timeline li").first).to_contain_text("Fan fitted")


_TRACK_CHARTS_SCRIPT = """() => {
  window.charts = [];
  const parse = JSON.parse;
  JSON.parse = (text) => {
    const body = parse(text);
    if (body.series) charts.push(new WeakRef(body));
    return body;
  };
}"""


@pytest.mark.parametrize("view", ["device", "alert"])
async def test_open_view_releases_old_chart_data(open_route, service, view):
    page = await open_route("devices/hot" if view == "device" else f"alerts/{service.ntc_alert['id']}")
    await expect(page.locator(".panes")).to_be_visible()
    await page.evaluate(_TRACK_CHARTS_SCRIPT)
    while await page.evaluate("charts.length") < 12:
        async with page.expect_response("**/chart?*"):
            await page.evaluate("import('./static/js/live.js').then(live => live.refreshViews(true))")
        await page.locator(".panes").press("ArrowLeft")
    await page.request_gc()
    assert await page.evaluate("charts.filter(chart => chart.deref()).length") <= 5


async def test_template_does_not_cache_nodes_between_renders(open_route):
    """A cached node would retain the whole page in which it was rendered."""
    page = await open_route("devices/fine")
    assert await page.evaluate("""async () => {
        const { html } = await import("./static/js/ui.js");
        const renderTemplate = () => html`<p><b>constant</b></p>`;
        const [first, second] = [renderTemplate(), renderTemplate()];
        return first !== second && first.props.children !== second.props.children;
    }""")
