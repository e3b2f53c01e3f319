"""The simulated fleet. Each device publishes its board, then hours or weeks of history, then a sample every period."""

import asyncio
import heapq
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from random import Random

import msgspec

from schemas.sample import Sample
from simulator.demo_devices import (
    REPORT_PERIODS_S,
    LifeDeviceSpec,
    ScenarioDeviceSpec,
    build_device,
    build_device_script,
)
from simulator.lives.node import SimulatedNode
from simulator.run import DAY, HOUR
from simulator.wire import payload

PublishFunction = Callable[[str, bytes, bool], Awaitable[None]]

MAX_HISTORY_S = 6 * HOUR
MAX_START_DELAY_S = 12 * HOUR  # history ends here if the device's start condition is never met
MAX_SAMPLES_PER_MESSAGE = 200  # about 30 kB, which any broker accepts


class SimulatedDevice:
    """A simulated device on the wall clock. Its history is simulated first, and then shifted to end at `now`."""

    def __init__(self, index: int, seed: int) -> None:
        self.id, self.spec, self.run = build_device(index, seed)
        self._reports = self._generate_reports()
        self._report_offset_s = Random(f"slot {seed} {index}").randrange(int(self.run.period))
        self._time_shift_s = 0.0

    def _generate_reports(self) -> Iterator[Sample | None]:
        run, spec = self.run, self.spec
        if isinstance(spec, ScenarioDeviceSpec):
            yield from run.run_script(build_device_script(self.id, spec, run))
        while isinstance(run, SimulatedNode):
            yield run.generate_report()[0]

    def generate_history(self, now: float) -> list[Sample]:
        """Return the history, shifted to end at `now`.

        Timestamps are aligned to a fixed grid for each device, so a restarted fleet repeats them and adds none in
        between.
        """
        run, spec, period = self.run, self.spec, self.run.period
        samples = (
            self._generate_life_history(spec)
            if isinstance(spec, LifeDeviceSpec)
            else self._generate_scenario_history(spec)
        )
        self._time_shift_s = (now - self._report_offset_s) // period * period + self._report_offset_s - run.time
        return [self._shift_timestamp(sample) for sample in samples]

    def _generate_scenario_history(self, spec: ScenarioDeviceSpec) -> Sequence[Sample]:
        run, start_condition = self.run, spec.start_condition
        samples: deque[Sample] = deque(maxlen=int(MAX_HISTORY_S / run.period))
        phase, phase_started_at = run.rig.phase, run.time
        for sample in self._reports:
            if start_condition is None:
                break
            if sample:
                samples.append(sample)
            if run.rig.phase != phase:
                phase, phase_started_at = run.rig.phase, run.time
            if start_condition(run, run.time - phase_started_at) or run.time >= MAX_START_DELAY_S:
                break
        return samples

    def _generate_life_history(self, spec: LifeDeviceSpec) -> Sequence[Sample]:
        """Return the weeks of history in `spec`, then switch the node to a live report period."""
        node, samples = self.run, []
        assert isinstance(node, SimulatedNode)
        while node.time < spec.days * DAY and not (node.truth.onset and node.state_of_charge < spec.target_soc):
            if sample := next(self._reports):
                samples.append(sample)
        node.period = max(REPORT_PERIODS_S)
        return samples

    @property
    def next_report_at(self) -> float:
        return self.run.time + self.run.period + self._time_shift_s

    def generate_due_samples(self, now: float) -> list[Sample]:
        """Return the samples that are due by `now`, at most `MAX_SAMPLES_PER_MESSAGE`."""
        samples: list[Sample] = []
        while self.next_report_at <= now and len(samples) < MAX_SAMPLES_PER_MESSAGE:
            if sample := next(self._reports):
                samples.append(self._shift_timestamp(sample))
        return samples

    def _shift_timestamp(self, sample: Sample) -> Sample:
        sample.ts += self._time_shift_s
        return sample


async def run_fleet(
    publish: PublishFunction,
    *,
    devices: int,
    seed: int,
    prefix: str,
    clock: Callable[[], float] = time.time,
    sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
) -> None:
    """Publish the messages of `devices` simulated devices under the topic `prefix`, until cancelled.

    Devices start one at a time, and those already started keep reporting. `clock` returns epoch seconds, and `sleep`
    waits on that clock.
    """
    schedule: list[tuple[float, int, SimulatedDevice]] = []
    started_count = 0
    while True:
        now = clock()
        while schedule and schedule[0][0] <= now:
            _, index, device = heapq.heappop(schedule)
            await _publish_samples(publish, f"{prefix}/{device.id}", device.generate_due_samples(now))
            heapq.heappush(schedule, (device.next_report_at, index, device))
        if started_count < devices:
            device = SimulatedDevice(started_count, seed)
            await _publish_initial_state(publish, f"{prefix}/{device.id}", device, clock())
            if isinstance(device.spec, LifeDeviceSpec) or device.spec.start_condition:
                heapq.heappush(schedule, (device.next_report_at, started_count, device))
            started_count += 1
        else:
            await sleep(schedule[0][0] - clock() if schedule else HOUR)


async def _publish_initial_state(publish: PublishFunction, topic: str, device: SimulatedDevice, now: float) -> None:
    history = device.generate_history(now)
    await publish(f"{topic}/board", msgspec.json.encode(device.run.board), True)
    if history:
        await publish(f"{topic}/status", b"online", True)
    await _publish_samples(publish, topic, history)


async def _publish_samples(publish: PublishFunction, topic: str, samples: Sequence[Sample]) -> None:
    for start_index in range(0, len(samples), MAX_SAMPLES_PER_MESSAGE):
        await publish(
            f"{topic}/telemetry", payload(samples[start_index : start_index + MAX_SAMPLES_PER_MESSAGE]), False
        )
    await asyncio.sleep(0)  # `publish` might not yield to the event loop
