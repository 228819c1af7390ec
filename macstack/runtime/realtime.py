"""The real-time clock: slot n ends at start + (n + 1) slot times, whatever happened before."""

import asyncio
import time

from macstack.channel.peer import NEVER
from macstack.runtime.medium import Medium
from macstack.runtime.timing import Timing

COARSE = 1.3e-3  # the event loop rounds a timeout up to a millisecond, then wakes a little late
NAP = 200e-6  # the longest that the loop is blocked, and so the error of an answer's timestamp
SPIN = 120e-6  # time.sleep() overshoots by the system's timer slack of 50 us, and some


async def sleep_until(deadline: float) -> None:
    """Wake within microseconds of a time.perf_counter() value, without spinning for long."""
    if (left := deadline - time.perf_counter()) > COARSE:
        await asyncio.sleep(left - COARSE)
    while (left := deadline - time.perf_counter()) > SPIN:
        time.sleep(min(NAP, left - SPIN))
        # The first turn of the loop polls the links, and the second has read them.
        await asyncio.sleep(0)
        await asyncio.sleep(0)
    while time.perf_counter() < deadline:
        pass


class RealTime:
    def __init__(self, medium: Medium, slot_time: float) -> None:
        self._medium = medium
        self.timing = Timing(medium.channel, slot_time)

    async def run(self, until: int = NEVER) -> None:
        medium, channel, timing = self._medium, self._medium.channel, self.timing
        medium.timing = timing
        timing.start()
        while channel.slot < until:
            deadline = timing.start_of(channel.slot + 1)
            # After a stall, the slots that are over go by as idle. The next beacon says so.
            skip = time.perf_counter() + medium.shortest_slot >= deadline
            if skip:
                channel.open_slot(call=False)
                await asyncio.sleep(0)
            else:
                medium.begin_slot()
            await sleep_until(deadline)
            timing.slot_ended(skip)
            medium.end_slot()
