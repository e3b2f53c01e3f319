"""Sends an operator's command to the worker that owns the device, and returns the reply."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

import msgspec

from schemas.errors import InputError
from service.cluster.amqp import BROKER_ERRORS, AmqpRpcClient
from service.cluster.topology import SHARD_EXCHANGE, RoutingKeys
from service.parsing.messages.inputs import Command
from service.runtime.health import UnavailableError
from service.store.shards import WriterFencedError

log = logging.getLogger("chargetwin")

COMMAND_TYPE = "command"
_REPLY_TIMEOUT_S = 25.0  # longer than the takeover from a frozen worker


class _CommandReply(msgspec.Struct, omit_defaults=True):
    """Workers of other releases read and write this, so the encoded field names must not change."""

    stored_count: int = msgspec.field(name="stored", default=0)
    input_error: str = msgspec.field(name="refused", default="")
    failure: str = msgspec.field(name="failed", default="")


async def send_command(rpc_client: AmqpRpcClient, routing_keys: RoutingKeys, command: Command) -> int:
    """Queue `command` after the device's telemetry, and return the number of new samples that it stored."""
    try:
        async with asyncio.timeout(_REPLY_TIMEOUT_S):
            body = await rpc_client.send_request(
                routing_keys.build_key(command.device),
                COMMAND_TYPE,
                msgspec.json.encode(command),
                exchange=SHARD_EXCHANGE,
            )
    except BROKER_ERRORS:
        raise UnavailableError(
            "The device's worker did not reply. The change may be queued, and still take effect."
        ) from None
    reply = msgspec.json.decode(body, type=_CommandReply)
    if reply.input_error:
        raise InputError(reply.input_error)
    if reply.failure:
        raise UnavailableError(reply.failure)
    return reply.stored_count


async def execute_command_request(body: bytes, execute_command: Callable[[Command], Awaitable[int]]) -> bytes:
    """Execute the command in `body`, and return the encoded reply.

    Errors are returned in the reply, because a command that stayed in the queue would block its shard.
    """
    try:
        reply = _CommandReply(stored_count=await execute_command(msgspec.json.decode(body, type=Command)))
    except WriterFencedError:
        raise
    except InputError as error:
        reply = _CommandReply(input_error=str(error))
    except UnavailableError as error:
        reply = _CommandReply(failure=str(error))
    except Exception as error:
        log.exception("A command failed.")
        reply = _CommandReply(failure=f"The device's worker failed with {type(error).__name__}; see its log.")
    return msgspec.json.encode(reply)
