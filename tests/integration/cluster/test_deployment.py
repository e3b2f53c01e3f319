"""The Compose overlay's accounts, on a local RabbitMQ. ../deploy/test_cluster.py runs the overlay itself."""

import aiomqtt
import pytest

from tests.support.cluster.rabbitmq import DEPLOY_DIRECTORY
from tests.support.servers import wait_until

pytestmark = pytest.mark.xdist_group("rabbitmq")


def run_accounts_script(rabbit, *arguments):
    return rabbit.run("sh", DEPLOY_DIRECTORY / "accounts.sh", *arguments)


def add_account(rabbit, *arguments):
    result = run_accounts_script(rabbit, *arguments)
    assert result.returncode == 0, result.stderr
    return dict(line.split(": ") for line in result.stdout.splitlines())


async def can_publish(rabbit, account, topic):
    try:
        async with aiomqtt.Client("127.0.0.1", rabbit.port, timeout=3, **account) as client:
            await client.publish(topic, '{"v_bat": 3.9}', qos=1)
    except aiomqtt.MqttError:
        return False
    return True


@pytest.mark.parametrize("account", [{}, {"username": "guest", "password": "guest"}])
async def test_anonymous_and_guest_logins_are_rejected(rabbit, account):
    with pytest.raises(aiomqtt.MqttCodeError):
        async with aiomqtt.Client("127.0.0.1", rabbit.port, **account):
            pass


async def test_device_publishes_only_its_own_topics_and_reader_cannot_publish(cluster):
    rabbit, worker = cluster.rabbit, cluster.start_worker()
    device, reader = add_account(rabbit, "add", "a.b:c"), add_account(rabbit, "add-reader", "wall")
    subscriber = cluster.connect("twins/#", login=reader.values())
    for topic in ("chargers/a-b:c/telemetry", f"chargers/a.b:c/{'x' * 300}/telemetry", "twins/a.b:c/state"):
        assert not await can_publish(rabbit, device, topic)
    assert not await can_publish(rabbit, reader, "chargers/wall/telemetry")
    assert await can_publish(rabbit, device, "chargers/a.b:c/telemetry")
    wait_until(
        lambda: subscriber.get_payloads("twins/a/b:c/state")
    )  # RabbitMQ converts a dot to a slash for subscribers
    assert [state["id"] for state in worker.get_items("/devices")] == ["a.b:c"]

    assert await can_publish(rabbit, add_account(rabbit, "add", "a.b:c"), "chargers/a.b:c/telemetry")
    assert not await can_publish(rabbit, device, "chargers/a.b:c/telemetry")
    assert run_accounts_script(rabbit, "remove", "a.b:c").returncode == 0
    assert run_accounts_script(rabbit, "list").stdout.split() == ["@service", "@wall"]


async def test_existing_accounts_follow_a_change_of_prefix(rabbit):
    device = add_account(rabbit, "add", "d.e:f")
    try:
        assert not await can_publish(rabbit, device, "lab/(a)/d.e:f/telemetry")
        result = rabbit.run(
            "env", "CHARGETWIN_PREFIX=/lab/(a)/", "sh", DEPLOY_DIRECTORY / "accounts.sh", "apply-prefixes"
        )
        assert result.returncode == 0, result.stderr
        assert await can_publish(rabbit, device, "lab/(a)/d.e:f/telemetry")
        assert not await can_publish(rabbit, device, "lab/(a)/other/telemetry")
        assert "@service" not in rabbit.run("rabbitmqctl", "list_topic_permissions").stdout
    finally:
        run_accounts_script(rabbit, "remove", "d.e:f")


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [
        (["add", "a/b"], "letters, digits"),
        (["add"], "Usage"),
        (["add-reader", "service"], "workers' own"),
        (["remove", "@service"], "workers' own"),
        (["remove", "nobody"], "no account nobody"),
    ],
)
def test_accounts_script_error_names_the_cause(rabbit, arguments, expected_text):
    result = run_accounts_script(rabbit, *arguments)
    assert (result.returncode, expected_text in result.stderr) == (2, True), result.stderr
