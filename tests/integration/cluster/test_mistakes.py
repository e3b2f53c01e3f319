"""A misconfigured worker reports the cause in one sentence, without its password."""

import pytest

from schemas.errors import InputError
from service.cluster.worker import Worker, split_node_urls
from service.runtime.settings import load_settings
from tests.support.cluster.workers import IN_PROCESS, run_worker
from tests.support.servers import find_free_port
from tests.support.service import run_chargetwin

pytestmark = [pytest.mark.xdist_group("rabbitmq"), IN_PROCESS]


async def get_startup_error(settings):
    with pytest.raises(InputError) as raised:
        async with run_worker(settings):
            pass
    return str(raised.value)


@pytest.mark.parametrize(
    ("overrides", "expected_text"),
    [
        ({"amqp": ""}, "--amqp amqp://"),
        ({"broker": ""}, "--broker mqtt://"),
        ({"amqp": "amqp://me:se/cret@127.0.0.1"}, "%-escaped"),
        ({"db": "sqlite:///none.db"}, "share one PostgreSQL"),
        ({"dialect": ["senml", "tasmota"]}, "tasmota"),
        ({"mapping": [{"topic": "lab/{device}"}]}, "mappings need `serve`"),
        ({"prefix": "a/*"}, "no *"),
        ({"prefer_shards": [16]}, "numbered 0 to 15"),
    ],
)
def test_unsupported_settings_are_rejected_before_connecting(overrides, expected_text):
    unused_address = f"127.0.0.1:{find_free_port()}"
    settings = {
        "amqp": f"amqp://{unused_address}",
        "broker": f"mqtt://{unused_address}",
        "db": f"postgresql://{unused_address}/none",
    }
    with pytest.raises(InputError) as raised:
        Worker(load_settings(**settings | overrides))
    assert expected_text in str(raised.value)


@pytest.mark.parametrize(
    ("url", "nodes"),
    [
        ("amqp://me:a,b@one,[::1]:5673/v,w?x=1", ["amqp://me:a,b@one/v,w?x=1", "amqp://me:a,b@[::1]:5673/v,w?x=1"]),
        ("mqtt://one:1, two:2", ["mqtt://one:1", "mqtt://two:2"]),
        ("one,two", ["one", "two"]),
    ],
)
def test_url_with_several_hosts_is_split(url, nodes):
    assert split_node_urls(url) == nodes


async def test_connection_error_names_broker_and_cause(cluster):
    rabbit = cluster.rabbit
    for amqp, expected_text in {
        rabbit.amqp.replace(f":{rabbit.amqp_port}", f":{find_free_port()}"): "nothing answers",
        rabbit.amqp.replace("amqp:", "amqps:"): "does not use TLS",
        f"{rabbit.amqp}/nowhere": "virtual host",
    }.items():
        message = await get_startup_error(cluster.build_settings(amqp=amqp))
        assert ("Cannot use RabbitMQ at amqp" in message, expected_text in message, rabbit.password in message) == (
            True,
            True,
            False,
        )


def test_worker_command_reports_all_failed_nodes_in_one_line(cluster):
    amqp = f"{cluster.rabbit.amqp},127.0.0.1:{find_free_port()}".replace(cluster.rabbit.password, "wrong-secret")
    settings = {"amqp": amqp, "broker": cluster.rabbit.url, "db": cluster.db, "log_level": "error"}
    result = run_chargetwin("worker", "--http", f"127.0.0.1:{find_free_port()}", **settings)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1), result.stderr
    assert "refused the user name or password" in result.stderr
    assert "nothing answers" in result.stderr
    assert "wrong-secret" not in result.stderr


async def test_the_number_of_shards_cannot_change(cluster):
    async with run_worker(cluster.build_settings(amqp=f"{cluster.rabbit.amqp},127.0.0.1:{find_free_port()}")):
        for shards in (3, 5):
            assert "--shards 4" in await get_startup_error(cluster.build_settings(shards=shards, prefer_shards=[]))
