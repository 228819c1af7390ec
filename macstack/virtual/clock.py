"""The one scheduler of a simulation. Its time jumps from one event to the next."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Any

_CALLBACK = 2


class Timer(list[Any]):
    """When it is due, its number, its callback and the arguments. Lists are quick to sort."""

    __slots__ = ()

    def cancel(self) -> None:
        self[_CALLBACK] = None


class Clock:
    """Events of one instant run in the order in which they were set, so a run repeats exactly.

    One whose time has passed runs next.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[Timer] = []  # a heap
        self._order = count()

    def time(self) -> float:
        return self.now

    def call_at(self, when: float, callback: Callable[..., object], *args: Any) -> Timer:
        timer = Timer((when, next(self._order), callback, args))
        heappush(self._events, timer)
        return timer

    def call_later(self, delay_s: float, callback: Callable[..., object], *args: Any) -> Timer:
        return self.call_at(self.now + delay_s, callback, *args)

    @property
    def has_events(self) -> bool:
        return bool(self._events)

    def step(self, until: float = inf) -> bool:
        """Run the next event, if it is due by then. Returns whether it was."""
        events = self._events
        if not events or events[0][0] > until:
            return False
        when, _, callback, args = heappop(events)
        if callback:
            if when > self.now:
                self.now = when
            callback(*args)
        return True
