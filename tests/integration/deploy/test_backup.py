"""Backup and restore of a deployment, by the commands in docs/operate.md."""

import re
import shutil
import time

from tests.support.deploy.clients import add_account, can_connect, can_publish, get_api, send_samples, wait_for_samples
from tests.support.deploy.manual import run_documented_commands
from tests.support.deploy.project import ON_DOCKER, run_git
from tests.support.scenarios.telemetry import CHARGING, REVERSED
from tests.support.servers import wait_until

pytestmark = ON_DOCKER

RESTORE = ("sh", "/deploy/postgres/restore.sh")


def build_samples(readings, minutes_ago):
    return [
        readings | {"ts": time.time() - 60 * (minutes_ago - index), "v_bat": 3.8 + index / 1000} for index in range(20)
    ]


def read_history(project):
    return [get_api(project, path) for path in ("/devices", "/alerts", "/devices/shed/events", "/devices/shed/samples")]


def test_a_backup_restores_history_twins_and_accounts_on_a_new_machine(new_project):
    old, new = new_project().up(), new_project()
    shed = add_account(old, "shed")
    assert can_publish(old, shed, "chargers/shed/telemetry", build_samples(REVERSED, 60))
    [alert] = wait_until(lambda: get_api(old, "/alerts")["items"])
    before = read_history(old)
    run_documented_commands("Back up", old, "operate")
    assert run_git(old.directory, "status", "--porcelain") == ""
    old.run_compose("stop")
    for name in ("chargetwin.dump", "accounts.tar"):
        shutil.copy(old.directory / name, new.directory)
    run_documented_commands("Restore", new.up(), "operate")
    assert read_history(new) == before
    wait_until(lambda: can_connect(new, shed))
    assert can_publish(new, shed, "chargers/shed/telemetry", build_samples(CHARGING, 40))
    wait_until(lambda: get_api(new, "/alerts?state=cleared")["items"])
    assert [stored_alert["id"] for stored_alert in get_api(new, "/alerts")["items"]] == [alert["id"]]
    new.restart("chargetwin")  # its own account has kept its password
    sessions = set(re.findall(r" as (\S+) \(p5, c0", new.run_compose("logs", "mosquitto")))
    assert len(sessions) == 1, "a session was orphaned"


def test_a_restore_replaces_the_data_only_with_a_whole_dump_and_keeps_what_it_replaced(project):
    shed, porch = add_account(project.up(), "shed"), add_account(project, "porch")
    send_samples(project, shed, "shed", 100)
    wait_for_samples(project, 100)
    run_documented_commands("Back up", project, "operate")
    dump = (project.directory / "chargetwin.dump").read_bytes()
    send_samples(project, porch, "porch", 10)
    wait_for_samples(project, 110)

    def count_samples(database):
        return int(project.run_compose("exec", "postgres", "psql", "-Atc", "SELECT count(*) FROM samples", database))

    assert "Stop the service first" in project.exec("postgres", *RESTORE, stdin=dump).stderr
    project.run_compose("stop", "chargetwin")
    for damaged in (b"", dump[:-200]):
        assert "not a whole dump" in project.exec("postgres", *RESTORE, stdin=damaged).stderr
    assert count_samples("chargetwin") == 110

    send_samples(project, porch, "porch", 5)  # these wait at the broker
    [replaced] = [
        word
        for word in " ".join(run_documented_commands("Restore", project, "operate")).split()
        if word.startswith("replaced_")
    ]
    wait_for_samples(project, 105)
    assert count_samples(replaced.rstrip(";")) == 110
