"""Chromium, driven as a user would drive it."""

import os
import shutil

import pytest


@pytest.fixture
def tab():
    """A page that fails its test on a script's error, or on a request that leaves the machine."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")
    faults = []

    def only_local(route):
        if route.request.url.startswith(("http://127.0.0.1:", "http://localhost:", "file:")):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(
            viewport={"width": 1280, "height": 800}
        )
        page.route("**/*", only_local)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.set_default_timeout(60_000)
        yield page
    assert faults == []
