"""The parts of the running service that the routes use."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from service.discovery.operations import DiscoveryService
from service.parsing.messages.inputs import Command
from service.runtime.catalog import Catalog
from service.runtime.health import Health
from service.runtime.metrics import Metrics
from service.runtime.settings import Settings
from service.store.database import Database


@dataclass
class ApiContext:
    """The dependencies of the routes.

    `submit_command` executes a command and returns when it is committed. `get_last_event_id` returns the id up to which
    every event is committed. `is_closing` is set at shutdown, and ends the event streams.
    """

    settings: Settings
    database: Database
    catalog: Catalog
    health: Health
    metrics: Metrics
    broker_url: str
    submit_command: Callable[[Command], Awaitable[int]]
    get_last_event_id: Callable[[], Awaitable[int]]
    discovery_service: DiscoveryService
    is_closing: bool = False
