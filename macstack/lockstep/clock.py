"""The lock-step clock: a slot ends when every node that could send has answered."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from macstack.lockstep.channel import V1Channel
from macstack.lockstep.realtime import Timer
from macstack.sim.network import NEVER


class LockStepMedium(Protocol):
    @property
    def channel(self) -> V1Channel: ...

    def begin_slot(self) -> None:
        """Open a slot, and send its beacons."""

    def waits_for_outside(self, is_endless: bool) -> bool: ...

    def report_progress_to(self, listener: Callable[[], None] | None) -> None:
        """Call this whenever a slot's answers may be complete."""


BURST = 16  # slots that may pass without a turn of the event loop
IDLE_SLOT = 0.02  # seconds that a slot takes while the network waits for a program or a node


class LockStep:
    """It runs on callbacks: the last answer of a slot opens the next, with no task in between."""

    def __init__(self, medium: LockStepMedium, slows_when_idle: bool = True) -> None:
        self._medium = medium
        self._channel = medium.channel
        self._slows_when_idle = slows_when_idle
        self._timer: asyncio.Handle | None = None

    async def run(self, until: int = NEVER) -> None:
        self._until = until
        self._loop = asyncio.get_running_loop()
        self._done: asyncio.Future[None] = self._loop.create_future()
        self._medium.report_progress_to(self._advance)
        self._advance()
        try:
            await self._done
        finally:
            self._medium.report_progress_to(None)

    def stop_early(self) -> None:
        """Let `run` return once the open slot has ended."""
        self._until = 0

    def _advance(self, has_waited: bool = False) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._done.done():
            return
        try:
            self._run_slots(has_waited)
        except Exception as error:  # the event loop would only log it, and leave the run hanging
            self._done.set_exception(error)

    def _run_slots(self, has_waited: bool) -> None:
        channel = self._channel
        for _ in range(BURST):
            if channel.is_slot_open:
                if channel.waiting:
                    return
                channel.close_slot()
            if channel.hub.slot >= self._until:
                self._done.set_result(None)
                return
            may_wait = self._slows_when_idle and not has_waited
            if may_wait and self._medium.waits_for_outside(self._until == NEVER):
                self._timer = self._loop.call_later(IDLE_SLOT, self._advance, True)
                return
            has_waited = False
            self._medium.begin_slot()
        self._timer = self._loop.call_soon(self._advance)


class Throttle:
    def __init__(self, medium: LockStepMedium, timer: Timer) -> None:
        self.speed: float | None = None  # the most slots a second
        self._medium = medium
        self._channel = medium.channel
        self._now = timer.now
        self._pause_at = NEVER  # the first slot that has to wait
        self._clock: LockStep | None = None
        self._changed = asyncio.Event()
        self._last_due = 0.0  # when the latest slot was due, at a set speed
        self._earlier_pauses = 0.0  # seconds
        self._paused_since: float | None = None

    @property
    def is_paused(self) -> bool:
        return self._channel.slot >= self._pause_at

    @property
    def is_stepping(self) -> bool:
        """Whether it is on its way to a pause."""
        return self._channel.slot < self._pause_at < NEVER

    @property
    def is_at_full_speed(self) -> bool:
        return self._pause_at == NEVER and not self.speed

    @property
    def paused_time(self) -> float:
        """In seconds."""
        if self._paused_since is None:
            return self._earlier_pauses
        return self._earlier_pauses + self._now() - self._paused_since

    def pause(self) -> None:
        self._pause_before(self._channel.next_slot)

    def step(self, slots: int) -> None:
        """Run so many more slots, and pause. Steps that come quickly add up."""
        start = self._pause_at if self.is_stepping else self._channel.next_slot
        self._pause_before(start + slots)

    def resume(self) -> None:
        self._pause_before(NEVER)

    def set_speed(self, speed: float | None) -> None:
        self.speed = speed
        self._reconsider()

    def _pause_before(self, slot: int) -> None:
        self._pause_at = slot
        self._reconsider()

    def _reconsider(self) -> None:
        self._changed.set()
        if self._clock:
            self._clock.stop_early()

    async def run(self, until: int = NEVER) -> None:
        while self._channel.slot < until:
            self._changed.clear()
            if self.is_paused:
                await self._stay_paused()
            elif self.is_stepping:
                await self._run_clock(min(until, self._pause_at), slows_when_idle=False)
            elif self.speed:
                await self._run_slot_when_due(1 / self.speed)
            else:
                await self._run_clock(until, slows_when_idle=True)

    async def _stay_paused(self) -> None:
        self._paused_since = self._now()
        await self._changed.wait()
        self._earlier_pauses = self.paused_time
        self._paused_since = None

    async def _run_slot_when_due(self, interval: float) -> None:
        due = max(self._last_due + interval, self._now())  # Lost time is not made up for.
        with suppress(TimeoutError):
            async with asyncio.timeout(due - self._now()):
                await self._changed.wait()
        if not self._changed.is_set():
            self._last_due = due
            await self._run_clock(self._channel.slot + 1, slows_when_idle=False)

    async def _run_clock(self, until: int, slows_when_idle: bool) -> None:
        self._clock = LockStep(self._medium, slows_when_idle)
        await self._clock.run(until)
