"""The `replay` and `import` commands, run as subprocesses."""

import contextlib
import gzip
import json
import os
import pty
import subprocess
import time

import pytest

from simulator.scenarios import simulate
from simulator.wire import payload
from tests.support.logs.reading import NOON
from tests.support.service import COMMAND, ROOT, build_environment, run_chargetwin

EXAMPLE_LOG = ROOT / "examples" / "charge.csv"
WEEK_AGO_TS = int(time.time()) - 7 * 86_400


def parse_events(result):
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def get_cycle_mah(result):
    return next(event["mah"] for event in parse_events(result) if event["type"] == "cycle_finished")


def strip_ids(events):
    return [{key: value for key, value in event.items() if key not in ("id", "alert_id")} for event in events]


def write_log(path, *traces):
    reports = [{"device": trace.device, **report} for trace in traces for report in json.loads(payload(trace.samples))]
    path.write_text("".join(json.dumps(report) + "\n" for report in reports))
    return path


def test_timeline_shows_phases_alerts_and_a_summary():
    result = run_chargetwin("replay", EXAMPLE_LOG, "--r-prog", 1200)
    assert result.returncode == 0, result.stderr
    for expected_text in ("cc -> cv", "premature_termination (", "evidence", "advice", " mAh", "charge (tp4056, usb)"):
        assert expected_text in result.stdout
    assert "v_prog  'v_prog'" in result.stderr
    assert "\r" not in result.stderr


def test_gzip_on_stdin_gives_the_same_events_as_the_file():
    command = [*COMMAND, "replay", "-", "--json", "--device", "charge"]
    piped_result = subprocess.run(
        command, input=gzip.compress(EXAMPLE_LOG.read_bytes()), capture_output=True, env=build_environment()
    )
    assert parse_events(piped_result) == parse_events(run_chargetwin("replay", EXAMPLE_LOG, "--json")) != []


def test_flags_override_device_board_which_overrides_fleet_board(tmp_path):
    boards = tmp_path / "boards.toml"
    boards.write_text('["*"]\nr_prog = 1200\n')
    fleet_board_mah = get_cycle_mah(run_chargetwin("replay", EXAMPLE_LOG, "--json", "--boards", boards))
    boards.write_text('["*"]\nr_prog = 1200\n[shed]\nr_prog = 2400\n')
    device_board_mah = get_cycle_mah(run_chargetwin("replay", EXAMPLE_LOG, "--json", "--boards", boards))
    flag_mah = get_cycle_mah(run_chargetwin("replay", EXAMPLE_LOG, "--json", "--boards", boards, "--r-prog", 4800))
    assert (device_board_mah, flag_mah) == pytest.approx((fleet_board_mah / 2, fleet_board_mah / 4), rel=0.05)


def test_charge_is_not_integrated_across_a_restart(tmp_path):
    rows = [f"{60 * (index % 30)},{3.7 + index / 200:.3f},1.0,0,1" for index in range(60)] + [
        f"{1800 + 60 * index},4.0,0,1,1" for index in range(9)
    ]
    (tmp_path / "log.csv").write_text("uptime_s,v_bat,v_prog,chrg,stdby\n" + "\n".join(rows) + "\n")
    result = run_chargetwin("replay", tmp_path / "log.csv", "--json", "--board", "charge_current=1")
    (cycle,) = (event for event in parse_events(result) if event["type"] == "cycle_finished")
    assert cycle["partial"]
    assert cycle["mah"] == pytest.approx(1000, rel=0.04)


@pytest.mark.parametrize(
    ("flags", "expected_error"),
    [
        (["--chip", "tp4065"], "did you mean"),
        (["--column", "v_bat"], "takes a pair"),
        (["--column", "vbatt=x"], "did you mean 'v_bat'"),
        (["--unit", "v_bat=mA"], "cannot be 'mA'"),
        (["--timezone", "Mars/Olympus"], "Unknown time zone"),
        (["--start", "soon"], "--start takes"),
        (["--period", "nan"], "--period must"),
        (["--r-prog", "0"], "r_prog cannot be"),
        (["--report", EXAMPLE_LOG], "would overwrite"),
    ],
)
def test_invalid_flag_prints_one_error_line(flags, expected_error):
    result = run_chargetwin("replay", EXAMPLE_LOG, *flags)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert expected_error in result.stderr


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_closed_pipe_exits_without_an_error(flags):
    read_fd, write_fd = os.pipe()
    os.close(read_fd)
    command = [*COMMAND, "replay", str(EXAMPLE_LOG), *flags]
    result = subprocess.run(command, stdout=write_fd, stderr=subprocess.PIPE, text=True, env=build_environment())
    os.close(write_fd)
    assert result.returncode == 0
    assert "Error" not in result.stderr


def test_progress_bar_on_a_terminal_does_not_change_stdout(tmp_path):
    master_fd, terminal_fd = pty.openpty()
    command = [*COMMAND, "replay", str(EXAMPLE_LOG), "--json"]
    with (tmp_path / "events.jsonl").open("w") as stdout:
        process = subprocess.Popen(
            command, stdout=stdout, stderr=terminal_fd, env=build_environment() | {"TERM": "xterm"}
        )
    os.close(terminal_fd)
    terminal_output = b""
    with contextlib.suppress(OSError):  # Linux reports the end of a terminal's output as EIO
        while chunk := os.read(master_fd, 65536):
            terminal_output += chunk
    os.close(master_fd)
    assert process.wait() == 0
    assert b"Replaying " in terminal_output
    assert b"%" in terminal_output
    assert (tmp_path / "events.jsonl").read_text() == run_chargetwin("replay", EXAMPLE_LOG, "--json").stdout != ""


