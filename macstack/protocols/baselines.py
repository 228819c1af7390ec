"""The protocols that CIMA is compared with. docs/results.md says how they were tuned."""

from bisect import bisect
from hashlib import blake2b
from itertools import accumulate

from macstack.protocols.base import IDLE, SUCCESS, Feedback, Protocol, Schedule


class Tdma(Schedule):
    """Fixed turns."""

    def owner(self, slot: int) -> int:
        return slot % self.nodes + 1

    def quiet(self, slot: int) -> int:
        return (self.node - self.owner(slot)) % self.nodes


class RoundRobin(Tdma):
    """The owner sends until it is empty; an idle slot passes the turn on."""

    turn = 0

    def owner(self, slot: int) -> int:
        return self.turn % self.nodes + 1

    def hear(self, slot: int, feedback: Feedback) -> None:
        if feedback is IDLE:
            self.turn += 1


class Backoff(Protocol):
    """Quadratic back-off (Håstad, Leighton and Rogoff)."""

    failures = 0

    def sends(self, slot: int, queued: int) -> bool:
        return self.random.random() * (self.failures + 1) ** 2 < 1

    def tried(self, success: bool) -> None:
        self.failures = 0 if success else self.failures + 1


class Atdma(Schedule):
    """Adaptive TDMA (Papadimitriou and Pomportsis), reconstructed: owners drawn by weight."""

    step = 0.99  # L
    floor = 0.1  # a

    def start(self) -> None:
        self.weights = [1 / self.nodes] * self.nodes
        self._drawn_for = -1  # a slot
        self._drawn = 0

    def owner(self, slot: int) -> int:
        if self._drawn_for != slot:
            # The draw is a hash of the slot, so a node that boots late draws the same number.
            digest = blake2b(b"%d/%d" % (self.seed, slot), digest_size=4).digest()
            edges = list(accumulate(self.weights))
            self._drawn = 1 + bisect(edges, int.from_bytes(digest) / 2**32 * edges[-1])
            self._drawn_for = slot
        return self._drawn

    def hear(self, slot: int, feedback: Feedback) -> None:
        if feedback in (IDLE, SUCCESS):
            index = self.owner(slot) - 1
            target = 1 if feedback is SUCCESS else self.floor
            self.weights[index] += self.step * (target - self.weights[index])
