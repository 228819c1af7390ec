"""What `node` and `hub` share: the flags that make a node a pipe or a network interface."""

import argparse
from collections.abc import Callable

from macstack.errors import InputError
from macstack.net.driver import Driver
from macstack.net.tun import require_tun

_OUTPUTS = ("capture", "json", "trace", "packets")


def configure(parser: argparse._ActionsContainer, node_id: Callable[[str], int]) -> None:
    use = parser.add_mutually_exclusive_group().add_argument
    use("--to", type=node_id, metavar="K", help="send standard input to K; print what K sends")
    use("--tun", metavar="NAME", help="be the Linux network interface NAME")
    parser.add_argument(
        "--address",
        action="append",
        metavar="CIDR",
        help="repeatable, with --tun (default 10.77.0.K/16 and fd77::K/64)",
    )


def check(args: argparse.Namespace) -> None:
    for output in _OUTPUTS:
        if args.to and getattr(args, output, None) == "-":
            raise InputError(f"--to and --{output} - cannot share standard output")
    if args.address and not args.tun:
        raise InputError("--address goes with --tun")
    if args.tun:
        require_tun()


async def run(driver: Driver, args: argparse.Namespace) -> None:
    if args.to:
        from macstack.net.pipe import run_pipe

        await run_pipe(driver, args.to)
    else:
        from macstack.net.tun import run_tun

        await run_tun(driver, args.tun, args.address)
