"""Fixtures that give a test a network: a simulation in virtual time, or a bench with a device.

pytest loads this in every project. So it imports nothing of macstack until a fixture is used, and
uses only what pytest 6.2 and pluggy 0.13 have.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import re
import secrets
import shutil
import sys
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from pluggy import Result

    from macstack.firmware.device import Device
    from macstack.testing.bench import Bench
    from macstack.testing.python_device import PythonDevice
    from macstack.virtual.simulation import Simulation

_SIMULATED = (None, "host", "qemu", "uno", "python")  # None is the default device.
_MAX_NAME_LENGTH = 200  # Most file systems allow 255 bytes.
_STAND_IN = ("macstack_device", "python")  # marks a test whose default device was no firmware

# The bench and the capture file of each test that is running.
_captures: dict[pytest.Item, tuple[Bench, Path]] = {}


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("macstack").addoption
    add(
        "--macstack-device",
        help="host, qemu, uno, python, or a board's port (default: host where it can be built)",
    )
    add("--macstack-id", type=int, default=2, help="the device's node id (default 2)")
    add("--macstack-baud", type=int, default=115_200, help="a board's baud rate (default 115200)")
    add("--macstack-sources", help="build the firmware from this changed copy of its sources")
    add("--macstack-seed", help="the seed of every `simulation`: a number, or random (default 1)")
    add(
        "--macstack-captures",
        default="macstack-captures",
        help="the folder for the captures of failed tests (default macstack-captures)",
    )


def pytest_configure(config: pytest.Config) -> None:
    text = "macstack(**settings): the settings of `simulation` or `macstack_bench`, such as seed=8"
    config.addinivalue_line("markers", text)
    seed = config.getoption("macstack_seed")
    if seed not in (None, "random") and not seed.isdecimal():
        raise pytest.UsageError(f"--macstack-seed takes a whole number or random, not {seed!r}")


@pytest.fixture
def simulation(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator[Simulation]:
    """A macstack.Simulation with a capture. An async test that takes it runs in virtual time."""
    from macstack.virtual.simulation import Simulation

    settings: dict[str, Any] = {"capture": tmp_path / "simulation.pcapng"}
    settings |= _marked_settings(request)
    if seed := request.config.getoption("macstack_seed"):
        settings["seed"] = secrets.randbits(32) if seed == "random" else int(seed)
    with Simulation(**settings) as simulation:
        yield simulation


def _simulation_of(item: pytest.Item) -> Simulation | None:
    """A project may have its own fixture of that name, which may or may not give one of ours."""
    found = getattr(item, "funcargs", {}).get("simulation")
    module = sys.modules.get("macstack.virtual.simulation")
    return found if module and isinstance(found, module.Simulation) else None


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    simulation = _simulation_of(pyfuncitem)
    if not simulation:
        return None
    # pytest-asyncio may have wrapped the test for a loop of its own.
    test = inspect.unwrap(pyfuncitem.obj, stop=inspect.iscoroutinefunction)
    if not inspect.iscoroutinefunction(test):
        return None
    from macstack.virtual.simulation import run_test

    names = pyfuncitem._fixtureinfo.argnames  # noqa: SLF001 - pytest has no public way to say it
    run_test(simulation, test(**{name: pyfuncitem.funcargs[name] for name in names}))
    return True


def _marked_settings(request: pytest.FixtureRequest) -> dict[str, Any]:
    marker = request.node.get_closest_marker("macstack")
    return dict(marker.kwargs) if marker else {}


def _board_ports(request: pytest.FixtureRequest) -> set[str]:
    """The real paths of this test's boards, so that all links to one board share a lock."""
    attached = _marked_settings(request).get("attach", {})
    ports = [request.config.getoption("macstack_device"), *map(str, attached.values())]
    return {os.path.realpath(port) for port in ports if port not in _SIMULATED}


@contextmanager
def _locked(port: str, folder: Path) -> Iterator[None]:
    from filelock import FileLock

    digest = hashlib.sha256(os.fsencode(port)).hexdigest()
    name = f"macstack-{digest[:16]}"
    board = FileLock(folder / f"{name}.lock")
    # The second lock is held by the worker that is next. Without it, the one that has just
    # released the board would take it again, and the others could wait past their timeouts.
    with FileLock(folder / f"{name}-next.lock"):
        board.acquire()
    try:
        yield
    finally:
        board.release()


