"""How traces, captures and views see a run."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from macstack.protocols.base import COLLISION, IDLE, Feedback

ShownFrame = tuple[Any, ...]  # a frame of either wire, or bytes that were none


class Mark(IntEnum):
    """What became of a frame. Captures store these numbers."""

    CONTROL = 0  # not a transmission
    SUCCESS = 1
    COLLIDED = 2  # whatever the slot was heard as
    ERASED = 3  # sent alone, and lost to a fault
    LATE = 4
    DAMAGED = 5
    REPEAT = 6  # a success whose packet had got through before
    REFUSED = 7
    LOST = 8  # sent alone, and heard as silence


UNSUCCESSFUL = (Mark.COLLIDED, Mark.ERASED, Mark.LOST)  # sent in its slot, and did not get through


class Watcher:
    """Slots count from the start of the run. `node` is 0 where nobody is known."""

    def on_frame(self, slot: int, node: int, frame: ShownFrame, mark: Mark) -> None:
        """A frame on the link of `node`. A slot's transmissions come before its `on_slot`."""

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        """A slot has ended."""


@dataclass(slots=True)
class Truth:
    """What really happened, which only an emulation can know. Each is a count of slots."""

    collisions: int = 0  # several nodes sent, whatever was heard
    heard_as_idle: int = 0  # this and the next are among those
    heard_as_success: int = 0
    lost_frames: int = 0  # one node sent, and the slot was heard as idle

    def count(self, senders: int, feedback: Feedback) -> None:
        if senders == 1 and feedback is IDLE:
            self.lost_frames += 1
        if senders < 2:
            return
        self.collisions += 1
        if feedback is IDLE:
            self.heard_as_idle += 1
        elif feedback is not COLLISION:
            self.heard_as_success += 1
