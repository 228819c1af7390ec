"""What an open page costs a run. Chromium shares the run's cores."""

import json
import re
import subprocess
from collections.abc import Iterator
from functools import partial

from selenium.webdriver import Chrome
from selenium.webdriver.support.wait import WebDriverWait

from tools.benchmark.measuring import MACSTACK, Row, paired, run
from tools.chromium import open_chromium

TARGET = 0.8
NETWORKS = {
    "4 nodes": "--nodes 4 --slots 40000",
    "64 nodes": "--nodes 64 --slots 15000",
}


def _wait_until_shown(browser: Chrome, id: str, text: str) -> None:
    WebDriverWait(browser, 30).until(lambda _: text in browser.find_element("id", id).text)


def _with_page(browser: Chrome, flags: str) -> float:
    """The run waits until the page is open, and the page has to follow it to its end."""
    argv = [*MACSTACK, "run", *flags.split(), "--web", "--paused", "--json", "-"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        assert child.stderr
        [url] = re.findall(r"http\S+", child.stderr.readline())
        browser.get(url)
        _wait_until_shown(browser, "position", "Paused")
        browser.find_element("id", "pause").click()
        report, _ = child.communicate()
    _wait_until_shown(browser, "message", "The run has ended")
    browser.get("about:blank")
    return float(json.loads(report)["slots_per_second"])


def _without_page(flags: str) -> float:
    return float(run(flags)["slots_per_second"])


def page() -> Iterator[Row]:
    with open_chromium() as browser:
        for name, flags in NETWORKS.items():
            ours, theirs, ratio = paired(
                partial(_with_page, browser, flags), partial(_without_page, flags)
            )
            figures = f"{ours:,.0f}", f"{theirs:,.0f}", f"{ratio:.2f}x"
            what = f"slots a second with an open page, {name}"
            yield Row(what, *figures, f">= {TARGET}x", ratio >= TARGET)
