"""`kiss:PORT` and `kiss:tcp://HOST:PORT`: a packet radio behind a KISS modem."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial

from macstack.core import kiss
from macstack.errors import InputError
from macstack.lockstep.codec import Frame
from macstack.net.links import tcp
from macstack.net.links.link import Link, Receiver, SerialOptions
from macstack.net.links.stream import SerialLink, warn_of_serial_options

PREFIX = "kiss:"
SETUP_INTERVAL = 60.0  # seconds; a modem that restarts has its CSMA on again, and does not tell


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    modem = url[len(PREFIX) :]
    if not modem or modem.startswith("//") or modem.lower().startswith(("unix://", PREFIX)):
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


class KissLink(SerialLink):
    """A modem hands over only whole frames, and tells nothing of how long they take."""

    def __init__(self, name: str, receiver: Receiver, options: SerialOptions) -> None:
        super().__init__(name, receiver, options)
        self._unframer = kiss.Unframer()
        self._next_setup = 0.0

    def send(self, frames: Sequence[Frame]) -> None:
        now = asyncio.get_running_loop().time()
        if now >= self._next_setup:
            self._next_setup = now + SETUP_INTERVAL
            self.write(kiss.NO_CSMA)
        self.write(kiss.encode(frames))

    def prepare(self, frames: Sequence[Frame]) -> Callable[[], None]:
        return partial(self.send, frames)

    def airtime(self, size: int) -> float:
        return 0

    def data_received(self, data: bytes) -> None:
        frames = [frame for frame in map(kiss.frame_in, self._unframer.feed(data)) if frame]
        if frames:
            self.receiver.frames_received(frames)
        if frames and self.on_bytes:
            self.on_bytes()
