"""How long a hub on a radio waits. It is told how long the answers took.

A radio shows nothing of a frame until that has ended, so the wait has to cover the largest packet
in full. The hub knows neither the air rate nor the latency. But one more byte cannot take longer
than the average byte of an exchange, latency included. So an answer counts as if it had been as
long as the largest packet, at the lowest such average. Long packets make that estimate tighter.
"""

from collections import defaultdict, deque
from statistics import median_high

from macstack.core import frames as v2
from macstack.core.answer_times import RECENT, AnswerTimes, with_margin
from macstack.lockstep.codec import wire_size

FIRST_WAIT = 1.0  # seconds; it grows with each call that nobody answers
LONELY_WAIT = 4.0  # up to this
LONGEST = 60.0


class RadioTimes(AnswerTimes):
    longest = LONGEST
    first_wait = FIRST_WAIT

    def __init__(self, fixed: float | None, mtu: int) -> None:
        super().__init__(fixed, overhead=0)
        self._largest_exchange = wire_size(v2.Announce) + wire_size(v2.Data, mtu)
        self._by_size: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=RECENT))
        self._round_trip = 0.0  # of the quickest kind of exchange
        self._byte_time = 0.0

    @property
    def patience(self) -> float:
        """The radios of a network are alike, so none is much slower than those that are known."""
        if self.fixed or not self.by_node:
            return self.wait
        return min(with_margin(self.wait), LONGEST)

    def flight(self, size: int) -> float:
        if not self._round_trip:
            return self.wait / 2
        beyond_a_beacon = size - wire_size(v2.Beacon)
        return self._round_trip / 2 + beyond_a_beacon * self._byte_time

    def note_exchange(self, node: int, seconds: float, size: int) -> None:
        """`size` counts the bytes of the hub's frame and of the whole answer."""
        self._by_size[size].append(seconds)
        usual = {size: median_high(times) for size, times in self._by_size.items()}
        self._round_trip = min(usual.values())
        self._byte_time = min(time / size for size, time in usual.items())
        missing_bytes = max(0, self._largest_exchange - size)
        estimate = seconds + missing_bytes * self._byte_time
        if self.by_node:
            self.note(node, estimate)
        else:  # the first wait was only a guess, and so is no limit
            self.record(node, estimate)

    def note_at_least(self, node: int, seconds: float) -> None:
        """A part of an exchange says nothing of how long the largest takes."""

    def note_unanswered_call(self) -> None:
        if not self.by_node:
            self.long_wait = min(with_margin(self.long_wait), LONELY_WAIT)
            self.update()
