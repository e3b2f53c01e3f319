"""Records a database in the current format for each engine, with the API responses for it. Run it as a module."""

import json
import re
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

from schemas.sample import NUMERIC_SIGNALS
from tests.support.scenarios.telemetry import CHARGING, FLAT, REVERSED, Charger, wait_for_alert
from tests.support.servers import Mosquitto, Postgres, wait_until
from tests.support.service import MqttClient, ServiceProcess, run_sql

DUMP_DIRECTORY = Path(__file__).parent
# Estimates are omitted, since a later release may improve them.
STABLE_DEVICE_FIELDS = ("id", "phase", "ts", "online", "board", "readings", "faults")


def fetch_responses(service):
    """Return the API responses that show the stored data, by path."""
    responses = {path: service.get_items(path) for path in ("/alerts", "/rejected", "/devices")}
    responses |= {path: service.get(path) for path in ("/fleet", "/alerts/counts")}
    responses["/devices"] = [{name: device[name] for name in STABLE_DEVICE_FIELDS} for device in responses["/devices"]]
    for device in (f"/devices/{device['id']}" for device in responses["/devices"]):
        responses |= {
            f"{device}/{resource}": service.get_items(f"{device}/{resource}")
            for resource in ("samples", "events", "cycles")
        }
        responses[f"{device}/board"] = service.get(f"{device}/board")
    return responses | {
        (path := f"/alerts/{alert['id']}/history"): service.get_items(path) for alert in responses["/alerts"]
    }


def archive_one_block(service, db):
    """Archive one block that has every signal, each with distinct values."""
    samples = [
        {
            "ts": time.time() // 1 - 3600 + 60 * index,
            "chrg": index < 1,
            "stdby": index > 2,
            "powered": index < 3,
            "ce": index < 2,
        }
        | {name: 1 + signal_index / 10 + index / 100 for signal_index, name in enumerate(NUMERIC_SIGNALS)}
        for index in range(4)
    ]
    service.call("POST", "/devices/attic/samples", samples)
    service.stop()
    run_sql(db, "UPDATE samples SET received = received - 31 * 86400")
    service.start()
    wait_until(lambda: run_sql(db, "SELECT samples FROM archive") == [(4,)])


def generate_history(service, mqtt):
    """Generate data and kill the service, leaving a twin with samples after its snapshot and a partial sample."""
    shed = Charger(mqtt, "shed", chip="tp4056x", r_prog=1200, name="Shed é", tags=["north"])
    shed.send(CHARGING, 12).send(REVERSED, 12)
    Charger(mqtt, "barn").send(FLAT, 12)
    service.call(
        "POST", f"/alerts/{wait_for_alert(service, 'shed')['id']}/shelve", {"until": "2100-01-01", "note": "later"}
    )
    service.call("POST", f"/alerts/{wait_for_alert(service, 'barn')['id']}/ack", {"note": "it's on order"})
    service.call("PUT", "/devices/barn/board", {"capacity_mah": 900})
    shed.send(REVERSED, 2)
    mqtt.publish("chargers/shed/telemetry", "{oops")
    mqtt.publish("loft/sensor/v_bat/state", "3.7")
    wait_until(lambda: service.get("/fleet")["devices"] == 4)
    responses = fetch_responses(service)
    service.kill()
    return responses


def dump_database(db, postgres):
    if db.startswith("sqlite"):
        with closing(sqlite3.connect(db.removeprefix("sqlite:///"))) as connection:
            return "\n".join(connection.iterdump()) + "\n"
    text = subprocess.check_output([postgres.programs / "pg_dump", "--inserts", "--no-owner", db], text=True)
    return re.sub(r"^(--.*|\\.*|SET .*|SELECT pg_catalog.set_config.*|)\n", "", text, flags=re.MULTILINE)


def record_format(engine, directory, postgres):
    db = postgres.create_database() if engine == "postgresql" else f"sqlite:///{directory}/kept.db"
    with Mosquitto(directory / engine) as broker, closing(MqttClient(broker.port)) as mqtt:
        service = ServiceProcess(
            directory, "--broker", broker.url, "--dialect", "esphome", db=db, archive_days=0
        ).start()
        archive_one_block(service, db)
        responses = generate_history(service, mqtt)
    ((revision,),) = run_sql(db, "SELECT version_num FROM alembic_version")
    (DUMP_DIRECTORY / f"{revision}.{engine}.sql").write_text(dump_database(db, postgres), encoding="utf-8")
    lines = ",\n".join(f"{json.dumps(path)}: {json.dumps(response)}" for path, response in responses.items())
    (DUMP_DIRECTORY / f"{revision}.{engine}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory, Postgres() as cluster:
        for name in ("sqlite", "postgresql"):
            record_format(name, Path(temporary_directory), cluster)
