"""What `run`, `channel` and `hub` share: their flags, their outputs and the course of a run."""

import argparse
import asyncio
import logging
import os
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import fields
from functools import partial
from typing import Any

from macstack import control_socket
from macstack.cli import options
from macstack.cli.progress import show_progress
from macstack.cli.summary import summary
from macstack.emulator import remote
from macstack.emulator.control import Control
from macstack.emulator.emulation import Emulation
from macstack.emulator.report import Report
from macstack.errors import InputError, MacstackError
from macstack.files import check_outputs, write_whole
from macstack.registry import BUILT_IN
from macstack.runtime import loops
from macstack.scenario import toml_file
from macstack.scenario.fields import DEFAULT_LOAD
from macstack.scenario.settings import Scenario
from macstack.text import count

log = logging.getLogger("macstack")

Application = Callable[[], Awaitable[None]]
LAST_WRITES = 2.0  # seconds for an application to end by itself, once the run has


def assignment(text: str) -> tuple[int, str]:
    node, _, value = text.partition("=")
    if not node.strip().isdecimal() or not value:
        raise argparse.ArgumentTypeError(f"{text!r} needs a node's id first, as in 2={text}")
    return int(node), value


def configure(parser: argparse.ArgumentParser, slots: str) -> "argparse._ArgumentGroup":
    """Returns the group for the command's own flags about links."""
    parser.usage = "%(prog)s [SCENARIO.toml] [flags]"
    parser.add_argument("scenario", nargs="?", metavar="SCENARIO.toml", help="flags override it")
    network = parser.add_argument_group("network")
    add = network.add_argument
    add("--nodes", type=int, metavar="N", help="from 1 to 1024 (default 4)")
    add("--slots", type=int, metavar="T", help=f"length of the run (default: {slots})")
    add("--seed", type=int, metavar="S", help="one seed gives one run (default 1)")
    add("--protocol", metavar="NAME", help=f"{', '.join(BUILT_IN)} or module:Class (default cima)")
    add("--slot-time", metavar="TIME", help="run in real time, as in 5ms (default: lock-step)")
    add(
        "--timeout", metavar="TIME", help="give up on a silent node after this (default 5s), or off"
    )
    add(
        "--fault",
        action="append",
        dest="faults",
        metavar="KIND:key=value,...",
        help="repeatable, as in mishear:node=2,slot=1000 or erase:rate=0.05; the kinds are"
        " mishear, erase, loss, lost-beacon, bit-error, jam, reboot, join and leave; a+b gives"
        " both, and none a clean channel",
    )
    options.add_collisions(network)
    add("--paused", action="store_true", help="wait before the first slot, for `ctl` or the page")
    add_traffic(parser, DEFAULT_LOAD)
    add_outputs(parser)
    links = parser.add_argument_group("links")
    links.add_argument(
        "--attach",
        type=assignment,
        action="append",
        metavar="ID=PORT",
        help="repeatable: that node is the device on this serial port",
    )
    options.add_baud(links, default=None)
    links.add_argument("--guard", metavar="TIME", help="on a bus, nodes wait this long to answer")
    return links


def add_traffic(parser: argparse.ArgumentParser, default_load: float) -> "argparse._ArgumentGroup":
    traffic = parser.add_argument_group("test traffic")
    add = traffic.add_argument
    add("--load", type=float, metavar="L", help=f"packets a slot in all (default {default_load})")
    add("--rates", type=options.list_of(float), metavar="R1,R2,...", help="a rate for each node")
    add("--arrivals", metavar="FILE.csv", help="recorded arrivals, with the columns slot,node")
    add(
        "--burst",
        type=float,
        metavar="B",
        help="on/off sources, with bursts of B packets on average",
    )
    add("--payload", type=int, metavar="BYTES", help="size of a test packet (default 16)")
    add("--queue", type=int, metavar="N", help="most test packets at a node (default 100000)")
    return traffic


def add_outputs(parser: argparse.ArgumentParser) -> None:
    output = parser.add_argument_group("output")
    output.add_argument("--json", metavar="FILE", help="write the report; - is standard output")
    output.add_argument("--trace", metavar="FILE.csv", help="write slot,feedback,sender; also to -")
    output.add_argument(
        "--packets",
        metavar="FILE.csv",
        help="write node,destination,arrival,departure,dropped for each packet; also to -",
    )
    options.add_capture(output)
    output.add_argument("--watch", action="store_true", help="show a live view in the terminal")
    output.add_argument("--web", action="store_true", help="watch and steer the run in a browser")


