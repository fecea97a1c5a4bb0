import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.support.stripe_events import ORG


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    if not (chromium or os.getenv("BROWSER_REQUIRED")):
        pytest.skip("this needs chromium on the PATH")
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=chromium, args=[only_loopback])


@pytest.fixture
def trigger(stack, run):
    stack.stripe.sell(stack.catalog)

    def trigger(words, exits=0):
        """Return what the command printed, on one line."""
        return " ".join(run("trigger", *words.split(), ORG, exits=exits).split())

    return trigger
