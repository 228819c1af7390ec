"""How traces, captures and views see a run."""

from enum import IntEnum

from macstack.wire.codec import Frame
from macstack.wire.feedback import Feedback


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

    def on_frame(self, slot: int, node: int, frame: Frame, mark: Mark) -> None:
        """A frame on the link of `node`. A slot's transmissions come before its `on_slot`."""

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        """A slot has ended."""
