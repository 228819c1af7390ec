"""The real-time clock: slot n starts at start + n slot times, whatever happened before."""

import asyncio
import os
import time

from macstack.channel.peer import NEVER
from macstack.runtime.medium import Medium
from macstack.runtime.timing import Timing
from macstack.wire.feedback import IDLE

COARSE = 1.3e-3  # the event loop rounds a timeout up to a millisecond, then wakes a little late
NAP = 200e-6  # the longest that the loop is blocked, and so the error of an answer's timestamp
SPIN = 120e-6  # time.sleep() overshoots by the system's timer slack of 50 us, and some
# A core that has gone to sleep can take 3 ms to wake, above all in a virtual machine. So with
# shorter slots than this the channel stays awake, until the network has been idle for a while.
SHORT_SLOT = 8e-3
IDLE_AFTER = 100  # slots
CALL_EVERY = 0.5  # seconds; a sleeping node still has to show that it lives, and to hear the news

_give_way = getattr(os, "sched_yield", lambda: None)


async def sleep_until(deadline: float, stay_awake: bool) -> None:
    """Return within microseconds of a time.perf_counter() value, and serve the links till then."""
    if not stay_awake and (left := deadline - time.perf_counter()) > COARSE:
        await asyncio.sleep(left - COARSE)
    while (left := deadline - time.perf_counter()) > SPIN:
        if stay_awake:
            _give_way()
        else:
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
        calendar = medium.channel.calendar
        calendar.max_sleep = max(1, min(calendar.max_sleep, int(CALL_EVERY / slot_time)))

    async def run(self, until: int = NEVER) -> None:
        medium, channel, timing = self._medium, self._medium.channel, self.timing
        medium.timing = timing
        timing.start()
        idle_run = 0
        while channel.slot < until:
            deadline = timing.start_of(channel.slot + 1) - timing.lead
            # After a stall, the slots that are over go by as idle. The next beacon says so.
            skip = time.perf_counter() + medium.shortest_slot >= deadline
            if skip:
                channel.open_slot(call=False)
                await asyncio.sleep(0)
            else:
                medium.begin_slot()
                # Nodes on this core need it now, and keep it awake themselves.
                while channel.waiting and (left := deadline - time.perf_counter()) > COARSE:
                    await medium.news(left - COARSE)
            await sleep_until(deadline, timing.slot_time < SHORT_SLOT and idle_run < IDLE_AFTER)
            timing.slot_ended(skip)
            idle = channel.tally[IDLE]
            medium.end_slot()
            idle_run = idle_run + 1 if channel.tally[IDLE] > idle else 0
