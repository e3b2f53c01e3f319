"""Locators for elements of the page."""

import asyncio


def find_button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def find_row_names(page):
    return page.locator(".rows .who b")


async def download_file(page, control):
    """Click `control`, and return the bytes of the file that it downloads."""
    async with page.expect_download() as download:
        await control.click()
    return await asyncio.to_thread((await (await download.value).path()).read_bytes)
