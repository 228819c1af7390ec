"""What every link is: one end of something that carries whole frames."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from macstack.errors import MacstackError
from macstack.lockstep.codec import Frame

DEFAULT_BAUD = 115_200
BITS_A_BYTE = 10  # on a serial line, with the start bit and the stop bit


class LinkDown(MacstackError):
    """Nothing answers at this URL just now."""


@dataclass(frozen=True, slots=True)
class SerialOptions:
    baud: int = DEFAULT_BAUD
    rts: bool = False  # raise RTS while sending, to steer a half-duplex transceiver
    listen_only: bool = False  # keep RTS low and write nothing, so that a bus is not disturbed


def airtime(size: int, baud: int) -> float:
    """Seconds that this many bytes take on a serial line."""
    return BITS_A_BYTE * size / baud


class Link(ABC):
    """The methods that are not abstract have the right answer for a link that loses no bytes."""

    kind: str  # as in the report: unix, tcp or serial
    name: str  # of the other end, for messages
    is_open = False
    on_bytes: Callable[[], None] | None = None  # called after each read of a cable
    is_cable = False  # the other end is at this machine, and comes and goes without a connect

    @abstractmethod
    def send(self, frames: Sequence[Frame]) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Close at once. What the system has taken is still sent; a backlog is not."""

    @abstractmethod
    def backlog(self) -> int:
        """The bytes that wait to be sent."""

    def prepare(self, frames: Sequence[Frame]) -> Callable[[], None]:
        """Do all that `send` can do ahead of time. The function that this returns does the rest."""
        return partial(self.send, frames)

    def trickle(self, may_fall_behind: bool) -> None:  # noqa: B027
        """From now on, send no faster than a device with a small buffer can take."""

    def airtime(self, size: int) -> float:
        """Seconds that this many bytes take."""
        return 0

    def unfinished_frame(self) -> bytes:
        """What has arrived of a frame that has begun, still in COBS."""
        return b""

    def end_frame(self) -> None:  # noqa: B027
        """Hand over what has arrived of a frame, as a damaged one."""

    def why_no_frames(self) -> str:
        """What the other end does instead of sending frames, as a sentence without its subject."""
        return "sends no frames"

    def why_no_answer(self) -> str:
        """What has gone wrong since the last good frame, if the link knows of anything."""
        return ""


class Receiver(Protocol):
    """Whoever uses a link."""

    def link_opened(self, link: Link) -> None: ...

    def frames_received(self, frames: list[Frame]) -> None: ...

    def link_closed(self) -> None: ...
