"""`chargetwin demo`, run from the checkout, from a wheel and from a git URL."""

import signal
import subprocess
import sys

import pytest

from schemas.events import PHASES
from tests.support import service
from tests.support.servers import wait_until
from tests.support.service import ROOT

CORE_FAULTS = {"ntc_out_of_range", "thermal_limit", "input_reversed", "premature_termination"}
EXPECTED_MERGED_VISITS, EXPECTED_CORRELATIONS = [("pumphouse", 3)], [("premature_termination", "batch-4")]


def assert_demo_works(launch):
    demo = launch(command="demo")
    wait_until(lambda: "Publish your own" in demo.log, 60)
    wait_until(lambda: all(demo.get("/fleet")["phases"][phase] for phase in PHASES))
    wait_until(lambda: demo.get("/fleet")["faults"].keys() >= CORE_FAULTS)
    wait_until(
        lambda: (
            [(visit["site"], visit["devices"]) for visit in demo.get_items("/visits") if visit["devices"] > 1]
            == EXPECTED_MERGED_VISITS
        )
    )
    wait_until(
        lambda: (
            [
                (correlation["fault"], correlation["value"])
                for correlation in demo.get_items("/correlations")
                if correlation["stands_out"]
            ]
            == EXPECTED_CORRELATIONS
        )
    )
    sample_count = demo.get("/fleet")["samples"]
    demo.wait_for_samples(sample_count + 1)
    assert demo.get_status("/") == demo.get_status("/docs") == 200
    assert all(fault in demo.log for fault in CORE_FAULTS)
    demo.process.send_signal(signal.SIGINT)
    assert demo.process.wait(30) == 0


def test_demo_shows_every_phase_and_the_core_faults(launch, tmp_path):
    assert_demo_works(launch)
    assert not list(tmp_path.glob("*.db"))


@pytest.mark.deploy
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo_works_when_installed_outside_the_checkout(launch, tmp_path, monkeypatch, source):
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        (target,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "-q", "-c", ROOT / "constraints.txt", target], check=True)
    monkeypatch.setattr(service, "COMMAND", [tmp_path / "venv/bin/chargetwin"])
    monkeypatch.setattr(service, "ROOT", tmp_path / "nowhere")
    assert_demo_works(launch)
