"""Pauses a run, steps it, and limits its speed. That takes a clock that can wait."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from macstack.lockstep.realtime import Timer
from macstack.sim.channel import Channel
from macstack.sim.network import NEVER


class SlotClock(Protocol):
    async def run(self, until: int) -> None: ...

    def stop_early(self) -> None:
        """Let `run` return once the open slot has ended."""


class Throttle:
    """`new_clock` is told whether idle slots may wait for a program outside the run."""

    def __init__(
        self, channel: Channel, new_clock: Callable[[bool], SlotClock], timer: Timer
    ) -> None:
        self.speed: float | None = None  # the most slots a second
        self._channel = channel
        self._new_clock = new_clock
        self._now = timer.now
        self._pause_at = NEVER  # the first slot that has to wait
        self._clock: SlotClock | None = None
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
        self._clock = self._new_clock(slows_when_idle)
        await self._clock.run(until)
