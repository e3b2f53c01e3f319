"""A broker's redelivery of committed messages stores nothing twice, also without a `ts`."""

import pytest

from tests.support.broker_proxy import BrokerProxy
from tests.support.servers import wait_until
from tests.support.service import run_sql

TOPIC = "chargers/shed/telemetry"


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_samples_without_ts_are_stored_once_after_a_kill_before_the_acknowledgement(
    launch, mosquitto, connect, db, version
):
    mqtt = connect()
    with BrokerProxy(mosquitto, drops_acknowledgements=True) as proxy:
        service = launch("--broker", proxy.url, db=db, mqtt_version=version)
        for _ in range(10):
            mqtt.publish(TOPIC, {"v_bat": 3.9})
        service.wait_for_samples(10)
        service.kill()
        for _ in range(5):
            mqtt.publish(TOPIC, {"v_bat": 3.9})
        mqtt.publish(TOPIC, {"v_bat": 3.91})
        proxy.drops_acknowledgements = False
        service.start()
        wait_until(lambda: run_sql(db, "SELECT ts FROM samples WHERE v_bat > 3.9"))
    assert run_sql(db, "SELECT count(*) FROM samples") == [(16,)]


def test_an_oversized_message_from_a_broker_is_rejected_with_its_full_length(serve, connect):
    service, mqtt = serve(limits_payload_bytes=1000), connect()
    mqtt.publish(TOPIC, b"x" * 3_000_000)
    mqtt.publish(TOPIC, {"v_bat": 3.9})
    service.wait_for_samples(1)
    reasons = [rejected["reason"] for rejected in service.get_items("/rejected")]
    assert reasons == ["The payload has 3000000 bytes, and limits.payload_bytes is 1000."]
