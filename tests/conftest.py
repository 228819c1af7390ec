import ctypes
import logging
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.hub.programs import Programs
from tests.support import Commands, Namespaces

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# A shell ignores SIGINT in a background job, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


CLONE_NEWNS = 0x20000


@pytest.fixture(scope="session", autouse=True)
def private_pseudo_terminals():
    """Linux gives a closed pseudo-terminal's name to the next one. A node that one test has
    unplugged would open it, and so take a port from a test in another worker."""
    is_worker = sys.platform == "linux" and "PYTEST_XDIST_WORKER" in os.environ
    if is_worker and ctypes.CDLL(None).unshare(CLONE_NEWNS) == 0:  # it needs root
        subprocess.run(["mount", "--make-rprivate", "/"], check=True)
        options = "newinstance,ptmxmode=0666"
        subprocess.run(["mount", "-t", "devpts", "-o", options, "devpts", "/dev/pts"], check=True)


def unavailable(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        for tool in marker.args:
            if not shutil.which(tool):
                unavailable(tool)


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Keeps firmware builds and the runs' control sockets out of the user's own folders."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:  # The workers share their builds.
        folder = folder.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        patch.setenv("XDG_RUNTIME_DIR", str(tmp_path_factory.mktemp("run")))
        patch.delenv("MACSTACK_SECRET", raising=False)
        yield


@pytest.fixture(autouse=True)
def logger_as_in_a_program():
    """A command that a test runs in this process takes the log over, and hides it from caplog."""
    yield
    log = logging.getLogger("macstack")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)


class LoopErrors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.texts = []

    def emit(self, record):
        if record.exc_info:
            self.texts.append(self.format(record))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """An event loop only logs an exception in a callback, or in a task that nobody awaits."""
    errors = LoopErrors()
    logging.getLogger("asyncio").addHandler(errors)
    try:
        result = yield
    finally:
        logging.getLogger("asyncio").removeHandler(errors)
    if errors.texts:
        pytest.fail(f"the event loop has swallowed an exception: {errors.texts[0]}", pytrace=False)
    return result


@pytest.fixture
def net(simulation):
    return Programs(simulation)


@pytest.fixture
def cli(tmp_path):
    with Commands(tmp_path) as commands:
        yield commands


@pytest.fixture(params=["6.2.5", "7.2.1"])
def old_pytest(request):
    """A folder with that version of pytest and its pluggy, for PYTHONPATH."""
    folder = Path(sys.prefix, "old-pytest", request.param)
    if not folder.is_dir():
        unavailable(f"pytest {request.param}, which `tools/setup dev` installs")
    return folder


@pytest.fixture
def hosts():
    """Three network namespaces."""
    if not shutil.which("ip"):
        unavailable("ip")
    with Namespaces() as namespaces:
        if not namespaces.make(3):
            unavailable("the right to make network namespaces")
        yield namespaces
