"""A station's queue."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from macstack.core import frames as v2
from macstack.core.frames import BROADCAST, Receipt


@dataclass(slots=True, eq=False)
class Outgoing:
    dst: int
    payload: bytes
    flags: int = 0
    done: Callable[[str], None] | None = None  # told why the packet was lost, or else ""
    arrived: int | None = None  # the slot, once a beacon has told it


TRIES = 8  # in which the hub heard the packet, and the destination did not take it
UNHEARD_TRIES = 32  # in which the hub did not hear it
UNHEARD_CALLS = 3  # for new nodes, in that time: they let the hub find out that a node is slow

# These end a packet at once, since another try would get the same answer.
_REFUSALS = {
    Receipt.TOO_LARGE: "is built for smaller payloads",
    Receipt.RESTARTED: "may have restarted, and may have had the packet before that",
}


@dataclass(slots=True)
class Head:
    """The state of the first packet for one destination."""

    boot: int
    seq: int = 0
    packet: Outgoing | None = None  # once it has been sent
    tries: int = 0
    unheard_tries: int = 0
    unheard_calls: int = 0
    may_have_arrived: int | None = None  # the first slot in which it can have


class Outbox:
    """`now` is a count of slots that never goes back."""

    def __init__(self, packets: deque[Outgoing], boot: int) -> None:
        self.packets = packets
        self.restart(boot)

    def restart(self, boot: int) -> None:
        self.boot = boot
        self.heads: defaultdict[int, Head] = defaultdict(lambda: Head(boot))  # by destination
        self._resting: dict[int, int] = {}  # the slot of its next try, by destination

    def begin_slot(self, now: int, mtu: int) -> None:
        """A packet that was queued for an earlier hub may be too large for this one."""
        while (ready := self.ready(now)) and len(ready[0].payload) > mtu:
            self.pop(ready[0].dst, f"the network now carries at most {mtu} bytes")

    def ready(self, now: int) -> Sequence[Outgoing]:
        """The packets that may be sent, in their order."""
        if not self._resting:
            return self.packets
        self._resting = {dst: until for dst, until in self._resting.items() if until > now}
        if not self._resting:
            return self.packets
        # A broadcast is also for those that rest, so it passes no packet, and none passes it.
        before_broadcast = takewhile(lambda packet: packet.dst != BROADCAST, self.packets)
        return [packet for packet in before_broadcast if packet.dst not in self._resting]

    def count(self, now: int) -> int:
        return len(self.ready(now))

    def age(self, dst: int, now: int) -> int:
        since = self.heads[dst].may_have_arrived
        return 0 if since is None else v2.age_of(now - since)

    # What became of a try.

    def note_receipt(self, dst: int, receipt: int, now: int) -> None:
        """The hub heard the packet in the slot before `now`."""
        if dst == BROADCAST or receipt == Receipt.TAKEN:
            self.pop(dst)
            return
        if receipt in _REFUSALS:
            self.pop(dst, f"node {dst} {_REFUSALS[Receipt(receipt)]}")
            return
        head = self.heads[dst]
        head.tries += 1
        if receipt != Receipt.FULL:
            self.note_possible_arrival(dst, now - 1)
        if head.tries < TRIES:
            self._resting[dst] = now + 2 ** (head.tries - 1) - 1
        elif receipt == Receipt.FULL:
            self.drop_all_for(dst, f"node {dst} had no room in {TRIES} tries")
        else:
            self.drop_all_for(dst, f"node {dst} did not confirm in {TRIES} tries")

    def note_unheard(self, dst: int) -> None:
        head = self.heads[dst]
        head.unheard_tries += 1
        if head.unheard_tries >= UNHEARD_TRIES and head.unheard_calls >= UNHEARD_CALLS:
            self.drop_all_for(dst, f"the hub did not hear it in {UNHEARD_TRIES} tries or more")

    def note_call_for_new_nodes(self) -> None:
        for head in self.heads.values():
            if head.unheard_tries:
                head.unheard_calls += 1

    def note_possible_arrival(self, dst: int, slot: int) -> None:
        head = self.heads[dst]
        if head.may_have_arrived is None:
            head.may_have_arrived = slot

    # Removing packets. Each uses up an id, so that its destination can tell that one is missing.

    def pop(self, dst: int, problem: str = "") -> None:
        """Remove the first packet for a destination. With a `problem`, it may be lost."""
        self.remove(next(packet for packet in self.packets if packet.dst == dst), problem)

    def remove(self, packet: Outgoing, problem: str) -> None:
        dst = packet.dst
        if packet is next(other for other in self.packets if other.dst == dst):
            self._use_up_id(dst)
        self.packets.remove(packet)
        if packet.done:
            packet.done(problem)

    def drop_all_for(self, dst: int, problem: str) -> None:
        """The others would only fail one by one, and keep the queue full meanwhile."""
        for packet in [packet for packet in self.packets if packet.dst == dst]:
            self.remove(packet, problem)

    def drop_all(self, problem: str) -> None:
        while self.packets:
            self.remove(self.packets[0], problem)

    def note_removals(self) -> None:
        """Version 1 shares the queue, and may have taken packets out that were tried here."""
        for dst, head in self.heads.items():
            if head.packet and head.packet not in self.packets:
                self._use_up_id(dst)

    def _use_up_id(self, dst: int) -> None:
        head = self.heads[dst]
        self.heads[dst] = Head(*v2.next_id(head.boot, head.seq))
        self._resting.pop(dst, None)
