"""Captures the screenshots in docs/images from the demo: `python -m tests.support.web.screenshots`."""

import shutil
import subprocess
import tempfile

from playwright.sync_api import sync_playwright

from tests.support.servers import wait_until
from tests.support.service import ROOT, ServiceProcess

WIDTH_PX = 1320
DEVICE_SCALE_FACTOR = 1.5  # pngquant keeps each file under 200 KB at this scale


def prepare_routes(demo):
    """Acknowledge one alert, and return each screenshot's route and the selector of its last visible element."""
    alerts = {alert["fault"]: alert for alert in demo.get_items("/alerts", state="active")}
    demo.call("POST", f"/alerts/{alerts['battery_missing']['id']}/ack")
    return {
        "fleet": ("", "tbody tr:nth-child(9)"),
        "visits": ("visits", "tbody tr:nth-child(6)"),
        "device": (f"devices/{alerts['battery_draining']['device']}", ".card:has(.panes)"),
        "alert": (f"alerts/{alerts['input_weak']['id']}", ".columns:has(.panes)"),
    }


def capture_screenshots(demo):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-lcd-text"])
        for name, (route, last_selector) in prepare_routes(demo).items():
            page = browser.new_page(
                viewport={"width": WIDTH_PX, "height": 1400}, device_scale_factor=DEVICE_SCALE_FACTOR
            )
            page.goto(f"{demo.url}/#/{route}")
            box = page.locator(last_selector).bounding_box()
            height = box["y"] + box["height"] + (0 if last_selector.startswith("tbody") else 15)
            clip = {"x": 0, "y": 0, "width": WIDTH_PX, "height": height}
            path = ROOT / "docs" / "images" / f"{name}.png"
            subprocess.run(["pngquant", "--nofs", "-fo", path, "-"], input=page.screenshot(clip=clip), check=True)
            page.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        demo = ServiceProcess(directory, command="demo").start()
        try:
            wait_until(lambda: "real time" in demo.log and demo.get("/fleet")["devices"] == 32, 120, "the demo's fleet")
            capture_screenshots(demo)
        finally:
            demo.stop()
