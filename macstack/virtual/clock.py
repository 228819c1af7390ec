"""The one scheduler of a simulation. Its time jumps from one event to the next."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Any


class Timer:
    __slots__ = ("args", "callback")

    def __init__(self, callback: Callable[..., object], args: tuple[Any, ...]) -> None:
        self.callback: Callable[..., object] | None = callback
        self.args = args

    def cancel(self) -> None:
        self.callback = None


class Clock:
    """Events of one instant run in the order in which they were set, so a run repeats exactly."""

    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[tuple[float, int, Timer]] = []  # a heap
        self._order = count()

    def time(self) -> float:
        return self.now

    def call_at(self, when: float, callback: Callable[..., object], *args: Any) -> Timer:
        timer = Timer(callback, args)
        heappush(self._events, (when, next(self._order), timer))
        return timer

    def call_later(self, delay_s: float, callback: Callable[..., object], *args: Any) -> Timer:
        return self.call_at(self.now + max(delay_s, 0), callback, *args)

    @property
    def has_events(self) -> bool:
        return bool(self._events)

    def step(self, until: float = inf) -> bool:
        """Run the next event, if it is due by then. Returns whether it was."""
        events = self._events
        if not events or events[0][0] > until:
            return False
        when, _, timer = heappop(events)
        if timer.callback:
            if when > self.now:
                self.now = when
            timer.callback(*timer.args)
        return True
