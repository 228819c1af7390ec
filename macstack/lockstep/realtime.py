"""The real-time clock: slot n starts n slot times after the first, whatever happened before."""

import asyncio
import os
import time
from collections.abc import Callable, Mapping
from typing import Protocol

from macstack.lockstep.channel import V1Channel
from macstack.lockstep.timing import Timing
from macstack.protocols.base import IDLE
from macstack.sim.medium import AnswerListener
from macstack.sim.network import NEVER

COARSE = 1.3e-3  # the event loop rounds a timeout up to a millisecond, then wakes a little late
NAP = 200e-6  # the longest that the loop is blocked, and so the error of an answer's timestamp
SPIN = 120e-6  # time.sleep() overshoots by the system's timer slack of 50 us, and some

_give_way = getattr(os, "sched_yield", lambda: None)


class Timer:
    def now(self) -> float:
        return time.perf_counter()

    async def sleep_until(self, deadline: float, stay_awake: bool) -> None:
        """The links are served meanwhile. With `stay_awake`, the core never goes to sleep."""
        if not stay_awake and (left := deadline - self.now()) > COARSE:
            await asyncio.sleep(left - COARSE)
        while (left := deadline - self.now()) > SPIN:
            if stay_awake:
                _give_way()
            else:
                time.sleep(min(NAP, left - SPIN))
            # The first turn of the loop polls the links, and the second has read them.
            await asyncio.sleep(0)
            await asyncio.sleep(0)
        self.spin_until(deadline)

    def spin_until(self, deadline: float) -> None:
        while time.perf_counter() < deadline:
            pass


class Medium(Protocol):
    @property
    def channel(self) -> V1Channel: ...

    @property
    def shortest_slot(self) -> float:
        """A slot with fewer seconds left than this is not worth opening."""

    def prepare_slot(self) -> Mapping[int, Callable[[], None]]:
        """Open a slot. Returns, by node, the functions that send its beacons."""

    def end_slot(self) -> None: ...

    def report_answers_to(self, listener: AnswerListener) -> None: ...

    async def wait_for_news(self, seconds: float) -> None:
        """Return early if a slot's answers are complete, or if a node comes or goes."""


# A core that has gone to sleep can take 3 ms to wake, above all in a virtual machine. So with
# shorter slots than this the channel stays awake, until the network has been idle for a while.
SHORT_SLOT = 8e-3
IDLE_AFTER = 100  # slots


class RealTime:
    def __init__(self, medium: Medium, slot_time: float, timer: Timer) -> None:
        self.timing = Timing(slot_time)
        self._medium = medium
        self._channel = medium.channel
        self._timer = timer
        self._idle_slots = 0  # in a row
        medium.report_answers_to(self._note_answer)

    async def run(self, until: int = NEVER) -> None:
        self.timing.start(self._channel.slot, self._timer.now())
        while self._channel.slot < until:
            await self._run_slot(self._channel.slot)

    async def _run_slot(self, slot: int) -> None:
        channel = self._channel
        deadline = self.timing.deadline_of(slot)
        # After a stall, the slots that are over go by as idle. The next beacon says so.
        is_over = self._timer.now() + self._medium.shortest_slot >= deadline
        if is_over:
            channel.skip_slot()
            await asyncio.sleep(0)
        else:
            self._send_beacons(slot)
            # Nodes on this core need it now, and they keep it awake themselves.
            while channel.waiting and (left := deadline - self._timer.now()) > COARSE:
                await self._medium.wait_for_news(left - COARSE)
        stay_awake = self.timing.slot_time < SHORT_SLOT and self._idle_slots < IDLE_AFTER
        await self._timer.sleep_until(deadline, stay_awake)
        self.timing.end_slot(slot, self._timer.now(), is_over, bool(channel.waiting))
        idle_before = channel.hub.tally[IDLE]
        self._medium.end_slot()
        was_idle = channel.hub.tally[IDLE] > idle_before
        self._idle_slots = self._idle_slots + 1 if was_idle else 0

    def _send_beacons(self, slot: int) -> None:
        now = self._timer.now
        sends = self._medium.prepare_slot()
        self.timing.note_prepared(now())
        self._timer.spin_until(self.timing.start_of(slot))
        times = {}
        for node, send in sends.items():
            times[node] = now()
            send()
        self.timing.note_beacons(slot, times)

    def _note_answer(self, node: int, slot: int) -> None:
        channel = self._channel
        answers_last_beacon = slot == channel.slot and not channel.is_slot_open
        if slot >= 0 and not answers_last_beacon:
            self.timing.note_answer(node, slot, channel.slot, self._timer.now())
