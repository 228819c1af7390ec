"""Frames on a byte stream, such as a socket or a serial port."""

import asyncio
import logging
import socket
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import cast

from macstack.errors import InputError
from macstack.lockstep import diagnosis
from macstack.lockstep.codec import DELIMITER, Decoder, Frame, encode
from macstack.lockstep.frames import Data, Hello, Pass
from macstack.net.links.link import DEFAULT_BAUD, Link, LinkDown, Receiver, SerialOptions, airtime
from macstack.sim.agent_frames import Status
from macstack.text import reason

log = logging.getLogger("macstack")

LISTEN_BACKLOG = 1100  # every node of the largest network may connect at once
READ_SIZE = 8192
SAMPLE_SIZE = 4096  # bytes; holds two of the longest frames
SECOND_READER = "another program is reading the port too, and takes some of the bytes"


class StreamLink(Link, asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, kind: str, name: str, receiver: Receiver) -> None:
        self.kind = kind
        self.name = name
        self.receiver = receiver
        self._decoder = Decoder()

    def send(self, frames: Sequence[Frame]) -> None:
        if self.is_open:
            self.transport.write(encode(frames))

    def prepare(self, frames: Sequence[Frame]) -> Callable[[], None]:
        return partial(self.write, encode(frames))

    def write(self, data: bytes) -> None:
        if self.is_open:
            self.transport.write(data)

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            close(self.transport)

    def backlog(self) -> int:
        return self.transport.get_write_buffer_size()

    def unfinished_frame(self) -> bytes:
        return self._decoder.pending

    def end_frame(self) -> None:
        if frames := self._decoder.feed(DELIMITER):
            self.receiver.frames_received(frames)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if hasattr(transport, "max_size"):  # otherwise asyncio allocates 256 KiB for every read
            transport.max_size = READ_SIZE
        self.is_open = True
        self.receiver.link_opened(self)

    def data_received(self, data: bytes) -> None:
        if frames := self._decoder.feed(data):
            self.receiver.frames_received(frames)

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_open = False
        if sys.platform == "win32":
            hide_resets()
        if isinstance(exc, ConnectionError):
            self._read_last_bytes()
        self.receiver.link_closed()

    def _read_last_bytes(self) -> None:
        """After a write has failed, asyncio reads no more. But a Bye may still be waiting."""
        if sock := self.transport.get_extra_info("socket"):
            with suppress(OSError), sock.dup() as copy:
                copy.setblocking(False)
                while data := copy.recv(READ_SIZE):
                    self.data_received(data)


class SerialLink(StreamLink):
    """It keeps the latest bytes that were no frames, to tell what is wrong with a device."""

    is_cable = True

    def __init__(self, name: str, receiver: Receiver, options: SerialOptions) -> None:
        super().__init__("serial", name, receiver)
        self._options = options
        self._sample = b""
        self._has_second_reader = False
        self._trickle: Trickle | None = None

    def send(self, frames: Sequence[Frame]) -> None:
        self.write(encode(frames))

    def write(self, data: bytes) -> None:
        if self._trickle:
            self._trickle.write(data)
        elif not self._options.listen_only:
            super().write(data)

    def trickle(self, may_fall_behind: bool) -> None:
        self._trickle = self._trickle or Trickle(super().write, may_fall_behind)

    def backlog(self) -> int:
        return super().backlog() + (len(self._trickle.waiting) if self._trickle else 0)

    def airtime(self, size: int) -> float:
        return airtime(size, self._options.baud)

    def data_received(self, data: bytes) -> None:
        frames = self._decoder.feed(data)
        if frames and isinstance(frames[-1], Pass | Data | Status | Hello):
            self._sample = self._decoder.pending
        else:
            self._sample = (self._sample + data)[-SAMPLE_SIZE:]
        if frames:
            self.receiver.frames_received(frames)
        if self.on_bytes:
            self.on_bytes()

    def stop_sending(self) -> None:
        """The port is gone. `connection_lost` follows in the next turn of the event loop."""
        self.is_open = False

    def note_second_reader(self) -> bool:
        """Returns whether that is news."""
        is_news = not self._has_second_reader
        self._has_second_reader = True
        return is_news

    def why_no_frames(self) -> str:
        if self._has_second_reader:
            return f"is not heard: {SECOND_READER}"
        return diagnosis.why_no_frames(self._sample, self._options.baud)

    def why_no_answer(self) -> str:
        if self._has_second_reader:
            return SECOND_READER
        return diagnosis.why_no_answer(self._sample)


@contextmanager
def connecting_to(url: str) -> Iterator[None]:
    """Turns a socket's error into LinkDown, or into InputError if trying again cannot help."""
    try:
        yield
    except (PermissionError, socket.gaierror) as error:
        raise InputError(f"cannot connect to {url}: {reason(error)}") from None
    except OSError as error:
        raise LinkDown(reason(error)) from None


def warn_of_serial_options(url: str, options: SerialOptions) -> None:
    """For a socket, which has neither."""
    if options.rts:
        log.warning("--rts does nothing on %s: a socket has no RTS line", url)
    if options.baud != DEFAULT_BAUD:
        log.warning("--baud does nothing on %s: a socket has no baud rate", url)


_MAX_LAST_BYTES = 8192  # A peer with more than this waiting has stopped reading.


def close(transport: asyncio.Transport) -> None:
    """Close at once. Only the proactor needs a moment, since it holds back a second write, such
    as a Bye, until it has been told that the first is done."""
    is_proactor = type(transport).__module__ == "asyncio.proactor_events"
    if is_proactor and transport.get_write_buffer_size() <= _MAX_LAST_BYTES:
        transport.close()
    else:
        transport.abort()


def hide_resets() -> None:
    """The proactor logs a traceback when it closes a socket that the peer has reset."""
    logging.getLogger("asyncio").addFilter(_is_no_reset)


def _is_no_reset(record: logging.LogRecord) -> bool:
    is_reset = record.exc_info and isinstance(record.exc_info[1], ConnectionError)
    return not (is_reset and "_call_connection_lost" in record.getMessage())


BURST = 60  # bytes in any PERIOD
PERIOD = 0.012  # seconds


class Trickle:
    """Unless it `may_fall_behind`, a new write first sends all that still waits."""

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
            self._send(len(self.waiting) - len(data) + BURST)

    def _room(self) -> int:
        return BURST - sum(self._recent)

    def _send(self, most: int) -> None:
        if most <= 0 or not self.waiting:
            return
        piece = bytes(self.waiting[:most])
        del self.waiting[:most]
        self._recent.append(len(piece))
        self._write(piece)
        asyncio.get_running_loop().call_later(PERIOD, self._on_period_over)

    def _on_period_over(self) -> None:
        self._recent.popleft()
        self._send(self._room())
