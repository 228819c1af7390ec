"""The lock-step clock: a slot ends when every node that could send has answered."""

import asyncio

from macstack.channel.peer import NEVER
from macstack.runtime.medium import Medium

BURST = 16  # slots that may pass without a turn of the event loop
REST = 0.02  # seconds that an idle slot takes while the network waits for an application


class LockStep:
    """Runs on callbacks: the last answer of a slot opens the next, with no task in between."""

    def __init__(self, medium: Medium, rest: bool = True) -> None:
        """With `rest`, idle slots are slow while the network waits for something outside."""
        self._medium, self._channel, self._rest = medium, medium.channel, rest
        self._open = False
        self._timer: asyncio.Handle | None = None

    async def run(self, until: int = NEVER) -> None:
        self._until = until
        self._loop = asyncio.get_running_loop()
        self._done: asyncio.Future[None] = self._loop.create_future()
        self._medium.on_progress = self._advance
        self._advance()
        try:
            await self._done
        finally:
            self._medium.on_progress = self._medium.changed.set

    def _advance(self, rested: bool = False) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._done.done():
            return
        try:
            self._run_slots(rested)
        except Exception as error:  # a transport would only log it, and leave the run hanging
            self._done.set_exception(error)

    def _run_slots(self, rested: bool) -> None:
        channel = self._channel
        for _ in range(BURST):
            if self._open:
                if channel.waiting:
                    return
                self._open = False
                self._medium.end_slot()
            if channel.slot >= self._until:
                self._done.set_result(None)
                return
            if self._rest and not rested and self._has_nothing_to_do():
                self._timer = self._loop.call_later(REST, self._advance, True)
                return
            self._open, rested = True, False
            self._medium.begin_slot()
        self._timer = self._loop.call_soon(self._advance)

    def _has_nothing_to_do(self) -> bool:
        """Whether slots would race by, empty, until something happens outside the emulation."""
        channel = self._channel
        if channel.has_traffic:
            for peer in channel.peers.values():
                if peer.linked and not peer.application:
                    return False
        linked = [peer.application for peer in channel.peers.values() if peer.linked]
        return (self._until == NEVER or any(linked) or not linked) and channel.is_idle
