"""Decides whether a station accepts a packet, so that none is delivered twice."""

from macstack.core.frames import BROADCAST, Beacon, Data, End, Receipt, next_id, slots_of, tag


class Inbox:
    def __init__(self) -> None:
        self.senders_with_gaps: set[int] = set()  # they gave a packet up, or have restarted
        self._latest: dict[int, tuple[int, int, int]] = {}  # dst, boot and seq, by sender
        self._next_ids: dict[int, tuple[int, int]] = {}  # by sender, apart from broadcasts
        self._unconfirmed: dict[int, int] = {}  # by sender, a packet's tag until a beacon has it

    @property
    def owes_receipt(self) -> bool:
        """Whether a sender has yet to learn that its packet has arrived here."""
        return bool(self._unconfirmed)

    def is_duplicate(self, data: Data) -> bool:
        # A sender has one packet on its way to this node, so only the latest can come again.
        return self._latest.get(data.src) == (data.dst, data.boot, data.seq)

    def accept(self, data: Data, beacons_heard: int, has_room: bool) -> Receipt:
        """`beacons_heard` is how many this node has heard since it started."""
        assert not self.is_duplicate(data)
        may_be_older_than_node = data.age > 0 and beacons_heard <= slots_of(data.age)
        if may_be_older_than_node and data.src not in self._latest:
            return Receipt.RESTARTED  # it may have been delivered here before a reboot
        if not has_room:
            return Receipt.FULL
        self._latest[data.src] = (data.dst, data.boot, data.seq)
        if data.dst != BROADCAST:
            self._look_for_gap(data)
            self._unconfirmed[data.src] = tag(data.seq)
        return Receipt.TAKEN

    def hear_outcome(self, beacon: Beacon | End) -> None:
        if beacon.receipt == Receipt.TAKEN and self._unconfirmed.get(beacon.winner) == beacon.seq:
            del self._unconfirmed[beacon.winner]

    def _look_for_gap(self, data: Data) -> None:
        expected = self._next_ids.get(data.src)
        if expected and expected != (data.boot, data.seq):
            self.senders_with_gaps.add(data.src)
        self._next_ids[data.src] = next_id(data.boot, data.seq)
