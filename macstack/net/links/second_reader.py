"""Names another program that reads a serial port without taking its lock."""

import logging
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from macstack.net.links.link import Link
from macstack.text import printable

log = logging.getLogger("macstack")

PSEUDO_TERMINALS = "/dev/pts/"


def look_for_second_reader(link: Link, fd: int) -> None:
    """Look as a port opens, since a program that always reads first causes no empty read.

    A pseudo-terminal is left out: the program that made it often holds it open without reading.
    """
    with suppress(OSError):
        if not os.ttyname(fd).startswith(PSEUDO_TERMINALS) and _other_programs(fd):
            note_second_reader(link, fd)


def note_second_reader(link: Link, fd: int) -> None:
    if link.has_second_reader:
        return
    link.has_second_reader = True
    text = f"another program has {link.port.name} open, and what it reads is lost here"
    if programs := _other_programs(fd):
        text += f"; look at {', '.join(programs)}"
    _warn_once(text)


@cache
def _warn_once(text: str) -> None:
    """`conform` and the pytest fixtures open one port many times."""
    log.warning("%s", text)


def _other_programs(fd: int) -> list[str]:
    """Those that have the same file open, as far as Linux's /proc shows them to this user."""
    try:
        device = Path(f"/proc/self/fd/{fd}").readlink()
    except OSError:
        return []
    programs = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # the process has ended, or is another user's
            if int(process.name) != os.getpid() and _has_open(process, device):
                name = printable((process / "comm").read_bytes().strip())
                programs.append(f"{name} (pid {process.name})")
    return programs


def _has_open(process: Path, device: Path) -> bool:
    for descriptor in (process / "fd").iterdir():
        with suppress(FileNotFoundError):  # it has been closed since the listing
            if descriptor.readlink() == device:
                return True
    return False
