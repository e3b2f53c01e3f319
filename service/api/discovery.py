"""Routes under /api/v1/heard, which list and adopt senders whose messages are received but not used."""

from typing import Annotated

from litestar import Router, delete, get, post
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter

from schemas.discovery import Choice, HeardList, Outcome, SenderCategory
from service.api.parameters import AnyRequest, ContextDep


@get("/")
async def list_heard(
    context: ContextDep,
    request: AnyRequest,
    kind: FromQuery[list[SenderCategory] | None] = None,
    q: Annotated[str, QueryParameter(description="A substring of a topic")] = "",
    limit: Annotated[int, QueryParameter(ge=0, le=1000)] = 100,
    cursor: Annotated[int, QueryParameter(ge=0)] = 0,
) -> HeardList:
    """List unused senders with the reason for each, followed by adopted senders. Only operators get their values."""
    return await context.discovery_service.list_entries(
        kind or (), q, cursor, limit, is_operator=request.auth == "operator"
    )


@post("/{sender:str}/preview", status_code=200)
async def preview(context: ContextDep, sender: FromPath[str], data: JSONBody[Choice]) -> Outcome:
    """Apply a choice to the sender's latest messages and return the result, without saving anything."""
    return await context.discovery_service.preview_adoption(sender, data)


@post("/{sender:str}/adoption", status_code=200)
async def adopt(context: ContextDep, sender: FromPath[str], data: JSONBody[Choice]) -> Outcome:
    """Decode the sender's messages with this choice from now on. It replaces any earlier choice."""
    return await context.discovery_service.adopt_source(sender, data)


@delete("/{sender:str}/adoption")
async def end_adoption(context: ContextDep, sender: FromPath[str]) -> None:
    """Stop decoding the sender's messages, and do not adopt it again automatically. Its device is not deleted."""
    await context.discovery_service.end_adoption(sender)


router = Router("/heard", tags=["Discovery"], route_handlers=[list_heard, preview, adopt, end_adoption])
