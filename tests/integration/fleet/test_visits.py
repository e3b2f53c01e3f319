"""The visit list, site findings, and fault correlations."""

import csv
import io

from tests.support.scenarios.fleet import build_solar_samples, publish_lost_supply
from tests.support.scenarios.telemetry import CHARGING, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql


def get_visit_device_ids(service, **filters):
    return [visit["device"] for visit in service.get_items("/visits", **filters)]


def test_visits_are_ordered_by_danger_shutdown_time_and_acknowledgement(service, mqtt):
    for device, volts in {"a-full": 4.1, "b-half": 3.8, "c-low": 3.45}.items():
        publish_lost_supply(mqtt, device, volts, name=f"=Node {device}", site=device[0])
    Charger(mqtt, "z-reversed").send(REVERSED)
    Charger(mqtt, "well").send(CHARGING)
    service.wait_for_samples(130)
    assert get_visit_device_ids(service, limit=1) == ["z-reversed", "c-low", "b-half", "a-full"]
    assert [state["id"] for state in service.get_items("/devices", sort="urgency", limit=2)] == [
        *get_visit_device_ids(service),
        "well",
    ]
    danger_visit, low_battery_visit, *_ = service.get_items("/visits")
    assert (danger_visit["urgency"], danger_visit["by"] is not None, "a multimeter" in danger_visit["bring"]) == (
        "danger",
        True,
        True,
    )
    assert (
        low_battery_visit["name"],
        low_battery_visit["site"],
        low_battery_visit["fault"],
        low_battery_visit["taken"],
    ) == ("=Node c-low", "c", "input_lost", False)
    assert low_battery_visit["why"] == service.get("/alerts/" + str(low_battery_visit["alerts"][0]))["message"]
    assert get_visit_device_ids(service, site="b") == ["b-half"]

    service.call("POST", f"/alerts/{danger_visit['alerts'][0]}/ack")
    service.call("POST", f"/alerts/{low_battery_visit['alerts'][0]}/ack")
    assert [(visit["device"], visit["taken"]) for visit in service.get_items("/visits")] == [
        ("z-reversed", True),
        ("b-half", False),
        ("a-full", False),
        ("c-low", True),
    ]
    assert not service.call("DELETE", f"/alerts/{low_battery_visit['alerts'][0]}/ack")["acknowledged"]

    rows = list(csv.DictReader(io.StringIO(service.http.get("/api/v1/visits/export").content.decode("utf-8-sig"))))
    assert [(row["device"], row["name"]) for row in rows[:2]] == [("z-reversed", ""), ("c-low", "'=Node c-low")]
    table = service.run_cli("visits").stdout
    assert table.index("z-reversed") < table.index("c-low") < table.index("a-full")


def test_site_in_maintenance_is_ranked_last_until_maintenance_ends(service, mqtt, db):
    for device, volts in {"a-low": 3.45, "a-half": 3.8, "b-full": 4.1, "c-taken": 3.6}.items():
        publish_lost_supply(mqtt, device, volts, site=device[0])
    service.wait_for_samples(120)
    service.call("POST", "/alerts/ack", device="c-taken")
    service.call("PUT", "/maintenance", {"site": "a", "until": "1h"})
    expected_visits = [
        ("b-full", False, False),
        ("a-low", True, True),
        ("c-taken", True, False),
        ("a-half", True, True),
    ]
    assert [
        (visit["device"], visit["taken"], visit["in_maintenance"]) for visit in service.get_items("/visits", limit=1)
    ] == expected_visits
    assert [state["id"] for state in service.get_items("/devices", sort="urgency", limit=1)] == get_visit_device_ids(
        service
    )
    assert [state["id"] for state in service.get_items("/devices", sort="urgency", order="desc", limit=3)] == [
        device for device, *_ in reversed(expected_visits)
    ]
    run_sql(db, "UPDATE maintenance SET until = until - 3600")
    assert get_visit_device_ids(service) == ["a-low", "a-half", "b-full", "c-taken"]


def test_devices_sort_by_each_column_and_counts_follow_filters(service, mqtt):
    publish_lost_supply(mqtt, "b", 4.1, name="apple", site="north")
    publish_lost_supply(mqtt, "c", 3.7, site="north")
    Charger(mqtt, "a", name="Zebra").send({"v_bat": 3.9})
    service.call("PUT", "/devices/silent/board", {})
    service.wait_for_samples(80)

    def get_sorted_initials(sort, direction="asc"):
        return "".join(state["id"][0] for state in service.get_items("/devices", sort=sort, order=direction, limit=1))

    assert [get_sorted_initials("name"), get_sorted_initials("name", "desc"), get_sorted_initials("site")] == [
        "bcsa",
        "ascb",
        "bcas",
    ]
    assert [get_sorted_initials("v_bat"), get_sorted_initials("v_bat", "desc"), get_sorted_initials("charge")] == [
        "cabs",
        "bacs",
        "cabs",
    ]
    assert all(
        sorted(get_sorted_initials(sort)) == list("abcs") for sort in ("severity", "phase", "left", "health", "heard")
    )
    counts = service.get("/fleet", site="north", q="APP")
    assert (counts["devices"], counts["faults"], counts["severities"]["ok"]) == (1, {"input_lost": 1}, 0)
    assert [(alert["device"], alert["name"], alert["site"]) for alert in service.get_items("/alerts", q="appl")] == [
        ("b", "apple", "north")
    ]
    assert service.get("/alerts/counts", site="north")["fault"]["input_lost"] == 2


