"""Measures how pruning and packing affect the ingest of 100,000 devices, and whether they keep up with it.

Run as a program, this is `chargetwin` with a retention worker that pauses while the file _PAUSE_FILE exists.
"""

import asyncio
import sys
import time
from dataclasses import replace
from pathlib import Path

from bench.archive import insert_samples
from bench.environment import Consumer, Environment, create_environment, print_result
from bench.load import LoadFleet
from service import cli
from service.parsing.values.times import DAY_S
from service.store.samples.retention_worker import RetentionWorker
from service.store.samples.rollups import SAMPLES_PER_ROLLUP
from tests.support.service import ServiceProcess

_PAUSE_FILE = "held"
_DEVICES, _ROUNDS = 100_000, 60
_WARM_UP = 4  # rounds, in which every twin learns its period and is saved for that
_ROUND_COUNT, _MESSAGES_PER_ROUND = (
    20,
    20_000,
)  # so that each fifth of the fleet reports as often with upkeep as without
_RATE, _PACED_S = 1700, 30
_OLD_SAMPLES = 900_000  # more than upkeep can get through while it is measured
# What a visit finds due of a device that reports each minute: an hour's samples to prune, or half a day's to pack.
_SAMPLES_DUE_PER_DEVICE = {"pruning": 60, "packing": 720}
_PROBE_STEP = 100  # one device in so many tells how far the ingest has come, since pruning lowers the fleet's count


def run(databases: list[str]) -> None:
    for database in databases:
        print_result(f"upkeep of {_DEVICES:,} devices on {database}", "")
        fleet = LoadFleet(_DEVICES, _ROUNDS)
        with create_environment(database) as environment, environment.start_service(fleet) as service:
            environment.feed_messages(service, fleet, _WARM_UP * fleet.size)
            service.program = [sys.executable, "-m", __name__]
            service.settings["retention_days"] = 30
            for name, samples_per_device in _SAMPLES_DUE_PER_DEVICE.items():
                _measure_retention(environment, service, fleet, name, samples_per_device)
                service.settings["archive_days"] = 0


def _measure_retention(
    environment: Environment, service: ServiceProcess, fleet: LoadFleet, name: str, samples_per_device: int
) -> None:
    def count_old_samples() -> int:
        return environment.query_int(f"SELECT count(*) FROM samples WHERE received < {now - DAY_S}")

    now, pause_file = time.time(), environment.directory / _PAUSE_FILE
    service.kill()
    _insert_due_samples(environment, now, samples_per_device)
    pause_file.touch()
    environment.feed_messages(service.start(), fleet, fleet.size)  # which restores the twins
    rate, paused_rate = _measure_rates(_create_sampling_consumer(environment, service, fleet), pause_file)
    summary = f"{rate:,.0f} against {paused_rate:,.0f} messages/s, {rate / paused_rate:.2f} times"
    print_result(f"  ingest while {name}, against without", summary, "0.9", rate >= 0.9 * paused_rate)
    previous_count = count_old_samples()
    pause_file.unlink()
    environment.publisher.send_at_rate(fleet.samples, _RATE, _PACED_S)
    pause_file.touch()
    removal_rate = (previous_count - (remaining_count := count_old_samples())) / _PACED_S
    summary = f"{'' if remaining_count else 'at least '}{removal_rate:,.0f} a second"
    print_result(
        f"    old samples out, with {_RATE:,} a second coming in", summary, f"{_RATE:,}", removal_rate >= _RATE
    )


def _insert_due_samples(environment: Environment, now: float, samples_per_device: int) -> None:
    for table, column in (("samples", "ts"), ("outlines", "last_ts")):
        environment.connection.exec_driver_sql(f"DELETE FROM {table} WHERE {column} < {now - DAY_S / 2}")
    devices = _OLD_SAMPLES // samples_per_device
    insert_samples(environment, devices, samples_per_device, now - 31 * DAY_S, now - 31 * DAY_S)
    # Each sample is outlined once in its life, so about as many of those are due.
    insert_samples(
        environment,
        devices,
        SAMPLES_PER_ROLLUP,
        now - DAY_S,
        now,
        device_step=round(SAMPLES_PER_ROLLUP / samples_per_device),
    )


def _create_sampling_consumer(environment: Environment, service: ServiceProcess, fleet: LoadFleet) -> Consumer:
    probed_ids = ", ".join(f"'{device}'" for device in fleet.ids[_PROBE_STEP - 1 :: _PROBE_STEP])
    live = (
        f"SELECT {_PROBE_STEP} * count(*) FROM samples WHERE device IN ({probed_ids}) "
        f"AND ts > {time.time() - DAY_S / 2}"
    )
    return replace(environment.create_consumer(service, fleet), count_finished=lambda: environment.query_int(live))


def _measure_rates(consumer: Consumer, pause_file: Path) -> tuple[float, float]:
    """Return the rates with the retention worker running and paused, alternated ABBA so that drift cancels."""
    stream, previous_count = consumer.stream_messages(_ROUND_COUNT * _MESSAGES_PER_ROUND), 0
    messages, seconds = [0, 0], [0.0, 0.0]
    for round_number in range(1, _ROUND_COUNT + 1):
        is_paused, start_time = round_number % 4 in (0, 1), time.monotonic()
        pause_file.touch() if is_paused else pause_file.unlink(missing_ok=True)
        finished = next(count for count in stream if count >= round_number * _MESSAGES_PER_ROUND)
        messages[is_paused] += finished - previous_count
        seconds[is_paused] += time.monotonic() - start_time
        previous_count = finished
    return messages[0] / seconds[0], messages[1] / seconds[1]


class _PausableWorker(RetentionWorker):
    async def _pause(self, current_pass) -> None:
        await super()._pause(current_pass)
        while Path(_PAUSE_FILE).exists():  # noqa: ASYNC110, ASYNC240
            await asyncio.sleep(0.02)


if __name__ == "__main__":
    from service import app

    app.RetentionWorker = _PausableWorker
    cli.main()
