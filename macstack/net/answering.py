"""Sends the answers of a node on version 2, but only while they are sure to be in time.

A late answer would fall into another node's slot. One that is left out only costs a turn.
"""

import asyncio
from collections.abc import Callable, Sequence

from macstack.core import frames as v2
from macstack.core.frames import Damaged
from macstack.lockstep.codec import Frame
from macstack.protocols.base import IDLE

STRAY_BYTES = 2  # a driver that switches off can leave so many behind a frame


class Answerer:
    def __init__(self, send: Callable[[Frame], None]) -> None:
        self._send = send
        self._answer: Frame | None = None  # to the latest frame
        self._guard_timer: asyncio.TimerHandle | None = None

    def note(self, frame: Frame, answer: Frame | None) -> None:
        """Any frame shows that the time to answer the one before it is over."""
        if type(frame) is Damaged and len(frame.raw) <= STRAY_BYTES:
            return
        self._answer = answer
        if self._guard_timer:
            self._guard_timer.cancel()
            self._guard_timer = None

    def answer(
        self, frames: Sequence[Frame], more_bytes: int, read_at: float, announce: v2.Announce
    ) -> None:
        """`frames` and `more_bytes` came in one read, at a time of the event loop's clock."""
        answer = self._answer
        self._answer = None
        if not answer or more_bytes > STRAY_BYTES:
            return
        is_for_slot = type(answer) is v2.Data  # for the other answers the hub may wait longer
        if is_for_slot and _holds_an_idle_slot(frames):
            return
        deadline = read_at + announce.answer_time * v2.ANSWER_TIME_UNIT
        loop = asyncio.get_running_loop()

        def send_if_in_time() -> None:
            if not is_for_slot or loop.time() <= deadline:
                self._send(answer)

        if announce.guard:
            self._guard_timer = loop.call_later(announce.guard / 1e6, send_if_in_time)
        else:
            send_if_in_time()


def _holds_an_idle_slot(frames: Sequence[Frame]) -> bool:
    """Then the bytes have waited for longer than the hub waits for an answer."""
    beacons = [frame for frame in frames if type(frame) is v2.Beacon]
    return any(v2.feedback_in(beacon, 1) == [IDLE] for beacon in beacons[1:])
