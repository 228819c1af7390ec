"""What `run`, `channel` and `hub` share: their flags, and the scenario that those give."""

import argparse
import sys
from dataclasses import fields
from typing import Any

from macstack.cli import options
from macstack.errors import InputError
from macstack.protocols.registry import BUILT_IN, ORACLES
from macstack.scenario import toml_file
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import DEFAULT_LOAD, is_sketch
from macstack.system.files import check_outputs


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
    on_links = [name for name in BUILT_IN if name not in ORACLES]
    add(
        "--protocol",
        metavar="NAME",
        help=f"{', '.join(on_links)} or module:Class (default cima); docs/results.md has more for"
        " `run --link memory`",
    )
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


def add_hub_settings(parser: argparse._ActionsContainer, default_mtu: str) -> None:
    options.add_network(parser, default=None)
    add = parser.add_argument
    add(
        "--mtu",
        type=int,
        metavar="BYTES",
        help=f"the largest payload; on radios it also sets an idle slot's length ({default_mtu})",
    )
    add(
        "--answer-time",
        metavar="TIME",
        help="how long the hub waits for an answer (default: found from the answers)",
    )


def add_interval(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--interval",
        metavar="TIME",
        help="in virtual time and in place of a load: node 1 is the hub, and every other node is a"
        " sensor that sends it a packet this often",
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
    inputs += [target for target in scenario.firmware.values() if is_sketch(target)]
    check_outputs(outputs(args), inputs)
    if args.watch and not sys.stderr.isatty():
        raise InputError("--watch needs a terminal on standard error")
    return scenario


def outputs(args: argparse.Namespace) -> list[str | None]:
    return [args.json, args.trace, args.capture, args.packets]
