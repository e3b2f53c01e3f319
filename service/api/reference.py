"""Serves the OpenAPI document and Swagger UI, using local assets only."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from litestar import MediaType, Request, Response, get
from litestar.static_files import create_static_files_router
from litestar.types import ControllerRouterHandler

_DOCS_HTML = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>chargetwin API</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="docs/assets/swagger-ui.css">
<div id="reference"></div>
<script src="docs/assets/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
</html>
"""
_START_SCRIPT = 'SwaggerUIBundle({url: "openapi.json", dom_id: "#reference", validatorUrl: null});'


@get("/openapi.json", include_in_schema=False)
async def get_openapi_document(request: Request[Any, Any, Any]) -> dict[str, Any]:
    return request.app.openapi_schema.to_schema()


@get("/docs", media_type=MediaType.HTML, include_in_schema=False)
async def get_docs_page() -> str:
    return _DOCS_HTML


@get("/docs/start.js", include_in_schema=False)
async def get_start_script() -> Response[str]:
    return Response(_START_SCRIPT, media_type="text/javascript")


def create_routes() -> list[ControllerRouterHandler]:
    swagger_spec = find_spec("swagger_ui")  # only its static files are used, so it is not imported
    assert swagger_spec is not None
    assets_directory = Path(str(swagger_spec.origin)).parent / "static"
    return [
        get_openapi_document,
        get_docs_page,
        get_start_script,
        create_static_files_router("/docs/assets", [assets_directory], name="swagger"),
    ]
