import re

import pytest

from tools.chromium import open_chromium


@pytest.fixture(scope="session")
def chromium():
    with open_chromium() as browser:
        yield browser


@pytest.fixture
def serve(cli):
    """Starts a command with --web. Gives its process, and the address of its page."""

    def start(line, **options):
        run = cli.start(f"{line} --web --json -", **options)
        run.says("watch and steer this run at http://127.0.0.1:")
        return run, re.search(r"http\S+", run.err.read_text())[0]

    return start
