"""The device under test, and its serial port: bytes out, and the device's frames in."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from macstack.core.frames import Damaged
from macstack.errors import InputError, MacstackError
from macstack.lockstep.codec import Decoder, Frame
from macstack.lockstep.link import FrameLink
from macstack.net.links import is_socket, open_now
from macstack.net.links.link import SerialOptions


@dataclass(frozen=True, slots=True)
class Subject:
    port: str
    baud: int
    node: int
    nodes: int
    protocol: str
    network: int
    answer_time: float  # the seconds within which it has to answer


ECHOES = 64  # the latest frames that an adapter may still echo


class Port:
    """It drops echoes, and counts what is no frame."""

    link: FrameLink

    def __init__(self) -> None:
        self.damaged = 0
        self._heard: deque[Frame] = deque()
        self._sent: deque[tuple[type, Frame]] = deque(maxlen=ECHOES)
        self._news = asyncio.Event()

    async def open(self, url: str, baud: int) -> None:
        if is_socket(url):
            raise InputError(f"a device is checked on its serial port, and not on {url}")
        await open_now(url, FrameLink(self), SerialOptions(baud))

    async def close(self) -> None:
        self.link.close()
        await asyncio.sleep(0)  # The port is released in the next turn of the event loop.

    def write(self, data: bytes) -> None:
        self._check_is_open()
        self._sent += [(type(frame), frame) for frame in Decoder().feed(data)]
        self.link.write(data)

    async def receive(self, seconds: float) -> Frame | None:
        """The next good frame, or None if none comes in that time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not self._heard:
                    self._check_is_open()
                    self._news.clear()
                    await self._news.wait()
        return self._heard.popleft() if self._heard else None

    def _check_is_open(self) -> None:
        if not self.link.is_open:
            raise MacstackError(f"{self.link.name} was unplugged")

    # What the link tells.

    def link_opened(self, link: FrameLink) -> None:
        self.link = link

    def link_closed(self) -> None:
        self._news.set()

    def frames_received(self, frames: list[Frame]) -> None:
        for frame in frames:
            if type(frame) is Damaged:
                self.damaged += 1
            elif (type(frame), frame) not in self._sent:
                self._heard.append(frame)
                self._news.set()
