"""Open a report in headless Chromium, for its tests and its benchmark."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

CHROMIUM = shutil.which("chromium")
OFFLINE = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Page]:
    """Give the page, and fail afterwards if it raised an error or asked for any other file."""
    faults: list[str] = []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: faults.append(request.url))
        page.goto(path.resolve().as_uri())
        yield page
    faults = [fault for fault in faults if fault != path.resolve().as_uri() and not fault.startswith("data:")]
    if faults:
        raise RuntimeError(f"{path}: {faults}")
