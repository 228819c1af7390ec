"""Argument types and flags that several commands share."""

import argparse
import asyncio
import os
import signal
import sys
from collections.abc import Callable
from typing import TypeVar

from macstack.core.frames import MAX_NETWORK
from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError
from macstack.net.limits import COLLISIONS
from macstack.system.files import read_text

T = TypeVar("T")
SECRET_VARIABLE = "MACSTACK_SECRET"
_MAX_DIGITS = 20  # This is enough for any 64-bit number.
_MAX_SECRET_BYTES = 1 << 20


def list_of(parse_item: Callable[[str], T]) -> Callable[[str], list[T]]:
    """The type of an argument whose items are separated by commas."""

    def parse(text: str) -> list[T]:
        try:
            return [parse_item(part.strip()) for part in text.split(",")]
        except ValueError:
            raise argparse.ArgumentTypeError(f"cannot read {text!r} as a list of numbers") from None

    return parse


def whole(low: int, high: int) -> Callable[[str], int]:
    """The type of an argument that is a whole number from `low` to `high`."""

    def parse(text: str) -> int:
        is_number = text.isdecimal() and len(text) <= _MAX_DIGITS
        if not is_number or not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from {low:,} to {high:,}")
        return int(text)

    return parse


def add_baud(parser: argparse._ActionsContainer, default: int | None = DEFAULT_BAUD) -> None:
    parser.add_argument(
        "--baud",
        type=whole(50, 12_000_000),
        default=default,
        help=f"baud rate of serial links (default {DEFAULT_BAUD})",
    )


def add_rts(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--rts", action="store_true", help="on a bus, raise RTS while sending to enable the driver"
    )
    parser.add_argument(
        "--rts-inverted",
        dest="rts",
        action="store_const",
        const="inverted",
        help="as --rts, but RTS is low while sending",
    )


def add_network(parser: argparse._ActionsContainer, default: int | None) -> None:
    parser.add_argument(
        "--network",
        type=whole(0, MAX_NETWORK),
        default=default,
        metavar="ID",
        help=f"the id that a hub and its nodes share, up to {MAX_NETWORK} (default 0)",
    )


def add_collisions(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--collisions",
        metavar="|".join(COLLISIONS),
        help="what a collision is heard as: noise, silence, or the stronger frame (default garbled,"
        " unless the medium is a packet radio)",
    )


def add_capture(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--capture", metavar="FILE", help="write pcapng to a file, a FIFO or - (standard output)"
    )


def add_secret(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--secret-file",
        metavar="FILE",
        help=f"the secret that channel and nodes share (default: ${SECRET_VARIABLE})",
    )


def read_secret(args: argparse.Namespace) -> str | None:
    if not args.secret_file:
        return os.environ.get(SECRET_VARIABLE, "").strip() or None
    secret = read_text(args.secret_file, _MAX_SECRET_BYTES).strip()
    if not secret:
        raise InputError(f"{args.secret_file} is empty; write a secret into it")
    return secret


def on_signals(stop: Callable[[], object]) -> None:
    """Make Ctrl-C, SIGTERM and a closed terminal call `stop` in the running event loop."""
    loop = asyncio.get_running_loop()
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Windows has no SIGHUP, and a command under nohup has to go on ignoring it.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    if sys.platform == "win32":
        numbers.append(signal.SIGBREAK)
        # If the loop's wake-up socket is busy, the loop is awake anyway. That needs no traceback.
        wake_up = signal.set_wakeup_fd(-1)  # There is no other way to read it.
        signal.set_wakeup_fd(wake_up, warn_on_full_buffer=False)
    for number in numbers:
        try:
            loop.add_signal_handler(number, stop)
        except NotImplementedError:  # The event loops of Windows lack it.
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
    # asyncio closes its wake-up socket first, and a signal just then would print a traceback.
    if task := asyncio.current_task():
        task.add_done_callback(lambda _: signal.set_wakeup_fd(-1))
