"""A headless Chromium, for the tests and the benchmark of the page."""

import os
import shutil

from selenium.webdriver import Chrome, ChromeOptions, ChromeService

OTHER_SITE = "other.example"  # It leads to loopback, as an attacker's name could be made to.

_FLAGS = (
    "--headless",
    "--window-size=1280,1000",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    f"--host-resolver-rules=MAP {OTHER_SITE} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


def open_chromium() -> Chrome:
    """It can reach nothing but loopback."""
    options = ChromeOptions()
    options.binary_location = shutil.which("chromium") or "chromium"
    for flag in _FLAGS:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # It refuses to start as root with one.
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    return Chrome(options, ChromeService(shutil.which("chromedriver") or "chromedriver"))
