"""What a node on version 2 does with a packet: it takes it once, or says why it does not."""

from collections.abc import Callable

from macstack.core import frames as v2
from macstack.core.frames import BROADCAST, Beacon, Data, End, Receipt

# Hands a packet to the application, and returns whether that had room for it.
Take = Callable[[Data], bool]


class Inbox:
    def __init__(self, take: Take) -> None:
        self.senders_with_gaps: set[int] = set()  # they gave a packet up, or have restarted
        self.untold: dict[int, int] = {}  # by sender, a packet's tag until a beacon confirms it
        self._take = take
        self._latest: dict[int, tuple[int, int, int]] = {}  # dst, boot and seq, by sender
        self._next_ids: dict[int, tuple[int, int]] = {}  # by sender, apart from broadcasts

    def is_repeat(self, data: Data) -> bool:
        # A sender has one packet on its way to this node, so a repeat can only be of the latest.
        return self._latest.get(data.src) == (data.dst, data.boot, data.seq)

    def accept(self, data: Data, beacons_heard: int) -> Receipt:
        """`beacons_heard` is how many this node has heard since it started."""
        if self.is_repeat(data):
            return Receipt.TAKEN
        may_be_older_than_node = data.age > 0 and beacons_heard <= v2.slots_of(data.age)
        if may_be_older_than_node and data.src not in self._latest:
            return Receipt.RESTARTED
        if not self._take(data):
            return Receipt.FULL
        self._latest[data.src] = (data.dst, data.boot, data.seq)
        if data.dst != BROADCAST:
            self._look_for_gap(data)
            self.untold[data.src] = v2.tag(data.seq)
        return Receipt.TAKEN

    def hear_outcome(self, beacon: Beacon | End) -> None:
        if beacon.receipt == Receipt.TAKEN and self.untold.get(beacon.winner) == beacon.seq:
            del self.untold[beacon.winner]

    def _look_for_gap(self, data: Data) -> None:
        expected = self._next_ids.get(data.src)
        if expected and expected != (data.boot, data.seq):
            self.senders_with_gaps.add(data.src)
        self._next_ids[data.src] = v2.next_id(data.boot, data.seq)
