"""The packets that got through to one node, until it confirms them (go-back-N)."""

from collections import Counter, deque
from itertools import islice

from macstack.core.counters import distance, wrap
from macstack.core.frames import is_probe, is_test
from macstack.lockstep.frames import Data, Relay

BACKLOG = 4096  # for a destination that is deaf or unplugged; later packets are missed
WINDOW = 32  # unconfirmed at a time: far below the 256 numbers, and a modest burst for a UART
_NUMBER_BITS = 8


class RelayQueue:
    def __init__(self) -> None:
        self.waiting: deque[Relay] = deque()
        self.confirmed = 0
        self.dropped = 0  # of those, for want of room in the node's application
        self.misses: Counter[str] = Counter()  # by reason
        self.missed_from: Counter[int] = Counter()  # applications' packets, by sender
        self.has_application_packet = False
        self._dropped_earlier = 0  # in other sessions
        self._first_number = 0  # of the oldest waiting packet, counted from the session's start
        self._sent_in: deque[int] = deque()  # the slots in which the oldest ones went out

    def is_urgent(self) -> bool:
        """Test packets can wait until their destination wakes, unless there are many."""
        return self.has_application_packet or len(self.waiting) >= WINDOW

    def add(self, data: Data) -> None:
        if not is_test(data):
            self.has_application_packet = True
        number = wrap(self._first_number + len(self.waiting), _NUMBER_BITS)
        relay = Relay(number, data.src, data.dst, data.boot, data.seq, data.flags, data.payload)
        self.waiting.append(relay)

    def miss(self, packet: Data | Relay, reason: str) -> None:
        self.misses[reason] += 1
        if not is_test(packet) and not is_probe(packet):
            self.missed_from[packet.src] += 1

    def take(self, slot: int, most: int = WINDOW) -> list[Relay]:
        """The next relays to send."""
        start = len(self._sent_in)
        relays = list(islice(self.waiting, start, min(start + most, WINDOW)))
        self._sent_in += [slot] * len(relays)
        return relays

    def confirm(self, relayed: int, slot: int) -> None:
        """The node had taken `relayed` packets when it answered the beacon of `slot`."""
        taken = distance(self._first_number, relayed, _NUMBER_BITS)
        if taken <= WINDOW and taken <= len(self.waiting):
            self._remove_oldest(taken)
        if self._sent_in and self._sent_in[0] <= slot:  # it went out before that beacon
            self.go_back()

    def take_count(self, received: int) -> None:
        """The node says that it has received this many of this session's confirmed packets."""
        dropped = distance(received, self._first_number)
        if dropped <= self._first_number:
            self.dropped = self._dropped_earlier + dropped

    def forget_misses_from(self, sender: int) -> None:
        self.missed_from.pop(sender, None)

    def go_back(self) -> None:
        """Send all waiting packets again."""
        self._sent_in.clear()

    def end_session(self) -> None:
        for relay in self.waiting:
            self.miss(relay, "restarted")
        self.waiting.clear()
        self.has_application_packet = False
        self._dropped_earlier = self.dropped
        self._first_number = 0
        self.go_back()

    def _remove_oldest(self, packets: int) -> None:
        for _ in range(packets):
            self.waiting.popleft()
            if self._sent_in:
                self._sent_in.popleft()
        self._first_number += packets
        self.confirmed += packets
        if not self.waiting:
            self.has_application_packet = False
