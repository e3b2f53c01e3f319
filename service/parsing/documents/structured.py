"""Parses JSON and TOML files and converts them to typed settings."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect
lazy import json5

from schemas.errors import InputError, build_unknown_name_error, quote_value
from service.parsing.documents.text import read_text_file

_JSON_START = re.compile(r"\s*(\{|//|/\*)")
_BOOLEAN_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_document(path: Path | str) -> dict[str, Any]:
    """Return the object in the JSON or TOML file at `path`, whatever its extension.

    JSON may have comments and trailing commas.
    """
    return parse_document(read_text_file(path), path)


def parse_document(text: str, path: Path | str) -> dict[str, Any]:
    """Parse `text`, the content of the file at `path`, as `read_document` does."""
    is_json = bool(_JSON_START.match(text)) or Path(path).suffix.lower() == ".json"
    if is_json and not text.strip():
        raise InputError(f"{path} is empty; it should hold a JSON object.")
    try:
        document = _parse_json(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error).rstrip(".")
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {cause}.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} should hold an object with named keys, not {quote_value(document)}.")
    return document


def _parse_json(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_build_unique_dict)
    except json.JSONDecodeError:
        # json5 is slow to load and to run, so it is used only for the files that need it.
        try:
            return json5.loads(text, object_pairs_hook=_build_unique_dict)
        except ValueError as error:
            raise ValueError(str(error).replace("<string>:", "line ", 1).replace(" Unexp", ", unexp", 1)) from None


def _build_unique_dict(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {quote_value(key)} is given twice")
        result[key] = value
    return result


def convert_document[T](data: object, target_type: type[T], source_name: str) -> T:
    """Convert parsed `data` to `target_type`. Keys are case-insensitive, and numbers and booleans may be strings.

    `source_name` identifies the data in error messages.
    """
    try:
        return msgspec.convert(_normalize_data(data, inspect.type_info(target_type), ""), target_type, strict=False)
    except (msgspec.ValidationError, InputError) as error:
        cause = str(error).replace(" - at `$.", " at `").replace(" - at `$", " at `").replace(". at `", ", at `")
        raise InputError(f"In {source_name}: {cause}{'' if cause.endswith(('.', '?')) else '.'}") from None


def _normalize_data(data: object, type_info: inspect.Type, path: str) -> object:
    """Return `data` with its keys and literal values in the spelling that `type_info` declares."""
    match type_info, data:
        case inspect.Metadata(), _:
            return _normalize_data(data, type_info.type, path)
        case inspect.UnionType(), _:
            if isinstance(data, str) and any(isinstance(option, inspect.StrType) for option in type_info.types):
                return data
            for option in type_info.types:
                data = _normalize_data(data, option, path)
            return data
        case inspect.StructType(), Mapping():
            return _normalize_fields(data, type_info, path)
        case inspect.DictType(), Mapping():
            return {
                _normalize_data(key, type_info.key_type, path): _normalize_data(
                    value, type_info.value_type, f"{path}.{key}"
                )
                for key, value in data.items()
            }
        case inspect.CollectionType(), list() | tuple():
            return [_normalize_data(item, type_info.item_type, f"{path}[{index}]") for index, item in enumerate(data)]
        case inspect.LiteralType(), str():
            words = {str(value).lower(): value for value in type_info.values}
            if data.strip().lower() not in words:
                raise build_unknown_name_error(f"{path.lstrip('.')} value".lstrip(), data, words)
            return words[data.strip().lower()]
        case inspect.BoolType(), str():
            return _BOOLEAN_WORDS.get(data.strip().lower(), data)
        case inspect.IntType() | inspect.FloatType(), str():
            return data.strip()
    return data


def _normalize_fields(data: Mapping[Any, object], type_info: inspect.StructType, path: str) -> dict[str, object]:
    fields = {_normalize_key(field.encode_name): field for field in type_info.fields}
    normalized: dict[str, object] = {}
    for key, value in data.items():
        field = fields.get(_normalize_key(str(key)))
        if field is None:
            raise build_unknown_name_error(
                f"{path.lstrip('.')} key".lstrip(),
                str(key),
                (known_field.encode_name for known_field in type_info.fields),
            )
        if field.encode_name in normalized:
            raise InputError(f"The key {quote_value(field.encode_name)} is given twice.")
        normalized[field.encode_name] = _normalize_data(value, field.type, f"{path}.{field.encode_name}")
    return normalized


def _normalize_key(key: str) -> str:
    return re.sub(r"[\s_-]", "", key).lower()
