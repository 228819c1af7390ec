"""Ends a run that would never end by itself, and says what each of its tasks waits for.

A hub sends beacons for ever, so a test that waits in vain never runs out of events. The watchdog
looks at the program's tasks now and then. A sleep or a timeout that is longer than its patience
shows that a long wait is meant, and suspends it.
"""

import asyncio
import linecache
from collections.abc import Callable, Iterator, Sequence
from math import inf
from pathlib import Path
from types import FrameType
from typing import Any

from macstack.errors import MacstackError
from macstack.text import duration
from macstack.virtual.clock import Clock

MAIN_TASK = "Simulation.run"  # the name of the task that the run is about
BACKGROUND_FACTOR = 10  # times the patience, while only tasks that nothing awaits are at work
_LIBRARIES = ("asyncio", "contextlib", "macstack")

Task = asyncio.Task[Any]


class Watchdog:
    def __init__(self, clock: Clock, patience_s: Callable[[], float]) -> None:
        self.next_check_at = clock.now
        self._clock = clock
        self._find_patience_s = patience_s  # a slow port may be added at any time
        self._patience_s = patience_s()
        self._has_limit = False
        self._long_timers: list[asyncio.TimerHandle] = []
        self._awaited: dict[Task, object] = {}  # by each task, at the latest check
        self._restart()

    def begin_run(self, has_limit: bool) -> None:
        """With `has_limit` it also ends a run that is busy for as long as the background may be."""
        self._has_limit = has_limit
        self._restart()

    def note_timer(self, timer: asyncio.TimerHandle) -> None:
        if self._patience_s <= timer.when() - self._clock.now < inf:
            self._long_timers.append(timer)

    def check(self, tasks: Sequence[Task]) -> None:
        """Raises MacstackError if the run is stuck."""
        now = self._clock.now
        self._patience_s = self._find_patience_s()
        self.next_check_at = now + self._patience_s / 4
        self._note_progress([task for task in tasks if _is_programs(task)])
        if self._has_long_timer():
            self._restart()
        longest_s = BACKGROUND_FACTOR * self._patience_s
        if now - self._any_woke_at >= self._patience_s:
            problem = f"no task of the program has woken for {duration(self._patience_s)}"
        elif now - self._awaited_woke_at >= longest_s:
            problem = f"only background tasks have run for {duration(longest_s)}"
        elif self._has_limit and now - self._started_at >= longest_s:
            problem = f"the test has run for {duration(longest_s)}"
        else:
            return
        advice = "If it needs longer, put `async with asyncio.timeout(SECONDS)` around it"
        raise self.error(f"{problem}. {advice}", tasks)

    def error(self, problem: str, tasks: Sequence[Task]) -> MacstackError:
        self._restart()  # The tasks get their time to end.
        lines = [f"the simulation was stopped at {self._clock.now:.3f} s: {problem}."]
        for task in filter(_is_programs, tasks):
            lines += _describe(task)
        return MacstackError("\n".join(lines))

    def _restart(self) -> None:
        self._started_at = self._clock.now
        self._any_woke_at = self._clock.now
        self._awaited_woke_at = self._clock.now

    def _has_long_timer(self) -> bool:
        """Since the latest check."""
        timers = self._long_timers
        now = self._clock.now
        self._long_timers = [each for each in timers if not each.cancelled() and each.when() > now]
        return bool(timers)

    def _note_progress(self, tasks: Sequence[Task]) -> None:
        """A task has woken if it now waits for something else."""
        before = self._awaited
        self._awaited = {task: getattr(task, "_fut_waiter", None) for task in tasks}
        for task, awaited in self._awaited.items():
            if awaited is None or awaited is not before.get(task):
                self._any_woke_at = self._clock.now
                if getattr(task, "_callbacks", None):  # something awaits it
                    self._awaited_woke_at = self._clock.now


def _frames_of(task: Task) -> Iterator[FrameType]:
    """Its coroutines, each of which awaits the next."""
    awaited: Any = task.get_coro()
    while frame := getattr(awaited, "cr_frame", None):
        yield frame
        awaited = awaited.cr_await


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_programs(task: Task) -> bool:
    """Not one that the stack has started for itself. A call of the API has an Endpoint."""
    return task.get_name() == MAIN_TASK or any(
        _package_of(frame) not in _LIBRARIES or frame.f_code.co_qualname.startswith("Endpoint.")
        for frame in _frames_of(task)
    )


def _describe(task: Task) -> list[str]:
    frames = list(_frames_of(task))
    own = [frame for frame in frames if _package_of(frame) not in _LIBRARIES]
    title = getattr(task.get_coro(), "__qualname__", "a task")
    if not task.get_name().startswith(("Task-", MAIN_TASK)):
        title += f" ({task.get_name()})"
    lines = [f"{title} waits"]
    for frame in own:
        code = frame.f_code
        source = linecache.getline(code.co_filename, frame.f_lineno).strip()
        lines.append(f"  at {Path(code.co_filename).name}:{frame.f_lineno}: {source}")
    beyond = frames[frames.index(own[-1]) + 1 :] if own else frames[1:]
    if beyond and _package_of(beyond[0]) != "contextlib":
        lines.append(f"  for {beyond[0].f_code.co_qualname}")
    return lines
