"""Starts a scenario's nodes, as processes, firmware or objects, and links them to a channel."""

import asyncio
import math
import socket
import tempfile
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from macstack.core.answer_times import RadioTimes
from macstack.errors import InputError
from macstack.firmware.device import Device, require_simulators
from macstack.firmware.lines import Bus, Uart
from macstack.lockstep.bus_driver import BusDriver
from macstack.lockstep.connection import Connection
from macstack.lockstep.link import FrameLink
from macstack.lockstep.link_server import LinkServer
from macstack.net.links.link import SerialOptions, serial_link
from macstack.net.links.port_transport import DescriptorTransport
from macstack.runner import media
from macstack.runner.emulation import Emulation, RunPlan
from macstack.runner.images import build_image, build_with_ids, without_test_agent
from macstack.runner.node_processes import node_processes, start_up_time
from macstack.runner.report import Report
from macstack.runner.virtual_hub import VirtualHub
from macstack.scenario import unused
from macstack.scenario.derived import has_uart, slots_of
from macstack.scenario.links import HUB, has_hub, is_radio, is_shared
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import seconds
from macstack.sim.air import Air, kiss_modems
from macstack.sim.hub_medium import HubMedium
from macstack.sim.watcher import Truth
from macstack.system.files import StrPath, check_outputs
from macstack.system.pty import Pty, require_ptys

MAX_PACED_NODES = 64  # a simulated line writes every byte to every port, or takes a process
START_UP = 5  # seconds for the nodes to start, beside the timeout
VIRTUAL_PATIENCE = 20  # times that

FILES_A_PORT = 8  # a pyserial port holds five descriptors, and its pseudo-terminal two
_FILES_A_CABLE = 15  # a port, two pseudo-terminals, and the pipes of a pacer and of a device
_OTHER_FILES = 40
_DEEPEST_FOLDER = 70  # characters; a deeper one leaves no room for the name of a socket

# What to do in place of each link that is made of pseudo-terminals.
_WITHOUT_PTYS = {
    "serial": "use --link tcp, --attach a board on a COM port, or use WSL",
    "bus": "use `macstack channel --bus` on a COM port, or WSL",
    "rs485": "use --virtual-time, `macstack hub` on a COM port, or WSL",
    "radio": "use --virtual-time, or WSL",
}


async def run(
    scenario: Scenario,
    *,
    trace: StrPath | None = None,
    capture: StrPath | None = None,
    packets: StrPath | None = None,
) -> Report:
    """Run a channel and one process a node, as `macstack run` does.

    A node that fails during the run does not raise: see `Report.failures`.
    """
    check_outputs([trace, capture, packets], [scenario.arrivals])
    return await whole_run(scenario).play(trace, capture, packets)


def whole_run(scenario: Scenario, is_endless: bool = False) -> Emulation:
    slots = None if is_endless else slots_of(scenario)
    return Emulation(scenario, plan_launch(scenario, slots, unused.in_run(scenario, slots)))


def plan_launch(scenario: Scenario, slots: int | None, warnings: Sequence[str]) -> RunPlan:
    _check_system(scenario)
    timeout = seconds(scenario, "timeout") or math.inf
    patience = timeout + START_UP + start_up_time(scenario.nodes)
    if is_radio(scenario):
        patience += 2 * RadioTimes.LONELY_TIMEOUT_S
    if scenario.virtual_time:
        virtual = VirtualHub(scenario)
        if not scenario.firmware:  # then only noise can hold a node up, and waiting costs little
            patience *= VIRTUAL_PATIENCE
        return RunPlan(virtual, virtual.launch, scenario.nodes, patience, slots, warnings)
    if is_radio(scenario):
        hub = media.hub_medium(scenario)
        hub.channel.truth = Truth()
        launch = partial(_launch_on_radios, scenario, hub)
        return RunPlan(hub, launch, scenario.nodes, patience, slots, warnings)
    if is_shared(scenario):
        medium = media.hub_medium(scenario) if has_hub(scenario) else media.bus_driver(scenario)
        launch = partial(_launch_on_bus, scenario, medium)
        return RunPlan(medium, launch, scenario.nodes, patience, slots, warnings)
    server = media.link_server(scenario)
    launch = partial(_launch_on_links, scenario, server)
    return RunPlan(server, launch, scenario.nodes, patience, slots, warnings)


def allow_files(for_links: int) -> None:
    """Raise the limit on open files, so that a run's links can have this many of them."""
    with suppress(ImportError):
        import resource

        needed = for_links + _OTHER_FILES
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= hard < needed:
            raise InputError(
                f"this network needs {needed} open files, and the limit is {hard};"
                " raise it with `ulimit -n`, or use --link memory"
            )
        if 0 <= soft < needed:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


async def _launch_on_bus(
    scenario: Scenario, medium: BusDriver | HubMedium, stack: AsyncExitStack
) -> None:
    _check_processes(scenario, is_paced=True)
    urls = await lay_bus(scenario, medium, stack)
    stack.enter_context(node_processes(scenario, medium, urls))


