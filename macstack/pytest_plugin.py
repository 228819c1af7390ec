"""Fixtures that give a test a network with a device in it. pytest loads this on every start, so
it imports nothing of macstack until a fixture is used."""

import re
import shutil
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from firmware_sim import Device
    from macstack.lab.bench import Bench

_CAPTURE = pytest.StashKey[tuple["Bench", Path]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("macstack").addoption
    add("--macstack-device", default="host", help="host (default), qemu, or a board's serial port")
    add("--macstack-id", type=int, default=2, help="the device's node id (default 2)")
    add("--macstack-baud", type=int, default=115_200, help="a board's baud rate (default 115200)")
    add("--macstack-sources", help="build the firmware from this changed copy of its sources")
    add(
        "--macstack-captures",
        default="macstack-captures",
        help="the folder for the captures of failed tests (default macstack-captures)",
    )


def pytest_configure(config: pytest.Config) -> None:
    text = "macstack(**settings): scenario settings for macstack_bench, such as nodes=8"
    config.addinivalue_line("markers", text)


@pytest.fixture
def macstack_device(request: pytest.FixtureRequest) -> Iterator["Device | None"]:
    """The freshly booted firmware, with `reset()`; None where the device is a board."""
    from firmware_sim import Device, build, toolchain
    from macstack.errors import InputError

    target, sources = map(request.config.getoption, ("macstack_device", "macstack_sources"))
    if target not in ("host", "qemu"):
        yield None
        return
    try:
        device = Device(build(target, sources=sources or toolchain.SOURCES))
    except InputError as error:
        pytest.fail(str(error), pytrace=False)
    with device:
        yield device


@pytest.fixture
def macstack_bench(
    request: pytest.FixtureRequest, macstack_device: "Device | None", tmp_path: Path
) -> Iterator["Bench"]:
    """A Bench of four nodes with no traffic, in which the device is node 2."""
    from macstack.lab.bench import Bench
    from macstack.lab.scenario import Scenario

    option, marker = request.config.getoption, request.node.get_closest_marker("macstack")
    port = macstack_device.port if macstack_device else option("macstack_device")
    settings = {"attach": {option("macstack_id"): port}, "baud": option("macstack_baud")}
    settings |= marker.kwargs if marker else {}
    if not settings.keys() & {"rates", "arrivals"}:
        settings.setdefault("load", 0)
    capture = tmp_path / "macstack.pcapng"
    with Bench(Scenario(**settings), capture=capture) as bench:
        request.node.stash[_CAPTURE] = bench, capture
        yield bench


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed and report.when == "call" and _CAPTURE in item.stash:
        bench, capture = item.stash[_CAPTURE]
        bench.close()
        folder = item.config.invocation_params.dir / item.config.getoption("macstack_captures")
        folder.mkdir(parents=True, exist_ok=True)
        kept = shutil.copy(
            capture, folder / (re.sub(r"[^\w.-]+", "-", item.nodeid)[-200:] + ".pcapng")
        )
        report.sections.append(("macstack capture", str(kept)))
    return report
