"""Backup and restore of SQLite, by the commands in docs/operate.md."""

from tests.support.deploy.manual import read_documented_commands, run_shell_command
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import find_program
from tests.support.service import run_sql


def test_sqlite_is_backed_up_under_load_and_restored_over_a_crashed_database(serve, mqtt, tmp_path):
    find_program("sqlite3")
    service = serve()
    shed = Charger(mqtt, "shed").send(REVERSED)
    alert = wait_for_alert(service, "shed", fault="input_reversed")
    for index in range(3000):
        sent = mqtt.publish(f"chargers/d{index % 30}/telemetry", CHARGING | {"ts": shed.ts + index}, wait=False)
    run_shell_command(*read_documented_commands("Back up SQLite", "operate"), tmp_path)
    sent.wait_for_publish(60)
    Charger(mqtt, "later").send(CHARGING)
    service.wait_for_samples(3040)
    Charger(mqtt, "last").send(CHARGING)  # by whose commit "later" has been acknowledged
    service.wait_for_samples(3060)
    service.kill()
    assert (tmp_path / "chargetwin.db-wal").stat().st_size

    run_shell_command(*read_documented_commands("Restore SQLite", "operate"), tmp_path)
    db = f"sqlite:///{tmp_path / 'chargetwin.db'}"
    assert run_sql(db, "PRAGMA integrity_check") == [("ok",)]
    assert run_sql(db, "SELECT count(*) FROM samples") == run_sql(db, "SELECT samples FROM shards")
    assert service.start().get_items("/alerts", device="shed") == [alert]
    assert service.get_status("/api/v1/devices/later") == 404
    shed.send(CHARGING)
    wait_for_alert(service, "shed", id=alert["id"], state="cleared")
    assert run_sql(f"sqlite:///{tmp_path / 'replaced/chargetwin.db'}", "SELECT count(*) FROM samples") == [(3060,)]
