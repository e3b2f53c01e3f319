"""The HTTP application: the root routes, the API router, the error responses and the server."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from importlib.metadata import version

import uvicorn
from litestar import Litestar, MediaType, Response, Router, get, head
from litestar.di import Provide
from litestar.exceptions import HTTPException
from litestar.openapi import OpenAPIConfig
from litestar.openapi.plugins import JsonRenderPlugin
from litestar.openapi.spec import Components, SecurityScheme
from litestar.static_files import create_static_files_router
from prometheus_client import CONTENT_TYPE_LATEST
from sqlalchemy import Connection, select

from schemas.api import Readiness
from schemas.errors import InputError
from service.api import access, alerts, bulk, cells, devices, discovery, fleet, parameters, reference, visits
from service.api.authorization import AuthorizationMiddleware
from service.api.bodies import create_request_class
from service.api.context import ApiContext
from service.api.parameters import AnyRequest, ContextDep
from service.api.query_validation import API_PATH, create_query_guard
from service.api.web.bundle import STATIC_DIRECTORY
from service.notifications.notice_queue import find_failing_routes
from service.runtime.health import UnavailableError
from service.runtime.links import get_public_url_warning
from service.store import outbox
from service.store.database import format_error_cause, is_outage
from service.store.queries.devices import get_fleet_summary as count_fleet
from service.store.queries.name_lookup import NotFoundError

log = logging.getLogger("chargetwin")

_DATABASE_TIMEOUT_S = 3.0


@get("/", media_type=MediaType.HTML, include_in_schema=False, sync_to_thread=True)
def get_index_page() -> bytes:
    return (STATIC_DIRECTORY / "index.html").read_bytes()


@get("/healthz")
async def healthz() -> dict[str, bool]:
    """Respond with 200 while the process is running."""
    return {"alive": True}


@get("/readyz")
async def readyz(context: ContextDep) -> Response[Readiness]:
    """Respond with 200 if the service is subscribed and the database responds, or else with 503 and the reasons.

    Warnings do not affect the status.
    """
    readiness = await _check_readiness(context)
    return Response(readiness, status_code=200 if readiness.ready else 503)


@head(["/healthz", "/readyz"], include_in_schema=False)
async def get_probe_status(context: ContextDep, request: AnyRequest) -> Response[None]:
    """Respond with the status only, since uptime monitors often send HEAD requests."""
    is_unready = request.url.path.startswith("/readyz") and not (await _check_readiness(context)).ready
    return Response(None, status_code=503 if is_unready else 200)


async def _check_readiness(context: ApiContext) -> Readiness:
    def query_database(connection: Connection) -> dict[str, str]:
        connection.execute(select(1))
        return find_failing_routes(connection, context.settings.notify)

    problems, warnings = dict(context.health.problems), dict(context.health.warnings)
    try:
        warnings = await asyncio.wait_for(context.database.read(query_database), _DATABASE_TIMEOUT_S) | warnings
    except Exception as error:
        problems.setdefault("database", f"The database does not answer: {format_error_cause(error)}.")
    return Readiness(not problems, problems, warnings)


@get("/metrics", media_type=MediaType.TEXT)
async def metrics(context: ContextDep) -> Response[bytes]:
    """Get the Prometheus metrics. During a database outage, the gauges of stored data keep their last values."""
    is_database_available = False
    with contextlib.suppress(Exception):
        counts_query = context.database.read(
            lambda connection: (count_fleet(connection), outbox.get_queue_depths(connection))
        )
        context.metrics.update_gauges(*await asyncio.wait_for(counts_query, _DATABASE_TIMEOUT_S))
        is_database_available = True
    text = context.metrics.render(ready=is_database_available and not context.health.problems)
    return Response(text, headers={"content-type": CONTENT_TYPE_LATEST})


def _build_error_response(request: AnyRequest, error: Exception) -> Response[dict[str, object]]:
    """Convert any exception of a route to a JSON response with `status_code` and `detail`."""
    status, detail = 500, "The request failed with an internal error; see the service's log."
    if isinstance(error, InputError):
        status, detail = 404 if isinstance(error, NotFoundError) else 400, str(error)
    elif isinstance(error, UnavailableError):
        status, detail = 503, str(error)
    elif is_outage(error):
        status, detail = 503, f"The database does not answer: {format_error_cause(error)}."
    elif isinstance(error, HTTPException) and error.status_code < 500:
        validation_errors = error.extra if isinstance(error.extra, list) else []
        validation_message = " ".join(
            f"{_describe_request_part(item.get('key', 'data'))} is not valid: {item.get('message')}."
            for item in validation_errors
        )
        status, detail = error.status_code, validation_message or error.detail
    else:
        log.error("%s %r failed.", request.method, request.url.path, exc_info=error)
    return Response({"status_code": status, "detail": detail}, status_code=status, media_type=MediaType.JSON)


def _describe_request_part(key: str) -> str:
    """Name the invalid part of a request. Litestar's key for the body is `data`."""
    return "The body" if key == "data" else f"`{key}`"


def create_app(context: ApiContext) -> AuthorizationMiddleware:
    async def provide_context() -> ApiContext:
        return context

    api_router = Router(
        API_PATH,
        route_handlers=[module.router for module in (fleet, access, devices, alerts, visits, bulk, cells, discovery)],
        dependencies={"paging": Provide(parameters.parse_paging)},
        guards=[create_query_guard(context)],
    )
    app = Litestar(
        [
            api_router,
            Router("/", tags=["Service"], route_handlers=[get_index_page, healthz, readyz, get_probe_status, metrics]),
            create_static_files_router("/static", [STATIC_DIRECTORY], name="static"),
            *reference.create_routes(),
        ],
        dependencies={"context": Provide(provide_context)},
        exception_handlers={Exception: _build_error_response},
        request_class=create_request_class(context.settings.limits),
        request_max_body_size=context.settings.limits.payload_bytes,
        logging_config=None,
        openapi_config=OpenAPIConfig(
            "chargetwin",
            version("chargetwin"),
            path="/schema",
            render_plugins=[JsonRenderPlugin()],
            use_handler_docstrings=True,
            components=Components(security_schemes={"token": SecurityScheme("http", scheme="bearer")}),
            security=[{"token": []}],
        ),
    )
    return AuthorizationMiddleware(app, context)


class _SignalFreeServer(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the service handles signals itself, and stops the HTTP server last


@contextlib.asynccontextmanager
async def serve_http(context: ApiContext, listener: socket.socket) -> AsyncIterator[None]:
    """Serve the application on `listener` for the duration of the context."""
    if warning := get_public_url_warning(context.settings.public_url):
        context.health.report_warning("public_url", warning)
    config = uvicorn.Config(
        create_app(context), log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=2
    )
    server = _SignalFreeServer(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        context.is_closing = server.should_exit = True
        await task
