"""Frames for a packet radio, and the KISS protocol that carries them to its modem and back.

KISS is from M. Chepponis and P. Karn, "The KISS TNC: A simple Host-to-TNC communications protocol".
"""

from collections.abc import Callable

from macstack.core.frames import HEADS, Damaged
from macstack.core.framing import MAX_ENCODED, F

FEND = b"\xc0"  # ends a KISS message
_FESC = b"\xdb"
_ESCAPED_FEND = b"\xdb\xdc"
_ESCAPED_FESC = b"\xdb\xdd"
KISS_DATA = 0  # a message's first byte; its high half is the modem's port, of which only 0 is used
_SHORTEST_FRAME = 15  # bytes; that of AX.25, and many modems refuse less
COMMAND_MODE = "the TNC is in command mode; switch it to KISS, often with `KISS ON` and `RESTART`"
_PADDING = b"\0"  # goes in front, since no frame begins with it


def kiss_message(command: int, content: bytes) -> bytes:
    escaped = content.replace(_FESC, _ESCAPED_FESC).replace(FEND, _ESCAPED_FEND)
    return FEND + bytes([command]) + escaped + FEND


def padded(raw: bytes) -> bytes:
    return raw.rjust(_SHORTEST_FRAME, _PADDING)


def without_padding(on_air: bytes) -> bytes:
    """Empty for the traffic of others. What begins as a frame of ours may still be damaged."""
    raw = on_air.lstrip(_PADDING)
    return raw if raw and raw[0] in HEADS else b""


class Kiss:
    """A radio delimits frames by itself, so they go without COBS."""

    is_packet_radio = True
    pending = b""  # a modem shows nothing of a frame until that has ended

    def __init__(self) -> None:
        self._unfinished = b""

    def encode(self, raw: bytes) -> bytes:
        return kiss_message(KISS_DATA, padded(raw))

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
