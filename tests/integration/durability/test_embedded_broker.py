"""The embedded broker acknowledges a message only after its commit, and applies backpressure to fast publishers."""

import contextlib
import signal
import threading

import pytest

from tests.support.fleet_load import block_writes
from tests.support.raw_client import RawClient, encode_header, encode_publish, encode_string, publish_until_disconnected
from tests.support.servers import find_free_port, wait_until
from tests.support.service import run_chargetwin, run_sql

TOPIC, PAYLOAD = "chargers/shed/telemetry", b'{"v_bat": 3.9}'


@pytest.fixture
def start_service(launch, tmp_path):
    def start_service(**settings):
        port = find_free_port()
        service = launch("--embedded-broker", f"127.0.0.1:{port}", **settings)
        service.broker_port, service.db = port, f"sqlite:///{tmp_path / 'chargetwin.db'}"
        return service

    return start_service


def count_samples(service):
    return run_sql(service.db, "SELECT count(*) FROM samples")[0][0]


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGKILL])
def test_every_acknowledged_message_is_stored_after_a_stop_under_load(start_service, signal_number):
    service = start_service()
    with RawClient(service, "gateway") as client:
        publisher = threading.Thread(target=publish_until_disconnected, args=[client])
        publisher.start()
        received = client.receive_bytes(4 * 5000)
        service.process.send_signal(signal_number)
        with contextlib.suppress(ConnectionResetError):
            while chunk := client.socket.recv(65_536):
                received += chunk
        publisher.join()
    assert service.process.wait(60) == (0 if signal_number == signal.SIGTERM else -signal.SIGKILL)
    ack_count = len(received) // 4
    assert ack_count >= 5000
    assert received[: 4 * ack_count] == b"".join(
        b"\x40\x02" + (index % 65_535 + 1).to_bytes(2) for index in range(ack_count)
    )
    stored_indexes = {ts - 1_780_000_000 for (ts,) in run_sql(service.db, "SELECT ts FROM samples")}
    assert stored_indexes.issuperset(range(ack_count))
    assert service.start().get("/fleet")["samples"] == len(stored_indexes)


@pytest.mark.parametrize(("qos", "expected"), [(1, b"\x40\x02\0\7"), (2, b"\x50\x02\0\7")])
def test_acknowledgement_is_sent_after_the_commit(start_service, qos, expected):
    service = start_service()
    with RawClient(service, "shed") as client:
        with block_writes(service.db):
            client.socket.sendall(encode_publish(TOPIC, PAYLOAD, 7, qos=qos))
            assert client.is_ping_answered()
        assert client.receive_bytes(4) == expected
        assert count_samples(service) == 1
        if qos == 2:
            client.socket.sendall(b"\x62\x02\0\7")
            assert client.receive_bytes(4) == b"\x70\x02\0\7"


def test_a_publisher_is_blocked_while_the_database_is_locked(start_service):
    service = start_service()
    message = encode_publish(TOPIC, PAYLOAD + b" " * 10_000, 1)
    with RawClient(service, "shed") as client, block_writes(service.db):
        client.socket.settimeout(2)
        with pytest.raises(TimeoutError):
            client.socket.sendall(message * 10_000)


def test_an_oversized_message_is_rejected_by_its_length_and_the_next_is_stored(start_service):
    service, payload_bytes = start_service(), 100 * 2**20
    variable_header = encode_string(TOPIC) + b"\0\1"
    with RawClient(service, "shed") as client:
        client.socket.sendall(
            encode_header(0x32, len(variable_header) + payload_bytes) + variable_header + b"x" * payload_bytes
        )
        client.socket.sendall(encode_publish(TOPIC, PAYLOAD, 2))
        assert client.receive_bytes(8) == b"\x40\x02\0\1\x40\x02\0\2"
    (rejected,) = service.get_items("/rejected")
    assert rejected["reason"] == f"The payload has {payload_bytes} bytes, and limits.payload_bytes is 8388608."
    assert count_samples(service) == 1


def test_only_a_marked_redelivery_of_a_committed_message_is_skipped(start_service):
    service = start_service()

    def publish(client_id, packet_id, *, redelivered):
        with RawClient(service, client_id) as client:
            client.socket.sendall(encode_publish(TOPIC, PAYLOAD, packet_id, redelivered=redelivered))
            assert client.receive_bytes(4) == b"\x40\x02" + packet_id.to_bytes(2)
        return count_samples(service)

    assert publish("shed", 1, redelivered=False) == 1
    service.kill()
    service.start()
    assert publish("shed", 1, redelivered=True) == 1
    assert publish("shed", 2, redelivered=True) == 2
    assert publish("other", 1, redelivered=True) == 3
    assert publish("shed", 1, redelivered=False) == 4


def test_device_over_its_rate_limit_is_throttled_without_message_loss(start_service):
    service = start_service(limits_device_burst=10, limits_device_rate=100)
    with RawClient(service, "shed") as client:
        client.socket.sendall(b"".join(encode_publish(TOPIC, PAYLOAD, index) for index in range(1, 101)))
        assert len(client.receive_bytes(400)) == 400
    assert (count_samples(service), service.get_items("/rejected")) == (100, [])


def test_service_shutdown_publishes_no_last_will(start_service):
    service = start_service()
    with RawClient(service, "shed", will="chargers/shed/status") as client:
        client.socket.sendall(encode_publish(TOPIC, PAYLOAD, 1))
        wait_until(lambda: count_samples(service))
        assert service.stop() == 0
    assert run_sql(service.db, "SELECT online FROM devices") == [(True,)]


def test_home_assistant_needs_a_broker_with_mqtt_5(tmp_path, start_service, mosquitto, connect):
    result = run_chargetwin("serve", "--home-assistant", "--http", f"127.0.0.1:{find_free_port()}", cwd=tmp_path)
    assert result.returncode == 2
    assert all(part in result.stderr for part in ("MQTT 5", "--broker", "CHARGETWIN_TWIN_BROKER"))
    home_assistant = connect("homeassistant/#")
    service = start_service(home_assistant="true", twin_broker=mosquitto.url)
    connect(port=service.broker_port).publish(TOPIC, PAYLOAD)
    assert wait_until(lambda: home_assistant.received)[0][0].endswith("/config")