def test_power_cut_is_one_visit_and_needs_several_devices(service, mqtt):
    for index in range(6):
        publish_lost_supply(mqtt, f"cut-{index}", 4.0 - index / 25, site="Depot 1/2")
        Charger(mqtt, f"fed-{index}", supply="mains", site="barn").send(CHARGING)
    publish_lost_supply(mqtt, "lone", 4.1, site="barn")
    wait_until(lambda: get_visit_device_ids(service) == ["cut-5", "lone"])
    merged_visit = service.get_items("/visits")[0]
    assert (merged_visit["devices"], "6 of the site's 6 mains devices" in merged_visit["why"]) == (6, True)
    site_visits = service.get_items("/visits", site="Depot 1/2")
    assert [(visit["devices"], visit["bring"][0]) for visit in site_visits] == [(1, "the key to the fuse box")] * 6
    depot, barn = service.get_items("/sites", limit=1)
    assert [finding["cause"] for finding in depot["findings"]] == ["power_cut"]
    assert (barn["devices"], barn["visits"], barn["worst"], barn["findings"]) == (7, 1, "warning", [])
    assert "power has probably failed" in service.run_cli("sites").stdout


def test_power_cut_visit_includes_other_faults_but_not_dangers(service, mqtt):
    chargers = [publish_lost_supply(mqtt, f"cut-{index}", 3.7 + index / 20, site="depot") for index in range(5)]
    chargers[3].send(UNPOWERED | {"v_bat": 3.85, "t_bat": 75}, 5)
    chargers[4].send(UNPOWERED | {"v_bat": 3.9, "v_temp": 99}, 30)
    sensor_alert = wait_for_alert(service, "cut-4", fault="sensor_fault")
    service.call("POST", f"/alerts/{wait_for_alert(service, 'cut-3', fault='unsafe_temperature')['id']}/ack")
    wait_until(lambda: get_visit_device_ids(service) == ["cut-3", "cut-0"])
    merged_visit = service.get_items("/visits")[1]
    assert merged_visit["why"].endswith("power has probably failed. Other faults: sensor_fault on cut-4.")
    assert (merged_visit["alerts"][1:], "a laptop for the firmware" in merged_visit["bring"]) == (
        [sensor_alert["id"]],
        True,
    )


def test_lagging_solar_device_is_distinguished_from_low_sunlight(serve, mqtt):
    service = serve()
    for index in range(5):
        for site, daily_drop_v in (("sunny", 0.03 * (index == 2)), ("dull", 0.03 + index / 1000)):
            mqtt.publish(f"chargers/{site}-{index}/board", {"supply": "solar", "site": site})
            mqtt.publish(
                f"chargers/{site}-{index}/telemetry",
                build_solar_samples(12, lambda day, daily_drop_v=daily_drop_v: 4.1 - daily_drop_v * day),
            )

    def get_findings():
        return {
            site["site"]: [(finding["cause"], finding["devices"]) for finding in site["findings"]]
            for site in service.get_items("/sites")
        }

    wait_until(
        lambda: get_findings() == {"dull": [("dull_spell", 5)], "sunny": [("falling_behind", 1)]},
        description=get_findings,
    )
    assert service.get_items("/sites", site="sunny")[0]["findings"][0]["device"] == "sunny-2"


def test_correlation_flags_only_the_faulty_batch(service, mqtt):
    for index in range(40):
        batch, row = "batch-7" if index < 8 else "batch-1", f"row-{index % 2}"
        Charger(mqtt, f"d{index}", tags=[batch, row]).send(REVERSED if index < 7 or index == 20 else CHARGING, 5)
    service.wait_for_samples(200)
    top_correlation, *other_correlations = service.get_items("/correlations")
    assert top_correlation == {
        **{"fault": "input_reversed", "by": "tag", "value": "batch-7", "stands_out": True},
        **{"affected": 7, "devices": 8, "others_affected": 1, "others": 32, "ever": 7},
    }
    assert [correlation["stands_out"] for correlation in other_correlations] == [False] * 3
    assert "7 of 8" in service.run_cli("correlations").stdout
    wait_for_alert(service, "d0", fault="input_reversed")
