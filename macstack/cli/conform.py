"""Drive a device through named checks, and name the first slot that is wrong in each."""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from macstack.cli import options
from macstack.cli.streams import output_has_ended
from macstack.errors import InputError
from macstack.scenario.derived import network_of
from macstack.scenario.links import slot_airtime, suggest_slot_time
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import FIRMWARE_PROTOCOLS
from macstack.scenario.unused import ignored
from macstack.testing.conform import Subject, Verdict, conform
from macstack.testing.v2 import conform as v2_conform
from macstack.testing.v2 import port as v2_port
from macstack.text import duration, parse_duration, printable, reason

log = logging.getLogger("macstack")

_DEFAULT_SLOT_TIME = 0.05  # seconds


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("port", metavar="PORT", help="the device's serial port, such as /dev/ttyACM0 or COM3")
    add(
        "--wire",
        type=options.whole(1, 2),
        default=1,
        metavar="VERSION",
        help="1 (default), or 2 as a hub speaks it; for 2 the device needs its id built in",
    )
    options.add_network(parser, default=None)
    options.add_baud(parser)
    add("--id", type=options.whole(1, 64), default=2, metavar="K", help="its node id (default 2)")
    add("--nodes", type=options.whole(2, 64), metavar="N", help="network size (default 4)")
    add("--protocol", choices=FIRMWARE_PROTOCOLS, default="cima", help="(default cima)")
    add("--slot-time", metavar="TIME", help="the slot that it must answer within (default 50ms)")
    add("--captures", type=Path, metavar="DIR", help="keep a capture of each check there")


def main(args: argparse.Namespace) -> int:
    verdicts = _on_wire_1(args) if args.wire == 1 else _on_wire_2(args)
    checks = 0
    failures = 0
    for verdict in verdicts:
        word = "pass" if verdict.passed else "FAIL"
        print(f"{word}  {verdict.check:<17} {printable(verdict.detail)}", flush=True)
        checks += 1
        if not verdict.passed:
            failures += 1
        if failures and output_has_ended() and not args.captures:
            break  # The status is settled, and nobody would see the other checks.
    print(f"{checks - failures} of {checks} checks passed")
    return 1 if failures else 0


def _on_wire_1(args: argparse.Namespace) -> Iterator[Verdict]:
    subject = _subject(args)
    if args.network is not None:
        log.warning("warning: %s", ignored("--network", "only --wire 2 has a network id"))
    if args.captures:
        _make_folder(args.captures)
    return conform(subject)


def _on_wire_2(args: argparse.Namespace) -> Iterator[Verdict]:
    nodes = args.nodes or max(4, args.id)
    if args.id > nodes:
        raise InputError(f"node {args.id} is not in a network of {nodes}; raise --nodes")
    try:
        answer_time = parse_duration(args.slot_time) if args.slot_time else _DEFAULT_SLOT_TIME
    except ValueError as error:
        raise InputError(f"--slot-time: {error}") from None
    if args.captures:
        log.warning(
            "warning: %s", ignored("--captures", "with --wire 2 a failure shows its frames")
        )
    subject = v2_port.Subject(
        args.port, args.baud, args.id, nodes, args.protocol, args.network or 0, answer_time
    )
    return v2_conform.conform(subject)


def _subject(args: argparse.Namespace) -> Subject:
    nodes = args.nodes or max(4, args.id)
    base = Scenario(nodes=nodes, protocol=args.protocol, load=0, baud=args.baud, timeout="2s")
    # At a low baud rate, the frames need a longer slot than the default.
    least_slot_time = suggest_slot_time(slot_airtime(network_of(base), args.baud))
    slot_time = args.slot_time or duration(max(_DEFAULT_SLOT_TIME, least_slot_time))
    # Making this scenario refuses a bad value now, and not in the middle of the checks.
    replace(base, slot_time=slot_time, attach={args.id: args.port})
    return Subject(args.port, args.id, base, slot_time, args.captures)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {reason(error)}") from None
