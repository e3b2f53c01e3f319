"""`chargetwin export`, and the round trip through `replay` and `import`."""

import csv
import io
import json
import sys
import time
from datetime import date, datetime

import pyarrow.parquet
import pytest

from schemas.errors import InputError
from service.cli.export import export_table
from service.client import Client
from tests.support.scenarios.fleet import build_solar_samples
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger
from tests.support.service import run_chargetwin

FORMULA_LIKE_ID = "-A1"  # a valid device id that a spreadsheet would parse as a formula


@pytest.fixture
def service(serve, mqtt):
    """A service whose samples have both pin levels, inexact floats, an empty report, an arrival time and ADC counts."""
    service = serve()
    Charger(mqtt, FORMULA_LIKE_ID, site="barn", supply="mains").send(CHARGING, 560).send(REVERSED)
    mqtt.publish("chargers/adc/board", {"site": "barn", "v_bat_gain": 0.00161})
    edge_case_samples = [
        {"v_bat": 2400, "t_bat": 0.1 + 0.2, "i_bat": -1e-7, "powered": 0},
        {"v_bat": None},
        {"v_bat": 2401, "ce": 1},
    ]
    start = time.time() // 86_400 * 86_400 - 86_400
    mqtt.publish(
        "chargers/adc/telemetry",
        [sample | {"ts": start + 60.000001 * index} for index, sample in enumerate(edge_case_samples)],
    )
    mqtt.publish("chargers/adc/telemetry", {"v_bat": 2403})
    mqtt.publish("chargers/sunny/board", {"tags": ["roof"]})
    mqtt.publish("chargers/sunny/telemetry", build_solar_samples(3, lambda day: 4.0))
    service.wait_for_samples(580 + 4 + 146)
    return service


def summarize_events(events):
    return sorted((event["device"], event["ts"], event["type"], event.get("message")) for event in events)


def test_exported_samples_round_trip_through_replay_and_import(service, launch, tmp_path):
    boards, devices = tmp_path / "boards.json", (FORMULA_LIKE_ID, "adc")
    events = summarize_events(event for device in devices for event in service.get_items(f"/devices/{device}/events"))
    samples = [service.get_items(f"/devices/{device}/samples") for device in devices]
    assert "alert_raised" in {event_type for _, _, event_type, _ in events}
    second_service = launch(db=f"sqlite:///{tmp_path}/other.db", embedded_broker="127.0.0.1:0")
    for file in (tmp_path / "barn.csv", tmp_path / "barn.parquet"):
        result = service.run_cli("export", "samples", "--site", "barn", "--to", file, "--boards", boards)
        assert (result.stdout, result.stderr) == ("", "Exported 584 samples of 2 devices.\n")
        replay_result = run_chargetwin("replay", file, "--boards", boards, "--json")
        assert summarize_events(map(json.loads, replay_result.stdout.splitlines())) == events, replay_result.stderr
        assert second_service.run_cli("import", file).returncode == 0
        assert [second_service.get_items(f"/devices/{device}/samples") for device in devices] == samples
        for device in devices:
            second_service.call("DELETE", f"/devices/{device}")
    assert (tmp_path / "barn.csv").read_text(encoding="utf-8").splitlines()[1].startswith(f""""'{FORMULA_LIKE_ID}",""")
    last_row = pyarrow.parquet.read_table(tmp_path / "barn.parquet").to_pylist()[-1]
    assert (last_row["ts"], last_row["v_bat"], last_row["chrg"]) == (
        datetime.fromisoformat(samples[1][-1]["ts"]),
        2403,
        None,
    )


def test_daily_summaries_are_exported_for_a_period(service, tmp_path, capsysbinary):
    _, *days = service.get_items("/devices/sunny/days")
    export_table("days", tag=["roof"], since=days[0]["day"], url=service.url)
    rows = list(csv.DictReader(io.StringIO(capsysbinary.readouterr().out.decode("utf-8-sig"))))
    assert [(row["device"], row["day"], float(row["v_mean"])) for row in rows] == [
        ("sunny", day["day"], day["v_mean"]) for day in days
    ]
    assert {name[6:]: float(value) for name, value in rows[0].items() if "hours" in name and float(value)} == days[0][
        "hours"
    ]
    export_table("days", ["sunny"], since=days[0]["day"], until=days[0]["day"], format="parquet", url=service.url)
    table = pyarrow.parquet.read_table(io.BytesIO(capsysbinary.readouterr().out))
    assert table["day"].to_pylist() == [date.fromisoformat(days[0]["day"])]


def test_failed_export_leaves_the_output_directory_unchanged(service, tmp_path, monkeypatch):
    (output_directory := tmp_path / "out").mkdir()
    (existing_file := output_directory / "old.csv").write_text("original")
    arguments_by_error = {
        "no device 'nobody'": {"devices": ["adc", "nobody"], "output_path": existing_file},
        "No device has the site 'nowhere'": {"site": ["nowhere"], "output_path": existing_file},
        "No device matches": {"search": "nobody", "output_path": existing_file},
        "Either name": {"devices": ["adc"], "site": ["barn"]},
        "give --format": {"output_path": output_directory / "a.xlsx"},
        "Cannot write": {"output_path": output_directory / "no" / "a.csv", "boards": output_directory / "boards.json"},
    }
    for expected_error, arguments in arguments_by_error.items():
        with pytest.raises(InputError, match=expected_error):
            export_table("samples", **arguments, url=service.url)

    def call_and_kill(self, path, *arguments, request_json=Client.request_json, **options):
        if path == "/devices/sunny/samples":
            service.kill()
        return request_json(self, path, *arguments, **options)

    monkeypatch.setattr(Client, "request_json", call_and_kill)
    with pytest.raises(InputError, match="No service answers"):
        export_table("samples", output_path=existing_file, boards=output_directory / "boards.json", url=service.url)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="the parquet extra"):
        export_table("samples", output_path=output_directory / "a.parquet", url=service.url)
    assert [(path.name, path.read_text()) for path in output_directory.iterdir()] == [("old.csv", "original")]


@pytest.mark.parametrize("device_ids", [("none", "nan"), ("null", "shed"), ("NULL",), ("'-a",)])
def test_exported_device_ids_are_parsed_unchanged(tmp_path, device_ids):
    rows = (f"{device_id},{1_700_000_000 + 60 * index},4.6,false" for index in range(9) for device_id in device_ids)
    (file := tmp_path / "export.csv").write_text("\n".join(["device,ts,v_bat,ts_from_arrival", *rows]))
    result = run_chargetwin("replay", file, "--json")
    assert {json.loads(line)["device"] for line in result.stdout.splitlines()} == {
        device_id.lstrip("'") for device_id in device_ids
    }
    assert "cannot be a device id" not in result.stderr
