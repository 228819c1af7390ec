"""`kiss:PORT` and `kiss:tcp://HOST:PORT`: a packet radio behind a KISS modem."""

import asyncio

from macstack.core.kiss import Kiss, kiss_message
from macstack.core.machine import Port
from macstack.errors import InputError
from macstack.net.links import tcp
from macstack.net.links.link import Link, Receiver, SerialOptions
from macstack.net.links.sockets import SocketLink, warn_of_serial_options

SETUP_INTERVAL_S = 60.0  # a modem that restarts has its CSMA on again, and does not tell

# With these commands a modem sends at once. Its own CSMA would delay a frame into another slot.
_PERSISTENCE = kiss_message(2, b"\xff")
_SLOT_TIME = kiss_message(3, b"\0")
_FULL_DUPLEX = kiss_message(5, b"\1")
NO_CSMA = _PERSISTENCE + _SLOT_TIME + _FULL_DUPLEX


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    _, _, modem = url.partition(":")
    if not modem or modem.startswith("//") or modem.lower().startswith(("unix://", "kiss:")):
        raise InputError(
            f"{url}: write kiss:PORT, as in kiss:/dev/ttyUSB0, or kiss:tcp://HOST:PORT"
        )
    if options.rts:
        raise InputError(f"cannot use --rts on {url}: a modem keys its radio by itself")
    link = KissLink(url, receiver, options)
    if modem.lower().startswith("tcp://"):
        await tcp.connect(modem, link)
        warn_of_serial_options(url, options)
    else:
        from macstack.net.links import serial_port  # a modem on a socket need not load pyserial

        await serial_port.connect(modem, link, options)
    return link


class KissLink(SocketLink):
    """On a serial port, what a SocketLink adds finds nothing to do."""

    def __init__(self, name: str, receiver: Receiver, options: SerialOptions) -> None:
        super().__init__("serial", Port(name, Kiss()), receiver, options.listen_only)
        self._next_setup_at = 0.0

    def write(self, data: bytes) -> None:
        now = asyncio.get_running_loop().time()
        if now >= self._next_setup_at:
            self._next_setup_at = now + SETUP_INTERVAL_S
            super().write(NO_CSMA)
        super().write(data)
