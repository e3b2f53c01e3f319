"""The composition root: constructs, starts and stops the service's components.

broker → decode → batch → twins → one transaction → acknowledge → outbox → MQTT, notifications
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from functools import partial
from typing import Any, Self

import msgspec

from schemas.errors import InputError
from service.api.app import serve_http
from service.api.context import ApiContext
from service.discovery.adopter import Adopter
from service.discovery.adoption_registry import AdoptionRegistry
from service.discovery.listener import DiscoveryListener
from service.discovery.operations import DiscoveryService
from service.discovery.store import load_adoptions
from service.ingest.batch_result import BatchResult, OutboxProducer
from service.ingest.boards_file import run_board_update_loop
from service.ingest.catalog_sync import CatalogSync
from service.ingest.change_set import IngestConfig
from service.ingest.pipeline import Pipeline
from service.mqtt import home_assistant
from service.mqtt.client.broker import Broker
from service.mqtt.embedded import run_embedded_broker
from service.mqtt.embedded.ingress import Ingress
from service.mqtt.publisher import BirthHandlers, OutboxPublisher
from service.mqtt.retained_alerts import RetainedAlertReconciler
from service.mqtt.stale_subscriptions import StaleSubscriptionCleaner
from service.mqtt.subscriber import MessageSource, Subscriber
from service.mqtt.twin_topics import build_twin_messages
from service.notifications.notices import build_notice_rows
from service.notifications.reminders import run_reminder_loop
from service.notifications.sender import create_endpoints, run_delivery_loop
from service.parsing.messages.dialects import DIALECTS
from service.parsing.messages.inputs import Command
from service.runtime.addresses import is_loopback, join_address, open_listening_socket, split_address
from service.runtime.catalog import Catalog
from service.runtime.health import Health, UnavailableError
from service.runtime.metrics import Metrics
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background, run_until_stopped
from service.store.alert_counters import verify_counters_periodically
from service.store.database import Database, is_outage
from service.store.lease import STANDBY_MESSAGE, Lease, lock_database_file, terminate_other_writers
from service.store.migrate import open_database
from service.store.queries.devices import get_last_event_id
from service.store.samples.retention_worker import RetentionWorker, update_trusted_time_periodically
from service.store.shards import WriterFencedError, ensure_shard_uid, merge_excess_shards
from service.store.site_findings import update_findings_periodically

log = logging.getLogger("chargetwin")

_NOT_SUBSCRIBED_MESSAGE = "Not subscribed yet."
_DRAIN_TIMEOUT_S = 8.0
_CHECKPOINT_TIMEOUT_S = 40.0
_RETRY_DELAY_S = 1.0


class Service:
    """Usage: `async with Service(settings).start() as service: await service.run(stop)`."""

    url: str
    broker: Broker

    def __init__(
        self, settings: Settings, on_batch_result: Callable[[BatchResult], None] = lambda result: None
    ) -> None:
        """Validate `settings` and raise InputError, before any file or socket is opened."""
        self.settings, self._on_batch_result = settings, on_batch_result
        self._host, self._port = split_address(settings.http, "--http")
        if not settings.token and not is_loopback(self._host):
            raise InputError(
                f"To listen on {self._host}, set CHARGETWIN_TOKEN; without it the service stays on loopback."
            )
        self._topics = settings.create_decoder().subscriptions
        self._endpoints = create_endpoints(settings.notify)
        self._external_broker = Broker.parse(settings.broker, settings) if settings.broker else None
        self._twin_broker = (
            Broker.parse(settings.twin_broker, settings) if settings.twin_broker not in (None, "none") else None
        )
        self.rules = IngestConfig(settings, Catalog.from_settings(settings), _build_announcers(settings))
        self.database = Database(settings.db)
        self.health, self.metrics = self._create_health(), Metrics()
        self.retention_worker = RetentionWorker(self.database, settings, self.health)
        self._ingress = Ingress(self.health)
        self.active = asyncio.Event()
        self._pipeline: Pipeline | None = None
        self._listener: DiscoveryListener | None = None
        self._publisher: OutboxPublisher | None = None

    @contextlib.asynccontextmanager
    async def start(self) -> AsyncIterator[Self]:
        """Open the database and the HTTP server, and start the embedded broker if `settings.broker` is not set."""
        settings = self.settings
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(lock_database_file(self.database.file))
            stack.callback(self.database.close)
            listener = stack.enter_context(open_listening_socket(self._host, self._port, "--http"))
            self.url = f"http://{join_address(self._host, listener.getsockname()[1])}"
            if self._external_broker:
                self.broker = self._external_broker
            else:
                self.broker = await stack.enter_async_context(run_embedded_broker(settings, self._ingress))
            await open_database(self.database)
            catalog_sync = CatalogSync(self.rules.catalog, self.database, self.health)
            await catalog_sync.synchronize()
            discovery = DiscoveryService(settings, self.database, self.rules.catalog.device_ids, lambda: self._listener)
            self._client_id = settings.client_id or f"chargetwin-{await self.database.write(ensure_shard_uid)}"
            self.health.mark_pending("broker", _NOT_SUBSCRIBED_MESSAGE)
            dependencies = (self.database, self.rules.catalog, self.health, self.metrics)
            context = ApiContext(
                settings, *dependencies, str(self.broker), self.submit_command, self.get_last_event_id, discovery
            )
            await stack.enter_async_context(serve_http(context, listener))
            await stack.enter_async_context(run_in_background(catalog_sync.run()))
            yield self

    async def run(self, stop: asyncio.Event) -> None:
        """Ingest messages until `stop` is set."""
        await self.run_as_leader(stop, self._run_ingest)

    async def submit_command(self, command: Command) -> int:
        if self._pipeline is None:
            raise UnavailableError(self.health.problems.get("lease", "The service is starting."))
        return await self._pipeline.submit_command(command)

    async def get_last_event_id(self) -> int:
        """Return the highest event id such that all events up to it are committed."""
        return await self.database.read(get_last_event_id)

    async def announce_all(self) -> None:
        if self._pipeline:
            self._pipeline.republish_all()

    def _handle_batch_result(self, result: BatchResult) -> None:
        if self._publisher and (result.states or result.deleted_states):
            self._publisher.wake()
        if result.deleted_states and self._listener:
            self._listener.adopter.mark_deleted(state.id for state in result.deleted_states)
        self._on_batch_result(result)

    async def run_as_leader(
        self, stop: asyncio.Event, run_leader: Callable[[asyncio.Event, bool], Coroutine[Any, Any, None]]
    ) -> None:
        """Call `run_leader(stop, is_takeover)` each time this instance acquires the lease, until `stop` is set."""
        lease, is_takeover = Lease(self.database), False
        with contextlib.closing(lease):
            while not stop.is_set():
                if not await lease.try_acquire():
                    is_takeover = True
                    if not await run_until_stopped(stop, lease.acquire(partial(self.health.report_problem, "lease"))):
                        return
                self.health.mark_recovered("lease")
                try:
                    async with run_in_background(lease.renew_forever()):
                        await run_leader(stop, is_takeover)
                except WriterFencedError:
                    self.health.report_problem("lease", STANDBY_MESSAGE)
                except Exception as error:
                    if not is_outage(error):
                        raise
                    await asyncio.sleep(_RETRY_DELAY_S)
                is_takeover = True

    @contextlib.asynccontextmanager
    async def run_leader_tasks(self) -> AsyncIterator[None]:
        """Run the tasks that only the lease holder may run: outbox delivery and database maintenance."""
        settings, database, health = self.settings, self.database, self.health
        tasks = [
            run_delivery_loop(endpoint, database, health, self.metrics, settings.public_url)
            for endpoint in self._endpoints
        ]
        tasks += [
            update_trusted_time_periodically(database, settings, health),
            verify_counters_periodically(database, health),
        ]
        tasks += [
            update_findings_periodically(database, health),
            run_board_update_loop(self.rules.catalog, database, self.submit_command, health),
        ]
        if settings.notify:
            tasks.append(run_reminder_loop(settings.notify, database, health))
        if settings.twin_broker != "none":
            birth_handlers = (
                {home_assistant.format_birth_topic(settings): self.announce_all} if settings.home_assistant else {}
            )
            self._publisher = self._create_publisher(birth_handlers)
            dependencies = (f"{self._client_id}-r", settings.twin_prefix, database, self.rules.catalog, health)
            tasks += [self._publisher.run(), RetainedAlertReconciler(self._publisher, *dependencies).run()]
        async with run_in_background(*tasks):
            yield
            if self._publisher:
                await self._publisher.flush()

    def _create_health(self) -> Health:
        return Health()

    def _create_publisher(self, birth_handlers: BirthHandlers) -> OutboxPublisher:
        settings, broker = self.settings, self._twin_broker or self.broker
        return OutboxPublisher(
            broker,
            f"{self._client_id}-o",
            settings.twin_prefix,
            self.database,
            self.health,
            settings.publish_rate,
            birth_handlers=birth_handlers,
        )

    async def _run_ingest(self, stop: asyncio.Event, is_takeover: bool) -> None:
        pipeline = Pipeline(self.database, self.rules, self.health, self.metrics, self._handle_batch_result)
        await self.database.read(terminate_other_writers)
        await self.database.write(merge_excess_shards, 0)
        await pipeline.open()
        subscriber, listener = await self._create_message_sources(pipeline)
        self._pipeline, self._listener = pipeline, listener
        try:
            async with run_in_background(pipeline.run()) as (pipeline_task,):
                # Fail fast: at the first start, an unreachable broker is probably a configuration error.
                if not is_takeover:
                    await subscriber.connect()
                async with self.run_leader_tasks():
                    async with (
                        listener.run_in_background(),
                        run_in_background(subscriber.run(), self.retention_worker.run(pipeline.claim)),
                    ):
                        log.info("Ready at %s, reading %s from %s.", self.url, ", ".join(self._topics), self.broker)
                        self.active.set()
                        await stop.wait()
                    self.health.mark_pending("broker", "The service is stopping.")
                    pipeline.stop()
                    # Uncommitted messages are not acknowledged, so they are redelivered.
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(pipeline_task, _DRAIN_TIMEOUT_S)
                        await asyncio.wait_for(pipeline.save_twins(), _CHECKPOINT_TIMEOUT_S)
        finally:
            self._pipeline = self._listener = None
            subscriber.close()
            self.health.clear_component("database")
            self.health.mark_pending("broker", _NOT_SUBSCRIBED_MESSAGE)

    async def _create_message_sources(self, pipeline: Pipeline) -> tuple[MessageSource, DiscoveryListener]:
        """Create the source of the configured and adopted topics, and the discovery listener for all other topics."""
        settings = self.settings
        registry = AdoptionRegistry(settings.limits, await self.database.read(load_adoptions))
        topics = registry.list_subscriptions(self._topics)
        subscriber: MessageSource
        if self._external_broker:
            cleaner = await self._create_subscription_cleaner(topics)
            subscriber = Subscriber(self.broker, self._client_id, topics, pipeline, self.health, cleaner)
        else:
            await self._ingress.attach_pipeline(pipeline, topics)
            subscriber = self._ingress
        adopter = Adopter(settings, self.database, self.health, pipeline, registry, self._topics, subscriber)
        listener = DiscoveryListener(settings, adopter, self.health, self.broker, f"{self._client_id}-d", self._topics)
        pipeline.decode_unmatched_message = listener.decode_unmatched_message
        return subscriber, listener

    async def _create_subscription_cleaner(self, topics: list[str]) -> StaleSubscriptionCleaner:
        settings_per_dialect = (msgspec.structs.replace(self.settings, dialect=[name], mapping=[]) for name in DIALECTS)
        likely_filters = [
            topic
            for dialect_settings in settings_per_dialect
            for topic in dialect_settings.create_decoder().subscriptions
        ]
        cleaner = StaleSubscriptionCleaner(
            self.database, f"{self._client_id} at {self.broker}", self._topics, likely_filters
        )
        await cleaner.load_record()
        await cleaner.set_filters(topics)
        return cleaner


def _build_announcers(settings: Settings) -> list[OutboxProducer]:
    announcers: list[OutboxProducer] = []
    if settings.home_assistant:
        announcers.append(partial(home_assistant.build_discovery_messages, settings))
    if settings.twin_broker != "none":
        announcers.append(partial(build_twin_messages, settings.twin_prefix))
    if settings.notify:
        announcers.append(partial(build_notice_rows, settings.notify))
    return announcers
