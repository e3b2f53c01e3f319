"""`chargetwin serve`."""

import asyncio
from typing import Annotated

import typer

from service.cli.connection_instructions import format_connection_instructions
from service.cli.lan_settings import configure_lan
from service.cli.options import (
    BoardsOption,
    BrokerOption,
    ChipFilesOption,
    ConfigOption,
    DatabaseOption,
    DialectsOption,
    HttpOption,
)
from service.runtime.logging_setup import set_up_logging
from service.runtime.settings import load_settings
from service.runtime.tasks import run_in_background, run_until_signal
lazy from service.app import Service


def run_service(
    broker: BrokerOption = None,
    db: DatabaseOption = None,
    http: HttpOption = None,
    boards: BoardsOption = None,
    dialect: DialectsOption = None,
    discover: Annotated[
        bool,
        typer.Option(
            "--discover", help="Subscribe to all topics, and adopt senders that clearly report a lithium cell."
        ),
    ] = False,
    chip_file: ChipFilesOption = None,
    config: ConfigOption = None,
    embedded_broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The embedded broker's address. Default: 127.0.0.1:1883.")
    ] = None,
    home_assistant: Annotated[bool, typer.Option("--home-assistant", help="Announce twins to Home Assistant.")] = False,
    lan: Annotated[
        bool, typer.Option("--lan", help="Accept connections from the local network, and print the passwords.")
    ] = False,
    notify: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Send alerts to an Apprise URL, as ntfys://HOST/TOPIC. Repeat for several."),
    ] = None,
) -> None:
    """Run the service. By default it uses an embedded broker and SQLite, and listens on loopback."""
    settings = load_settings(
        config,
        broker=broker,
        db=db,
        http=http,
        boards=boards,
        dialect=dialect,
        discover=discover or None,
        chip_files=chip_file,
        embedded_broker=embedded_broker,
        home_assistant=home_assistant or None,
        lan=lan or None,
        notify=[{"url": url} for url in notify or []],
    )
    lan_setup = configure_lan(settings, http=http, embedded_broker=embedded_broker) if settings.lan else None
    if lan_setup:
        settings = lan_setup.settings
    set_up_logging(settings)

    async def run_until_stopped(stop_event: asyncio.Event) -> None:
        async def print_instructions(service: Service) -> None:
            if lan_setup:
                await service.active.wait()
                print(format_connection_instructions(lan_setup, service.url, service.broker.port), flush=True)

        async with Service(settings).start() as service, run_in_background(print_instructions(service)):
            await service.run(stop_event)

    run_until_signal(run_until_stopped)
