"""`chargetwin worker`."""

import asyncio
import contextlib
import logging
from importlib.util import find_spec
from typing import Annotated
lazy import resource

import typer

from schemas.errors import InputError
from service.cli.options import BoardsOption, BrokerOption, ChipFilesOption, ConfigOption, HttpOption
from service.runtime.logging_setup import set_up_logging
from service.runtime.settings import load_settings
from service.runtime.tasks import run_until_signal
lazy from service.cluster.worker import Worker


def run_worker(
    amqp: Annotated[
        str | None, typer.Option(metavar="URL", help="RabbitMQ: amqp:// or amqps://USER:PASSWORD@HOST[:PORT],…[/VHOST]")
    ] = None,
    broker: BrokerOption = None,
    db: Annotated[str | None, typer.Option(metavar="URL", help="postgresql://USER:PASSWORD@HOST/NAME")] = None,
    http: HttpOption = None,
    shards: Annotated[int | None, typer.Option(metavar="N", help="Fixed when the cluster first starts: 16.")] = None,
    prefer_shard: Annotated[
        list[int] | None, typer.Option(metavar="N", help="A shard that this worker should have. Repeat for several.")
    ] = None,
    boards: BoardsOption = None,
    dialect: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Also read senml.")] = None,
    chip_file: ChipFilesOption = None,
    config: ConfigOption = None,
) -> None:
    """Run one worker of a cluster, on RabbitMQ and PostgreSQL."""
    if find_spec("aio_pika") is None:
        raise InputError("A worker needs the cluster extra; in the checkout, run pip install '.[cluster]'")
    settings = load_settings(
        config,
        amqp=amqp,
        broker=broker,
        db=db,
        http=http,
        shards=shards,
        prefer_shards=prefer_shard,
        boards=boards,
        dialect=dialect,
        chip_files=chip_file,
    )
    set_up_logging(settings)
    for logger_name in ("aio_pika", "aiormq"):  # the worker logs a lost connection itself
        logging.getLogger(logger_name).setLevel(logging.CRITICAL + 1)

    _raise_open_file_limit(3 * settings.shards + 1024)

    async def run_until_stopped(stop_event: asyncio.Event) -> None:
        async with Worker(settings).start() as service:
            await service.run(stop_event)

    run_until_signal(run_until_stopped)


def _raise_open_file_limit(required_count: int) -> None:
    """Raise the soft limit on open files to `required_count`, or to the hard limit if that is lower.

    A shard uses up to three connections, and many systems have a default limit of 1,024.
    """
    with contextlib.suppress(ImportError):  # Windows has no such limit
        soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft_limit < required_count:
            resource.setrlimit(
                resource.RLIMIT_NOFILE,
                (required_count if hard_limit < 0 else min(required_count, hard_limit), hard_limit),
            )
