"""Half-duplex packet radios on one frequency, and KISS modems on pseudo-terminals for them.

The model carries bytes, and knows no frames.
"""

import asyncio
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from macstack.core.kiss import KISS_DATA, Kiss, kiss_message
from macstack.protocols.chance import stream
from macstack.system.pty import Pty

PREAMBLE = 8  # bytes of airtime for a frame's preamble, its sync word, and the radio's own CRC
NO_FRAME_LIMIT = sys.maxsize


class Scheduler(Protocol):
    """An event loop, or the clock of a simulation."""

    def time(self) -> float: ...

    def call_at(
        self, when: float, callback: Callable[[Any], object], argument: Any, /
    ) -> object: ...


@dataclass(frozen=True, slots=True)
class AirSettings:
    rate: int  # bits a second
    latency: float = 0  # seconds from handing a radio a frame until it is on the air
    frame_limit: int = 255  # bytes; a radio drops a longer frame
    collisions: str = "silent"
    pair_loss: Mapping[frozenset[int], float] = field(default_factory=dict)
    noise: float = 0  # the share of bits that flip; a radio drops a frame that has one
    seed: int = 1

    def airtime(self, size: int) -> float:
        return 8 * (PREAMBLE + size) / self.rate


@dataclass(slots=True, eq=False)
class _Transmission:
    sender: int
    data: bytes
    start: float
    end: float
    instead: Mapping[int, bytes]
    is_broken_off: bool = False
    overlaps: list["_Transmission"] = field(default_factory=list)


class Air:
    """Radios have numbers. Each has a function in `listeners`, which gets what it hears."""

    def __init__(self, settings: AirSettings, scheduler: Scheduler) -> None:
        self.settings = settings
        self._scheduler = scheduler
        self.listeners: dict[int, Callable[[bytes], None]] = {}
        # It is told the listener and the bytes, for each frame that a radio does not get whole.
        self.on_miss: Callable[[int, bytes], None] = lambda listener, data: None
        self._random = stream(settings.seed, "air")
        self._transmissions: list[_Transmission] = []  # those that have not ended
        self._busy_until: defaultdict[int, float] = defaultdict(float)  # by sender

    def send(
        self,
        sender: int,
        data: bytes,
        latency_s: float = 0,
        instead: Mapping[int, bytes] | None = None,
    ) -> None:
        """A radio sends its frames one after the other, and does not listen first.

        `latency_s` adds to that of all radios. `instead` has other bytes, or none, for some
        listeners.
        """
        if len(data) > self.settings.frame_limit:
            return
        keyed_up = self._scheduler.time() + self.settings.latency + latency_s
        start = max(keyed_up, self._busy_until[sender])
        end = start + self.settings.airtime(len(data))
        new = _Transmission(sender, data, start, end, instead or {})
        self._busy_until[sender] = new.end
        for other in self._transmissions:
            if other.start < new.end and new.start < other.end:
                other.overlaps.append(new)
                new.overlaps.append(other)
        self._transmissions.append(new)
        self._scheduler.call_at(new.end, self._end, new)

    def silence(self, sender: int) -> None:
        """Nobody hears the frames that it has not finished."""
        for transmission in self._transmissions:
            if transmission.sender == sender:
                transmission.is_broken_off = True

    def _end(self, transmission: _Transmission) -> None:
        self._transmissions.remove(transmission)
        for listener, hear in list(self.listeners.items()):
            if listener == transmission.sender:
                continue
            data = self._as_heard(transmission, listener)
            if data != transmission.data:
                self.on_miss(listener, transmission.data)
            if data:
                hear(data)
        transmission.overlaps.clear()

    def _as_heard(self, transmission: _Transmission, listener: int) -> bytes:
        data = transmission.instead.get(listener, transmission.data)
        if not data or transmission.is_broken_off or self._is_lost(transmission, listener):
            return b""
        if not transmission.overlaps:
            return data
        senders = {other.sender for other in transmission.overlaps}
        if listener in senders:  # it cannot hear while it sends
            return b""
        rivals = [sender for sender in senders if self._loss(sender, listener) < 1]
        if not rivals:
            return data
        if self.settings.collisions == "silent" or not self._is_strongest(transmission, rivals):
            return b""
        if self.settings.collisions == "capture":
            return data
        return _garbled(data)

    def _is_lost(self, transmission: _Transmission, listener: int) -> bool:
        if not self.settings.pair_loss and not self.settings.noise:
            return False
        is_in_range = 1 - self._loss(transmission.sender, listener)
        is_intact = (1 - self.settings.noise) ** (8 * len(transmission.data))
        return self._random.random() >= is_in_range * is_intact

    def _is_strongest(self, transmission: _Transmission, rivals: list[int]) -> bool:
        seed = self.settings.seed
        own = strength_of(transmission.sender, seed)
        return all(own > strength_of(rival, seed) for rival in rivals)

    def _loss(self, sender: int, listener: int) -> float:
        return self.settings.pair_loss.get(frozenset((sender, listener)), 0)


def _garbled(data: bytes) -> bytes:
    """As a chip hands over a frame with a CRC error: it began well, and ends wrong."""
    return data[:-1] + bytes([data[-1] ^ 0xFF])


def strength_of(node: int, seed: int) -> float:
    """With capture, the strongest sender gets through. As with distance, a run has one order."""
    return stream(seed, "strength", node).random()


_READ_SIZE = 4096


@contextmanager
def kiss_modems(air: Air, count: int) -> Iterator[list[str]]:
    """The serial ports of the radios from 0 on."""
    with ExitStack() as stack:
        yield [stack.enter_context(_modem(air, radio)) for radio in range(count)]


@contextmanager
def _modem(air: Air, radio: int) -> Iterator[str]:
    loop = asyncio.get_running_loop()
    kiss = Kiss()

    def read() -> None:
        with suppress(OSError):
            for data in kiss.messages(os.read(pty.master, _READ_SIZE)):
                air.send(radio, data)

    def hear(data: bytes) -> None:
        with suppress(OSError):  # The frame is lost if nobody reads that port.
            os.write(pty.master, kiss_message(KISS_DATA, data))

    with closing(Pty()) as pty:
        os.set_blocking(pty.master, False)
        loop.add_reader(pty.master, read)
        air.listeners[radio] = hear
        try:
            yield pty.path
        finally:
            del air.listeners[radio]
            loop.remove_reader(pty.master)
