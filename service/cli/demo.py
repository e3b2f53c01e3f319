"""`chargetwin demo` and `chargetwin simulate`: a simulated fleet, with a temporary service or on the user's broker."""

import asyncio
import logging
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text
lazy import aiomqtt

from schemas.errors import InputError
from schemas.events import CycleFinished, Event, PhaseChanged
from service.cli.options import BrokerOption, ConfigOption, HttpOption
from service.cli.output import DEVICE_ID_WIDTH, console
from service.cli.timeline import format_event
from service.runtime.addresses import open_listening_socket
from service.runtime.logging_setup import set_up_logging
from service.runtime.settings import Settings, load_settings
from service.runtime.tasks import run_in_background, run_until_signal, run_until_stopped
lazy from service.app import Service
lazy from service.ingest.batch_result import BatchResult
lazy from service.mqtt.client.broker import Broker as BrokerAddress
lazy from service.mqtt.embedded import get_device_login
lazy from simulator.fleet import run_fleet

DeviceCountOption = Annotated[int, typer.Option(min=1, metavar="N", help="The number of chargers.")]
SeedOption = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same fleet.")]

_DEFAULT_DEVICE_COUNT = 32
# The usage guide is printed when no event has arrived for the first duration, or at the latest after the second.
_IDLE_TIMEOUT_S = 2.0
_MAX_GUIDE_DELAY_S = 15.0
_MAX_ROUTINE_EVENT_AGE_S = 6 * 3600.0


def run_demo(http: HttpOption = None, devices: DeviceCountOption = _DEFAULT_DEVICE_COUNT, seed: SeedOption = 1) -> None:
    """Run a simulated fleet on a temporary service."""
    user_settings = load_settings(http=http)
    with tempfile.TemporaryDirectory(prefix="chargetwin-demo-") as data_directory:
        # No other setting is read from the environment, so that a demo cannot reach a real broker, database or
        # notification service.
        settings = Settings(
            http=user_settings.http,
            token=user_settings.token,
            read_token=user_settings.read_token,
            db=f"sqlite:///{Path(data_directory, 'demo.db')}",
            embedded_broker=_choose_broker_address(),
            log_format="text",
            log_level="warning",
        )
        set_up_logging(settings)
        run_until_signal(lambda stop_event: _serve_demo(settings, devices, seed, stop_event))


def simulate_fleet(
    broker: BrokerOption = None,
    devices: DeviceCountOption = _DEFAULT_DEVICE_COUNT,
    seed: SeedOption = 1,
    config: ConfigOption = None,
) -> None:
    """Publish a simulated fleet to a broker. It sends hours or weeks of history, and then continues in real time."""
    settings = load_settings(config, broker=broker)
    set_up_logging(settings)
    address = BrokerAddress.parse(settings.broker, settings) if settings.broker else get_device_login(settings)
    run_until_signal(
        lambda stop_event: run_until_stopped(stop_event, _publish_fleet(address, settings.prefix, devices, seed))
    )


def _choose_broker_address() -> str:
    """Return the embedded broker's address: port 1883 if it is free, or else any free port."""
    try:
        open_listening_socket("127.0.0.1", 1883, "").close()
    except InputError:
        return "127.0.0.1:0"
    return "127.0.0.1:1883"


async def _publish_fleet(broker: BrokerAddress, prefix: str, device_count: int, seed: int) -> None:
    try:
        async with broker.create_client() as client:
            logging.getLogger("chargetwin").info("Publishing %d simulated chargers to %s.", device_count, broker)

            async def publish(topic: str, payload: bytes, retain: bool) -> None:
                await client.publish(topic, payload, qos=1, retain=retain)

            await run_fleet(publish, devices=device_count, seed=seed, prefix=prefix)
    except aiomqtt.MqttError as error:
        raise InputError(f"Cannot publish to the broker at {broker}: {error}.") from None


async def _serve_demo(settings: Settings, device_count: int, seed: int, stop_event: asyncio.Event) -> None:
    last_event_at = time.monotonic()

    def print_events(batch_result: BatchResult) -> None:
        nonlocal last_event_at
        for entry in batch_result.entries:
            if _should_print(entry.event):
                console.print(format_event(entry.event, device_width=DEVICE_ID_WIDTH), soft_wrap=True)
            last_event_at = time.monotonic()

    async def run_simulation(service: Service) -> None:
        nonlocal last_event_at
        await service.active.wait()
        console.print(
            f"Simulating {device_count} chargers for {service.url}, starting with their history (times in UTC).\n"
        )
        async with run_in_background(_publish_fleet(service.broker, settings.prefix, device_count, seed)):
            started_at = last_event_at = time.monotonic()
            while time.monotonic() < min(last_event_at + _IDLE_TIMEOUT_S, started_at + _MAX_GUIDE_DELAY_S):  # noqa: ASYNC110
                await asyncio.sleep(0.2)
            console.print(_format_usage_guide(service), soft_wrap=True)
            await stop_event.wait()

    async with Service(settings, print_events).start() as service, run_in_background(run_simulation(service)):
        await service.run(stop_event)


def _should_print(event: Event) -> bool:
    """Return False for old phase changes and cycles, since weeks of them would hide the alerts."""
    is_routine = isinstance(event, PhaseChanged | CycleFinished)
    return not is_routine or time.time() - event.ts.timestamp() < _MAX_ROUTINE_EVENT_AGE_S


def _format_usage_guide(service: Service) -> Text:
    url, port = service.url, service.broker.port
    command = "chargetwin" if shutil.which("chargetwin") else _format_program_path(Path(sys.argv[0]))
    url_flag = "" if url == f"http://{Settings().http}" else f" --url {url}"
    example_payload = '{"v_bat": 3.9, "v_prog": 1.0, "chrg": 0, "stdby": 1}'
    rows = {
        "See the fleet": url,
        "Query it": f"{command} alerts --state active{url_flag}",
        "": f"{command} devices{url_flag}",
        " ": f"curl '{url}/api/v1/alerts?state=active'    (all routes: {url}/docs)",
        "Subscribe": f"mosquitto_sub -p {port} -v -t 'twins/#'",
        "Publish your own": f"mosquitto_pub -p {port} -t chargers/mine/telemetry -m '{example_payload}'",
        "SQL": f"sqlite3 {service.database}",
    }
    heading = Text("\nThe fleet now runs in real time. Ctrl-C ends the demo and removes its data.\n\n", "bold")
    return Text.assemble(heading, *(Text.assemble(f"  {name:18}", (line, "cyan"), "\n") for name, line in rows.items()))


def _format_program_path(program: Path) -> str:
    return str(program.relative_to(Path.cwd()) if program.is_relative_to(Path.cwd()) else program)
