"""The programs that outlast a run, and the event loop that they keep open."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from macstack.virtual.clock import Clock
from macstack.virtual.loop import VirtualLoop

T = TypeVar("T")


class Programs:
    def __init__(self, clock: Clock, loop: VirtualLoop) -> None:
        self.loop = loop
        self._clock = clock
        self._tasks: list[asyncio.Task[Any]] = []  # until their end has been looked at

    def start(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = self.loop.create_task(coroutine)
        self._tasks.append(task)
        # The loop would only log an error. What an event of the clock raises ends the run.
        task.add_done_callback(lambda _: self._clock.call_later(0, self.raise_error))
        return task

    def raise_error(self) -> None:
        """That of the first program which has failed. Each is raised once."""
        for task in [task for task in self._tasks if task.done()]:
            self._tasks.remove(task)
            if not task.cancelled():
                task.result()

    def close(self) -> None:
        try:
            self.loop.shut_down()
        finally:
            self.raise_error()
