"""The test agent's packets in the queue of a node on version 2."""

from collections import deque

from macstack.core.counters import distance, wrap
from macstack.core.frames import FLAG_TEST, MAX_PAYLOAD
from macstack.core.outbox import Outbox, Outgoing
from macstack.sim.agent_frames import Offer, payload_of

NO_OFFER = Offer(node=0, dst=0, size=0, first=0, end=0)


class V2OutboxWithTests(Outbox):
    """The oldest test packet joins the queue. The others wait as a range of serials."""

    def __init__(self, packets: deque[Outgoing], boot: int) -> None:
        super().__init__(packets, boot)
        self.queued_test: Outgoing | None = None
        self._offer = NO_OFFER
        self._serial = 0  # of the oldest test packet
        self._tests = 0

    def take_offer(self, offer: Offer) -> None:
        offered = distance(offer.first, offer.end)
        if distance(offer.first, self._serial) >= offered:  # the oldest is not in the offer
            if self.queued_test:
                self.remove(self.queued_test, "it was withdrawn")
            self._serial = offer.first
        self._offer = offer
        self._tests = distance(self._serial, offer.end)

    def begin_slot(self, now: int, mtu: int) -> None:
        if self._tests and not self.queued_test:
            payload = payload_of(self._serial, min(self._offer.size, MAX_PAYLOAD))
            self.queued_test = Outgoing(self._offer.dst, payload, FLAG_TEST, self._next_test)
            self.packets.append(self.queued_test)
        super().begin_slot(now, mtu)

    def count(self, now: int) -> int:
        ready = self.ready(now)
        if self.queued_test in ready:
            return len(ready) + self._tests - 1
        return len(ready)

    def _next_test(self, problem: str) -> None:
        self.queued_test = None
        self._serial = wrap(self._serial + 1)
        self._tests -= 1