@pytest.fixture
def _macstack_boards(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[None]:
    """Under xdist, keeps the other workers off this test's boards."""
    with ExitStack() as locks:
        if hasattr(request.config, "workerinput"):
            shared_folder = tmp_path_factory.getbasetemp().parent
            for port in sorted(_board_ports(request)):  # A fixed order rules out a deadlock.
                locks.enter_context(_locked(port, shared_folder))
        yield


@pytest.fixture
def macstack_device(
    request: pytest.FixtureRequest, _macstack_boards: None
) -> Iterator[Device | PythonDevice | None]:
    """The freshly booted firmware, with `reset()`; None where the device is a board."""
    from macstack.errors import InputError

    target = request.config.getoption("macstack_device") or _default_device(request)
    if target not in _SIMULATED:
        yield None
        return
    try:
        device = _boot(target, request.config)
    except InputError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    with device:
        yield device


def _default_device(request: pytest.FixtureRequest) -> str:
    from macstack.system.programs import has_tool
    from macstack.system.pty import has_ptys

    if request.config.getoption("macstack_sources") or (has_ptys() and has_tool("cc")):
        return "host"
    request.node.user_properties.append(_STAND_IN)
    return "python"


def pytest_terminal_summary(terminalreporter: Any) -> None:
    """Nobody may believe that the C firmware has passed tests that it did not run."""
    reports = chain.from_iterable(terminalreporter.stats.values())
    if any(_STAND_IN in getattr(report, "user_properties", ()) for report in reports):
        terminalreporter.write_line(
            "macstack: the C firmware cannot be built or booted here, so a Python node stood in"
            " for it; name a board with --macstack-device=PORT"
        )


def _boot(target: str, config: pytest.Config) -> Device | PythonDevice:
    from macstack.firmware.device import Device, require_simulators
    from macstack.firmware.toolchain import SOURCES, build
    from macstack.testing.python_device import PythonDevice

    if target == "python":
        return PythonDevice(config.getoption("macstack_id"))
    require_simulators()
    return Device(build(target, sources=config.getoption("macstack_sources") or SOURCES))


@pytest.fixture
def macstack_bench(
    request: pytest.FixtureRequest, macstack_device: Device | PythonDevice | None, tmp_path: Path
) -> Iterator[Bench]:
    """A Bench of four nodes with no traffic, in which the device is node 2."""
    from macstack.scenario.scenario import Scenario
    from macstack.testing.bench import Bench

    option = request.config.getoption
    port = macstack_device.port if macstack_device else option("macstack_device")
    settings = {"attach": {option("macstack_id"): port}, "baud": option("macstack_baud")}
    settings |= _marked_settings(request)
    if "rates" not in settings and "arrivals" not in settings:
        settings.setdefault("load", 0)
    capture = tmp_path / "macstack.pcapng"
    with Bench(Scenario(**settings), capture=capture) as bench:
        _captures[request.node] = bench, capture
        yield bench
        del _captures[request.node]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, Result[pytest.TestReport], None]:
    outcome = yield
    if outcome.excinfo:
        return
    report = outcome.get_result()
    if not report.failed or report.when != "call":
        return
    if item in _captures:
        bench, capture = _captures[item]
        bench.close()  # The file is complete only after this.
        report.sections.append(("macstack capture", str(_keep_capture(item, capture))))
    elif simulation := _simulation_of(item):
        seed = simulation.seed
        report.sections.append(("macstack seed", f"{seed}; repeat it with --macstack-seed={seed}"))
        if simulation.capture:
            kept = _keep_capture(item, Path(simulation.capture))
            report.sections.append(("macstack capture", str(kept)))


def _keep_capture(item: pytest.Item, capture: Path) -> Path:
    """Copy a failed test's capture out of its temporary folder, and return the copy."""
    folder: Path = item.config.invocation_params.dir / item.config.getoption("macstack_captures")
    folder.mkdir(parents=True, exist_ok=True)
    # Two tests can have one name here, once it is cleaned and cut short. The digest parts them.
    name = (
        re.sub(r"[^\w.-]+", "-", item.nodeid).encode()[-_MAX_NAME_LENGTH:].decode(errors="ignore")
    )
    digest = hashlib.sha256(item.nodeid.encode(errors="replace")).hexdigest()[:8]
    kept = folder / f"{name.strip('-')}-{digest}.pcapng"
    shutil.copy(capture, kept)
    return kept
