"""Applies faults to the frames between the hub and the nodes. Neither of those knows of faults."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from macstack.core.counters import wrap
from macstack.sim.agent_frames import Reset
from macstack.sim.fault_schedule import NO_FAULTS, FaultSchedule, Source
from macstack.sim.faults import Fault
from macstack.sim.network import NEVER, Network


class Injector:
    def __init__(self, faults: Iterable[Fault], network: Network) -> None:
        self.now = NO_FAULTS  # those of the open slot, or of the last one
        self.resets: dict[int, Reset] = {}  # not yet sent, by node
        self.cut_off: set[int] = set()  # the nodes from which some fault keeps beacons
        self.last_return = 0  # the slot by which all nodes that are away for a set time are back
        self.network = network
        self._schedule = FaultSchedule((), network.nodes, network.seed)
        self._boots: defaultdict[int, int] = defaultdict(int)
        self._deaf_for: dict[int, int] = {}  # slots in a row, by node
        for fault in faults:
            self.add(fault)

    def add(self, fault: Fault) -> list[Source]:
        if fault.kind == "join" or (fault.kind == "leave" and fault.slots):
            end = NEVER if fault.rate else fault.slot + (fault.slots or 0)
            self.last_return = max(self.last_return, end)
        sources = self._schedule.add(fault)
        if fault.kind in ("lost-beacon", "bit-error", "join", "leave"):
            self.cut_off.update(source.node for source in sources)
        return sources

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
            self.resets[node] = Reset(node, self._boots[node], self.network.first_seq)
        return switched

    def note_boot(self, node: int, boot: int) -> None:
        self._boots[node] = boot

    def take_reset(self, node: int) -> Reset:
        return self.resets.pop(node)

    def deaf_for(self, node: int) -> int:
        """How many beacons in a row the node has lost, with that of the open slot."""
        return self._deaf_for.get(node, 0)