def add_hub_settings(parser: argparse._ActionsContainer) -> None:
    options.add_network(parser, default=None)
    add = parser.add_argument
    add(
        "--mtu",
        type=int,
        metavar="BYTES",
        help="the largest payload (default 256; 1500 for IP; on a radio, where it sets the length"
        " of an idle slot, 64 for `hub` and the --payload for `run`)",
    )
    add(
        "--answer-time",
        metavar="TIME",
        help="how long the hub waits for an answer (default: found from the answers)",
    )


def read_scenario(args: argparse.Namespace, **fixed: Any) -> Scenario:
    flags = {}
    for setting in fields(Scenario):
        if (value := getattr(args, setting.name, None)) is not None:
            flags[setting.name] = value
    for key in {"attach", "firmware"} & flags.keys():
        pairs = flags[key]
        flags[key] = dict(pairs)
        if len(flags[key]) < len(pairs):
            raise InputError(f"--{key} names a node twice")
    scenario = toml_file.build(Scenario, args.scenario, flags | fixed)
    inputs = [args.scenario, scenario.arrivals, getattr(args, "secret_file", None)]
    check_outputs(_outputs(args), inputs)
    if args.watch and not sys.stderr.isatty():
        raise InputError("--watch needs a terminal on standard error")
    return scenario


def _outputs(args: argparse.Namespace) -> list[str | None]:
    return [args.json, args.trace, args.capture, args.packets]


def play(
    args: argparse.Namespace,
    emulation: Emulation,
    only_sockets: bool = False,
    application: Application | None = None,
) -> Report:
    """The run ends with its `application`, if it has one."""
    control = Control(emulation)
    if getattr(args, "paused", False):
        control.throttle("start --paused").pause()
    # A run can last for hours, so what is wrong with its settings is said at the start.
    for warning in emulation.plan.warnings:
        log.warning("warning: %s", warning)
    return loops.run(_play_with_page(args, control, application), only_sockets=only_sockets)


async def _play_with_page(
    args: argparse.Namespace, control: Control, application: Application | None
) -> Report:
    """The page outlasts the summary, so that a browser cannot delay that."""
    options.on_signals(control.emulation.stop)
    async with AsyncExitStack() as stack:
        url = ""
        if args.web:
            from macstack.web.server import serve_page  # aiohttp is slow to load

            url = await stack.enter_async_context(serve_page(control))
            log.info("watch and steer this run at %s", url)
        return await _play_and_show(args, control, application, url)


def _write_report(args: argparse.Namespace, report: Report, told: Sequence[str]) -> None:
    if args.json == "-":
        sys.stdout.write(report.to_json())
    elif args.json:
        write_whole(args.json, report.to_json())
    piped = "-" in _outputs(args) or getattr(args, "to", None)
    print(summary(report), file=sys.stderr if piped else sys.stdout, flush=True)
    for warning in report.warnings:
        if warning not in told:
            log.warning("warning: %s", warning)
    if report.capture_missed:
        log.warning("the capture's reader missed %s", count(report.capture_missed, "record"))


async def _play_and_show(
    args: argparse.Namespace, control: Control, application: Application | None, url: str
) -> Report:
    emulation = control.emulation
    view = asyncio.create_task(_show(args, control, url))
    writes_a_file = any(output not in (None, "-") for output in _outputs(args))
    has_more_to_write = bool(emulation.slots) and writes_a_file
    applying = asyncio.create_task(_apply(application, emulation))
    try:
        async with control_socket.serve(partial(remote.serve_client, control)) as problem:
            _explain_pause(args, problem)
            report = await emulation.play(
                args.trace, args.capture, args.packets, stop_with_reader=not has_more_to_write
            )
        if not report.interrupted:
            await asyncio.wait([applying], timeout=LAST_WRITES)
    finally:
        view.cancel()
        applying.cancel()
        await asyncio.wait([view, applying])
    error = None if applying.cancelled() else applying.exception()
    if applying.cancelled() and getattr(args, "to", None):
        error = MacstackError("the hub stopped before the transfer was complete")
    if not isinstance(error, InputError):
        _write_report(args, report, told=emulation.plan.warnings)
    if error:
        raise error
    return report


async def _show(args: argparse.Namespace, control: Control, url: str) -> None:
    if args.watch:
        from macstack.cli.watch import show_live  # rich is slow to load

        await show_live(control, url)
    else:
        await show_progress(control.emulation)


def _explain_pause(args: argparse.Namespace, problem_of_socket: str) -> None:
    if not getattr(args, "paused", False) or args.web:
        return
    if problem_of_socket:
        raise MacstackError(f"`macstack ctl` could not resume this run: {problem_of_socket}")
    log.info("paused in process %d; go on with `macstack ctl step N` or `resume`", os.getpid())


async def _apply(application: Application | None, emulation: Emulation) -> None:
    if not application:
        return
    try:
        await application()
        emulation.finish()
    finally:
        emulation.stop()
