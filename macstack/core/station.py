"""The node on version 2: frames of its network in, and at most one frame out for each.

    Announce -> Here, if it calls this node
    Beacon   -> Data, if the protocol says so
    Data     -> Ack, if it is for this node

On each beacon, and on an End, the node first learns what became of its latest packet, and tells
its protocol the feedback. Whoever drives it sends an answer only while that is still in time.
"""

from collections.abc import Callable

from macstack.core import frames as v2
from macstack.core.counters import distance, numbers_from, wrap
from macstack.core.frames import (
    BROADCAST,
    FLAG_LAST,
    MAX_PAYLOAD,
    Ack,
    Announce,
    Beacon,
    Data,
    End,
    Here,
    Receipt,
)
from macstack.core.inbox import Inbox
from macstack.core.outbox import Outbox
from macstack.protocols.base import IDLE, LAST, SUCCESS, Feedback, Protocol


class Node:
    """`start_protocol` makes the protocol afresh, for the network that an Announce describes."""

    def __init__(
        self,
        id: int,
        start_protocol: Callable[[Announce], Protocol],
        outbox: Outbox,
        inbox: Inbox,
    ) -> None:
        self.id = id
        self.outbox = outbox
        self.inbox = inbox
        self.announce: Announce | None = None  # the latest
        self.protocol: Protocol | None = None
        self.slot = 0  # of the latest beacon, with the high bits from an Announce
        self.beacons_heard = 0
        self._start_protocol = start_protocol
        self._now = 0  # counts slots too, but leaps forward where a new hub starts again from 0
        self._sent: Data | None = None  # in answer to that beacon
        self._is_new = True  # so the hub may not know how long this node takes to answer

    def restart(self) -> None:
        """Forget the protocol's state. The queue stays."""
        self._forget_try()
        self.protocol = None

    def _forget_try(self) -> None:
        """No beacon will tell what became of it."""
        self._doubt_try()
        self._sent = None

    def _doubt_try(self) -> None:
        if self._sent and self._is_queued(self._sent):
            self.outbox.note_possible_arrival(self._sent.dst, self._now)

    def hear(self, frame: v2.Frame) -> Data | Ack | Here | None:
        if type(frame) is Announce:
            return self._hear_announce(frame)
        if not self.announce:
            return None
        if type(frame) is Data:
            return self._hear_data(frame)
        if type(frame) is Beacon:
            return self._decide(self._catch_up(frame, self.announce), self.announce)
        if type(frame) is Ack and frame.receipt == Receipt.TAKEN:
            self._doubt_try()  # the hub may have missed what the destination took
        if type(frame) is End:
            self._catch_up(frame, self.announce)
        return None

    def _hear_announce(self, announce: Announce) -> Here | None:
        before = self.announce
        self.announce = announce
        gap = distance(self.slot, announce.slot)
        if not before or gap > v2.HISTORY or _rules_of(announce) != _rules_of(before):
            self.restart()
            self.slot = announce.slot
            self._now += gap
            self._is_new = True
        if announce.called == v2.NEW_NODES:
            self.outbox.note_call_for_new_nodes()
        if announce.called == self.id or (announce.called == v2.NEW_NODES and self._is_new):
            self._is_new = False
            src = min(self.id, 255)  # the hub names an id that is too high
            slot = wrap(announce.slot, 8)
            return Here(src, slot, self.outbox.boot, MAX_PAYLOAD, network=announce.network)
        return None

    def _hear_data(self, data: Data) -> Ack | None:
        is_echo = data.src == self.id
        if is_echo or data.dst not in (self.id, BROADCAST):
            return None
        if self.inbox.is_repeat(data):
            self._is_new = True  # its Ack may have come too late
        receipt = self.inbox.accept(data, self.beacons_heard)
        if data.dst == BROADCAST:
            return None
        return v2.ack_of(data, receipt)

    def _catch_up(self, beacon: Beacon | End, announce: Announce) -> Protocol:
        self.inbox.hear_outcome(beacon)
        gap = distance(self.slot, beacon.slot, v2.SLOT_BITS)
        if gap > v2.HISTORY:  # some feedback is lost for good
            self.restart()
        slots = numbers_from(self.slot, gap)
        self.slot = wrap(self.slot + gap)
        self._now += gap
        if gap or not self.beacons_heard:
            self.beacons_heard += 1
        if not self.protocol:
            self.protocol = self._start_protocol(announce)
            return self.protocol
        history = v2.feedback_in(beacon, gap)
        if history and self._sent:
            self.protocol.tried(self._settle(self._sent, beacon, history))
            self._sent = None
        else:
            self._forget_try()
        for slot, feedback in zip(slots, history, strict=True):
            is_plain = feedback is LAST and not self.protocol.hears_last
            self.protocol.hear(slot, SUCCESS if is_plain else feedback)
        return self.protocol

    def _settle(self, sent: Data, beacon: Beacon | End, history: list[Feedback]) -> bool:
        """Tell the queue what became of a try. Returns whether it got through to the hub."""
        is_success = history[0] in (SUCCESS, LAST)
        is_named = beacon.winner == self.id and beacon.seq == v2.tag(sent.seq)
        missed_the_answer = len(history) > 1
        if history[0] is IDLE:
            self._is_new = True  # its Data may have come too late
        if not self._is_queued(sent):
            return is_success
        if is_named and not missed_the_answer:
            self.outbox.note_receipt(sent.dst, beacon.receipt, self._now)
            return True
        if is_success and missed_the_answer:
            self.outbox.note_possible_arrival(sent.dst, self._now - len(history))
        self.outbox.note_unheard(sent.dst)
        return is_success and missed_the_answer

    def _is_queued(self, sent: Data) -> bool:
        """The application may have discarded it since."""
        head = self.outbox.heads[sent.dst]
        return (head.boot, head.seq) == (sent.boot, sent.seq)

    def _decide(self, protocol: Protocol, announce: Announce) -> Data | None:
        outbox = self.outbox
        now = self._now
        outbox.begin_slot(now, announce.mtu)
        ready = outbox.ready(now)
        queued = outbox.count(now)
        if not ready or not protocol.sends(self.slot, queued):
            return None
        packet = ready[0]
        head = outbox.heads[packet.dst]
        head.packet = packet
        self._sent = Data(
            age=outbox.age(packet.dst, now),
            slot=v2.tag(self.slot),
            flags=(packet.flags | FLAG_LAST) if queued == 1 else packet.flags,
            src=self.id,
            dst=packet.dst,
            boot=head.boot,
            seq=head.seq,
            payload=packet.payload,
            network=announce.network,
        )
        return self._sent


def _rules_of(announce: Announce) -> tuple[int, int]:
    return announce.nodes, announce.protocol
