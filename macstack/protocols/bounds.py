"""The bounds B[1..N] of Algorithm 1, kept so that a slot does not have to touch them all.

In each slot, all bounds but one grow by 1. So a bound is stored as its distance from a counter
that grows by 1 in each slot, and only the owner's entry has to change. The entries are sorted,
with the largest bound first, and the lower node first among equals.
"""

from bisect import bisect_left, insort
from collections.abc import Iterable

from macstack.protocols.base import MAX_NODES

# An entry is one integer, since those compare fastest: (counter - bound) * _UNIT + node.
_UNIT = 2 * MAX_NODES


class Bounds:
    def __init__(self, bounds: Iterable[int]) -> None:
        self._counter = 0
        entries = [node - bound * _UNIT for node, bound in enumerate(bounds, 1)]
        self._entries = [0, *entries]  # by node
        self._sorted = sorted(entries)

    def as_list(self) -> list[int]:
        return [self._counter - entry // _UNIT for entry in self._entries[1:]]

    def owner(self) -> int:
        """The lowest-numbered node among those with the largest bound."""
        return self._sorted[0] % _UNIT

    def raise_others_and_keep_owner(self) -> None:
        """Every other bound grows by 1, and the owner's stays as it is."""
        self._counter += 1
        entry = self._sorted.pop(0) + _UNIT
        self._entries[entry % _UNIT] = entry
        insort(self._sorted, entry)

    def raise_others_and_reset_owner(self) -> None:
        """Every other bound grows by 1, and the owner's becomes 1."""
        self._counter += 1
        owner = self._sorted.pop(0) % _UNIT
        entry = (self._counter - 1) * _UNIT + owner
        self._entries[owner] = entry
        insort(self._sorted, entry)

    def count_ahead(self, node: int, less: int = 0) -> int:
        """How many entries would come before this node's, if its bound were smaller by `less`."""
        return bisect_left(self._sorted, self._entries[node] + less * _UNIT)

    def leads(self, node: int, most: int) -> list[int]:
        """For the first `most` nodes ahead of this one, how far each must fall to be behind it."""
        own = self._entries[node]
        ahead = self._sorted[: min(bisect_left(self._sorted, own), most)]
        return [(own - entry) // _UNIT + 1 for entry in ahead]