def test_control_characters_in_a_header_are_escaped(tmp_path):
    (tmp_path / "log.csv").write_text("ts,v_bat,[red]\x1b]0;title\x07\n0,3.9,1\n")
    result = run_chargetwin("replay", tmp_path / "log.csv")
    assert r"[red]\x1b]0;title\x07" in result.stderr


def test_report_contains_the_alerts(tmp_path):
    assert parse_events(run_chargetwin("replay", EXAMPLE_LOG, "--json", "--report", tmp_path / "report.html"))
    assert "premature_termination" in (tmp_path / "report.html").read_text()


def test_replay_and_live_service_produce_the_same_events(service, mqtt, tmp_path):
    traces = [
        simulate(name, device=name, seed=1, start=WEEK_AGO_TS + 0.1234567, signals="full", period=60)
        for name in ("full_cycle", "thermal_limit", "ntc_out_of_range", "glitchy")
    ]
    for trace in traces:
        mqtt.send(trace)
    (tmp_path / "boards.json").write_text(json.dumps({trace.device: trace.board for trace in traces}))
    log = write_log(tmp_path / "log.jsonl", *traces)
    replayed_events = parse_events(run_chargetwin("replay", log, "--boards", tmp_path / "boards.json", "--json"))
    service.wait_for_samples(sum(len(trace.samples) for trace in traces))
    for trace in traces:
        live_events = sorted(service.get_items(f"/devices/{trace.device}/events"), key=lambda event: event["id"])
        assert strip_ids(live_events) == [event for event in replayed_events if event["device"] == trace.device] != []


def test_import_is_idempotent(service, tmp_path):
    rows = "".join(f"{index // 2 * 10};{'ab'[index % 2]};3912\n" for index in range(5000))
    (tmp_path / "log.csv").write_text("Time (s);Device;Battery (mV)\n" + rows)
    command = ("import", tmp_path / "log.csv", "--start", WEEK_AGO_TS)
    assert "a: 2,500 samples sent, 2,500 of them new." in service.run_cli(*command).stdout
    assert "b: 2,500 samples sent, 0 of them new." in service.run_cli(*command).stdout
    assert service.get("/fleet")["samples"] == 5000
    assert {sample["v_bat"] for sample in service.get_items("/devices/a/samples")} == {3.912}


def test_import_rejects_a_unit_conversion_that_the_gain_repeats(service, tmp_path):
    service.call("PUT", "/devices/shed/board", {"v_bat_gain": 0.001})
    (tmp_path / "shed.csv").write_text(f"ts,v_bat\n{WEEK_AGO_TS},3912\n")
    result = service.run_cli("import", tmp_path / "shed.csv")
    assert (result.returncode, service.get("/fleet")["samples"]) == (2, 0), service.get("/devices/shed")["readings"]
    assert "--unit v_bat=1 " in result.stderr.splitlines()[-1]
    service.run_cli("import", tmp_path / "shed.csv", "--unit", "v_bat=1")
    assert service.get("/devices/shed")["readings"]["v_bat"] == pytest.approx(3.912)


def test_import_checks_the_gain_of_an_unregistered_device(serve, tmp_path):
    (tmp_path / "boards.toml").write_text('["s*"]\nv_bat_gain = 0.001\n')
    (tmp_path / "log.csv").write_text(f"ts,v_bat\n{WEEK_AGO_TS},3912\n")
    service = serve("--boards", "boards.toml")
    result = service.run_cli("import", tmp_path / "log.csv", "--device", "shed")
    assert (result.returncode, service.get_items("/devices")) == (2, [])
    assert "v_bat_gain of 0.001" in result.stderr
    assert service.get_status("/api/v1/devices/shed/board") == 404
    assert service.run_cli("import", tmp_path / "log.csv", "--device", "barn").returncode == 0
    assert service.get("/devices/barn")["readings"]["v_bat"] == pytest.approx(3.912)


def test_import_rejects_unreliable_timestamps_before_sending(service, tmp_path):
    for content, flags, expected_error in (
        ("uptime,v_bat\n0,3.9\n60,3.9\n", [], "--start"),
        ("uptime,v_bat\n0,3.9\n60,3.9\n0,3.8\n", ["--start", NOON], "--restart-gap"),
        (f"ts,v_bat\n{WEEK_AGO_TS},3.9\n{time.time() + 7200},3.9\n", [], "in the future"),
        ("ts,v_bat\n1999-06-01T12:00Z,3.9\n", [], "before 2000"),
    ):
        (tmp_path / "log.csv").write_text(content)
        result = service.run_cli("import", tmp_path / "log.csv", *flags)
        assert result.returncode == 2
        assert expected_error in result.stderr.splitlines()[-1]
    assert service.get("/fleet")["samples"] == 0
