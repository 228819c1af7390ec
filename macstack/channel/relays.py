"""Packets that got through, until their destination confirms them (go-back-N)."""

from collections import deque
from itertools import islice

from macstack.wire.frames import FLAG_TEST, Data, Relay

BACKLOG = 4096  # for a destination that is deaf or unplugged; later packets are missed
WINDOW = 32  # unconfirmed at a time: far below the 256 numbers, and a modest burst for a UART


class Relays:
    def __init__(self) -> None:
        self.waiting: deque[Relay] = deque()
        self.confirmed = self.missed = 0
        self.urgent = False  # an application's packet is among them
        self._number = 0  # of the oldest waiting packet
        self._sent_in: deque[int] = deque()  # the slots in which the oldest ones went out

    def add(self, data: Data) -> None:
        self.urgent |= not data.flags & FLAG_TEST
        if len(self.waiting) < BACKLOG:
            number = self._number + len(self.waiting) & 0xFF
            _, src, dst, boot, seq, flags, *_, payload = data
            self.waiting.append(Relay(number, src, dst, boot, seq, flags, payload))
        else:
            self.missed += 1

    def take(self, slot: int, most: int = WINDOW) -> list[Relay]:
        """The next frames to send."""
        start = len(self._sent_in)
        relays = list(islice(self.waiting, start, min(start + most, WINDOW)))
        self._sent_in += [slot] * len(relays)
        return relays

    def confirm(self, relayed: int, slot: int) -> None:
        """The node had taken `relayed` packets when it answered the beacon of `slot`."""
        taken = relayed - self._number & 0xFF
        if taken <= min(WINDOW, len(self.waiting)):
            for _ in range(taken):
                self.waiting.popleft()
                if self._sent_in:
                    self._sent_in.popleft()
            self._number += taken
            self.confirmed += taken
            self.urgent &= bool(self.waiting)
        if self._sent_in and self._sent_in[0] <= slot:
            self.rewind()

    def rewind(self) -> None:
        self._sent_in.clear()

    def end_session(self) -> None:
        self.missed += len(self.waiting)
        self.waiting.clear()
        self.urgent = False
        self.rewind()
        self._number = 0
