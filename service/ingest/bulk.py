"""Applies one change to many devices, with one command for each device."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from itertools import batched

from schemas.errors import InputError
from schemas.fleet import Changed
from service.parsing.messages.inputs import Command
from service.runtime.health import UnavailableError

# A chunk shares one transaction, and live telemetry is committed between two chunks.
_CHUNK_SIZE = 250


async def submit_commands(submit: Callable[[Command], Awaitable[int]], commands: Sequence[Command]) -> Changed:
    """Submit `commands` in chunks. A rejected command does not stop the others.

    If the service becomes unavailable, the `UnavailableError` says how many commands were applied.
    """
    applied_count, first_error = 0, None
    for chunk in batched(commands, _CHUNK_SIZE):
        results = await asyncio.gather(*map(submit, chunk), return_exceptions=True)
        applied_count += sum(not isinstance(result, BaseException) for result in results)
        for command, result in zip(chunk, results, strict=True):
            if isinstance(result, InputError):
                first_error = first_error or f"{command.device}: {result}"
            elif isinstance(result, UnavailableError):
                raise UnavailableError(
                    f"{result} {applied_count:,} of {len(commands):,} were done; repeat the request for the rest."
                )
            elif isinstance(result, BaseException):
                raise result
    return Changed(matched=len(commands), done=applied_count, problem=first_error)
