"""A broker error's `description` can be used within another message."""

import pytest

from service.mqtt.client.connection import BrokerError


@pytest.mark.parametrize(
    ("will_reconnect", "expected"), [(False, "Lost the broker."), (True, "Lost the broker; connecting again.")]
)
def test_description_excludes_the_message_suffix(will_reconnect, expected):
    error = BrokerError("Lost the broker", will_reconnect=will_reconnect)
    assert (error.description, str(error)) == ("Lost the broker", expected)
