"""Which nodes have to be woken in which slot.

A node sleeps for as long as it promised not to send, or while it has nothing queued. A collision
or a fault aimed at it ends the promise, so sleep never changes a trace.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

from macstack.lockstep.history import HISTORY, MAX_HISTORY
from macstack.sim.network import NEVER

MAX_SLEEP = MAX_HISTORY - HISTORY  # leaves room in one beacon for a gap that can be repaired


@dataclass(slots=True)
class _Sleeper:
    last_beacon: int = 0  # a slot
    next_beacon: int = NEVER
    is_empty: bool = False
    quiet_until: int = 0  # it has promised not to send before this slot
    hurdle_sums: Sequence[int] = ()  # the successes that it takes to clear the lowest 1, 2, ...
    successes_before: int = 0  # the network's count when it set up those hurdles


class WakeSchedule:
    def __init__(self, nodes: Iterable[int], max_sleep: int = MAX_SLEEP) -> None:
        self._sleepers = {node: _Sleeper() for node in nodes}
        self._max_sleep = max_sleep
        self._due: defaultdict[int, list[int]] = defaultdict(list)  # the nodes, by slot
        self._next_slot = 0  # the first that has not been opened
        self._successes = 0

    def open_slot(self, slot: int, unreachable: Container[int]) -> list[int]:
        """The nodes to wake in this slot. Those that cannot be reached are due in the next."""
        self._next_slot = slot + 1
        awake = []
        for node in self._due.pop(slot, ()):
            sleeper = self._sleepers[node]
            if sleeper.next_beacon != slot:  # it was woken earlier after all
                continue
            sleeper.next_beacon = NEVER
            if node in unreachable:
                self.wake_by(node, slot + 1)
            elif sleeper.hurdle_sums and (left := self._hurdles_left(sleeper, slot)) > 0:
                self.wake_by(node, slot + left)
            else:
                awake.append(node)
        return awake

    def last_beacon(self, node: int) -> int:
        return self._sleepers[node].last_beacon

    def note_beacon(self, node: int, slot: int) -> None:
        sleeper = self._sleepers[node]
        sleeper.last_beacon = slot
        sleeper.hurdle_sums = ()

    def note_success(self) -> None:
        self._successes += 1

    def note_arrival(self, node: int) -> None:
        sleeper = self._sleepers[node]
        if sleeper.is_empty:
            sleeper.is_empty = False
            self.wake_by(node, sleeper.quiet_until)

    def note_collision(self) -> None:
        for node, sleeper in self._sleepers.items():
            sleeper.quiet_until = 0
            sleeper.hurdle_sums = ()
            if not sleeper.is_empty:
                self.wake_now(node)

    def take_promise(self, node: int, quiet: int, is_empty: bool, hurdles: bytes = b"") -> None:
        """Let a node sleep as it has promised in the open slot."""
        sleeper = self._sleepers[node]
        sleeper.quiet_until = self._next_slot + quiet
        sleeper.is_empty = is_empty
        sleeper.successes_before = self._successes
        is_due_anyway = sleeper.next_beacon <= self._next_slot
        if hurdles and not is_due_anyway:
            sleeper.hurdle_sums = list(accumulate(sorted(hurdles)))
        self.wake_by(node, NEVER if is_empty else sleeper.quiet_until)

    def wake_now(self, node: int) -> None:
        """End the node's promise, and wake it in the next slot."""
        sleeper = self._sleepers[node]
        sleeper.quiet_until = 0
        sleeper.hurdle_sums = ()
        sleeper.is_empty = False
        self.wake_by(node, self._next_slot)

    def wake_by(self, node: int, slot: int) -> None:
        """Wake the node in this slot at the latest, and before it has slept too long."""
        sleeper = self._sleepers[node]
        latest = sleeper.last_beacon + self._max_sleep
        if slot > latest:
            slot = latest
        if slot < self._next_slot:
            slot = self._next_slot
        if slot < sleeper.next_beacon:
            sleeper.next_beacon = slot
            self._due[slot].append(node)

    def is_idle(self, node: int) -> bool:
        """Whether the node has nothing queued, and sleeps through the next slot."""
        sleeper = self._sleepers[node]
        return sleeper.is_empty and sleeper.next_beacon > self._next_slot

    def _hurdles_left(self, sleeper: _Sleeper, slot: int) -> int:
        """The fewest that can still stand: idle slots took the highest, successes the lowest."""
        slept = slot - sleeper.last_beacon
        if slept >= self._max_sleep:
            return 0
        successes = self._successes - sleeper.successes_before
        idle_slots = slept - successes
        cleared = idle_slots + bisect(sleeper.hurdle_sums, successes)
        return len(sleeper.hurdle_sums) - cleared
