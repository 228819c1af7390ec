"""The suite's own safety nets."""

import os
import subprocess
import sys

from tests.support import ROOT

SAMPLE = """
import asyncio
import threading


async def fail():
    1 / 0


async def test_callback():
    asyncio.get_running_loop().call_soon(lambda: 1 / 0)
    await asyncio.sleep(0.01)


async def test_task():
    asyncio.create_task(fail())
    await asyncio.sleep(0.01)


def test_thread():
    thread = threading.Thread(target=lambda: 1 / 0)
    thread.start()
    thread.join()


async def test_clean():
    await asyncio.sleep(0)
"""


def test_an_exception_that_nobody_sees_fails_its_test(tmp_path):
    (tmp_path / "test_sample.py").write_text(SAMPLE)
    argv = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "-p", "tests.conftest"]
    env = {name: value for name, value in os.environ.items() if "XDIST" not in name}
    done = subprocess.run(
        [*argv, "-p", "no:cacheprovider", tmp_path],
        cwd=ROOT,
        env=env,
        capture_output=True,
        text=True,
    )
    assert "3 failed, 1 passed" in done.stdout, done.stdout + done.stderr
