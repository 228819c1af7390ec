"""Run a channel. It starts once its nodes have joined, and hands them the test traffic."""

import argparse
import logging
from contextlib import AsyncExitStack

from macstack.cli import emulation, options
from macstack.cli.playing import play
from macstack.errors import InputError
from macstack.net.links import is_packet_radio, is_private, is_socket
from macstack.net.links.link import SerialOptions
from macstack.protocols.registry import ORACLES
from macstack.runner import media
from macstack.runner.emulation import Emulation, RunPlan
from macstack.runner.launcher import FILES_A_PORT, allow_files
from macstack.scenario import unused
from macstack.scenario.links import has_hub, is_bus
from macstack.scenario.scenario import Scenario
from macstack.text import count

log = logging.getLogger("macstack")

DEFAULT_URL = "tcp://127.0.0.1:7400"


def configure(parser: argparse.ArgumentParser) -> None:
    links = emulation.configure(parser, slots="until Ctrl-C")
    add = links.add_argument
    add(
        "--listen",
        nargs="+",
        action="extend",
        metavar="URL",
        help=f"unix://PATH, tcp://HOST:PORT or a serial port (default {DEFAULT_URL})",
    )
    add("--bus", metavar="PORT", help="all nodes share the half-duplex line on this serial port")
    options.add_rts(links)
    add(
        "--min-nodes",
        type=options.whole(0, 1024),
        metavar="K",
        help="start once K nodes are there (default: all; on a bus, at once)",
    )
    options.add_secret(links)
    add("--no-secret", action="store_true", help="let anybody join, also from other hosts")


def main(args: argparse.Namespace) -> int:
    fixed = {"link": "bus"} if args.bus else {}
    scenario = emulation.read_scenario(args, **fixed)
    if scenario.firmware or scenario.protocol in ORACLES:
        raise InputError("this scenario starts nodes of its own; use `macstack run`")
    if has_hub(scenario):
        raise InputError("this scenario has a hub; use `macstack run`, or `macstack hub` on a port")
    if (args.min_nodes or 0) > scenario.nodes:
        raise InputError(f"--min-nodes is more than the network's {scenario.nodes} nodes")
    allow_files(scenario.nodes + (len(scenario.attach) * FILES_A_PORT))
    plan = _plan_bus(args, scenario) if args.bus else _plan_links(args, scenario)
    run = Emulation(scenario, plan)
    report = play(args, run)
    # A node that was lost and has come back is no failure here, since restarts are routine.
    has_lost_node = any(node.state == "lost" for node in report.nodes)
    return 1 if has_lost_node or run.errors else 0


def _plan_bus(args: argparse.Namespace, scenario: Scenario) -> RunPlan:
    if args.listen:
        raise InputError("a channel is either on a --bus or has links to --listen on, not both")
    if is_packet_radio(args.bus):
        raise InputError(f"a channel cannot run on radios; use `macstack hub {args.bus}`")
    warnings = unused.in_channel(scenario, has_serial_port=True)
    if args.secret_file:
        warnings.append(unused.ignored("--secret-file", "anybody on a bus can join"))
    driver = media.bus_driver(scenario)

    async def open_bus(stack: AsyncExitStack) -> None:
        serial = SerialOptions(scenario.baud, args.rts)
        await stack.enter_async_context(driver.attach(args.bus, serial))
        log.info("sending beacons on %s (seed %d)", args.bus, scenario.seed)

    return RunPlan(driver, open_bus, args.min_nodes or 0, None, scenario.slots, warnings)


def _plan_links(args: argparse.Namespace, scenario: Scenario) -> RunPlan:
    if args.rts or is_bus(scenario):
        raise InputError("name the bus's serial port with --bus PORT")
    urls = args.listen or []
    if urls and urls[-1].lower().endswith(".toml"):
        raise InputError(f"--listen takes all that follows it; put {urls[-1]} before it")
    if not urls and len(scenario.attach) < scenario.nodes:
        urls = [DEFAULT_URL]
    sockets = [url for url in urls if is_socket(url)]
    ports = list(scenario.attach.items())
    ports += [(0, url) for url in urls if not is_socket(url)]  # these devices name themselves
    warnings = unused.in_channel(scenario, has_serial_port=bool(ports))
    if args.secret_file and args.no_secret:
        warnings.append(unused.ignored("--secret-file", "--no-secret lets anybody join"))
    server = media.link_server(scenario, _secret_for(sockets, args))

    async def open_links(stack: AsyncExitStack) -> None:
        for node, port in ports:
            await stack.enter_async_context(server.attach(port, node, SerialOptions(scenario.baud)))
        places = [await stack.enter_async_context(server.listen(url)) for url in sockets]
        places += [port for _, port in ports]
        size = count(scenario.nodes, "node")
        log.info("listening on %s for %s (seed %d)", ", ".join(places), size, scenario.seed)

    min_nodes = scenario.nodes if args.min_nodes is None else args.min_nodes
    return RunPlan(server, open_links, min_nodes, None, scenario.slots, warnings)


def _secret_for(sockets: list[str], args: argparse.Namespace) -> str | None:
    if args.no_secret:
        return None
    secret = options.read_secret(args)
    for url in sockets:
        if not secret and not is_private(url):
            raise InputError(
                f"other hosts can reach {url}: give a secret with --secret-file or"
                f" ${options.SECRET_VARIABLE}, or let anybody join with --no-secret"
            )
    return secret
