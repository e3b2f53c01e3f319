"""Streams a paginated list as one file, reading one page at a time."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Literal

import msgspec
from litestar.response import Stream

from schemas.api import Page
from service.parsing.documents.csv_writer import format_csv_header, format_csv_rows
from service.store.queries.paging import Paging

_PAGE_SIZE = 1000


async def stream_list_as_file[T: msgspec.Struct](
    file_stem: str,
    format: Literal["csv", "json"],
    item_type: type[T],
    read_page: Callable[[Paging], Awaitable[Page[T]]],
) -> Stream:
    # Read before streaming starts, so that a failure gives an error response and not a truncated file.
    first_page = await read_page(Paging(_PAGE_SIZE))

    async def iter_chunks() -> AsyncIterator[str | bytes]:
        yield format_csv_header(item_type) if format == "csv" else "["
        page, separator = first_page, b""
        while True:
            if page.items:
                yield (
                    format_csv_rows(page.items)
                    if format == "csv"
                    else separator + msgspec.json.encode(page.items)[1:-1]
                )
                separator = b","
            if page.next is None:
                break
            page = await read_page(Paging(_PAGE_SIZE, page.next))
        yield "" if format == "csv" else "]\n"

    return create_attachment(iter_chunks(), f"{file_stem}.{format}")


def create_attachment(chunks: AsyncIterator[str | bytes], file_name: str) -> Stream:
    media_type = "text/csv" if file_name.endswith(".csv") else "application/json"
    return Stream(chunks, media_type=media_type, headers={"Content-Disposition": f'attachment; filename="{file_name}"'})
