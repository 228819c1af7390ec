"""Frames for a packet radio, and the KISS protocol that carries them to its modem and back.

A radio delimits frames by itself, so they go without COBS. KISS is from M. Chepponis and P. Karn,
"The KISS TNC: A simple Host-to-TNC communications protocol".
"""

from collections.abc import Sequence

from macstack.lockstep.codec import HEADS, MAX_ENCODED, Frame, pack, unpack

FEND = b"\xc0"  # ends a message
_FESC = b"\xdb"
_ESCAPED_FEND = b"\xdb\xdc"
_ESCAPED_FESC = b"\xdb\xdd"

# A message's first byte. Its high half is the modem's port, of which only 0 is used.
DATA = 0
_PERSISTENCE = 2
_SLOT_TIME = 3
_FULL_DUPLEX = 5

SHORTEST_FRAME = 15  # bytes; that of AX.25, and many modems refuse less
_PADDING = b"\0"  # goes in front, since no frame begins with it
_LONGEST_MESSAGE = 2 * MAX_ENCODED


def message(command: int, content: bytes) -> bytes:
    escaped = content.replace(_FESC, _ESCAPED_FESC).replace(FEND, _ESCAPED_FEND)
    return FEND + bytes([command]) + escaped + FEND


# With these a modem sends at once. Its own CSMA would delay a frame into another node's slot.
NO_CSMA = message(_PERSISTENCE, b"\xff") + message(_SLOT_TIME, b"\0") + message(_FULL_DUPLEX, b"\1")


def encode(frames: Sequence[Frame]) -> bytes:
    return b"".join(message(DATA, pack(frame).rjust(SHORTEST_FRAME, _PADDING)) for frame in frames)


def frame_in(on_air: bytes) -> Frame | None:
    """None for the traffic of others. What begins as a frame of ours may still be damaged."""
    raw = on_air.lstrip(_PADDING)
    return unpack(raw) if raw and raw[0] in HEADS else None


class Unframer:
    """Finds the data messages in a KISS stream, however it is cut into reads."""

    def __init__(self) -> None:
        self._pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        *messages, rest = (self._pending + data).split(FEND)
        self._pending = rest[:_LONGEST_MESSAGE]
        return [
            escaped[1:].replace(_ESCAPED_FEND, FEND).replace(_ESCAPED_FESC, _FESC)
            for escaped in messages
            if escaped and escaped[0] == DATA
        ]
