"""The faults that need a link to each node: what one node mishears, and bit errors on its link."""

from collections import defaultdict
from collections.abc import Iterable
from random import Random
from typing import NamedTuple

from macstack.core.counters import wrap
from macstack.core.frames import BITS_A_SLOT, Damaged
from macstack.lockstep.codec import Frame, pack, wire_size
from macstack.lockstep.frames import Beacon, Data, Relay
from macstack.lockstep.history import MAX_HISTORY
from macstack.protocols.base import Feedback
from macstack.protocols.chance import stream
from macstack.sim.fault_schedule import Source
from macstack.sim.faults import Fault
from macstack.sim.injector import Injector
from macstack.sim.network import Network


class _BitErrors(NamedTuple):
    first_slot: int
    rate: float
    streams: dict[type, Random]  # one for each direction


class _Mishearing(NamedTuple):
    slot: int
    flipped_bits: int


class LinkInjector(Injector):
    def __init__(self, faults: Iterable[Fault], network: Network) -> None:
        self.misheard: dict[int, list[_Mishearing]] = {}  # by node
        self.bit_errors: defaultdict[int, list[_BitErrors]] = defaultdict(list)  # by node
        self._flips = stream(network.seed, "flips")
        super().__init__(faults, network)

    def add(self, fault: Fault) -> list[Source]:
        sources = super().add(fault)
        if fault.kind == "bit-error" and fault.rate:
            for source in sources:
                streams: dict[type, Random] = {
                    kind: stream(self.network.seed, *source.name, kind.__name__)
                    for kind in (Data, Relay)
                }
                self.bit_errors[source.node].append(_BitErrors(fault.slot, fault.rate, streams))
        return sources

    def note_mishearing(self, node: int, slot: int, feedback: Feedback) -> None:
        flipped_bits = feedback ^ self.now.heard_by(node, feedback)
        earlier = self.misheard.get(node, [])[-MAX_HISTORY:]
        self.misheard[node] = [*earlier, _Mishearing(slot, flipped_bits)]

    def falsify(self, beacon: Beacon, node: int, slot: int, since: int) -> Beacon:
        """The beacon of `slot`, with what the node has misheard from slot `since` on."""
        mishearings = [entry for entry in self.misheard.pop(node) if entry.slot >= since]
        if not mishearings:
            return beacon
        self.misheard[node] = mishearings
        size = len(beacon.history)
        history = int.from_bytes(beacon.history, "little")
        for entry in mishearings:
            age = slot - 1 - entry.slot
            history ^= entry.flipped_bits << (BITS_A_SLOT * age)
        return beacon._replace(history=wrap(history, 8 * size).to_bytes(size, "little"))

    def transmit(self, packet: Data | Relay, node: int, slot: int) -> Frame:
        """A packet as it comes out of a node's link, which may have bit errors."""
        for errors in self.bit_errors.get(node, ()):
            if slot < errors.first_slot:
                continue
            bits = 8 * wire_size(type(packet), len(packet.payload))
            chance_of_no_error = (1 - errors.rate) ** bits
            if errors.streams[type(packet)].random() >= chance_of_no_error:
                return self.flip_bit(packet)
        return packet

    def flip_bit(self, frame: Frame) -> Damaged:
        raw = bytearray(pack(frame))
        place = self._flips.randrange(len(raw))
        raw[place] ^= 1 << self._flips.randrange(8)
        return Damaged(bytes(raw), "bad CRC")
