"""Rejects a request whose query would otherwise select more, or other, data than the caller meant.

Litestar ignores unknown and empty parameters, and keeps one value of a repeated one. This guard is installed on the
API's router and reads each handler's signature, so it covers a new route without any change here.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, get_args
from urllib.parse import parse_qs

from litestar.connection import ASGIConnection
from litestar.constants import RESERVED_KWARGS
from litestar.di import Provide
from litestar.handlers import BaseRouteHandler
from litestar.params import ParameterKwarg, QueryParameter
from litestar.types import Guard
from litestar.typing import FieldDefinition
from litestar.utils.signature import ParsedSignature
from sqlalchemy import Connection

from schemas.errors import InputError, build_unknown_name_error, quote_value
from service.api.context import ApiContext
from service.api.parameters import parse_chips, split_names
from service.runtime.catalog import Catalog
from service.store.queries.name_lookup import NameType, is_known_name, require_names

API_PATH = "/api/v1"

# How each filter's values become names. A tag or a site may contain a comma.
_NAME_PARSERS: dict[NameType, Callable[[list[str]], list[str]]] = {
    "device": lambda values: split_names("device", values),
    "chip": parse_chips,
    "tag": list,
    "site": list,
}


def create_query_guard(context: ApiContext) -> Guard:
    get_fields = cache(_collect_query_fields)

    async def validate_request(request: ASGIConnection[Any, Any, Any, Any], _: BaseRouteHandler) -> None:
        _validate_path(request.scope["raw_path"].decode(errors="replace"))
        query = parse_qs(request.scope["query_string"].decode(errors="replace"), keep_blank_values=True)
        # The guard's own argument is a copy of the handler, made for each request, so it cannot be a cache key.
        fields = get_fields(request.route_handler, *request.path_params)
        for name, values in query.items():
            _validate_parameter(name, values, fields)
        if names := {
            name_type: parse(query[name_type]) for name_type, parse in _NAME_PARSERS.items() if name_type in query
        }:
            await context.database.read(_require_existing_names, names, context.catalog)

    return validate_request


def _collect_query_fields(handler: BaseRouteHandler, *path_parameters: str) -> dict[str, FieldDefinition]:
    fields = _iter_query_fields(handler.parsed_fn_signature, handler.resolve_dependencies())
    return {name: field for name, field in fields if name not in path_parameters}


def _iter_query_fields(
    signature: ParsedSignature, dependencies: Mapping[str, Provide]
) -> Iterator[tuple[str, FieldDefinition]]:
    """Yield the query parameters of `signature` and of the dependencies that it uses, by their names in a URL."""
    for name, field in signature.parameters.items():
        if name in dependencies:
            yield from _iter_query_fields(dependencies[name].parsed_fn_signature, dependencies)
        elif isinstance(field.kwarg_definition, QueryParameter):
            yield field.kwarg_definition.name or name, field
        elif name not in RESERVED_KWARGS and not isinstance(field.kwarg_definition, ParameterKwarg):
            yield name, field


def _validate_path(path: str) -> None:
    """The router drops empty segments, so `/devices/$ID` with an empty id would list every device."""
    if "" in path.partition(API_PATH)[2].split("/")[1:]:
        raise InputError(f"The path {quote_value(path)} has an empty segment; give the id, or remove the extra slash.")


def _validate_parameter(name: str, values: list[str], fields: Mapping[str, FieldDefinition]) -> None:
    if not fields:
        raise InputError(f"Unknown parameter {quote_value(name)}; this route takes no query parameters.")
    if name not in fields:
        raise build_unknown_name_error("parameter", name, fields)
    if not all(value.strip() for value in values):
        raise InputError(f"The parameter `{name}` is empty; give it a value, or omit it.")
    if len(values) > 1 and not fields[name].is_non_string_sequence:
        raise InputError(f"The parameter `{name}` takes one value, but was given {len(values)}.")
    if choices := list(_iter_literal_values(fields[name])):
        for value in values:
            if value not in choices:
                raise build_unknown_name_error(name, value, choices)


def _iter_literal_values(field: FieldDefinition) -> Iterator[str]:
    if field.is_literal:
        yield from map(str, get_args(field.annotation))
    else:
        for inner_field in field.inner_types:
            yield from _iter_literal_values(inner_field)


def _require_existing_names(connection: Connection, names: Mapping[NameType, list[str]], catalog: Catalog) -> None:
    """A chip is valid if it has a profile, even if no device has it, or if a device has it and its profile is gone."""
    for name_type, values in names.items():
        if name_type != "chip":
            require_names(connection, name_type, values)
            continue
        for chip in values:
            if chip not in catalog.chips and not is_known_name(connection, name_type, chip):
                raise build_unknown_name_error(name_type, chip, catalog.chips)
