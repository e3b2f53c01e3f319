import contextlib

import pytest

from tests.support.fleet_load import build_message_chunks, publish_messages, read_final_state
from tests.support.servers import Mosquitto
from tests.support.service import MqttClient, ServiceProcess


@pytest.fixture(scope="session")
def expected_state(tmp_path_factory):
    """The stored state after the fleet's messages have been processed without any failure."""
    directory = tmp_path_factory.mktemp("undisturbed")
    db = f"sqlite:///{directory / 'test.db'}"
    with Mosquitto(directory) as broker, contextlib.closing(MqttClient(broker.port)) as mqtt:
        service = ServiceProcess(directory, broker=broker.url, db=db)
        try:
            service.start()
            publish_messages(mqtt, *build_message_chunks(1))
            result = read_final_state(service, db)
        finally:
            service.kill()
    assert len(result["alerts"]) > 15
    assert not result["rejected"]
    return result
