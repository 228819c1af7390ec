"""Who is told that a packet was lost, where several tasks send and flush.

The task that sent it is always told, by its next flush. A task may also flush for others, so any
flush tells of the losses that nobody has been told of, unless their sender is in a flush too.
"""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

Task = asyncio.Task[Any]
Reasons = Counter[str]  # how many packets were lost for each


def this_task() -> Task:
    task = asyncio.current_task()
    assert task
    return task


class Losses:
    def __init__(self) -> None:
        self._untold: dict[Task | None, Reasons] = {}  # by sender; None stands for ended ones
        self._owed: WeakKeyDictionary[Task, Reasons] = WeakKeyDictionary()  # another was told
        self._flushing: set[Task] = set()

    def add(self, sender: Task, reason: str) -> None:
        if sender not in self._untold:
            self._untold[sender] = Counter()
            sender.add_done_callback(self._release)
        self._untold[sender][reason] += 1

    @contextmanager
    def flushing(self) -> Iterator[None]:
        task = this_task()
        self._flushing.add(task)
        try:
            yield
        finally:
            self._flushing.remove(task)

    def take(self) -> Reasons:
        """Those that this task is to be told of."""
        task = this_task()
        reasons = self._owed.pop(task, Counter()) + self._untold.pop(task, Counter())
        for sender in [sender for sender in self._untold if sender not in self._flushing]:
            theirs = self._untold.pop(sender)
            reasons += theirs
            for other in {sender, *self._flushing}:
                if other and other is not task:
                    self._owed.setdefault(other, Counter()).update(theirs)
        return reasons

    def forget_told(self) -> None:
        self._owed.clear()

    def clear(self) -> None:
        self._untold.clear()
        self._owed.clear()

    def _release(self, sender: Task) -> None:
        """A program that never flushes must not keep each task that has lost a packet."""
        self._untold.setdefault(None, Counter()).update(self._untold.pop(sender, ()))
