"""Applies the limits of MQTT payloads to HTTP request bodies."""

from typing import Any

from litestar import Request
from litestar.exceptions import HTTPException
from litestar.exceptions.http_exceptions import RequestEntityTooLarge

from schemas.errors import InputError
from service.parsing.messages.json_structure import check_json_limits
from service.parsing.messages.limits import PayloadLimits


def create_request_class(limits: PayloadLimits) -> type[Request[Any, Any, Any]]:
    """Return a request class whose `body` and `json` methods enforce `limits`."""

    class BoundedRequest(Request[Any, Any, Any]):
        async def body(self) -> bytes:
            try:
                return await super().body()
            except RequestEntityTooLarge as error:
                detail = f"The body is larger than limits.payload_bytes, which is {limits.payload_bytes}."
                raise HTTPException(detail, status_code=error.status_code) from None

        async def json(self) -> Any:
            check_json_limits(await self.body(), limits)
            try:
                return await super().json()
            except UnicodeError:
                raise InputError("The body is not JSON in UTF-8.") from None

    return BoundedRequest
