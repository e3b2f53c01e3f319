"""Rejects arguments that every command would otherwise ignore: empty values, and repeats of a single-valued flag."""

from collections import Counter
from typing import Any, override

from typer.core import TyperCommand, TyperOption

from schemas.errors import InputError
from service.runtime.settings import Settings

_MAY_BE_EMPTY = frozenset({"note", "payload", "token"})
# As is usual for settings, a later flag overrides an earlier one.
_MAY_BE_OVERRIDDEN = frozenset({*Settings.__struct_fields__, "config", "url"})


class ValidatingCommand(TyperCommand):
    """An unset shell variable, as in `--site "$SITE"`, must not select every device."""

    @override
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, occurrences = self.make_parser(ctx).parse_args(list(args))
        for parameter, count in Counter(occurrences).items():
            is_option = isinstance(parameter, TyperOption)
            label = "/".join([parameter.opts[0], *parameter.secondary_opts]) if is_option else parameter.opts[0].upper()
            if parameter.name not in _MAY_BE_EMPTY and _has_blank(values.get(str(parameter.name))):
                raise InputError(f"The value of {label} is empty.")
            if count > 1 and not parameter.multiple and parameter.name not in _MAY_BE_OVERRIDDEN:
                raise InputError(f"{label} can be given once, but was given {count} times.")
        return super().parse_args(ctx, args)


def _has_blank(value: object) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, str) and not item.strip() for item in items)
