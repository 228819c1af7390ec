"""Applies faults to the frames between the hub and the nodes. Neither of those knows of faults."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from random import Random
from typing import NamedTuple

from macstack.core.counters import wrap
from macstack.core.frames import BITS_A_SLOT, Damaged
from macstack.lockstep.codec import Frame, pack, wire_size
from macstack.lockstep.frames import Beacon, Data, Relay
from macstack.lockstep.history import MAX_HISTORY
from macstack.protocols.base import Feedback
from macstack.protocols.chance import stream
from macstack.sim.agent_frames import Reset
from macstack.sim.fault_schedule import NO_FAULTS, FaultSchedule
from macstack.sim.faults import Fault
from macstack.sim.network import NEVER, Network


class _BitErrors(NamedTuple):
    first_slot: int
    rate: float
    streams: dict[type, Random]  # one for each direction


class _Mishearing(NamedTuple):
    slot: int
    flipped_bits: int


class Injector:
    def __init__(self, faults: Iterable[Fault], network: Network) -> None:
        self.now = NO_FAULTS  # those of the open slot, or of the last one
        self.resets: dict[int, Reset] = {}  # not yet sent, by node
        self.misheard: dict[int, list[_Mishearing]] = {}  # by node
        self.bit_errors: defaultdict[int, list[_BitErrors]] = defaultdict(list)  # by node
        self.cut_off: set[int] = set()  # the nodes from which some fault keeps beacons
        self.last_return = 0  # the slot by which all nodes that are away for a set time are back
        self._network = network
        self._schedule = FaultSchedule((), network.nodes, network.seed)
        self._flips = stream(network.seed, "flips")
        self._boots: defaultdict[int, int] = defaultdict(int)
        self._deaf_for: dict[int, int] = {}  # slots in a row, by node
        for fault in faults:
            self.add(fault)

    def add(self, fault: Fault) -> None:
        if fault.kind == "join" or (fault.kind == "leave" and fault.slots):
            end = NEVER if fault.rate else fault.slot + (fault.slots or 0)
            self.last_return = max(self.last_return, end)
        for source in self._schedule.add(fault):
            if fault.kind in ("lost-beacon", "bit-error", "join", "leave"):
                self.cut_off.add(source.node)
            if fault.kind == "bit-error" and fault.rate:
                streams: dict[type, Random] = {
                    kind: stream(self._network.seed, *source.name, kind.__name__)
                    for kind in (Data, Relay)
                }
                self.bit_errors[source.node].append(_BitErrors(fault.slot, fault.rate, streams))

    def open_slot(self, slot: int) -> Sequence[int]:
        """Returns the nodes that are switched off or on in this slot. Each gets a Reset."""
        before = self.now
        self.now = self._schedule.faults_in(slot)
        if self.now is NO_FAULTS and before is NO_FAULTS:
            return ()
        self._deaf_for = {node: self._deaf_for.get(node, 0) + 1 for node in self.now.deaf}
        switched = list(self.now.rebooted | (self.now.away ^ before.away))
        for node in switched:
            # A Reset must differ from the node's boot id, which may have grown by a carry of 1.
            self._boots[node] = wrap(self._boots[node] + 2, 16)
            self.resets[node] = Reset(node, self._boots[node], self._network.first_seq)
        return switched

    def note_boot(self, node: int, boot: int) -> None:
        self._boots[node] = boot

    def take_reset(self, node: int) -> Reset:
        return self.resets.pop(node)

    def deaf_for(self, node: int) -> int:
        """How many beacons in a row the node has lost, with that of the open slot."""
        return self._deaf_for.get(node, 0)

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
