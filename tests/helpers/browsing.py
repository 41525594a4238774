"""Headless Chromium, with every page error and every request on record."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
MARKUP = "<img src=x onerror=alert(1)><b>x</b></script>"
expect.set_options(timeout=90_000)


@contextmanager
def opened_page(url, width=1280):
    """Fails if the page throws, shows a dialog, or asks for anything from elsewhere."""
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    faults = []
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM) as browser,
    ):
        page = browser.new_page(viewport={"width": width, "height": 900})
        page.set_default_timeout(90_000)
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
        page.on("request", lambda sent: sent.url.startswith(url) or faults.append(sent.url))
        page.goto(url)
        yield page
    assert faults == []


def plotted(chart):
    """The x and y of each series that Plotly has drawn in this element."""
    expect(chart.locator(".trace").first).to_be_attached()
    return chart.evaluate("element => element.data.map(({x, y}) => [x, y])")


def fits(page, width):
    page.set_viewport_size({"width": width, "height": 900})
    expect(page.locator("html")).to_have_js_property("scrollWidth", width)
