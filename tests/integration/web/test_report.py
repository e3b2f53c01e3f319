"""Tests of the single-file HTML report, opened from disk in a real browser."""

import re
import tracemalloc

import pytest
from playwright.async_api import expect

from schemas.board import Board
from schemas.errors import InputError
from schemas.sample import Sample
from service.api.web import report as reports
from service.api.web.report import HtmlReport
from simulator.scenarios import simulate
from tests.support.scenarios.web import MARKUP, START, build_twin, collect_diagnoses, simulate_until_alert
from tests.support.service import run_chargetwin
from tests.support.web.canvas import drag_chart_range, get_canvas_labels
from twin.charger import Twin

in_browser = pytest.mark.asyncio(loop_scope="module")


def write_report(directory, *traces):
    report, twins = HtmlReport(), {trace.device: build_twin(trace) for trace in traces}
    for trace in traces:
        for sample in trace.samples:
            report.add_sample(trace.device, sample, twins[trace.device].observe(sample))
    report.write_file(directory / "report.html", twins)
    return (directory / "report.html").as_uri()


@in_browser
async def test_report_lists_most_severe_device_first_and_works_offline(open_url, tmp_path):
    traces = (
        simulate_until_alert("full_cycle", "fine"),
        simulate_until_alert("thermal_limit", "slow"),
        simulate_until_alert("ntc_out_of_range", "hot", signals="full"),
    )
    page = await open_url(write_report(tmp_path, *traces), offline=True)
    await expect(page.locator(".picker b")).to_have_text(["hot", "slow", "fine"])
    await expect(page.locator(".finding h2").first).to_have_text("Cell too hot")
    assert any(text.startswith("v_temp: Limit") for text in await get_canvas_labels(page))
    await drag_chart_range(page, 0.2, 0.6)
    await expect(page.get_by_role("button", name="Reset zoom")).to_be_visible()
    await page.get_by_role("button", name="fine").click()
    await expect(page.locator(".cycles tbody tr")).to_contain_text(["Complete"])
    await expect(page.locator("a[href]")).to_have_count(0)


@in_browser
async def test_current_evidence_is_drawn_on_v_prog_without_set_current(open_url, tmp_path):
    trace = simulate_until_alert("thermal_limit", "bare")
    trace.board = {name: value for name, value in trace.board.items() if name not in ("r_prog", "charge_current")}
    labels = await get_canvas_labels(await open_url(write_report(tmp_path, trace)))
    assert any(re.fullmatch(r"v_prog: \d+% of set", text) for text in labels), labels


@in_browser
async def test_cleared_fault_is_reported(open_url, tmp_path):
    trace = simulate("ntc_out_of_range", device="cooled", seed=1, start=START, signals="full")
    page = await open_url(write_report(tmp_path, trace))
    await expect(page.locator(".finding", has_text="Cell too hot")).to_contain_text("Cleared")
    await expect(page.locator(".lane.faults a")).to_contain_text(["Cell too hot"])


@in_browser
@pytest.mark.parametrize("scripts_enabled", [True, False])
async def test_findings_and_user_text_are_shown_with_and_without_scripts(open_url, tmp_path, scripts_enabled):
    trace = simulate_until_alert("thermal_limit", "slow")
    trace.board["name"] = f"{MARKUP} Größe"
    page = await open_url(write_report(tmp_path, trace), java_script_enabled=scripts_enabled)
    await expect(page.get_by_role("heading", name=f"{MARKUP} Größe")).to_be_visible()
    [*_, diagnosis] = collect_diagnoses(trace)
    await expect(page.locator("main")).to_contain_text(diagnosis.advice)
    await expect(page.locator("img")).to_have_count(0)


@in_browser
async def test_report_over_device_limit_keeps_most_severe_and_shows_notice(open_url, tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "MAX_DEVICES", 2)
    page = await open_url(
        write_report(
            tmp_path,
            simulate_until_alert("full_cycle", "a"),
            simulate_until_alert("full_cycle", "b"),
            simulate_until_alert("thermal_limit", "c"),
        )
    )
    await expect(page.locator(".picker b")).to_have_text(["c", "a"])
    await expect(page.locator("main")).to_contain_text("the worst 2 of 3 chargers")


@in_browser
async def test_report_without_samples_shows_empty_state(open_url, tmp_path):
    await expect((await open_url(write_report(tmp_path))).locator("main")).to_have_text("There were no samples.")


@in_browser
async def test_replay_writes_report_for_single_sample(open_url, tmp_path):
    (tmp_path / "log.csv").write_text("device,ts,v_bat\nlone,2026-06-01T12:00:00Z,3.9\n")
    assert run_chargetwin("replay", "log.csv", "--report", "log.html", cwd=tmp_path).returncode == 0
    page = await open_url((tmp_path / "log.html").as_uri())
    await expect(page.locator("h1")).to_have_text("lone")
    assert "v_bat: Float 4.20 V" in await get_canvas_labels(page)


def test_memory_is_independent_of_log_length(tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "MAX_POINTS_PER_DEVICE", 100)

    def measure_peak_memory(sample_count):
        twin, report = Twin("a", Board()), HtmlReport()
        tracemalloc.start()
        try:
            for index in range(sample_count):
                report.add_sample("a", Sample(START + index, v_bat=3.9), [])
            report.write_file(tmp_path / "report.html", {"a": twin})
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert measure_peak_memory(10_000) < 1.2 * measure_peak_memory(500)


def test_unwritable_path_raises_input_error_with_path(tmp_path):
    with pytest.raises(InputError, match=r"nowhere.report\.html: No such file"):
        HtmlReport().write_file(tmp_path / "nowhere" / "report.html", {})
