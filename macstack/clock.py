"""Makes an event loop keep time on Windows.

Before Python 3.13, the loop's clock moves there in steps of 15.6 ms, and the loop runs a timer
up to one step early. A guard time of 2 ms would be no wait at all.
"""

import asyncio
import ctypes
import sys
import time
from functools import cache
from typing import Any

_FINE_ENOUGH = 1e-6  # seconds


def sharpen_loop_clock() -> None:
    """Give the running loop the precise clock, if it lacks one. The loop may be a user's own."""
    _wake_within_a_millisecond()
    loop: Any = asyncio.get_running_loop()
    if getattr(loop, "_clock_resolution", 0) <= _FINE_ENOUGH:
        return
    offset = loop.time() - time.perf_counter()  # keeps the timers that are already set
    loop.time = lambda: time.perf_counter() + offset
    loop._clock_resolution = _FINE_ENOUGH  # noqa: SLF001 - asyncio has no public way to say it


@cache
def _wake_within_a_millisecond() -> None:
    """Otherwise Windows ends a wait only at its next step, on any version of Python."""
    if sys.platform == "win32":
        ctypes.windll.winmm.timeBeginPeriod(1)
