"""The devices of one shard that are loaded in memory, and the timers of all its devices.

A twin is loaded on first use, so a restart is quick for any fleet size. Offline timeouts are measured in listening
time, which advances only while the service can receive messages, so that its own downtime marks no device offline. The
listening time is stored, and continues after a restart.
"""

import heapq
import math
from collections.abc import Iterable
from itertools import islice

from sqlalchemy import Connection, func, select

from service.ingest.device_link import DeviceLink
from service.ingest.revision.replay import TwinReplay
from service.ingest.revision.schedule import RevisionSchedule
from service.parsing.messages.inputs import CloseSample, MarkOffline, PublishState, ScheduledInput
from service.parsing.messages.timestamps import MIN_TIMESTAMP
from service.parsing.values.times import DAY_S
from service.store.devices import DeviceRecord
from service.store.tables import devices, shards, twins
from twin import GAP_PERIODS

_REFRESH_INTERVAL_S = 60.0
# After a start, each device has at least one report period, up to this limit, before it is marked offline.
_MAX_STARTUP_GRACE_S = 600.0
# A partial sample that is due later than this was opened before the host's clock was set back.
_MAX_ASSEMBLY_WAIT_S = 60.0
# These limit the pause in the ingest when a whole fleet goes offline or is republished.
_MAX_OFFLINE_TIMEOUTS_PER_S = 2000
_MAX_REPUBLISHES_PER_S = 500


class DeviceRegistry:
    def __init__(self) -> None:
        self.devices: dict[str, DeviceRecord] = {}
        self.links: dict[str, DeviceLink] = {}
        self.device_count = 0
        self.is_fleet_full = False
        self.listening_s = self.initial_listening_s = 0.0
        self.offline_deadlines: dict[str, float] = {}
        self.assembly_deadlines: dict[str, float] = {}
        self.ids_to_republish: list[str] = []
        # Devices whose rows were written by a release that lacked some of the sort columns.
        self.ids_to_backfill: list[str] = []
        self.revisions = RevisionSchedule()
        self.replays: dict[str, TwinReplay] = {}
        self._refreshed_until = 0.0
        self._refresh_heap: list[tuple[float, str]] = []

    @classmethod
    def load(cls, connection: Connection, shard: int, now: float) -> DeviceRegistry:
        registry = cls()
        registry.device_count = connection.scalar(select(func.count()).select_from(devices)) or 0
        listening_s = connection.scalar(select(shards.c.listened).where(shards.c.id == shard)) or 0.0
        registry.listening_s = registry.initial_listening_s = listening_s
        # A twin that is days in the future got its timestamps while the host's clock was ahead.
        revision_condition = twins.c.revise_from.is_not(None) | (twins.c.ts > max(now, MIN_TIMESTAMP) + 2 * DAY_S)
        timer_query = select(
            twins.c.device, twins.c.patience, twins.c.deadline, twins.c.assembly_due, revision_condition
        )
        for device, timeout_s, deadline, due_at, needs_revision in connection.execute(
            timer_query.join(devices, devices.c.id == twins.c.device).where(devices.c.shard == shard)
        ):
            if timeout_s is not None:
                min_deadline = listening_s + min(timeout_s / GAP_PERIODS, _MAX_STARTUP_GRACE_S)
                registry.offline_deadlines[device] = min(
                    max(deadline or math.inf, min_deadline), listening_s + timeout_s
                )
            if needs_revision:
                registry.revisions.request_revision(device)
            if due_at is not None:
                registry.assembly_deadlines[device] = due_at
        backfill_query = select(devices.c.id).where(devices.c.shard == shard, devices.c.supply.is_(None))
        registry.ids_to_backfill = list(connection.scalars(backfill_query.order_by(devices.c.rank.desc())))
        return registry

    def unload_devices(self, device_ids: Iterable[str]) -> None:
        """Remove `device_ids` from memory. They are loaded from the database again on their next use."""
        for device in device_ids:
            self.devices.pop(device, None)
            self.links.pop(device, None)
            self.replays.pop(device, None)

    def cancel_timers(self, device_ids: Iterable[str]) -> None:
        """Cancel the deadlines and revisions of `device_ids`, which have been deleted."""
        for device in device_ids:
            self.offline_deadlines.pop(device, None)
            self.assembly_deadlines.pop(device, None)
            self.revisions.remove_device(device)

    def schedule_refresh(self, device: str, link: DeviceLink) -> None:
        link.refresh_at = link.published_at + _REFRESH_INTERVAL_S
        heapq.heappush(self._refresh_heap, (link.refresh_at, device))

    def pop_due_inputs(self, now: float, monotonic_s: float, max_refreshes: int) -> list[ScheduledInput]:
        """Remove and return up to one second's quota of the inputs that are due. `now` is the wall-clock time."""
        self.revisions.expire_timers(monotonic_s)
        offline_ids = list(
            islice(
                (device for device, deadline in self.offline_deadlines.items() if deadline < self.listening_s),
                _MAX_OFFLINE_TIMEOUTS_PER_S,
            )
        )
        assembled_ids = [
            device
            for device, due_at in self.assembly_deadlines.items()
            if not now < due_at < now + _MAX_ASSEMBLY_WAIT_S
        ]
        for device in offline_ids:
            del self.offline_deadlines[device]
        for device in assembled_ids:
            del self.assembly_deadlines[device]
        republishes = [
            PublishState(device, is_full_refresh=True) for device in self.ids_to_republish[-_MAX_REPUBLISHES_PER_S:]
        ]
        del self.ids_to_republish[-_MAX_REPUBLISHES_PER_S:]
        refreshes = [
            *map(PublishState, self.ids_to_backfill[-max_refreshes:]),
            *self.pop_due_refreshes(monotonic_s, max_refreshes),
        ]
        del self.ids_to_backfill[-max_refreshes:]
        return [*map(CloseSample, assembled_ids), *map(MarkOffline, offline_ids), *republishes, *refreshes]

    def pop_due_refreshes(self, now: float, rate_per_s: int) -> list[PublishState]:
        """Remove and return the state refreshes that are due at monotonic time `now`, up to `rate_per_s`."""
        window_start = max(self._refreshed_until, now - 1.0)
        max_count = max(0, round((now - window_start) * rate_per_s))
        self._refreshed_until = window_start + max_count / rate_per_s
        refreshes: list[PublishState] = []
        while self._refresh_heap and self._refresh_heap[0][0] <= now and len(refreshes) < max_count:
            due_at, device = heapq.heappop(self._refresh_heap)
            if (link := self.links.get(device)) and link.refresh_at == due_at:
                refreshes.append(PublishState(device))
        return refreshes


def list_shard_devices(connection: Connection, shard: int) -> list[str]:
    return list(connection.scalars(select(devices.c.id).where(devices.c.shard == shard)))
