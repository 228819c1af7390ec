"""How frames are delimited in a byte stream: with COBS on a line, or with KISS for a radio's modem.

KISS is from M. Chepponis and P. Karn, "The KISS TNC: A simple Host-to-TNC communications protocol".
"""

from collections.abc import Callable
from typing import TypeVar

from cobs import cobs

from macstack.core.frames import HEADS, Damaged, Frame, packed_size

F = TypeVar("F")

DELIMITER = b"\0"
MAX_ENCODED = 1528  # bytes between two delimiters: the longest Data of wire 1, after COBS
_COBS_BLOCK = 254


def framed_size(packed_bytes: int) -> int:
    """The most bytes that a frame takes on a line."""
    cobs_overhead = 1 + packed_bytes // _COBS_BLOCK
    return packed_bytes + cobs_overhead + 2 * len(DELIMITER)


def wire_size(kind: type[Frame], payload_bytes: int = 0) -> int:
    return framed_size(packed_size(kind, payload_bytes))


class Cobs:
    def __init__(self) -> None:
        self.pending = b""  # what has come since the last delimiter

    def encode(self, raw: bytes) -> bytes:
        """The leading delimiter parts the frame from any junk before it."""
        encoded: bytes = cobs.encode(raw)
        return DELIMITER + encoded + DELIMITER

    def feed(self, data: bytes, unpack: Callable[[bytes], F]) -> list[F | Damaged]:
        """The frames that these bytes complete, however the stream is cut into reads."""
        chunks = (self.pending + data).split(DELIMITER)
        self.pending = chunks.pop()[: MAX_ENCODED + 1]
        frames: list[F | Damaged] = []
        for chunk in chunks:
            if not chunk:
                continue
            if len(chunk) > MAX_ENCODED:
                frames.append(Damaged(chunk[:MAX_ENCODED], "too long"))
                continue
            try:
                frames.append(unpack(cobs.decode(chunk)))
            except cobs.DecodeError:
                frames.append(Damaged(chunk, "bad framing"))
        return frames


FEND = b"\xc0"  # ends a KISS message
_FESC = b"\xdb"
_ESCAPED_FEND = b"\xdb\xdc"
_ESCAPED_FESC = b"\xdb\xdd"
KISS_DATA = 0  # a message's first byte; its high half is the modem's port, of which only 0 is used
_SHORTEST_FRAME = 15  # bytes; that of AX.25, and many modems refuse less
_PADDING = b"\0"  # goes in front, since no frame begins with it


def kiss_message(command: int, content: bytes) -> bytes:
    escaped = content.replace(_FESC, _ESCAPED_FESC).replace(FEND, _ESCAPED_FEND)
    return FEND + bytes([command]) + escaped + FEND


def without_padding(on_air: bytes) -> bytes:
    """Empty for the traffic of others. What begins as a frame of ours may still be damaged."""
    raw = on_air.lstrip(_PADDING)
    return raw if raw and raw[0] in HEADS else b""


class Kiss:
    """A radio delimits frames by itself, so they go without COBS."""

    pending = b""  # a modem shows nothing of a frame until that has ended

    def __init__(self) -> None:
        self._unfinished = b""

    def encode(self, raw: bytes) -> bytes:
        return kiss_message(KISS_DATA, raw.rjust(_SHORTEST_FRAME, _PADDING))

    def feed(self, data: bytes, unpack: Callable[[bytes], F]) -> list[F | Damaged]:
        ours = filter(None, map(without_padding, self.messages(data)))
        return [unpack(raw) for raw in ours]

    def messages(self, data: bytes) -> list[bytes]:
        """The data messages that these bytes complete, however the stream is cut into reads."""
        *messages, rest = (self._unfinished + data).split(FEND)
        self._unfinished = rest[: 2 * MAX_ENCODED]
        return [
            escaped[1:].replace(_ESCAPED_FEND, FEND).replace(_ESCAPED_FESC, _FESC)
            for escaped in messages
            if escaped and escaped[0] == KISS_DATA
        ]


Framing = Cobs | Kiss
