"""The channel on a half-duplex line that all nodes share.

Collisions are physical, and nodes hear each other, so the channel only sends beacons and listens.
One good frame of this slot is `1`, and silence is `0`. Anything else is `e`, except for a few stray
bytes and for text, which are no transmission.
"""

import logging
from collections import Counter, deque
from collections.abc import Iterable

from macstack.core.frames import Damaged, is_test
from macstack.core.health import Health
from macstack.lockstep import frames as wire
from macstack.lockstep.channel import V1Channel
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import Data
from macstack.lockstep.history import HISTORY
from macstack.sim.agent_frames import Offer, Query, Reset, Status
from macstack.sim.channel import Reception
from macstack.sim.faults import Fault
from macstack.sim.network import Network
from macstack.sim.traffic import Arrivals
from macstack.sim.watcher import Mark

log = logging.getLogger("macstack")

OFFERS_PER_SLOT = 2

# An adapter that echoes lets the channel hear these again.
_OWN_FRAMES = (wire.Beacon, Offer, Reset, Query, wire.Bye)


class BusChannel(V1Channel):
    def __init__(self, network: Network, arrivals: Arrivals, faults: Iterable[Fault] = ()) -> None:
        super().__init__(network, arrivals, faults)
        self.health = Health(lambda notice: log.log(notice.level, "%s", notice.text))
        self.with_agent: set[int] = set()  # the nodes that have sent a Status or a test packet
        self.with_application: set[int] = set()  # those that have sent any other packet
        self._offer_turns = deque(network.ids)  # first is who has gone longest without an Offer
        self._last_beacon = 0  # a slot
        self._is_listening = False
        self._addressed: Counter[int] = Counter()  # the packets that got through, by destination
        for node in network.ids:  # there is no greeting, so any node may be there
            self.roster.connect(node)

    def open_slot(self) -> list[Frame]:
        """What to send. It is nothing if a fault takes the beacon away."""
        self.begin_slot()
        self._is_listening = True
        if self.injector.now.deaf:
            return []
        slots_without_beacon = self.slot - self._last_beacon - 1
        self._last_beacon = self.slot
        beacon = self.hub.beacon(self.hub.latest_ack, HISTORY + slots_without_beacon)
        return [*self._next_orders(), beacon]

    def skip_slot(self) -> None:
        super().skip_slot()
        self.begin_slot()

    def stop_listening(self) -> wire.Beacon:
        """Returns the beacon that tells the last slot's feedback. Answers to it do not count."""
        self._is_listening = False
        return self.hub.beacon(self.hub.latest_ack)

    def _next_orders(self) -> list[Frame]:
        """News for a few nodes. With none, an Offer is repeated, since a node may have rebooted."""
        turns = self._offer_turns
        to_reset = [node for node in turns if node in self.injector.resets]
        with_news = [node for node in turns if self.traffic.has_news(node)]
        orders: list[Frame] = []
        for node in to_reset[:1] or with_news[:OFFERS_PER_SLOT] or [turns[0]]:
            self.traffic.repeat_offer(node)
            orders += self.orders(node)
            turns.remove(node)
            turns.append(node)
        return orders

    def hear(self, frame: Frame) -> None:
        is_member = getattr(frame, "src", 0) in self.network.ids
        if type(frame) is Status and is_member:
            self._hear_status(frame)
        elif type(frame) is Damaged:
            self.show(0, frame, Mark.DAMAGED)
            self.health.hear_junk(frame.raw, after=next(reversed(self.sent), 0))
        elif not self._is_listening or isinstance(frame, _OWN_FRAMES):
            return
        elif type(frame) is Data and is_member:
            self._hear_data(frame)
        else:
            self.show(0, frame, Mark.DAMAGED)
            self.hub.hear_noise()

    def _hear_status(self, status: Status) -> None:
        self.roster.note_link(status.src, "bus")
        self.with_agent.add(status.src)
        self.show(status.src, status)
        if self.slot:  # before the first slot, its counters are those of an earlier run
            self.take_status(status)

    def _hear_data(self, data: Data) -> None:
        self.roster.note_link(data.src, "bus")
        if is_test(data):
            self.with_agent.add(data.src)
        else:
            self.with_application.add(data.src)
        if self.hub.slot_of(data.slot) != self.slot:
            self.note_late(data)
            self.hub.hear_noise()
            return
        if data.src in self.sent:  # a node answers a beacon only once
            self.health.note_same_id(data.src)
        self.transmit(data.src, data)

    def close_slot(self) -> None:
        slot = self.slot
        if self.health.is_garbled:
            self.hub.hear_noise()
        outcome = self.judge_slot()
        if outcome.packet and not outcome.is_duplicate:
            self._addressed.update(self.destinations(outcome.packet))
        self.health.end_slot(success=outcome.packet is not None)
        self.finish_slot(slot, outcome.feedback, outcome.packet.src if outcome.packet else 0)

    def has_application_traffic(self) -> bool:
        return bool(self.with_application)

    def reception(self, node: int) -> Reception:
        status = self.roster.members[node].status
        received = status.received if status else 0
        missed = self._addressed[node] - received
        reason = "not heard" if status else "unconfirmed"
        return Reception(received, Counter({reason: missed} if missed > 0 else {}))
