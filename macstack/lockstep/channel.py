"""What the two forms of the channel on wire version 1 share: how a slot is judged and booked."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

from macstack.core.frames import BROADCAST, HIDES_COLLISIONS, protocol_code
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import Data
from macstack.lockstep.receiver import Hub, HubSettings, Outcome, Receiver, referee_for
from macstack.protocols.base import COLLISION
from macstack.sim.channel import Channel
from macstack.sim.fault_schedule import NO_FAULTS
from macstack.sim.faults import Fault
from macstack.sim.network import Network
from macstack.sim.traffic import Arrivals
from macstack.sim.watcher import Mark


def _hub_settings(network: Network) -> HubSettings:
    return HubSettings(
        nodes=network.nodes,
        protocol=protocol_code(network.protocol),
        mode=(network.mode | HIDES_COLLISIONS) if network.hides_collisions else int(network.mode),
        mtu=network.mtu,
        guard=network.guard,
        first_slot=network.first_slot,
    )


class V1Channel(Channel):
    hub: Hub

    def __init__(self, network: Network, arrivals: Arrivals, faults: Iterable[Fault] = ()) -> None:
        hub = Hub(_hub_settings(network), referee_for(network))
        super().__init__(network, hub, arrivals, faults)
        self._receiver = Receiver(network)
        self.sent: dict[int, Frame] = {}  # in the open slot, by node

    def skip_slot(self) -> None:
        """Open a slot that is over already, so that no beacon goes out."""
        self.skipped_slot = self.slot

    @abstractmethod
    def close_slot(self) -> None: ...

    def transmit(self, node: int, frame: Frame) -> None:
        self.sent[node] = frame
        if type(frame) is Data:
            self.hub.hear(frame)
        elif not self.network.hides_collisions:  # a radio drops a frame whose CRC is wrong
            self.hub.hear_noise()

    def note_late(self, data: Data) -> None:
        self.late[data.src] += 1
        self.show(data.src, data, Mark.LATE)

    def judge_slot(self) -> Outcome:
        """Let the hub close the slot, and book what was sent in it."""
        slot = self.hub.slot
        faults = self.injector.now
        if faults is not NO_FAULTS and faults.destroys(self.sent):
            self.hub.hear_noise()
        if faults.lost or self.network.hides_collisions:
            self.hub.hear_only(self._receiver.hears(self.sent, faults))
        outcome = self.hub.close_slot()
        if packet := outcome.packet:
            del self.sent[packet.src]
            self.injector.note_boot(packet.src, packet.boot)
            if not outcome.is_duplicate:
                self.traffic.depart(packet, slot, packet.age)
            for watcher in self.watchers:
                mark = Mark.REPEAT if outcome.is_duplicate else Mark.SUCCESS
                watcher.on_frame(slot, packet.src, packet, mark)
        if self.sent:
            self._book_failures(slot, outcome)
        self.waiting.clear()
        self.is_slot_open = False
        return outcome

    def _book_failures(self, slot: int, outcome: Outcome) -> None:
        senders = len(self.sent) + bool(outcome.packet)
        if self.truth:
            self.truth.count(senders, outcome.feedback)
        for node, frame in sorted(self.sent.items()):
            mark = self.book_failure(node, senders, is_garbled=outcome.feedback is COLLISION)
            if type(frame) is not Data:
                self.damaged[node] += 1
                mark = Mark.DAMAGED
            for watcher in self.watchers:
                watcher.on_frame(slot, node, frame, mark)
        self.sent.clear()

    def destinations(self, packet: Data) -> Sequence[int]:
        if packet.dst == BROADCAST:
            return [node for node in self.network.ids if node != packet.src]
        if 1 <= packet.dst <= self.network.nodes:
            return (packet.dst,)
        self.misaddressed += 1
        return ()
