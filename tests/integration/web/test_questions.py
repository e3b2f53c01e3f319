"""Tests of the board questions in a new device's view."""

import time

import pytest
from playwright.async_api import expect

from tests.support.servers import wait_until
from tests.support.web.service import READ_TOKEN, TOKEN, WebService

pytestmark = pytest.mark.asyncio(loop_scope="module")

CORE_SAMPLE = {"v_bat": 3.9, "v_prog": 1.0, "chrg": 0, "stdby": 1}
METER_QUESTION, THERMISTOR_QUESTION, RESISTOR_QUESTION = "What does a meter read", "Is a thermistor", "Which resistor"
SUPPLY_QUESTION, CHIP_QUESTION, CAPACITY_QUESTION, CHEMISTRY_QUESTION = (
    "What powers",
    "What is printed",
    "How much does",
    "What kind of cell",
)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with WebService(tmp_path_factory.mktemp("questions")) as running_service:
        yield running_service


def add_device(service, device, *samples, age_s=0, **board):
    """Publish `samples` 30 s apart, the last of them `age_s` seconds old. Return the device's route."""
    first_ts = time.time() - age_s - 30 * (len(samples) - 1)
    service.mqtt.publish(f"chargers/{device}/board", {"report_period": 30, **board})
    service.mqtt.publish(
        f"chargers/{device}/telemetry",
        [{"ts": first_ts + 30 * index, **sample} for index, sample in enumerate(samples)],
    )
    service.wait_for_device(device, lambda state: state["ts"])
    return f"devices/{device}"


def find_question_labels(page):
    return page.locator(".gaps label")


async def submit_answer(page, question, *, option=None, text=None):
    field = page.get_by_label(question)
    await (field.select_option(option) if option else field.fill(text))
    await page.locator(".gaps form", has=field).get_by_role("button", name="Answer").click()


async def test_questions_depend_on_signals_and_missing_board_fields(service, open_route):
    page = await open_route("")
    for index, (sample, board, expected) in enumerate(
        [
            (CORE_SAMPLE, {}, [RESISTOR_QUESTION, SUPPLY_QUESTION, CAPACITY_QUESTION]),
            (
                CORE_SAMPLE,
                {"chip": "tp4056", "r_prog": 1200, "supply": "solar"},
                [CAPACITY_QUESTION, CHEMISTRY_QUESTION, METER_QUESTION],
            ),
            ({"v_bat": 3.9}, {}, [SUPPLY_QUESTION, METER_QUESTION, CHEMISTRY_QUESTION]),
            ({"v_bat": 3.3}, {"supply": "usb"}, [CHEMISTRY_QUESTION, METER_QUESTION]),
            ({"v_bat": 5.0}, {}, [SUPPLY_QUESTION, CHEMISTRY_QUESTION]),
            ({"v_bat": 3.9, "chrg": 0}, {}, [CHIP_QUESTION, SUPPLY_QUESTION, CHEMISTRY_QUESTION]),
            (
                {**CORE_SAMPLE, "v_bat": 1.95, "v_temp": 2.5},
                {},
                [METER_QUESTION, THERMISTOR_QUESTION, RESISTOR_QUESTION],
            ),
        ]
    ):
        await page.goto(f"{service.url}/#/{add_device(service, f'kind-{index}', sample, **board)}")
        await expect(page.locator("h1")).to_have_text(f"kind-{index}")
        await expect(find_question_labels(page)).to_contain_text(expected)
        await expect(find_question_labels(page)).to_have_count(len(expected))


async def test_answers_are_merged_into_operator_layer_and_questions_end(service, open_route):
    route = add_device(service, "bare", CORE_SAMPLE, CORE_SAMPLE)
    service.call("PUT", "/devices/bare/board", {"name": "Porch"})
    page = await open_route(route)
    await submit_answer(page, CAPACITY_QUESTION, text="lots")
    await expect(page.get_by_role("alert")).to_contain_text("mAh, not “lots”")
    await submit_answer(page, CAPACITY_QUESTION, text="2,600 mAh")
    await submit_answer(page, RESISTOR_QUESTION, option="1.2 kΩ, marked 122")
    await submit_answer(page, SUPPLY_QUESTION, option="solar")
    await expect(page.locator(".gaps")).to_have_count(0)
    await expect(page.locator(".saved")).to_be_visible()
    expected = {"name": "Porch", "capacity_mah": 2600, "r_prog": 1200, "supply": "solar"}
    assert service.get("/devices/bare/board")["operator"] == expected


async def test_answer_triggers_rediagnosis_without_prompt(service, open_route):
    stopped_sample = {"v_bat": 3.8, "v_prog": 0.0, "chrg": 1, "stdby": 1}
    page = await open_route(add_device(service, "cut", *[CORE_SAMPLE] * 10, *[stopped_sample] * 12))
    await expect(find_question_labels(page)).to_have_count(3)
    assert service.get_items("/alerts", device="cut") == []
    await submit_answer(page, SUPPLY_QUESTION, option="mains")
    await expect(page.locator(".finding h2")).to_have_text("Supply lost")
    await expect(page.get_by_text("Was the board always like this?")).to_have_count(0)


async def test_meter_answer_corrects_gain_and_retracts_alert(service, open_route):
    page = await open_route(add_device(service, "halved", *[{"v_bat": 1.95 + index % 2 / 1000} for index in range(9)]))
    await expect(page.locator(".finding")).to_have_count(1)
    await submit_answer(page, METER_QUESTION, text="3,90")
    await expect(page.locator("dialog")).to_contain_text("would change v_bat_gain from 1 to")
    await page.get_by_label("Force this gain").check()
    await page.get_by_role("button", name="Set the gain").click()
    wait_until(lambda: [alert["retracted"] for alert in service.get_items("/alerts", device="halved")] == [True])
    assert service.get("/devices/halved")["readings"]["v_bat"] == pytest.approx(3.9, abs=0.005)


async def test_dismissal_persists_and_applies_to_one_device(service, open_route):
    page = await open_route(add_device(service, "one", CORE_SAMPLE))
    await page.get_by_role("button", name="Dismiss").click()
    await page.reload()
    await expect(page.locator(".panes")).to_be_visible()
    await expect(page.locator(".gaps")).to_have_count(0)
    await page.goto(f"{service.url}/#/{add_device(service, 'other', CORE_SAMPLE)}")
    await expect(find_question_labels(page)).to_have_count(3)


async def test_questions_are_collapsed_for_old_device_and_hidden_from_reader(service, open_route):
    route = add_device(service, "old", CORE_SAMPLE, CORE_SAMPLE, CORE_SAMPLE, age_s=10 * 86_400)
    page = await open_route(route, TOKEN)
    await expect(page.get_by_text("3 answers would improve this diagnosis")).to_be_visible()
    await expect(find_question_labels(page).first).to_be_hidden()
    page = await open_route(route, READ_TOKEN)
    await expect(page.locator(".panes")).to_be_visible()
    await expect(page.locator(".gaps")).to_have_count(0)