async def lay_bus(
    scenario: Scenario, medium: BusDriver | HubMedium, stack: AsyncExitStack
) -> dict[int, str]:
    """Put the channel and the firmware on a new line. Returns the ports of the Python nodes."""
    allow_files(scenario.nodes * FILES_A_PORT)
    images = await build_with_ids(scenario)
    medium.channel.roster.applications |= without_test_agent(scenario)
    bus = Bus(scenario.nodes + 1, echo=scenario.echo, **_line_options(scenario))
    stack.enter_context(bus)
    if isinstance(medium, HubMedium):
        await stack.enter_async_context(medium.driver.open(bus.ports[0]))
    else:
        await stack.enter_async_context(medium.attach(bus.ports[0], SerialOptions(scenario.baud)))
    for node, image in images.items():
        stack.enter_context(Device(image, bus.ports[node]))
    for node in medium.channel.network.ids:
        medium.channel.roster.note_link(node, scenario.link)
    return {node: bus.ports[node] for node in _python_nodes(scenario)}


async def _launch_on_radios(scenario: Scenario, medium: HubMedium, stack: AsyncExitStack) -> None:
    _check_processes(scenario, is_paced=True)
    allow_files(scenario.nodes * FILES_A_PORT)
    images = await build_with_ids(scenario)
    air = Air(media.air_settings(scenario), asyncio.get_running_loop())
    media.report_misses(air, medium.channel)
    ports = stack.enter_context(kiss_modems(air, scenario.nodes + 1))
    await stack.enter_async_context(medium.driver.open(f"kiss:{ports[HUB]}"))
    for node, image in images.items():
        stack.enter_context(Device(image, ports[node]))
    urls = {node: f"kiss:{ports[node]}" for node in _python_nodes(scenario)}
    stack.enter_context(node_processes(scenario, medium, urls))


async def _launch_on_links(scenario: Scenario, server: LinkServer, stack: AsyncExitStack) -> None:
    if scenario.link != "memory":
        _check_processes(scenario, is_paced=scenario.link == "serial" and has_uart(scenario))
    allow_files(_files_of_links(scenario))
    ports = dict(scenario.attach)
    for node, target in scenario.firmware.items():
        ports[node] = await _boot(scenario, target, stack)
    for node, port in ports.items():
        await stack.enter_async_context(server.attach(port, node, SerialOptions(scenario.baud)))

    nodes = _python_nodes(scenario)
    folder = None
    if scenario.link == "memory":
        server.start_in_process(nodes)
        return
    if scenario.link == "serial":
        urls = {node: await _lay_cable(scenario, server, node, stack) for node in nodes}
    else:
        if scenario.link == "unix" and hasattr(socket, "AF_UNIX"):  # TCP gives the same trace
            folder = stack.enter_context(_socket_folder())
        url = f"unix://{folder}/channel" if folder else "tcp://127.0.0.1:0"
        urls = dict.fromkeys(nodes, await stack.enter_async_context(server.listen(url)))
    stack.enter_context(node_processes(scenario, server, urls, folder))


def _python_nodes(scenario: Scenario) -> list[int]:
    devices = scenario.firmware.keys() | scenario.attach.keys()
    return [node for node in range(1, scenario.nodes + 1) if node not in devices]


def _check_system(scenario: Scenario) -> None:
    if scenario.link in _WITHOUT_PTYS and not scenario.virtual_time:
        require_ptys(f"--link {scenario.link}", _WITHOUT_PTYS[scenario.link])
    if scenario.firmware:
        require_simulators()


def _check_processes(scenario: Scenario, is_paced: bool) -> None:
    if scenario.protocol.startswith("__main__:"):
        raise InputError("node processes cannot import __main__; move the protocol to a module")
    if is_paced and scenario.nodes > MAX_PACED_NODES:
        raise InputError(f"simulated serial lines take at most {MAX_PACED_NODES} nodes")


def _files_of_links(scenario: Scenario) -> int:
    if scenario.link == "serial":
        files_a_node = _FILES_A_CABLE if has_uart(scenario) else FILES_A_PORT
    else:
        files_a_node = 0 if scenario.link == "memory" else 1
    nodes = len(_python_nodes(scenario))
    devices = scenario.nodes - nodes
    return (nodes * files_a_node) + (devices * _FILES_A_CABLE)


def _line_options(scenario: Scenario) -> dict[str, Any]:
    return {
        "baud": scenario.baud,
        "latency": seconds(scenario, "latency") or 0,
        "noise": scenario.noise or 0,
        "seed": scenario.seed,
    }


async def _boot(scenario: Scenario, target: str, stack: AsyncExitStack) -> str:
    """Returns the port at which the channel finds the device."""
    image = await build_image(target)
    if not has_uart(scenario):
        return stack.enter_context(Device(image)).port
    near, far = stack.enter_context(Uart(**_line_options(scenario))).ports
    stack.enter_context(Device(image, far))
    return near


async def _lay_cable(
    scenario: Scenario, server: LinkServer, node: int, stack: AsyncExitStack
) -> str:
    """Returns the port at which the node finds the channel."""
    serial = SerialOptions(scenario.baud)
    if has_uart(scenario):
        near, far = stack.enter_context(Uart(**_line_options(scenario))).ports
        await stack.enter_async_context(server.attach(near, node, serial))
        return far
    pty = Pty()
    connection = Connection(server, needs_proof=False, attached_as=node, is_watched=True)
    DescriptorTransport(pty.master, serial_link(pty.path, FrameLink(connection), serial), pty.close)
    return pty.path


def _socket_folder() -> tempfile.TemporaryDirectory[str]:
    root = None if len(tempfile.gettempdir()) < _DEEPEST_FOLDER else "/tmp"
    return tempfile.TemporaryDirectory(prefix="macstack-", dir=root, ignore_cleanup_errors=True)
