"""Baselines that know more than any node can, and so exist only inside the emulator."""

from collections import deque
from collections.abc import Sequence, Sized
from typing import ClassVar

from macstack.protocols.base import Feedback, Protocol, Schedule


class Oracle(Schedule):
    """One object serves all nodes. `needs` says what they would lack."""

    needs: ClassVar[str]
    queues: Sequence[Sized] = ()  # node k's is at k - 1; `hear` comes after the arrivals
    chosen = 0

    def owner(self, slot: int) -> int:
        return self.chosen

    def follower(self) -> type[Protocol]:
        """A protocol for nodes that do as this object says."""
        oracle = self

        class Follower(Protocol):
            def sends(self, slot: int, queued: int) -> bool:
                return oracle.chosen == self.node

        return Follower


class PgdCsma(Oracle):
    """CSMA by parallel Glauber dynamics (Jiang and others), reconstructed."""

    needs = "carrier sensing, which the channel does not emulate"
    lag = 1  # T: a slot starts from the state this many slots ago
    gain = 10.0  # the fugacity f is gain * queue length

    def start(self) -> None:
        self._active = deque([0] * self.lag)

    def hear(self, slot: int, feedback: Feedback) -> None:
        active = self._active.popleft()
        decider = 1 + int(self.random.random() * self.nodes)
        if active in (0, decider):
            fugacity = self.gain * len(self.queues[decider - 1])
            turns_on = self.random.random() * (1 + fugacity) < fugacity
            active = decider if turns_on else 0
        self._active.append(active)
        self.chosen = active


class Dcsma(PgdCsma):
    """Delayed CSMA (Lee and others), reconstructed."""

    lag = 128
    gain = 1000.0


class Central(Oracle):
    """Serves the longest queue. No slot is wasted, so no protocol has a lower mean delay."""

    needs = "a view of every queue, which no node has"

    def hear(self, slot: int, feedback: Feedback) -> None:
        lengths = list(map(len, self.queues))
        self.chosen = 1 + lengths.index(max(lengths))
