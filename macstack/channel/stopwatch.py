"""The delays of test packets in time, for slots that have no fixed length. It is told the time."""

from collections import Counter, deque
from collections.abc import Iterable


class Stopwatch:
    def __init__(self, nodes: Iterable[int]) -> None:
        # How many packets had each delay, by node. Delays are microseconds, and only to three
        # digits, which bounds the memory.
        self.delays: dict[int, Counter[int]] = {node: Counter() for node in nodes}
        self._arrivals: dict[int, deque[tuple[int, float]]] = {
            node: deque() for node in self.delays
        }

    def note_arrival(self, node: int, queue: deque[int], now: float) -> None:
        """`queue` has the arrival slots of the node's packets, with that of the new one."""
        arrivals = self._arrivals[node]
        if queue and (not arrivals or arrivals[-1][0] != queue[-1]):
            self._forget_before(node, queue[0])
            arrivals.append((queue[-1], now))

    def note_departure(self, node: int, arrival: int, now: float) -> None:
        self._forget_before(node, arrival)
        _, arrived_at = self._arrivals[node][0]
        self.delays[node][microseconds(now - arrived_at)] += 1

    def _forget_before(self, node: int, slot: int) -> None:
        arrivals = self._arrivals[node]
        while arrivals and arrivals[0][0] < slot:
            arrivals.popleft()


def microseconds(seconds: float) -> int:
    """To three digits."""
    micros = max(0, round(seconds * 1e6))
    return round(micros, 3 - len(str(micros)))
