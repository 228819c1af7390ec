"""What the stack needs of an asyncio event loop: a precise clock, and tasks beside a block."""

import asyncio
import ctypes
import sys
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

_FINE_ENOUGH = 1e-6  # seconds


def sharpen_loop_clock() -> None:
    """Give the running loop the precise clock, if it lacks one. The loop may be a user's own.

    Before Python 3.13, its clock moves on Windows in steps of 15.6 ms, and it runs a timer up to
    one step early. A guard time of 2 ms would be no wait at all.
    """
    _wake_within_a_millisecond()
    loop: Any = asyncio.get_running_loop()
    if getattr(loop, "_clock_resolution", 0) <= _FINE_ENOUGH:
        return
    offset = loop.time() - time.perf_counter()  # keeps the timers that are already set
    loop.time = lambda: time.perf_counter() + offset
    loop._clock_resolution = _FINE_ENOUGH  # noqa: SLF001 - asyncio has no public way to say it


def loop_clock() -> Callable[[], float]:
    """The running loop's, which may be virtual. But that of uvloop counts only milliseconds."""
    loop = asyncio.get_running_loop()
    return loop.time if isinstance(loop, asyncio.BaseEventLoop) else time.perf_counter


@cache
def _wake_within_a_millisecond() -> None:
    """Otherwise Windows ends a wait only at its next step, on any version of Python."""
    if sys.platform == "win32":
        ctypes.windll.winmm.timeBeginPeriod(1)


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, None]) -> AsyncIterator[list[asyncio.Task[None]]]:
    """Run coroutines until the block ends. If one of them fails, the block ends with its error."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(coroutine) for coroutine in work]
            yield tasks
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as errors:
        raise errors.exceptions[0] from None


def run_loop(main: Coroutine[Any, Any, T], *, only_sockets: bool) -> T:
    """Like asyncio.run. `only_sockets` says that there is no serial port, and no slot to time.

    Then uvloop runs it, which makes lock-step a tenth faster. Its timers count whole
    milliseconds and can fire early, which would cut a guard time short.
    """
    if sys.platform != "win32" and only_sockets:
        import uvloop

        return uvloop.run(main)
    return asyncio.run(main)
