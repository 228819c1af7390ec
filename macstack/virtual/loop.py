"""An asyncio event loop on a simulation's clock. Where another loop would wait, the clock runs."""

import asyncio
import selectors
import threading
from collections.abc import Callable, Coroutine
from contextlib import closing
from itertools import count
from math import inf, nextafter
from typing import Any, TypeVar

from macstack.virtual.clock import Clock
from macstack.virtual.watchdog import MAIN_TASK, Watchdog

T = TypeVar("T")

EVENTS_A_TURN = 256  # so that signals and real sockets get their turn

# A task that polls with sleep(0) never waits, and must not stop the clock.
FREE_TURNS = 1000
BUSY_TURN_S = 20e-6

# These two are real seconds.
THREAD_TIMEOUT_S = 60.0
OUTSIDE_TIMEOUT_S = 2.0  # for a real socket or a thread, when nothing else is left to happen

_Ready = list[tuple[selectors.SelectorKey, int]]


class _Task(asyncio.Task[Any]):
    """asyncio keeps tasks in sets, whose order would otherwise depend on memory addresses."""

    def __init__(self, coroutine: Any, number: int, **options: Any) -> None:
        self.number = number
        super().__init__(coroutine, **options)

    def __hash__(self) -> int:
        return self.number


class _Selector(selectors.DefaultSelector):
    wait: Callable[[float | None], _Ready]

    def select(self, timeout: float | None = None) -> _Ready:
        return self.wait(timeout)

    def select_real(self, timeout: float) -> _Ready:
        return super().select(timeout)


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, clock: Clock, watchdog: Watchdog) -> None:
        self._clock = clock
        self._watchdog = watchdog
        self._files = _Selector()
        self._files.wait = self._wait
        self._task_numbers = count()
        self._has_news = False  # an event has given asyncio something to do
        self._busy_turns = 0  # in a row
        self._running_jobs = 0  # in an executor's threads
        super().__init__(self._files)
        self._clock_resolution = 1e-9  # Windows would run timers 15.6 ms early
        self.set_task_factory(self._new_task)

    def run(self, coroutine: Coroutine[Any, Any, T], has_limit: bool) -> T:
        """If an error of the clock or the watchdog ends the run, its task is cancelled."""
        self._watchdog.begin_run(has_limit)
        task = self.create_task(coroutine, name=MAIN_TASK)
        try:
            return self.run_until_complete(task)
        finally:
            if not task.done():
                self._cancel([task])

    def shut_down(self) -> None:
        """As at the end of `asyncio.run`, but it cancels the tasks in a fixed order."""
        with closing(self):
            self._cancel(self.tasks())
            self.run_until_complete(self.shutdown_asyncgens())

    def _cancel(self, tasks: list[asyncio.Task[Any]]) -> None:
        for task in tasks:
            task.cancel()
        if tasks:
            self.run_until_complete(asyncio.wait(tasks))

    def time(self) -> float:
        return self._clock.now

    def tasks(self) -> list[asyncio.Task[Any]]:
        """Those that have not ended, oldest first."""
        return sorted(asyncio.all_tasks(self), key=hash)

    def call_soon(self, *args: Any, **options: Any) -> asyncio.Handle:  # type: ignore[override]
        self._has_news = True
        return super().call_soon(*args, **options)

    def call_at(self, when: float, *args: Any, **options: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        self._has_news = True
        timer = super().call_at(when, *args, **options)
        self._watchdog.note_timer(timer)
        return timer

    def run_in_executor(self, *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        """The clock stands still until the job is done, so its length changes nothing."""
        job = super().run_in_executor(*args)
        self._running_jobs += 1
        job.add_done_callback(self._note_job_done)
        return job

    def _note_job_done(self, job: asyncio.Future[Any]) -> None:
        self._running_jobs -= 1

    def _new_task(self, loop: Any, coroutine: Any, /, **options: Any) -> _Task:
        return _Task(coroutine, next(self._task_numbers), loop=loop, **options)

    def _wait(self, timeout: float | None) -> _Ready:
        """`timeout` is the time until asyncio's next timer, or 0 if it has work."""
        if timeout == 0 and self._busy_turns < FREE_TURNS:
            self._busy_turns += 1
            return []
        if ready := self._files.select_real(0):
            return ready
        if timeout == 0:
            if not self._running_jobs:
                self._run_clock(BUSY_TURN_S)
            return []
        self._busy_turns = 0
        if self._running_jobs:
            return self._wait_outside(THREAD_TIMEOUT_S, "a job in a thread does not end")
        if timeout is None and not self._clock.has_events:
            patience_s = OUTSIDE_TIMEOUT_S if self._has_outside() else 0
            return self._wait_outside(patience_s, "nothing is left that could happen")
        self._run_clock(inf if timeout is None else timeout)
        return []

    def _has_outside(self) -> bool:
        has_sockets = len(self._files.get_map()) > 1  # one is the loop's own
        return has_sockets or threading.active_count() > 1

    def _wait_outside(self, seconds: float, problem: str) -> _Ready:
        if ready := self._files.select_real(seconds):
            return ready
        raise self._watchdog.error(problem, self.tasks())

    def _run_clock(self, seconds: float) -> None:
        """For so long at most. It stops at the first event that wakes a task."""
        clock = self._clock
        until = max(clock.now + seconds, nextafter(clock.now, inf))
        self._has_news = False
        for _ in range(EVENTS_A_TURN):
            if not clock.step(until):
                clock.now = clock.now if until == inf else until
                break
            if self._has_news:
                break
        if clock.now >= self._watchdog.next_check_at:
            self._watchdog.check(self.tasks())
