"""Request and response bodies of the HTTP API for discovery: senders whose messages are received but not used."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

SenderCategory = Literal[
    "near_miss", "board_key", "no_known_field", "possible_cell", "not_reported", "other", "adopted"
]
_Coefficient = Annotated[float, Meta(ge=-1e9, le=1e9)]


class Pick(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Maps the value with this `key` to a `signal`.

    A number is multiplied by `scale`, and then `offset` is added. A pin is inverted if `invert` is true.
    """

    key: str
    signal: str
    scale: _Coefficient = 1.0
    offset: _Coefficient = 0.0
    invert: bool = False


class HeardValue(msgspec.Struct):
    """The latest value for one key.

    `value` is null if the reading failed or has not been received since the service started.
    """

    key: str
    name: str
    value: float | bool | str | None
    unit: str = ""


class Heard(msgspec.Struct, kw_only=True):
    """One sender. Only operators get `device`, `payload`, `values`, `picks`, and a `reason` that quotes the payload.

    For an adopted sender, `device` and `picks` are the mapping in use; for any other they are a suggestion. `alike` is
    true if the picks apply to all senders of the same message format.
    """

    id: str
    kind: SenderCategory
    reason: str
    topic: str | None = None
    ts: datetime | None = None
    device: str | None = None
    payload: str | None = None
    values: list[HeardValue] = []
    picks: list[Pick] = []
    alike: bool = False


class HeardList(msgspec.Struct, kw_only=True):
    """One page of senders. `counts` cover all pages. `notes` explain why the list may be incomplete."""

    discovering: bool
    counts: dict[SenderCategory, int]
    notes: list[str]
    items: list[Heard]
    next: str | None


class Choice(msgspec.Struct, forbid_unknown_fields=True):
    """How to decode a sender's messages. An omitted field takes the suggested value.

    If `alike` is true, the choice applies to all senders of the same message format.
    """

    device: str | None = None
    picks: Annotated[list[Pick], Meta(max_length=12)] | None = None
    alike: bool = False


class Outcome(msgspec.Struct, kw_only=True):
    """The result of applying a choice to the sender's latest messages.

    `alike` has the ids of the other senders that the choice would match.
    """

    device: str
    readings: dict[str, float | bool | None]
    warnings: list[str]
    alike: list[str]
