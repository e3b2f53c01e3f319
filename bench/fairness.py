"""How long one device's message, flood, import or re-diagnosis delays another device's samples, in CPU time.

A probe device offers a message as soon as its last one has committed. The result is the longest CPU time of this
process between two of its commits, so it excludes PostgreSQL's own time and any other load on the host.
"""

import asyncio
import json
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import cycle
from typing import Any

from sqlalchemy import Connection

from bench.environment import create_environment, print_result
from schemas.sample import Sample
from service.app import Service
from service.ingest.batch_result import BatchResult
from service.ingest.job import Job
from service.ingest.pipeline import Pipeline
from service.parsing.messages.inputs import Command, ImportSamples, RediagnoseDevice
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background
from service.store.migrate import open_database

_SAMPLE_COUNT = 50_000
_FLOOD_COUNT = 20_000
_TOPIC = "chargers/load/telemetry"

type _Load = Sequence[tuple[str, bytes]] | Command


def _build_samples(clock: str, count: int = _SAMPLE_COUNT) -> list[dict[str, Any]]:
    """Return a day-long charge cycle, repeated at one sample a minute, with the timestamps of `clock`."""
    start, generator = time.time() // 1 - 60 * count, random.Random(1)
    get_stamp: Callable[[int], float | None] = {
        "good": lambda index: start + 60 * index,
        "stuck": lambda index: start,
        "stopping": lambda index: start + 60 * min(index, count // 2),
        "missing": lambda index: None,
        "uptime": lambda index: 60 * index,
        "reversed": lambda index: start + 60 * (count - index),
        "random": lambda index: start + generator.randrange(60 * count),
    }[clock]
    return [
        {"ts": get_stamp(index), "v_bat": round(3.6 + index % 1440 / 2400, 4), "v_prog": 1.0, "chrg": 0, "stdby": 1}
        for index in range(count)
    ]


def _encode_message(document: object, topic: str = _TOPIC) -> list[tuple[str, bytes]]:
    return [(topic, json.dumps(document, separators=(",", ":")).encode())]


def _generate_cases() -> Iterator[tuple[str, list[_Load]]]:
    """Yield each case's name and its loads, which run one after another on one database."""
    for clock in ("good", "stuck", "stopping", "missing", "uptime", "reversed", "random"):
        yield f"buffer twice, {clock} times", [_encode_message(_build_samples(clock))] * 2
    uptime_rows = _build_samples("uptime", 2 * _SAMPLE_COUNT)
    yield (
        "backlog of two buffers",
        [_encode_message(uptime_rows[start:][:_SAMPLE_COUNT]) for start in (0, _SAMPLE_COUNT)],
    )
    for clock in ("good", "stuck", "missing", "random"):
        yield f"flood, {clock} times", [[_encode_message(row)[0] for row in _build_samples(clock, _FLOOD_COUNT)]]
    rows = _build_samples("good")
    other_rows = [row | {"v_bat": row["v_bat"] + 0.05} for row in rows]
    yield "buffer under stored times", [_encode_message(rows), _encode_message(other_rows)]
    yield "buffer, other names", [_encode_message([{key.upper(): row[key] for key in row} for row in rows])]
    yield "buffer, Tasmota", [_encode_message(rows, "tele/load/SENSOR")]
    records = [{"n": name, "t": row["ts"], "v": row[name]} for row in rows for name in ("v_bat", "v_prog", "chrg")]
    yield "buffer, SenML", [_encode_message(records, "chargers/load/senml")]
    command = ImportSamples("load", [Sample(row["ts"], row["v_bat"], 1.0, True, False) for row in rows])
    yield "import twice, re-diagnosis", [command, command, RediagnoseDevice("load")]


class _Probe:
    """Measures the delay of one device's messages. Each is a status change, which is published when it commits."""

    def __init__(self, service: Service) -> None:
        self.pipeline = Pipeline(service.database, service.rules, service.health, service.metrics, self._note_news)
        self.max_delay_s = 0.0
        self._committed_at = time.process_time()
        self._committed = asyncio.Event()

    def _note_news(self, news: BatchResult) -> None:
        if "probe" in news.states:
            previous, self._committed_at = self._committed_at, time.process_time()
            self.max_delay_s = max(self.max_delay_s, self._committed_at - previous)
            self._committed.set()

    async def wait_for_commit(self) -> None:
        self._committed.clear()
        await self._committed.wait()

    async def run(self) -> None:
        self._committed_at = time.process_time()
        for status in cycle((b"online", b"offline")):
            self.pipeline.enqueue_job(Job("chargers/probe/status", status, time.time()))
            await self.wait_for_commit()


def _count_pending_revisions(connection: Connection) -> int:
    return connection.exec_driver_sql("SELECT count(revise_from) FROM twins").scalar() or 0


async def _measure_delay(url: str, loads: list[_Load]) -> float:
    service = Service(Settings(db=url, twin_broker="none", dialect=["tasmota", "senml"]))
    with closing(service.database) as database:
        await open_database(database)
        probe, acknowledged = _Probe(service), asyncio.Event()
        pipeline = probe.pipeline
        pipeline.acknowledge = lambda jobs: acknowledged.set() if any(job.ack_handle for job in jobs) else None
        await pipeline.open()
        async with run_in_background(pipeline.run(), probe.run()):
            for load in loads:
                if isinstance(load, Sequence):
                    acknowledged.clear()
                    jobs = [Job(topic, payload, time.time()) for topic, payload in load]
                    jobs[-1].ack_handle = True
                    pipeline.enqueue_jobs(jobs)
                    await acknowledged.wait()
                else:
                    await pipeline.submit_command(load)
                while await database.read(_count_pending_revisions):  # noqa: ASYNC110
                    await asyncio.sleep(0.2)
            await probe.wait_for_commit()
    return probe.max_delay_s


def run(databases: list[str]) -> None:
    for database in databases:
        for name, loads in _generate_cases():
            with create_environment(database) as servers:
                delay_s = asyncio.run(_measure_delay(servers.db, loads))
            print_result(f"{database}: {name}", f"{delay_s:.2f} s", "1 s", delay_s <= 1)
