"""Decides whether a station accepts a packet, so that none is delivered twice or lost."""

from macstack.core import frames
from macstack.core.frames import BROADCAST, MAX_AGE, Beacon, Data, End, Receipt

RESERVATION_SLOTS = 128  # a refused sender keeps its place in the line for so long


class Inbox:
    def __init__(self) -> None:
        self.senders_with_gaps: set[int] = set()  # they gave a packet up, or have restarted
        self.beacons_heard = 0  # since the node started
        self.is_older_than_hub = False
        self._latest: dict[int, tuple[int, int, int]] = {}  # dst, boot and seq, by sender
        self._next_ids: dict[int, tuple[int, int]] = {}  # by sender, apart from broadcasts
        self._unconfirmed: dict[int, Data] = {}  # by sender, a packet until a beacon has told of it
        self._waiting: dict[int, int] = {}  # refused senders in turn, with the latest refusal

    @property
    def owes_receipt(self) -> bool:
        """Whether a sender has yet to learn that its packet has arrived here."""
        return bool(self._unconfirmed)

    def is_duplicate(self, data: Data) -> bool:
        # A sender has one packet on its way to this node, so only the latest can come again.
        return self._latest.get(data.src) == (data.dst, data.boot, data.seq)

    def accept(self, data: Data, room: int) -> Receipt:
        """`room` is how many more packets the application can take."""
        assert not self.is_duplicate(data)
        if data.src not in self._latest and self._may_be_older_than_node(data):
            return Receipt.RESTARTED  # it may have been delivered here before a reboot
        # A broadcast is not retransmitted, so refusing it would not help.
        needs_place = data.dst != BROADCAST and not frames.is_test(data)
        if needs_place and not self._claim_place(data.src, room):
            return Receipt.FULL
        self._latest[data.src] = (data.dst, data.boot, data.seq)
        if data.dst != BROADCAST:
            self._look_for_gap(data)
            self._unconfirmed[data.src] = data
        return Receipt.TAKEN

    def hear_outcome(self, beacon: Beacon | End) -> None:
        data = self._unconfirmed.get(beacon.winner)
        if data and beacon.receipt == Receipt.TAKEN and frames.acknowledges(beacon, data):
            del self._unconfirmed[beacon.winner]

    def _may_be_older_than_node(self, data: Data) -> bool:
        # Each retry of a broadcast has an age, and a network's first slots have many collisions.
        if data.dst == BROADCAST and self.is_older_than_hub:
            return data.age == MAX_AGE
        return data.age > 0 and self.beacons_heard <= frames.slots_of(data.age)

    def _claim_place(self, sender: int, room: int) -> bool:
        """Free places go to the senders in the order in which they were first refused."""
        if room > 0 and not self._waiting:
            return True
        oldest = self.beacons_heard - RESERVATION_SLOTS
        self._waiting = {node: at for node, at in self._waiting.items() if at >= oldest}
        self._waiting[sender] = self.beacons_heard
        if list(self._waiting).index(sender) >= room:
            return False
        del self._waiting[sender]
        return True

    def _look_for_gap(self, data: Data) -> None:
        expected = self._next_ids.get(data.src)
        if expected and expected != (data.boot, data.seq):
            self.senders_with_gaps.add(data.src)
        self._next_ids[data.src] = frames.next_id(data.boot, data.seq)
