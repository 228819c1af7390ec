"""The hub's end of a shared line: it sends, and waits for a frame or for silence."""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from macstack.core import frames as v2
from macstack.errors import InputError, MacstackError
from macstack.lockstep.codec import Frame, size_of
from macstack.lockstep.realtime import Timer
from macstack.net.links import is_socket, open_link
from macstack.net.links.link import Link, LinkDown, SerialOptions

log = logging.getLogger("macstack")

REOPEN = 0.25  # seconds between tries to open a port that was unplugged
PAUSE_IN_DATA = 0.02  # seconds; an adapter or a busy sender can stop in the middle of a frame
ECHOES = 64  # the latest frames of each kind, which an adapter may still echo


class Heard(NamedTuple):
    frame: Frame
    began: float  # when its first bytes arrived
    ended: float


class Line:
    """`guard` is how long the line has to rest before the hub sends."""

    link: Link

    def __init__(self, serial: SerialOptions, guard: float, timer: Timer) -> None:
        self.port = ""  # until it has been opened
        self.sent_until = 0.0  # when the last bit of the hub's latest frame leaves
        self.busy_until = 0.0  # the same, or else when the latest bytes arrived
        self._serial = serial
        self._guard = guard
        self._now = timer.now
        self._is_closed = True
        self._heard: deque[Heard] = deque()
        self._sent: defaultdict[type, deque[Frame]] = defaultdict(lambda: deque(maxlen=ECHOES))
        self._frame_began: float | None = None  # of the frame that is arriving
        self._news = asyncio.Event()

    async def open(self, port: str) -> None:
        if is_socket(port):
            needs = "the serial port of a shared line, or a modem such as kiss:tcp://HOST:PORT"
            raise InputError(f"a hub needs {needs}, and not {port}")
        self.port = port
        try:
            await open_link(self.port, self, self._serial)
        except LinkDown as error:
            raise InputError(f"cannot open {self.port}: {error}") from None
        self._is_closed = False

    async def reopen(self) -> None:
        """Wait until the port has been plugged in again."""
        while not self.link.is_open:
            await asyncio.sleep(REOPEN)
            with suppress(MacstackError):
                await open_link(self.port, self, self._serial)
                log.info("%s is back", self.port)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self.link.close()

    async def wait_for_guard(self) -> None:
        if self._guard:
            await asyncio.sleep(self.busy_until + self._guard - self._now())

    def send(self, frames: Sequence[Frame]) -> None:
        self.link.send(frames)
        size = sum(map(size_of, frames))
        self.sent_until = max(self.sent_until, self._now()) + self.link.airtime(size)
        self.busy_until = self.sent_until
        for frame in frames:
            self._sent[type(frame)].append(frame)

    async def receive(self, silence: float, limit: float) -> Heard | None:
        """The next frame, or None once the line has been silent for that long.

        At the time `limit` it gives up even on a line that is never silent.
        """
        while not self._heard:
            pause = max(silence, PAUSE_IN_DATA) if self._is_within_data() else silence
            left = min(self.busy_until + pause, limit) - self._now()
            if left <= 0 or not self.link.is_open:
                self.link.end_frame()  # what has come without its closing zero was cut off
                break
            await self._wait_for_news(left)
        return self._heard.popleft() if self._heard else None

    def _is_within_data(self) -> bool:
        begun = self.link.unfinished_frame()
        return len(begun) > 1 and v2.KINDS.get(begun[1]) is v2.Data  # COBS has a byte before it

    async def _wait_for_news(self, seconds: float) -> None:
        self._news.clear()
        timer = asyncio.get_running_loop().call_later(seconds, self._news.set)
        try:
            await self._news.wait()
        finally:
            timer.cancel()

    # What the link tells.

    def link_opened(self, link: Link) -> None:
        self.link = link
        link.on_bytes = self._note_bytes
        self.busy_until = self._now()

    def link_closed(self) -> None:
        if not self._is_closed:
            log.warning("%s was unplugged; waiting for it", self.port)
        self._news.set()

    def frames_received(self, frames: list[Frame]) -> None:
        now = self._now()
        for frame in frames:
            if frame not in self._sent[type(frame)]:
                self._heard.append(Heard(frame, self._frame_began or now, now))
                self._news.set()
            self._frame_began = None

    def _note_bytes(self) -> None:
        now = self._now()
        self.busy_until = max(self.busy_until, now)
        if not self._frame_began and self.link.unfinished_frame():
            self._frame_began = now
