"""The lock-step clock: a slot ends when every node that could send has answered."""

import asyncio
from collections.abc import Callable
from typing import Protocol

from macstack.lockstep.channel import V1Channel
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
