"""A real browser, for the pages that surfrec writes."""

import io
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
needs_browser = pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
_OFFLINE = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
_NO_MARKS = "#overlay, #keys { visibility: hidden }"
_SOFTWARE_WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


@contextmanager
def opened(path, *, width=1100, height=900, has_webgl=True, **device):
    """Give the page at a path. It must fetch nothing, and raise no error."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = _OFFLINE + (_SOFTWARE_WEBGL if has_webgl else ["--disable-3d-apis"])
        browser = playwright.chromium.launch(executable_path=BROWSER, args=flags)
        page = browser.new_page(viewport={"width": width, "height": height}, offline=True, **device)
        page.set_default_timeout(30_000)
        faults = []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
        page.on("request", lambda request: faults.append(request.url) if request.url.startswith("http") else None)
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert faults == []


def wait_until_ready(frame):
    frame.locator('#viewer[data-state="ready"]').wait_for()


def picture(frame):
    """Return what the 3D view shows, without the buttons at its top or the marks on it."""
    frame.locator("#plot").evaluate("() => new Promise((done) => requestAnimationFrame(() => setTimeout(done, 150)))")
    return np.array(Image.open(io.BytesIO(frame.locator("#plot").screenshot(style=_NO_MARKS))).convert("RGB"), int)[
        60:-2, 2:-2
    ]


def filled_share(image):
    return np.mean(image.min(axis=2) < 240)


def changed_share(first, second):
    return np.mean(np.abs(first - second).max(axis=2) > 12)
