"""What a hub makes of each slot."""

from dataclasses import dataclass
from typing import NamedTuple

from macstack.core import frames as v2
from macstack.core.counters import wrap
from macstack.core.frames import (
    BITS_A_SLOT,
    BROADCAST,
    FLAG_LAST,
    SLOT_MASK,
    Ack,
    Announce,
    Beacon,
    Data,
    End,
    Receipt,
)
from macstack.lockstep.history import add_to_history
from macstack.protocols.base import COLLISION, IDLE, LAST, SUCCESS, Feedback, Protocol
from macstack.protocols.recovery import Referee


class Slots:
    def __init__(self, first_slot: int, referee: Referee) -> None:
        self.referee = referee
        self.slot = 0  # the open slot, or else the next, counted from the start
        self.wire_slot = first_slot  # its number on the wire
        self.history = 0
        self.tally = [0] * len(Feedback)  # how many slots have had each feedback

    def advance(self, feedback: Feedback, winner: int) -> None:
        """`winner` is the node that got through, or 0."""
        self.referee.hear(self.wire_slot, feedback, winner)
        self.tally[feedback] += 1
        self.history = add_to_history(self.history, feedback)
        self.slot += 1
        self.wire_slot = (self.wire_slot + 1) & SLOT_MASK


_LONGEST_ANSWER_TIME = 0xFFFF  # in the units of an Announce


@dataclass(frozen=True, slots=True)
class HubSettings:
    nodes: int
    protocol: int  # its code on the wire, with the bit HIDES_COLLISIONS
    network: int = 0
    mtu: int = v2.DEFAULT_MTU
    guard: int = 0  # microseconds
    first_slot: int = 0  # the first slot's number on the wire


class Outcome(NamedTuple):
    feedback: Feedback
    packet: Data | None = None  # the one that got through
    receipt: int = Receipt.NONE


class Hub(Slots):
    """`protocol` is a copy of the nodes' protocol, for the referee."""

    def __init__(self, settings: HubSettings, protocol: Protocol) -> None:
        super().__init__(settings.first_slot, Referee(protocol))
        self.settings = settings
        self.packet: Data | None = None  # the one that has got through in the open slot
        self._receipt: int = Receipt.NONE
        self._noise = False
        self._latest = Outcome(IDLE)
        self._backlogged: set[int] = set()  # the nodes whose latest packet was not their last

    def announce(self, called: int, answer_time: float) -> Announce:
        settings = self.settings
        return Announce(
            slot=self.wire_slot,
            nodes=settings.nodes,
            protocol=settings.protocol,
            mtu=settings.mtu,
            guard=settings.guard,
            answer_time=min(round(answer_time / v2.ANSWER_TIME_UNIT), _LONGEST_ANSWER_TIME),
            called=called,
            network=settings.network,
        )

    def beacon(self) -> Beacon:
        _, packet, receipt = self._latest
        return Beacon(
            slot=wrap(self.wire_slot, v2.SLOT_BITS),
            history=wrap(self.history, BITS_A_SLOT * v2.HISTORY),
            winner=packet.src if packet else 0,
            receipt=receipt,
            seq=v2.tag(packet.seq) if packet else 0,
            network=self.settings.network,
        )

    def end(self, done: bool) -> End:
        """Tells the senders how the last slot went, when no other follows."""
        return End(**self.beacon()._asdict(), done=int(done))

    @property
    def is_over(self) -> bool:
        """Whether the exchange is complete, so that nothing more is to come."""
        return bool(self.packet and (self._receipt or self.packet.dst == BROADCAST))

    @property
    def is_busy(self) -> bool:
        """Whether anybody has sent in the open slot."""
        return self.packet is not None or self._noise

    @property
    def expected_senders(self) -> set[int]:
        """The nodes that have the turn, and have said that they have more to send."""
        return {node for node in self._backlogged if self.referee.has_turn(self.wire_slot, node)}

    def is_timely(self, data: Data) -> bool:
        return data.slot == v2.tag(self.wire_slot)

    def hear_data(self, data: Data) -> None:
        if self.packet:
            return  # the beacon names the first, so the second sender knows that it lost
        is_good = self.is_timely(data) and 1 <= data.src <= self.settings.nodes
        if is_good and not self._noise and not self.referee.collisions_to_declare:
            self.packet = data
        else:
            self._noise = True

    def hear_ack(self, ack: Ack) -> None:
        if self.packet and ack == v2.ack_of(self.packet, ack.receipt):
            self.take_receipt(ack.receipt)

    def take_receipt(self, receipt: int) -> None:
        if receipt <= max(Receipt):
            self._receipt = receipt

    def hear_noise(self) -> None:
        """Something was on the medium that is no good frame. After Data it was only the Ack."""
        if not self.packet:
            self._noise = True

    def overlook_packet(self) -> None:
        """Act as if it had not been heard."""
        self.packet = None
        self._receipt = Receipt.NONE

    def declare_collision(self) -> None:
        """The slot is `e`, whatever was heard in it."""
        self.overlook_packet()
        self._noise = True

    @property
    def feedback(self) -> Feedback:
        """That of the open slot, if it ended now."""
        if self.packet:
            return LAST if self.packet.flags & FLAG_LAST else SUCCESS
        return COLLISION if self._noise or self.referee.collisions_to_declare else IDLE

    def close_slot(self) -> Outcome:
        packet = self.packet
        feedback = self.feedback
        self._note_backlog(feedback, packet)
        self.advance(feedback, packet.src if packet else 0)
        self._latest = Outcome(feedback, packet, self._receipt)
        self.packet = None
        self._receipt = Receipt.NONE
        self._noise = False
        return self._latest

    def _note_backlog(self, feedback: Feedback, packet: Data | None) -> None:
        if feedback is IDLE:
            self._backlogged -= self.expected_senders
        elif packet and feedback is LAST:
            self._backlogged.discard(packet.src)
        elif packet:
            self._backlogged.add(packet.src)
