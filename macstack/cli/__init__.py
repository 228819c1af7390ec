"""The command line. Each command is a module with `configure(parser)` and `main(args)`."""

import argparse
import logging
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from macstack.cli.streams import Output, OutputEnded, guarded_streams
from macstack.errors import InputError, MacstackError
from macstack.protocols.plugins import blaming_protocols
from macstack.text import printable, reason, unknown

COMMANDS = {
    "run": "run a channel and one process a node",
    "channel": "run a channel for nodes that you start yourself",
    "hub": "be the hub of a real RS-485 line or of radios, and one of its nodes",
    "node": "run one node: on test traffic, as a pipe, or as a network interface",
    "ctl": "pause, step, disturb or load a run that is under way",
    "sweep": "compare protocols over a grid of sizes, loads, faults and seeds",
    "paper": "reproduce the paper's figures and check its claims",
    "conform": "check that a device on a serial port behaves as a node should",
    "ports": "list the serial ports, with their USB names",
    "firmware": "build the C node, or boot it on a pseudo-terminal",
    "decode": "print or draw a capture",
    "verify": "check that the nodes in a capture kept to their turns",
    "wireshark": "install or remove the dissector and the live capture interface",
}
# These only print, so they stop when their output ends. All others finish their work.
_FILTERS = {"decode"}

log = logging.getLogger("macstack")


class Parser(argparse.ArgumentParser):
    """Its errors are one line, like all others."""

    # argparse fills this in. It has no public way to list the flags of a parser and its groups.
    _option_string_actions: dict[str, argparse.Action]

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.removeprefix('argument ')} (see {self.prog} --help)")

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        args, extra = self.parse_known_args(argv)
        if extra:
            # That misses `uno` in `firmware build -D NODE_ID=2 uno`. Intermixed parsing finds it,
            # but cannot go first, since it takes the file in `decode -- -x.pcapng` for a flag.
            args, extra = self.parse_known_intermixed_args(argv)
        if not extra:
            return args
        if not extra[0].startswith("--"):
            self.error(f"unexpected {extra[0]!r}")
        given, _, _ = extra[0].partition("=")
        known = [flag for flag in self._option_string_actions if flag.startswith("--")]
        raise InputError(unknown("flag", given, known))


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"macstack: {printable(record.getMessage())}"


class _Handler(logging.Handler):
    """Looks standard error up each time, since a progress bar or a live view replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def _log_to_standard_error() -> None:
    handler = _Handler()
    handler.setFormatter(_Formatter())
    log.handlers = [handler]
    log.propagate = False
    log.setLevel(logging.INFO)
    logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns of each write to a lost link


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if argv is None:
        argv = sys.argv[1:]
    _log_to_standard_error()
    with guarded_streams() as output:
        status = _run(argv, output)
        if output.error:
            log.error("cannot write standard output: %s", reason(output.error))
            return status or 1
        return status


def _run(argv: Sequence[str], output: Output) -> int:
    """Turn each way in which a command can end into an exit status."""
    output.stops_command = bool(argv) and argv[0] in _FILTERS
    try:
        try:
            return _dispatch(argv)
        finally:
            output.stops_command = False
            sys.stdout.flush()
    except OutputEnded:
        return 0
    except SystemExit as request:
        if request.code:
            raise
        return 0  # argparse has printed the help.
    except InputError as error:
        log.error("%s", error)
        return 2
    except MacstackError as error:
        log.error("%s", error)
        return 1
    except KeyboardInterrupt:
        log.error("interrupted")
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        log.error("%s%s", place, reason(error))
        return 1


def _dispatch(argv: Sequence[str]) -> int:
    name = argv[0] if argv else "--help"
    if name in ("-h", "--help"):
        rows = "\n".join(f"  {command:<11}{text}" for command, text in COMMANDS.items())
        print(f"usage: macstack COMMAND [--help] ...\n\n{rows}\n\nStart with: macstack run")
        return 0
    if name == "--version":
        from importlib.metadata import version

        print("macstack", version("macstack"))
        return 0
    if name not in COMMANDS:
        raise InputError(unknown("command", name, COMMANDS))
    command = import_module(f"macstack.cli.{name}")
    # Flags cannot be abbreviated, since a later flag must not change what an old command means.
    parser = Parser(f"macstack {name}", description=command.__doc__, allow_abbrev=False)
    command.configure(parser)
    with blaming_protocols():
        args = parser.parse(argv[1:])
        return int(command.main(args))
