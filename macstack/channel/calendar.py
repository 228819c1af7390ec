"""Who has to be called in which slot.

A node sleeps for as long as it promised not to send, or while it has nothing queued. A collision
or a fault aimed at it ends the promise, so sleep never changes a trace.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Container
from itertools import accumulate

from macstack.channel.peer import NEVER, Peer
from macstack.channel.relays import WINDOW
from macstack.wire.feedback import HISTORY, MAX_HISTORY

MAX_SLEEP = MAX_HISTORY - HISTORY  # leaves room in one beacon for a gap that can be repaired


class Calendar:
    def __init__(self) -> None:
        self.next = 0  # the next slot to be opened
        self.successes = 0
        self.max_sleep = MAX_SLEEP
        self._due: defaultdict[int, list[Peer]] = defaultdict(list)

    def take(self, slot: int, unreachable: Container[int]) -> list[Peer]:
        """Open a slot, and name those who are due in it. The unreachable stay due."""
        self.next, awake = slot + 1, []
        for peer in self._due.pop(slot, ()):
            if peer.due == slot:  # or it has been called earlier since
                peer.due = NEVER
                if peer.id in unreachable:
                    self.call(peer, slot + 1)
                elif peer.hurdles and (left := self._hurdles_left(peer, slot)) > 0:
                    self.call(peer, slot + left)
                elif peer.linked and not peer.away:
                    awake.append(peer)
        return awake

    def call(self, peer: Peer, slot: int) -> None:
        """Call the peer in this slot at the latest."""
        slot = max(self.next, min(slot, peer.heard + self.max_sleep))
        if slot < peer.due:
            peer.due = slot
            self._due[slot].append(peer)

    def rouse(self, peer: Peer) -> None:
        """End the peer's promise, and call it in the next slot."""
        peer.promise, peer.hurdles, peer.empty = 0, (), False
        self.call(peer, self.next)

    def rest(self, peer: Peer, quiet: int, empty: bool, hurdles: bytes = b"") -> None:
        """Take the promise that a peer made in the open slot."""
        if empty and peer.account.queue:  # its Offer was lost
            peer.offered, empty = None, False
        peer.promise, peer.empty, peer.successes = self.next + quiet, empty, self.successes
        if hurdles and peer.due > self.next:  # they must not put off a call for another reason
            peer.hurdles = list(accumulate(sorted(hurdles)))
        self.call(peer, NEVER if empty else peer.promise)
        if peer.relays.urgent or len(peer.relays.waiting) >= WINDOW:
            self.rouse(peer)

    def _hurdles_left(self, peer: Peer, slot: int) -> int:
        """At best the idle slots hit the highest, and the successes went to the lowest."""
        slept, successes = slot - peer.heard, self.successes - peer.successes
        cleared = slept - successes + bisect(peer.hurdles, successes)
        return len(peer.hurdles) - cleared if slept < self.max_sleep else 0
