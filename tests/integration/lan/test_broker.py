"""The embedded broker with a device password, on loopback."""

import socket
import subprocess
from contextlib import closing

import pytest

from tests.support.raw_client import PASSWORD, RawClient, encode_packet, encode_string
from tests.support.servers import find_free_port, find_program, wait_until
from tests.support.service import MqttClient, ServiceProcess

ACCEPTED, WRONG_VERSION, NOT_AUTHORIZED = 0, 1, 5


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    port = find_free_port()
    settings = {"embedded_broker": f"127.0.0.1:{port}", "device_password": PASSWORD, "client_id": "twin"}
    process = ServiceProcess(tmp_path_factory.mktemp("broker"), **settings).start()
    process.broker_port = port
    try:
        yield process
        with RawClient(process, "stays"):
            assert process.stop() == 0
        assert "Traceback" not in process.log, process.log
        assert PASSWORD not in process.log
    finally:
        process.kill()


@pytest.fixture
def subscriber(service):
    client = MqttClient(service.broker_port, "#", login=("anyone", PASSWORD))
    yield client
    client.close()


def get_payloads(subscriber, topic):
    return [payload for name, payload, _ in list(subscriber.received) if name == topic]


def wait_for_round_trip(service, subscriber, device):
    subscriber.publish(f"chargers/{device}/telemetry", {"v_bat": 3.9})
    return wait_until(lambda: subscriber.get_payloads(f"twins/{device}/state"))


@pytest.mark.parametrize(
    ("password", "expected_text"), [(None, "gave no password"), ("guess", "gave a wrong password")]
)
def test_unauthenticated_client_is_rejected_without_session_takeover(service, password, expected_text):
    with RawClient(service, "shed") as device:
        for _ in range(2):
            with RawClient(service, "shed", password) as unauthorized_client:
                assert (device.code, unauthorized_client.code) == (ACCEPTED, NOT_AUTHORIZED)
                assert unauthorized_client.socket.recv(1) == b""
        assert device.is_ping_answered()
    assert service.log.count(expected_text) == 1


def test_a_device_cannot_write_the_twins_topics(service, subscriber):
    wait_for_round_trip(service, subscriber, "real")
    for topic in ("twins/real/state", "twins/status"):
        subscriber.publish(topic, "forged", retain=True)
    with RawClient(service, "leaver", will="twins/status") as will_client:
        assert will_client.code == NOT_AUTHORIZED
    wait_for_round_trip(service, subscriber, "after")
    assert b"forged" not in [payload for _, payload, _ in subscriber.received]
    assert get_payloads(subscriber, "twins/status") == [b"online"]
    assert service.log.count("only the service may write") == 3


@pytest.mark.parametrize("name", ["twin", "twin-o", "service/twin"])
def test_device_with_service_client_id_does_not_disconnect_the_service(service, subscriber, name):
    with RawClient(service, name, clean=False) as same_id_client:
        assert wait_for_round_trip(service, subscriber, name.replace("/", "-"))
        assert same_id_client.is_ping_answered()
    assert get_payloads(subscriber, "twins/status") == [b"online"]


def test_client_without_subscriptions_receives_no_messages(service, subscriber):
    wait_until(lambda: get_payloads(subscriber, "twins/status"))
    with RawClient(service, "umqtt") as device:
        assert device.is_ping_answered()
        assert device.is_ping_answered()


def test_will_is_published_after_keepalive_timeout(service, subscriber):
    with RawClient(service, "dark", will="chargers/dark/status", keep_alive=1):
        assert wait_until(lambda: get_payloads(subscriber, "chargers/dark/status")) == [b"offline"]


@pytest.mark.parametrize("clean", [True, False])
def test_reconnecting_client_takes_over_and_final_status_is_online(service, subscriber, clean):
    name = f"reset-{clean}"
    status = f"chargers/{name}/status"
    with (
        RawClient(service, name, will=status, clean=clean) as old_client,
        RawClient(service, name, will=status, clean=clean) as new_client,
    ):
        new_client.socket.sendall(encode_packet(0x31, encode_string(status) + b"online"))
        assert old_client.socket.recv(1) == b""
        wait_until(lambda: get_payloads(subscriber, status) == [b"offline", b"online"])


def test_messages_sent_just_before_disconnect_are_delivered(service, subscriber):
    with RawClient(service, "sleeper", will="sleeper/will") as device:
        burst = [encode_packet(0x30, encode_string("sleeper/count") + b"%d" % index) for index in range(50)]
        device.socket.sendall(b"".join([*burst, b"\xe0\0"]))
    wait_until(lambda: subscriber.get_payloads("sleeper/count") == list(range(50)))
    assert get_payloads(subscriber, "sleeper/will") == []


def test_unsupported_protocol_is_rejected_and_logged(service):
    login = ["-h", "127.0.0.1", "-p", str(service.broker_port), "-u", "a", "-P", PASSWORD]
    command = [find_program("mosquitto_pub"), *login, "-V", "5", "-t", "a", "-m", "b"]
    assert "protocol version" in subprocess.run(command, capture_output=True, text=True, timeout=30).stderr.lower()
    with socket.create_connection(("127.0.0.1", service.broker_port), timeout=30) as http_socket:
        http_socket.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert http_socket.recv(4)[3] == WRONG_VERSION
    assert "expected a valid CONNECT packet of MQTT 3.1.1" in service.log


def test_no_message_is_lost_while_others_subscribe(service):
    login, initial_count = ("anyone", PASSWORD), service.get("/fleet")["samples"]
    with (
        closing(MqttClient(service.broker_port, login=login)) as publisher,
        closing(MqttClient(service.broker_port, login=login)) as other_client,
    ):
        for index in range(200):
            publisher.publish("chargers/busy/telemetry", {"ts": 1_780_000_000 + 60 * index, "v_bat": 3.9}, wait=False)
            other_client.client.subscribe(f"something/{index}")
        service.wait_for_samples(initial_count + 200, 30)
    assert "Traceback" not in service.log


@pytest.mark.parametrize(
    "packet",
    [
        encode_packet(0x30, encode_string("chargers/+/telemetry") + b"{}"),
        encode_packet(0x30, b"\0\1\xff{}"),
        encode_packet(0x32, b"\0\x09ab"),
        b"\x30\xff\xff\xff\xff\xff",
        b"\x82\xff\xff\x7f",
    ],
    ids=["wildcard", "not UTF-8", "truncated topic", "length field", "oversized SUBSCRIBE"],
)
def test_a_malformed_packet_closes_only_its_connection_and_is_logged(service, subscriber, request, packet):
    name = f"malformed-{request.node.callspec.id}"
    with RawClient(service, name) as client:
        client.socket.sendall(packet)
        assert client.socket.recv(1) == b""
    assert f"disconnected '{name}'" in service.log
    assert subscriber.publish("still/connected", "yes").is_published()


def test_a_subscriber_that_stops_reading_is_disconnected_and_delays_no_publisher(service):
    with (
        RawClient(service, "stalled") as stalled,
        closing(MqttClient(service.broker_port, login=("a", PASSWORD))) as other_client,
    ):
        stalled.socket.sendall(encode_packet(0x82, b"\0\1" + encode_string("bulk") + b"\0"))
        assert stalled.receive_bytes(5) == b"\x90\x03\0\1\0"
        for _ in range(100):
            assert other_client.publish("bulk", bytes(2**20)).is_published()
    assert "disconnected 'stalled'" in service.log
