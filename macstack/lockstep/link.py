"""A link that carries whole frames of either wire, and can tell why none come."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from macstack.core.framing import DELIMITER
from macstack.lockstep import diagnosis
from macstack.lockstep.codec import Frame, pack, unpack
from macstack.lockstep.frames import Data, Hello, Pass
from macstack.net.links.link import SECOND_READER, Link
from macstack.sim.agent_frames import Status

SAMPLE_SIZE = 4096  # bytes; holds two of the longest frames
TRICKLE_BYTES = 60  # in any period
TRICKLE_PERIOD_S = 0.012


class FrameReceiver(Protocol):
    def link_opened(self, link: "FrameLink") -> None: ...

    def frames_received(self, frames: list[Frame]) -> None: ...

    def link_closed(self) -> None: ...


class FrameLink:
    """On a cable it keeps the latest bytes that were no frames, to tell what is wrong."""

    kind: str  # as in the report: unix, tcp or serial
    name: str  # of the other end, for messages
    is_cable: bool
    _writer: "Link | Trickle"

    def __init__(self, receiver: FrameReceiver) -> None:
        self._receiver = receiver
        self._sample = b""
        self._trickle: Trickle | None = None

    @property
    def is_open(self) -> bool:
        return self._link.is_open

    def send(self, frames: Sequence[Frame]) -> None:
        self._writer.write(self._encode(frames))

    def prepare(self, frames: Sequence[Frame]) -> Callable[[], None]:
        """Do all that `send` can do ahead of time. The function that this returns does the rest."""
        return partial(self.write, self._encode(frames))

    def write(self, data: bytes) -> None:
        self._writer.write(data)

    def trickle(self, may_fall_behind: bool) -> None:
        """From now on, send no faster than a device with a small buffer can take."""
        if self.is_cable and not self._trickle:
            self._trickle = Trickle(self._link.write, may_fall_behind)
            self._writer = self._trickle

    def close(self) -> None:
        self._link.close()

    def backlog(self) -> int:
        return self._link.backlog() + (len(self._trickle.waiting) if self._trickle else 0)

    def airtime(self, size: int) -> float:
        return self._link.port.airtime(size)

    def unfinished_frame(self) -> bytes:
        """What has arrived of a frame that has begun, still in COBS."""
        return self._framing.pending

    def end_frame(self) -> None:
        """Hand over what has arrived of a frame, as a damaged one."""
        if self._framing.pending:
            self._receiver.frames_received(self._framing.feed(DELIMITER, unpack))

    def why_no_frames(self) -> str:
        """What the other end does instead of sending frames, as a sentence without its subject."""
        if self._link.has_second_reader:
            return f"is not heard: {SECOND_READER}"
        if baud := self._link.port.baud:
            return diagnosis.why_no_frames(self._sample, baud)
        return "sends no frames"

    def why_no_answer(self) -> str:
        """What has gone wrong since the last good frame, if the link knows of anything."""
        if self._link.has_second_reader:
            return SECOND_READER
        return diagnosis.why_no_answer(self._sample)

    def _encode(self, frames: Sequence[Frame]) -> bytes:
        data = b""
        for frame in frames:
            data += self._framing.encode(pack(frame))
        return data

    # What the link of bytes tells.

    def link_opened(self, link: Link) -> None:
        self._link = link
        self._writer = link
        self._framing = link.port.framing
        self.kind = link.kind
        self.name = link.port.name
        self.is_cable = link.port.is_cable
        self._receiver.link_opened(self)

    def data_received(self, data: bytes) -> None:
        frames = self._framing.feed(data, unpack)
        if self._link.port.baud:
            self._keep_sample(data, frames)
        if frames:
            self._receiver.frames_received(frames)

    def link_closed(self) -> None:
        self._receiver.link_closed()

    def _keep_sample(self, data: bytes, frames: Sequence[Frame]) -> None:
        if frames and isinstance(frames[-1], Pass | Data | Status | Hello):
            self._sample = self._framing.pending
        else:
            self._sample = (self._sample + data)[-SAMPLE_SIZE:]


class Trickle:
    """Spreads writes over time, for a device that buffers 63 bytes and reads them every 10 ms.

    Unless it `may_fall_behind`, a new write first sends all that still waits.
    """

    def __init__(self, write: Callable[[bytes], None], may_fall_behind: bool) -> None:
        self.waiting = bytearray()
        self._write = write
        self._may_fall_behind = may_fall_behind
        self._recent: deque[int] = deque()  # the sizes of the writes within the latest period

    def write(self, data: bytes) -> None:
        self.waiting += data
        if self._may_fall_behind:
            self._send(self._room())
        else:
            self._send(len(self.waiting) - len(data) + TRICKLE_BYTES)

    def _room(self) -> int:
        return TRICKLE_BYTES - sum(self._recent)

    def _send(self, most: int) -> None:
        if most <= 0 or not self.waiting:
            return
        piece = bytes(self.waiting[:most])
        del self.waiting[:most]
        self._recent.append(len(piece))
        self._write(piece)
        asyncio.get_running_loop().call_later(TRICKLE_PERIOD_S, self._on_period_over)

    def _on_period_over(self) -> None:
        self._recent.popleft()
        self._send(self._room())
