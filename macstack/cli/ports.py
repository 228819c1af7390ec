"""List this computer's serial ports, with the names that their USB devices give."""

import argparse
import logging

from macstack.cli.tables import table
from macstack.net.links.ports import list_ports
from macstack.text import printable

log = logging.getLogger("macstack")


def configure(parser: argparse.ArgumentParser) -> None:
    """It has no flags."""


def main(args: argparse.Namespace) -> int:
    rows = [[printable(cell) for cell in port] for port in list_ports()]
    if not rows:
        log.info("there is no serial port; is the device plugged in, and its driver installed?")
        return 0
    header = ("port", "USB id", "name", "serial number")
    print(table([header, *rows], left=len(header)))
    return 0
