"""Run a channel and one process a node, then print what they achieved."""

import argparse

from macstack.cli import emulation
from macstack.cli.playing import play
from macstack.runner.launcher import whole_run
from macstack.scenario.derived import has_uart, slot_time_of
from macstack.scenario.links import is_shared
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import LINKS
from macstack.system.processes import stay_on_one_core

MAX_NODES_A_CORE = 256  # more take too long to start and to end on one
NODE_TIME = 300e-6  # seconds of a core for a node that is called in every real-time slot


def configure(parser: argparse.ArgumentParser) -> None:
    default_length = "a few seconds' worth; with --web, until Ctrl-C"
    add = emulation.configure(parser, default_length).add_argument
    add(
        "--link",
        metavar="|".join(LINKS),
        help="serial is pseudo-terminals, rs485 a hub on one shared line, radio a hub on packet"
        " radios, bus a shared line with wire version 1, and memory one process (default unix)",
    )
    add(
        "--firmware",
        type=emulation.assignment,
        action="append",
        metavar="ID=host|qemu|uno|SKETCH.ino",
        help="repeatable: that node is the C firmware, or your own sketch on an Uno",
    )
    add(
        "--latency",
        metavar="TIME",
        help="pace serial links at --baud, and hold bytes this long; a radio holds each frame",
    )
    add("--noise", type=float, metavar="P", help="pace them, and flip this share of their bits")
    add("--echo", action="store_true", default=None, help="ports on the bus hear their own bytes")
    hub = parser.add_argument_group("with --link rs485 or radio")
    emulation.add_hub_settings(hub, "default 256, or on radios the --payload")
    add = hub.add_argument
    add(
        "--virtual-time",
        action="store_true",
        default=None,
        help="run in one process on a simulated clock: faster, steerable, and the same every time",
    )
    add(
        "--turnaround",
        metavar="TIME",
        help="in virtual time, how long a computer takes to answer (default 200us)",
    )
    emulation.add_interval(hub)
    add = parser.add_argument_group("with --link radio").add_argument
    add("--air-rate", type=int, metavar="BITS", help="bits a second on the air (default 9600)")
    add("--frame-limit", type=int, metavar="BYTES", help="the radios' longest frame (default 255)")
    add(
        "--pair-loss",
        action="append",
        metavar="A-B=RATE",
        help="repeatable: the share of frames lost between two radios, as in 1-3=0.5, hub-2=10%%"
        " or all=0.05; at 1 they cannot hear each other",
    )


def _fits_one_core(scenario: Scenario) -> bool:
    """Firmware and paced lines run beside the nodes, and need a core of their own."""
    if scenario.firmware or has_uart(scenario) or is_shared(scenario):
        return False
    slot_time = slot_time_of(scenario)
    if slot_time and scenario.link == "serial" and scenario.nodes * NODE_TIME > slot_time:
        return False
    return scenario.nodes <= MAX_NODES_A_CORE


def main(args: argparse.Namespace) -> int:
    scenario = emulation.read_scenario(args)
    if _fits_one_core(scenario):
        stay_on_one_core()
    has_devices = scenario.firmware or scenario.attach
    only_sockets = scenario.link in ("unix", "tcp") and not has_devices and not scenario.slot_time
    is_endless = args.web and not scenario.slots and scenario.arrivals is None
    report = play(args, whole_run(scenario, is_endless), only_sockets)
    return 1 if report.failures else 0
