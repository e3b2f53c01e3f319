"""Routes under /api/v1 for the caller's role, signing in and signing out."""

from importlib.metadata import version

from litestar import Response, Router, delete, get, post
from litestar.exceptions import NotAuthorizedException
from litestar.params import JSONBody

from schemas.api import Access, SignIn
from service.api.credentials import COOKIE_NAME, SESSION_LIFETIME_S, create_session, end_session, find_token_role
from service.api.parameters import AnyRequest, ContextDep


@get("/access")
async def get_access(context: ContextDep, request: AnyRequest) -> Access:
    """Get the caller's role, and the broker and topic prefix that devices publish to."""
    return Access(
        role=request.auth,
        token_required=bool(context.settings.token),
        broker=context.broker_url,
        prefix=context.settings.prefix,
        chips=sorted(context.catalog.chips),
        version=version("chargetwin"),
    )


@post("/session", status_code=204)
async def sign_in(context: ContextDep, request: AnyRequest, data: JSONBody[SignIn]) -> Response[None]:
    """Exchange a token for a session cookie. It replaces the request's session, if there is one."""
    role = find_token_role(context.settings, data.token.strip())
    if role is None:
        raise NotAuthorizedException("That is not one of this service's tokens.")
    if request.user:
        await end_session(context, request.user)
    response = Response(None, status_code=204)
    response.set_cookie(
        COOKIE_NAME,
        await create_session(context, role),
        max_age=SESSION_LIFETIME_S,
        httponly=True,
        samesite="strict",
        secure=request.headers.get("origin", "").startswith("https:"),
    )
    return response


@delete("/session")
async def sign_out(context: ContextDep, request: AnyRequest) -> Response[None]:
    """End the session and its event streams, and delete the cookie."""
    if request.user:
        await end_session(context, request.user)
    response = Response(None, status_code=204)
    response.delete_cookie(COOKIE_NAME)
    return response


router = Router("/", tags=["Fleet"], route_handlers=[get_access, sign_in, sign_out])
