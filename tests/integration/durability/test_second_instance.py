"""Two services on one database."""

import signal

from tests.support.fleet_load import (
    assert_all_published,
    block_writes,
    build_message_chunks,
    get_problems,
    get_sample_count,
    publish_messages,
    read_final_state,
)
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.servers import suspend_process, wait_until
from tests.support.service import run_chargetwin, run_sql

TAKEOVER_TIMEOUT_S = 15


def is_standby(service):
    return "standing by" in get_problems(service).get("lease", "")


def start_active_and_standby(serve, db):
    active, standby = serve(db=db), serve(db=db, ready=False)
    wait_until(lambda: is_standby(standby))
    return active, standby


def suspend_in_transaction(service, db, mqtt, messages):
    """Suspend `service` at the worst time: it has written a batch, and holds the locks on all its rows."""
    blocked_query = (
        "SELECT pid FROM pg_stat_activity "
        "WHERE datname = current_database() AND wait_event = 'transactionid' AND query LIKE 'UPDATE shards %'"
    )
    with block_writes(db):
        publish_messages(mqtt, messages)
        wait_until(lambda: run_sql(db, blocked_query))
        suspend_process(service.process)
    wait_until(
        lambda: not run_sql(db, "SELECT id FROM shards FOR UPDATE SKIP LOCKED"), description="the row lock on shards"
    )


def test_second_instance_on_sqlite_fails_to_start(serve, mosquitto, mqtt, tmp_path):
    db = f"sqlite:///{tmp_path / 'test.db'}"
    service = serve(db=db)
    result = run_chargetwin("serve", "--http", "127.0.0.1:0", db=db, broker=mosquitto.url)
    assert result.returncode == 2
    assert "Another chargetwin is using" in result.stderr
    Charger(mqtt, "shed").send(CHARGING)
    service.wait_for_samples(20)


def test_standby_serves_reads_and_takes_over_after_sigkill(serve, postgres, mqtt, expected_state):
    db = postgres.create_database()
    active, standby = start_active_and_standby(serve, db)
    first_chunk, last_chunk = build_message_chunks(2)
    publish_messages(mqtt, first_chunk, wait=False)
    wait_until(lambda: get_sample_count(standby))
    assert standby.http.put("/api/v1/devices/shed/board", json={}).status_code == 503
    active.kill()
    wait_until(standby.is_ready, TAKEOVER_TIMEOUT_S)
    publish_messages(mqtt, last_chunk)
    assert read_final_state(standby, db) == expected_state
    assert_all_published(mqtt, db)


def test_standby_takes_over_from_a_suspended_instance_and_fences_its_writes(serve, postgres, mqtt, expected_state):
    db = postgres.create_database()
    active, standby = start_active_and_standby(serve, db)
    first_chunk, second_chunk, last_chunk = build_message_chunks(3)
    suspend_in_transaction(active, db, mqtt, first_chunk)
    wait_until(standby.is_ready, TAKEOVER_TIMEOUT_S)
    publish_messages(mqtt, second_chunk)
    active.process.send_signal(signal.SIGCONT)
    publish_messages(mqtt, last_chunk)
    wait_until(lambda: is_standby(active))
    assert read_final_state(standby, db) == expected_state
    assert_all_published(mqtt, db)
    assert run_sql(db, "SELECT epoch FROM shards") == [(2,)]
    wait_until(lambda: [body for topic, body, _ in mqtt.received if topic == "twins/status"][-1] == b"online")
    assert get_problems(active).keys() == {"lease", "broker"}
    standby.stop()
    wait_until(active.is_ready, TAKEOVER_TIMEOUT_S)


def test_new_instance_takes_over_from_a_suspended_instance(serve, postgres, mqtt):
    db = postgres.create_database()
    suspend_in_transaction(serve(db=db), db, mqtt, [("chargers/shed/telemetry", CHARGING)])
    serve(db=db).wait_for_samples(1)


def test_exactly_one_instance_is_active_after_a_database_restart(serve, postgres, mqtt, expected_state):
    db = postgres.create_database()
    services = start_active_and_standby(serve, db)
    first_chunk, last_chunk = build_message_chunks(2)
    publish_messages(mqtt, first_chunk, wait=False)
    wait_until(lambda: get_sample_count(services[0]))
    postgres.stop()
    wait_until(lambda: not services[0].is_ready())
    postgres.start()
    publish_messages(mqtt, last_chunk)
    wait_until(
        lambda: (
            sorted((service.is_ready(), is_standby(service)) for service in services) == [(False, True), (True, False)]
        )
    )
    assert read_final_state(services[0], db) == expected_state
