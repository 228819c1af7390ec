"""The plugin in a user's project."""

import os
import re
import subprocess
import sys

import pytest

from firmware_sim import Device, build
from macstack.capture.reader import Capture
from macstack.capture.records import Kind
from tests.support import ROOT

pytestmark = pytest.mark.needs("cc")

FAILING = """

def test_wrong(macstack_bench):
    macstack_bench.step(9)
    assert False
"""

RESETTING = """
def test_reset(macstack_bench, macstack_device):
    macstack_bench.offer(node=2, packets=50)
    macstack_bench.step(9)
    macstack_device.reset()
    macstack_bench.step(90)
    assert macstack_bench.report().nodes[1].drops["reboot"] > 40
"""

# Each test keeps the board until the other worker is about to want it, and a little longer.
SHARING = """
import os
import time
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def arrive():
    Path(os.environ["PYTEST_XDIST_WORKER"]).touch()


{marker}
def test_board(macstack_bench):
    while not (Path("gw0").exists() and Path("gw1").exists()):
        time.sleep(0.02)
    time.sleep(1)
    macstack_bench.step(9)
"""


def run_pytest(project, *options, **environment):
    # The other plugins here are slow to load, and need a new pytest. This one is still found by
    # its entry point.
    argv = [sys.executable, "-m", "pytest", "-p", "macstack", *options]
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"} | environment
    done = subprocess.run(argv, cwd=project, env=env, capture_output=True, text=True)
    return done.stdout + done.stderr


def check_example(project, *options, **environment):
    example = (ROOT / "examples/test_device.py").read_text()
    (project / "test_mine.py").write_text(example + FAILING)
    output = run_pytest(project, *options, **environment)
    assert "1 failed, 1 passed" in output, output
    [capture] = (project / "macstack-captures").iterdir()
    assert "test_wrong" in capture.name and str(capture) in output
    assert sum(record.kind == Kind.FEEDBACK for record in Capture(str(capture))) == 9
    return output


@pytest.fixture
def board():
    with Device(build("host")) as device:
        yield device.port


def test_the_default_device(tmp_path):
    output = check_example(tmp_path)
    assert "warning" not in output.lower() and "stood in" not in output


def test_without_a_compiler_a_python_node_stands_in(tmp_path):
    assert "a Python node stood in" in check_example(tmp_path, PATH=str(tmp_path))
    asked_for = run_pytest(tmp_path, "--macstack-device=host", PATH=str(tmp_path))
    assert "2 errors" in asked_for and "cc is missing; install" in asked_for


@pytest.mark.parametrize("device", ["host", "python"])
def test_a_device_can_be_reset(tmp_path, device):
    (tmp_path / "test_mine.py").write_text(RESETTING)
    assert "1 passed" in run_pytest(tmp_path, f"--macstack-device={device}")


@pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
def test_qemu(tmp_path):
    check_example(tmp_path, "--macstack-device=qemu")


def test_a_board(tmp_path, board):
    check_example(tmp_path, f"--macstack-device={board}")


def test_an_old_pytest(tmp_path, old_pytest):
    # An old pytest cannot rewrite assertions on the newest Python.
    output = check_example(
        tmp_path,
        "--assert=plain",
        PYTHONPATH=os.pathsep.join([str(old_pytest), str(ROOT)]),
    )
    assert f"pytest-{old_pytest.name}" in output


@pytest.mark.parametrize("named_in", ["option", "marker"])
def test_xdist_workers_take_turns_at_a_board(tmp_path, board, named_in):
    marker = f"@pytest.mark.macstack(attach={{2: {board!r}}})" if named_in == "marker" else ""
    options = [f"--macstack-device={board}"] if named_in == "option" else []
    (tmp_path / "test_mine.py").write_text(SHARING.format(marker=marker))
    output = run_pytest(tmp_path, "-p", "xdist", "-n2", "--dist=each", *options)
    assert " 2 passed in " in output, output


SIMULATING = """
import asyncio

import pytest

import macstack


async def test_an_hour(simulation, tmp_path):
    await asyncio.sleep(3600)
    assert simulation.now == 3600


class TestInAClass:
    @pytest.mark.macstack(link="radio", seed=5)
    async def test_settings(self, simulation):
        assert simulation.port().is_packet_radio


def test_plain(simulation):
    simulation.run(asyncio.sleep(1))


@pytest.mark.parametrize("case", ["a>b", "a<b"])
async def test_wrong(simulation, case):
    async with macstack.hub(simulation.port(), nodes=2, id=1):
        assert simulation.seed == 0
"""

BESIDE_ASYNCIO = """

@pytest.mark.asyncio
async def test_marked(simulation):
    await asyncio.sleep(3600)


@pytest.mark.asyncio
async def test_in_real_time():
    assert type(asyncio.get_running_loop()).__module__.startswith("asyncio")
"""


def test_a_failing_simulation_keeps_its_own_capture_and_tells_its_seed(tmp_path):
    (tmp_path / "test_mine.py").write_text(SIMULATING)
    output = run_pytest(tmp_path, "--macstack-seed=random")
    assert "2 failed, 3 passed" in output and "warning" not in output.lower(), output
    captures = list((tmp_path / "macstack-captures").iterdir())
    assert len(captures) == 2 and all(list(Capture(str(capture))) for capture in captures)
    seed = re.search(r"repeat it with --macstack-seed=(\d+)", output)[1]
    assert f"assert {seed} == 0" in run_pytest(tmp_path, f"--macstack-seed={seed}")
    assert "takes a whole number or random" in run_pytest(tmp_path, "--macstack-seed=x")


@pytest.mark.parametrize("mode", ["auto", "strict"])
def test_simulations_live_beside_pytest_asyncio_and_xdist(tmp_path, mode):
    (tmp_path / "test_mine.py").write_text(SIMULATING + BESIDE_ASYNCIO)
    plugins = ["-p", "asyncio", "-p", "xdist", "-n1", f"--asyncio-mode={mode}"]
    output = run_pytest(tmp_path, *plugins)
    assert "2 failed, 5 passed" in output and "--macstack-seed=1" in output, output


def test_simulations_under_an_old_pytest(tmp_path, old_pytest):
    (tmp_path / "test_mine.py").write_text(SIMULATING)
    path = os.pathsep.join([str(old_pytest), str(ROOT)])
    assert "2 failed, 3 passed" in run_pytest(tmp_path, "--assert=plain", PYTHONPATH=path)


def test_a_projects_own_fixture_of_that_name_is_left_alone(tmp_path):
    own = "@pytest.fixture\ndef simulation():\n    return 5\n"
    test = "def test_mine(simulation):\n    assert simulation == 6\n"
    (tmp_path / "test_mine.py").write_text(f"import pytest\n{own}{test}")
    output = run_pytest(tmp_path)
    assert "assert 5 == 6" in output and "macstack seed" not in output
