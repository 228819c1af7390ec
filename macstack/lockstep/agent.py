"""The test agent: the part of a node that exists only to be tested.

It sends the test packets that an Offer names, counts those that arrive, reboots the node on a
Reset, and has the counters for a Status.
"""

from collections.abc import Callable
from zlib import crc32

from macstack.core import frames as v2
from macstack.core import inbox as v2_inbox
from macstack.core import station as v2_node
from macstack.core.counters import distance, is_after, wrap
from macstack.core.frames import BROADCAST, FLAG_TEST, MAX_PAYLOAD, is_test
from macstack.core.outbox import Outgoing
from macstack.lockstep.codec import Incoming
from macstack.lockstep.frames import Beacon
from macstack.lockstep.node import Deliver, Inbox, Node, Outbox
from macstack.protocols.base import Protocol
from macstack.sim.agent import NO_OFFER, V2OutboxWithTests
from macstack.sim.agent_frames import Offer, Reset, Status, payload_of, serial_of


class OutboxWithTests(Outbox):
    """Test packets wait behind the application's, as nothing but a range of serials.

    Once a test packet has been sent, it keeps the head of the queue until it gets through.
    """

    def __init__(self, boot: int) -> None:
        super().__init__(boot)
        self._offer = NO_OFFER
        self._serial = 0  # of the oldest test packet
        self._tests = 0
        self._test_is_head = False

    def count(self) -> int:
        return len(self.packets) + self._tests

    def take_offer(self, offer: Offer) -> None:
        offered = distance(offer.first, offer.end)
        already_sent = distance(offer.first, self._serial)
        if already_sent >= offered:  # the oldest test packet is not in the offer
            if self._test_is_head:
                self.pop()
            self._serial = offer.first
            already_sent = 0
        self._offer = offer
        self._tests = offered - already_sent

    def head(self, slot: int) -> tuple[int, int, int, bytes]:
        if self.packets and not self._test_is_head:
            return super().head(slot)
        self._test_is_head = True
        payload = payload_of(self._serial, min(self._offer.size, MAX_PAYLOAD))
        return self._offer.dst, FLAG_TEST, 0, payload

    def pop(self, problem: str = "") -> None:
        if not self._test_is_head:
            super().pop(problem)
            return
        self.use_up_number()
        self._test_is_head = False
        self._serial = wrap(self._serial + 1)
        self._tests -= 1

    def drop_oversized(self, mtu: int) -> None:
        if not self._test_is_head:
            super().drop_oversized(mtu)


class Agent:
    """It makes the nodes that it tests, and passes all but test packets on to the application.

    There is a node for each version of the wire. They share the application's queue.
    """

    def __init__(
        self, id: int, boot: int, start_protocol: Callable[[Beacon | v2.Announce], Protocol]
    ) -> None:
        self.outbox = OutboxWithTests(boot)
        self.node = Node(id, start_protocol, self.outbox, Inbox(self._count_packet))
        self.v2_outbox = V2OutboxWithTests(self.outbox.packets, boot)
        self.v2_node = v2_node.Node(id, start_protocol, self.v2_outbox, v2_inbox.Inbox(self._take))
        self._deliver: Deliver | None = None
        self._has_room: Callable[[], bool] = lambda: True
        self.start_session()

    def deliver_to(self, deliver: Deliver, has_room: Callable[[], bool] = lambda: True) -> None:
        self._deliver = deliver
        self._has_room = has_room

    def start_session(self) -> None:
        self._restart_nodes()
        self.outbox.forget_dates()
        self._received = 0
        self._accepted = len(self.outbox.packets)
        self._duplicates = 0
        self._damaged = 0
        self._checksum = 0
        self._latest_serial: int | None = None

    def send(self, packet: Outgoing) -> None:
        self._accepted += 1
        self.outbox.packets.append(packet)

    def count_dropped(self) -> None:
        """The application had no room for the latest packet, so it does not count as received."""
        self._received -= 1

    def count_damaged(self) -> None:
        self._damaged += 1

    def reset(self, order: Reset) -> None:
        """Act as if the node had been switched off and on. A repeated Reset does nothing."""
        if order.boot == self.outbox.boot:
            return
        self._restart_nodes()
        self.outbox.drop_all("it was rebooted, and they may not have got through")
        self.outbox.boot = order.boot
        self.outbox.seq = order.seq
        self.v2_outbox.restart(order.boot)

    def _restart_nodes(self) -> None:
        self.node.restart()
        self.v2_node.restart()
        self.v2_outbox.note_removals()
        self.outbox.take_offer(NO_OFFER)
        self.v2_outbox.take_offer(NO_OFFER)

    def status(self, relayed: int) -> Status:
        return Status(
            src=self.node.id,
            relayed=relayed,
            accepted=wrap(self._accepted),
            queued=sum(packet is not self.v2_outbox.queued_test for packet in self.outbox.packets),
            received=wrap(self._received),
            duplicates=wrap(self._duplicates),
            damaged=wrap(self._damaged),
            checksum=self._checksum,
        )

    def _take(self, packet: v2.Data) -> bool:
        # A broadcast is not sent again, so the application has to count it as dropped.
        if packet.dst != BROADCAST and not is_test(packet) and not self._has_room():
            return False
        self._count_packet(packet)
        return True

    def _count_packet(self, packet: Incoming) -> None:
        self._received += 1
        self._checksum = crc32(packet.payload, self._checksum)
        if is_test(packet):
            # Test packets come from one node, so their serials check the node's duplicate filter.
            serial = serial_of(packet.payload)
            if self._latest_serial is not None and not is_after(serial, self._latest_serial):
                self._duplicates += 1
            self._latest_serial = serial
        elif self._deliver:
            self._deliver(packet)
