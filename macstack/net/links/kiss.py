"""`kiss:PORT` and `kiss:tcp://HOST:PORT`: a packet radio behind a KISS modem."""

import asyncio
import logging
import re
from math import inf

from macstack.core.kiss import COMMAND_MODE, Kiss, kiss_message
from macstack.core.machine import Port
from macstack.errors import InputError
from macstack.net.links import serial_server
from macstack.net.links.link import Link, Receiver, SerialOptions
from macstack.net.links.sockets import warn_of_serial_options

log = logging.getLogger("macstack")

NO_SETUP = "nosetup"  # for an RNode, to which the commands below mean bandwidth, power and coding
SETUP_INTERVAL_S = 60.0  # a modem that restarts has its CSMA on again, and does not tell

# With these commands a modem sends at once. Its own CSMA would delay a frame into another slot.
_PERSISTENCE = kiss_message(2, b"\xff")
_SLOT_TIME = kiss_message(3, b"\0")
_FULL_DUPLEX = kiss_message(5, b"\1")
NO_CSMA = _PERSISTENCE + _SLOT_TIME + _FULL_DUPLEX

_PROMPT = re.compile(rb"(^|[\r\n])cmd: ?\Z")  # A KISS message would end with its delimiter.
_TAIL = 8  # bytes


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    modem, _, option = url.partition(":")[2].partition(",")
    if option not in ("", NO_SETUP):
        raise InputError(f"{url}: the only option of a modem is {NO_SETUP}")
    if not modem or modem.startswith("//") or modem.lower().startswith(("unix://", "kiss:")):
        raise InputError(
            f"{url}: write kiss:PORT, as in kiss:/dev/ttyUSB0, or kiss:tcp://HOST:PORT"
        )
    if options.rts:
        raise InputError(f"cannot use --rts on {url}: a modem keys its radio by itself")
    link = KissLink(url, receiver, options, sends_setup=not option)
    if modem.lower().startswith("tcp://"):
        await serial_server.connect(modem, link)
        warn_of_serial_options(url, options)
    else:
        from macstack.net.links import serial_port  # a modem on a socket need not load pyserial

        await serial_port.connect(modem, link, options)
    return link


class KissLink(serial_server.ServerLink):
    """On a serial port, what a ServerLink adds finds nothing to do."""

    def __init__(
        self, name: str, receiver: Receiver, options: SerialOptions, sends_setup: bool
    ) -> None:
        super().__init__("serial", Port(name, Kiss()), receiver, options.listen_only)
        self._next_setup_at = 0.0 if sends_setup else inf
        self._tail = b""
        self._has_seen_prompt = False

    def data_received(self, data: bytes) -> None:
        self._tail = (self._tail + data)[-_TAIL:]
        if _PROMPT.search(self._tail) and not self._has_seen_prompt:
            self._has_seen_prompt = True
            log.warning('%s says "cmd:": %s', self.port.name, COMMAND_MODE)
        super().data_received(data)

    def write(self, data: bytes) -> None:
        now = asyncio.get_running_loop().time()
        if now >= self._next_setup_at:
            self._next_setup_at = now + SETUP_INTERVAL_S
            super().write(NO_CSMA)
        super().write(data)
