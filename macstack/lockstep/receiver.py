"""The hub: the paper's common receiver. It marks the slots and tells the feedback.

It schedules nobody, and only its referee knows the protocol. In each slot, a driver sends
`beacon()`, passes on whatever it hears, and calls `close_slot()`.
"""

from collections.abc import Collection, Container
from dataclasses import dataclass
from typing import NamedTuple

from macstack.core.counters import distance
from macstack.core.frames import FLAG_LAST
from macstack.core.slots import SlotHistory
from macstack.lockstep.frames import Beacon, Data
from macstack.lockstep.history import HISTORY, MAX_HISTORY, pack_history
from macstack.protocols.base import COLLISION, IDLE, LAST, SUCCESS, Feedback
from macstack.protocols.referee import Referee
from macstack.protocols.registry import RADIO_FORMS, referees_copy
from macstack.sim.air import strength_of
from macstack.sim.fault_schedule import SlotFaults
from macstack.sim.network import Network

Ack = tuple[int, int, int]  # a packet's sender, boot and seq
NO_ACK: Ack = (0, 0, 0)


@dataclass(frozen=True, slots=True)
class HubSettings:
    """What every beacon says of the network."""

    nodes: int
    protocol: int
    mode: int
    mtu: int
    guard: int  # microseconds
    first_slot: int = 0  # the first slot's number on the wire


class Outcome(NamedTuple):
    feedback: Feedback
    packet: Data | None = None  # the one that got through
    is_duplicate: bool = False  # it had got through before, and its sender missed the beacon


_IDLE = Outcome(IDLE)
_COLLISION = Outcome(COLLISION)


class Hub(SlotHistory):
    def __init__(self, settings: HubSettings, referee: Referee | None = None) -> None:
        super().__init__(settings.first_slot, referee or Referee(None), MAX_HISTORY)
        self.latest_ack = NO_ACK
        self._settings = settings
        self._acks: dict[int, Ack] = {}  # each node's latest success
        self._heard: list[Data] = []
        self._noise = False

    def beacon(self, ack: Ack, slots: int = HISTORY) -> Beacon:
        """The beacon of the open slot, with the feedback of at least `slots` slots before it."""
        settings = self._settings
        return Beacon(
            self.wire_slot,
            settings.nodes,
            settings.protocol,
            settings.mode,
            settings.mtu,
            settings.guard,
            *ack,
            pack_history(self.history, slots),
        )

    def ack_of(self, node: int) -> Ack:
        return self._acks.get(node, NO_ACK)

    def forget(self, node: int) -> None:
        """The node has restarted, so its next packet is no repeat, whatever its number."""
        self._acks.pop(node, None)

    def slot_of(self, number: int) -> int:
        """The latest slot that had this number on the wire."""
        return self.slot - distance(number, self.wire_slot)

    def hear(self, data: Data) -> None:
        if data.slot == self.wire_slot:
            self._heard.append(data)
        else:
            self._noise = True

    def hear_noise(self) -> None:
        """Something was on the medium that is no good frame of this slot."""
        self._noise = True

    def hear_only(self, nodes: Container[int]) -> None:
        """Act as if the frames of all others had not been heard in this slot."""
        self._heard = [data for data in self._heard if data.src in nodes]

    def close_slot(self) -> Outcome:
        if self._noise or len(self._heard) > 1 or self.referee.collisions_to_declare:
            outcome = _COLLISION
        elif self._heard:
            outcome = self._acknowledge(self._heard[0])
        else:
            outcome = _IDLE
        self._heard.clear()
        self._noise = False
        self.advance(outcome.feedback, outcome.packet.src if outcome.packet else 0)
        return outcome

    def _acknowledge(self, data: Data) -> Outcome:
        ack = (data.src, data.boot, data.seq)
        is_duplicate = self._acks.get(data.src) == ack
        self._acks[data.src] = ack
        self.latest_ack = ack
        return Outcome(LAST if data.flags & FLAG_LAST else SUCCESS, data, is_duplicate)


class Receiver:
    def __init__(self, network: Network) -> None:
        self._network = network

    def hears(self, senders: Collection[int], faults: SlotFaults) -> Collection[int]:
        """If that is more than one, they garble each other."""
        if len(senders) == 1:
            return () if faults.loses(senders) else senders
        if not senders or self._network.collisions == "garbled":
            return senders
        if self._network.collisions == "silent":
            return ()
        return [max(senders, key=lambda node: strength_of(node, self._network.seed))]


def referee_for(network: Network) -> Referee:
    """Where nodes hear every collision, recovery starts without one."""
    if not network.hides_collisions or network.protocol not in RADIO_FORMS:
        return Referee(None)
    return Referee(
        referees_copy(network.protocol, network.nodes, hides_collisions=True, seed=network.seed)
    )
