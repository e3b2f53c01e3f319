"""Helpers that read and operate the page's canvas charts."""

_RECORD_LABELS_SCRIPT = """() => {
  window.drawnLabels = new Set();
  const fillText = CanvasRenderingContext2D.prototype.fillText;
  CanvasRenderingContext2D.prototype.fillText = function (text, ...rest) {
    drawnLabels.add(`${this.canvas.closest(".pane")?.dataset.signal}: ${text}`.replaceAll("\\u00a0", " "));
    return fillText.call(this, text, ...rest);
  };
}"""


async def get_canvas_labels(page):
    """Return each label drawn on the charts as `signal: text`. It switches the theme to force a redraw."""
    await page.locator(".pane canvas").first.wait_for()
    await page.evaluate(_RECORD_LABELS_SCRIPT)
    await page.get_by_role("button", name="Switch between light and dark").click()
    return await page.evaluate("[...drawnLabels]")


async def drag_chart_range(page, start_fraction, end_fraction):
    """Drag across the first pane, from `start_fraction` to `end_fraction` of its width."""
    area = page.locator(".u-over").first
    await area.scroll_into_view_if_needed()
    box = await area.bounding_box()
    await page.mouse.move(box["x"] + start_fraction * box["width"], box["y"] + 40)
    await page.mouse.down()
    await page.mouse.move(box["x"] + end_fraction * box["width"], box["y"] + 40, steps=3)
    await page.mouse.up()
