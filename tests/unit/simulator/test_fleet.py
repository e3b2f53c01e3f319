"""Tests of the demo fleet, with an injected clock."""

import asyncio
import json
from collections import defaultdict
from types import SimpleNamespace

import pytest

from schemas.board import merge_boards, parse_board_fields
from schemas.events import FAULTS, PHASES
from schemas.sample import check_device_id
from simulator import fleet
from simulator.demo_devices import DEVICE_SPECS, LifeDeviceSpec
from twin.charger import Twin

NOW = 1_780_000_000.5


async def collect_messages(*, devices, seconds, now=NOW):
    """Return the messages that a fleet publishes in `seconds`, as (time, topic, payload, retain)."""
    clock, messages = SimpleNamespace(now=now), []

    async def sleep(delay):
        clock.now += max(delay, 0)
        if clock.now > now + seconds:
            raise asyncio.CancelledError

    async def publish(topic, payload, retain):
        messages.append((clock.now, topic, payload, retain))

    with pytest.raises(asyncio.CancelledError):
        await fleet.run_fleet(
            publish, devices=devices, seed=1, prefix="site/chargers", clock=lambda: clock.now, sleep=sleep
        )
    return messages


def get_sample_times(messages):
    times = defaultdict(list)
    for published_at, topic, payload, _ in messages:
        if topic.endswith("/telemetry"):
            reports = json.loads(payload)
            for report in reports if isinstance(reports, list) else [reports]:
                assert report["ts"] <= published_at
                times[topic].append(report["ts"])
    return times


async def test_devices_publish_board_status_history_then_live_samples():
    messages = await collect_messages(devices=24, seconds=300)
    by_device = defaultdict(list)
    for _, topic, payload, retain in messages:
        device, topic_suffix = topic.removeprefix("site/chargers/").split("/")
        by_device[check_device_id(device)].append((topic_suffix, retain))
        if topic_suffix == "board":
            assert {"name", "tags", "chip"} <= parse_board_fields(json.loads(payload)).keys()
            assert not any(fault in device + payload.decode() for fault in FAULTS)
    assert len(by_device) == 24
    assert list(by_device.values()).count([("board", True)]) == 1
    reporting_devices = [device_messages for device_messages in by_device.values() if len(device_messages) > 1]
    assert all(
        device_messages[:3] == [("board", True), ("status", True), ("telemetry", False)]
        for device_messages in reporting_devices
    )
    for times in get_sample_times(messages).values():
        assert times == sorted(set(times))
        assert times[0] < NOW - 900
        assert sum(ts > NOW for ts in times) >= 8


async def test_restarted_fleet_reuses_timestamp_grid():
    first_times = get_sample_times(await collect_messages(devices=3, seconds=60))
    restarted_times = get_sample_times(await collect_messages(devices=3, seconds=1, now=NOW + 77.7))
    for topic, times in restarted_times.items():
        assert all((ts - first_times[topic][0]) % 5 == 0 for ts in times)
        # Reports that were lost in the first run.
        assert len({ts for ts in times if ts <= first_times[topic][-1]} - set(first_times[topic])) <= 5


@pytest.mark.parametrize("devices", [0, 1, 60])
async def test_fleet_has_requested_device_count(devices):
    messages = await collect_messages(devices=devices, seconds=1)
    assert len({topic for _, topic, _, _ in messages if topic.endswith("/board")}) == devices


async def test_large_fleet_yields_to_event_loop_and_is_cancellable():
    topics = []

    async def publish(topic, payload, retain):
        topics.append(topic)

    task = asyncio.create_task(fleet.run_fleet(publish, devices=100_000, seed=1, prefix="c"))
    await asyncio.sleep(0)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert {topic.split("/")[1] for topic in topics} == {"harbour-01"}


@pytest.mark.parametrize("seed", range(4))
def test_default_fleet_starts_in_every_phase_with_persistent_faults(seed):
    devices = [fleet.SimulatedDevice(index, seed) for index in range(len(DEVICE_SPECS))]
    reporting_devices = [device for device in devices if device.generate_history(NOW)]
    assert {device.run.rig.phase for device in reporting_devices} == set(PHASES) - {"unknown"}
    faulty_devices = [device for device in reporting_devices if device.run.truth.due]
    assert len(faulty_devices) < len(devices) / 3
    for device in faulty_devices:
        device.generate_due_samples(NOW + 600)
    persistent_faults = {device.run.truth.fault for device in faulty_devices if device.run.truth.ends is None}
    assert persistent_faults >= {"ntc_out_of_range", "thermal_limit", "input_reversed", "premature_termination"}


def test_cell_voltage_stays_in_range_after_scenario_ends():
    for index in range(len(DEVICE_SPECS)):
        device = fleet.SimulatedDevice(index, 1)
        device.generate_history(NOW)
        while device.generate_due_samples(NOW + 15 * 3600):
            assert device.run.rig.cell_connection == "missing" or 2.6 < device.run.rig.v_bat < 4.5


def test_default_fleet_has_handheld_with_health_estimate():
    device = fleet.SimulatedDevice(14, 1)
    twin = Twin(device.id, merge_boards(device.run.board))
    for sample in device.generate_history(NOW):
        twin.observe(sample)
    estimates = twin.state().estimates
    assert (device.id, estimates.state_of_health) == ("lab-03", pytest.approx(100, abs=10))
    assert estimates.capacity_mah == pytest.approx(device.run.capacity_mah, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_default_fleet_has_solar_nodes_with_history_and_one_draining(seed):
    devices = [
        fleet.SimulatedDevice(index, seed)
        for index, spec in enumerate(DEVICE_SPECS)
        if isinstance(spec, LifeDeviceSpec)
    ]
    devices = [device for device in devices if device.run.board.get("supply") != "usb"]
    for device in devices:
        history = device.generate_history(NOW)
        assert NOW - 28 * 86_400 - 900 <= history[0].ts < NOW - 10 * 86_400
        assert history[-1].ts > NOW - 3600
    (draining_node,) = [device.run for device in devices if device.run.truth.fault]
    assert 1 < draining_node.state_of_charge * draining_node.capacity_mah / (24_000 * draining_node.demand_amps) < 7
    assert draining_node.state_of_charge < 0.31
    assert [device.run.sensors.signals for device in devices].count(("v_bat",)) == 1
    assert sorted(device.run.board.get("supply", "") for device in devices) == ["", "solar", "solar", "solar"]
