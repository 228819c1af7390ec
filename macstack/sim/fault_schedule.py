"""Works out which faults act in each slot.

That depends on the seed alone, and never on who is awake, so a run repeats on every link.
"""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from random import Random
from typing import NamedTuple

from macstack.protocols.base import LAST, SUCCESS, SYMBOLS, Feedback
from macstack.protocols.chance import hits, stream
from macstack.sim.faults import Fault
from macstack.sim.network import NEVER

BEACON_BITS = 272  # of a beacon on wire 1, the only wire that takes bit-error faults
_EVERYBODY = 0


@dataclass(slots=True)
class SlotFaults:
    """The faults of one slot, as the nodes that each kind acts on."""

    deaf: set[int] = field(default_factory=set)  # no good beacon reaches them
    garbled: set[int] = field(default_factory=set)  # theirs arrives with a wrong bit
    away: set[int] = field(default_factory=set)
    rebooted: set[int] = field(default_factory=set)
    erased: set[int] = field(default_factory=set)
    lost: set[int] = field(default_factory=set)
    # The symbol that a node hears, or how many steps along 0, 1, e it is from the true one.
    misheard: dict[int, str | int] = field(default_factory=dict)
    jammed: bool = False

    def destroys(self, senders: Iterable[int]) -> bool:
        """Whether the slot is heard as a collision, even with fewer than two senders."""
        erases_all = _EVERYBODY in self.erased
        return self.jammed or any(erases_all or node in self.erased for node in senders)

    def loses(self, senders: Iterable[int]) -> bool:
        """Whether a lone sender's frame is heard as silence."""
        return _EVERYBODY in self.lost or not self.lost.isdisjoint(senders)

    def heard_by(self, node: int, feedback: Feedback) -> Feedback:
        wrong = self.misheard[node]
        if isinstance(wrong, str):
            return Feedback(SYMBOLS.index(wrong))
        plain = SUCCESS if feedback is LAST else feedback
        return Feedback((plain + wrong) % 3)


NO_FAULTS = SlotFaults()


class Source(NamedTuple):
    """One fault at one node. `name` tells its random streams from all others."""

    fault: Fault
    node: int
    name: tuple[object, ...]
    random: Random
    slots: Iterator[int]


class FaultSchedule:
    def __init__(self, faults: Iterable[Fault], nodes: int, seed: int) -> None:
        self._nodes = nodes
        self._seed = seed
        self._coming: list[tuple[int, int, Source]] = []  # a heap, by slot and order of adding
        self._order = count()
        self._added: Counter[str] = Counter()  # by kind
        for fault in faults:
            self.add(fault)

    def add(self, fault: Fault) -> list[Source]:
        self._added[fault.kind] += 1
        sources = []
        for node in self._targets(fault):
            name = (fault.kind, self._added[fault.kind], node)
            random = stream(self._seed, *name)
            sources.append(Source(fault, node, name, random, _slots(fault, random)))
            self._queue_next(sources[-1], next(self._order))
        return sources

    def faults_in(self, slot: int) -> SlotFaults:
        """Ask once for each slot, in order."""
        coming = self._coming
        if not coming or coming[0][0] > slot:
            return NO_FAULTS
        faults = SlotFaults()
        while coming and coming[0][0] <= slot:
            due, order, source = heapq.heappop(coming)
            if due == slot:
                _apply(source, faults)
            self._queue_next(source, order)
        return faults

    def _targets(self, fault: Fault) -> Iterable[int]:
        if fault.node:
            return [fault.node]
        if fault.kind in ("erase", "loss", "jam"):
            return [_EVERYBODY]
        return range(1, self._nodes + 1)

    def _queue_next(self, source: Source, order: int) -> None:
        slot = next(source.slots, None)
        if slot is not None:
            heapq.heappush(self._coming, (slot, order, source))


def _slots(fault: Fault, random: Random) -> Iterator[int]:
    """Every slot in which the fault is at work, once."""
    if fault.kind == "join":
        yield from range(fault.slot)
        return
    rate = fault.rate
    if rate and fault.kind == "bit-error":
        rate = 1 - (1 - rate) ** BEACON_BITS
    starts = [fault.slot] if rate is None else hits(random, rate, fault.slot)
    default_length = NEVER if fault.kind == "leave" else 1
    length = fault.slots or default_length
    end = 0
    for start in starts:
        yield from range(max(start, end), start + length)
        end = start + length


def _apply(source: Source, faults: SlotFaults) -> None:
    node = source.node
    match source.fault.kind:
        case "mishear" if source.fault.heard:
            faults.misheard[node] = source.fault.heard
        case "mishear":
            faults.misheard[node] = 2 if source.random.random() < 0.5 else 1
        case "erase":
            faults.erased.add(node)
        case "loss":
            faults.lost.add(node)
        case "jam":
            faults.jammed = True
        case "reboot":
            faults.rebooted.add(node)
        case "join" | "leave":
            faults.away.add(node)
        case "lost-beacon":
            faults.deaf.add(node)
        case "bit-error":
            faults.deaf.add(node)
            faults.garbled.add(node)
