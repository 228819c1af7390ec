"""How long the hub waits for a frame to begin. It is told how long the answers took.

Each node has its own record, so a slow node that seldom sends is not forgotten beside a fast one
that sends all the time.
"""

from collections import defaultdict, deque

LONG_WAIT = 0.05  # seconds; enough for USB adapters that hold bytes for 16 ms at both ends
LONGEST = 5.0
MARGIN = 1.5  # times the slowest node's time
SLACK = 0.5e-3  # seconds; the least margin
GRACE = 4  # times the wait, for a node that is expected to send
FIRST_BYTES = 4  # of a frame, which have to arrive before it is known to have begun
RECENT = 8  # answers of each node


class AnswerTimes:
    """`fixed` is the user's answer time. `overhead` is what even the fastest answer takes."""

    first_wait = LONG_WAIT  # while no node is known
    longest = LONGEST

    def __init__(self, fixed: float | None, overhead: float) -> None:
        self.by_node: dict[int, float] = {}
        self.of_new_nodes = 0.0  # from garbled answers, which may have been only noise
        self.fixed = fixed
        self.long_wait = self.first_wait + overhead
        self._recent: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=RECENT))
        self.update()

    @property
    def patience(self) -> float:
        """The wait for a node that may be slower than all that are known."""
        return self.fixed or min(max(self.long_wait, MARGIN * self.wait), self.longest)

    @property
    def grace(self) -> float:
        """The wait for a node that has more to send, and so is silent only if it is held up."""
        return min(GRACE * self.wait, self.patience)

    @property
    def wait_for_new_node(self) -> float:
        """For a call to an id that has not been heard."""
        return min(max(self.wait, with_margin(self.of_new_nodes)), self.patience)

    @property
    def slowest_node(self) -> int | None:
        return max(self.by_node, key=self.by_node.__getitem__, default=None)

    def flight(self, size: int) -> float:
        """How long a frame of this size may still be on its way once the port has sent it."""
        return 0

    def note(self, node: int, seconds: float) -> None:
        # A very late answer counts only in part, so it takes several to make the wait very long.
        self.record(node, min(max(seconds, 0), self.patience))

    def record(self, node: int, seconds: float) -> None:
        recent = self._recent[node]
        recent.append(seconds)
        self.by_node[node] = _without_stalls(sorted(recent))
        self.update()

    def note_at_least(self, node: int, seconds: float) -> None:
        """For an answer that shows only a part of the node's time."""
        if seconds > self.by_node.get(node, 0):
            self.note(node, seconds)

    def note_unanswered_call(self) -> None:
        """On a line, a late answer is still heard, and so this says nothing."""

    def forget(self, node: int) -> None:
        self._recent.pop(node, None)
        self.by_node.pop(node, None)
        self.update()

    def update(self) -> None:
        self.wait = self.fixed or self.long_wait
        if self.by_node and not self.fixed:
            self.wait = min(with_margin(max(self.by_node.values())), self.longest)


def _without_stalls(answers: list[float]) -> float:
    """A node's time, from its answers in rising order.

    An adapter's delay is spread evenly, so its longest is about twice the median. An answer that
    took much longer was held up by a stall, and must not slow every idle slot.
    """
    if len(answers) <= 2:
        return answers[-1]
    median = answers[len(answers) // 2]
    return min(answers[-2], 2 * median)


def with_margin(seconds: float) -> float:
    return max(MARGIN * seconds, seconds + SLACK)
