"""Fixtures: a real Chromium, and one real service that the page's tests share."""

import shutil

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from tests.support.servers import skip_missing_program
from tests.support.web.service import TOKEN, WebService

expect.set_options(timeout=20_000)  # long enough for a busy machine; a passing assertion does not wait


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    # The headless shell is the same engine without a window, and opens a page with less than half the CPU time.
    executables = map(shutil.which, ("chromium-headless-shell", "chromium", "chromium-browser"))
    if not (executable := next(filter(None, executables), None)):
        skip_missing_program("chromium")
    async with async_playwright() as playwright:
        chromium = await playwright.chromium.launch(executable_path=executable)
        yield chromium
        await chromium.close()


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with WebService(tmp_path_factory.mktemp("site")) as running_service:
        running_service.add_default_fleet()
        yield running_service


@pytest_asyncio.fixture(loop_scope="module")
async def open_url(browser):
    """A function that opens a URL. The test fails on a script error, a CSP violation or a request to another URL."""
    contexts, errors = [], []

    async def open_url(url, *, token=None, **options):
        base_url = url.partition("#")[0]
        context = await browser.new_context(**{"locale": "en-GB", "timezone_id": "UTC", **options})
        contexts.append(context)
        if token:
            assert (await context.request.post(f"{base_url}api/v1/session", data={"token": token})).ok
        page = await context.new_page()
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
        page.on("request", lambda request: request.url.startswith((base_url, "data:")) or errors.append(request.url))
        await page.goto(url)
        return page

    yield open_url
    for context in contexts:
        await context.close()
    assert errors == []


@pytest.fixture
def open_route(open_url, service):
    """A function that opens a route of the shared service, signed in with `token` (by default the operator's)."""
    return lambda route, token=TOKEN, **options: open_url(f"{service.url}/#/{route}", token=token, **options)
