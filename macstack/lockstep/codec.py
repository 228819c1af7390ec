"""Frames of both wires to bytes and back: a head byte, the fields and a CRC-32."""

import struct
from collections.abc import Sequence
from zlib import crc32

from macstack.core import frames as v2
from macstack.core.frames import CRC_SIZE, MAX_PAYLOAD, Damaged, Foreign
from macstack.core.framing import Cobs, framed_size
from macstack.core.layout import Layout
from macstack.lockstep import frames as v1
from macstack.lockstep.frames import KINDS, VERSION

Frame = v1.Frame | v2.Frame | Damaged

# The head has the version in its high four bits, and the kind in its low four.
LAYOUTS: dict[type, Layout] = {
    kind: Layout(kind, (VERSION << 4) | number) for number, kind in enumerate(KINDS, 1)
}

_BY_HEAD = {layout.head[0]: layout for layout in LAYOUTS.values()}
_CRC = struct.Struct("<I")
_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32


def packed_size(kind: type, rest: int = 0) -> int:
    """A frame's bytes without COBS, with `rest` bytes in its last field."""
    if kind not in LAYOUTS:
        return v2.packed_size(kind, rest)
    return LAYOUTS[kind].size + rest + CRC_SIZE


def wire_size(kind: type, rest: int = 0) -> int:
    """The most bytes that a frame takes on a link, with `rest` bytes in its last field."""
    return framed_size(packed_size(kind, rest))


def pack(frame: tuple[object, ...]) -> bytes:
    """A frame with its CRC, before COBS. Captures hold this form."""
    if layout := LAYOUTS.get(type(frame)):
        body = layout.pack(frame)
        return body + _CRC.pack(crc32(body))
    assert isinstance(frame, v2.AnyFrame)
    return v2.pack(frame)


def unpack(raw: bytes) -> Frame:
    body = raw[:-CRC_SIZE]
    layout = _BY_HEAD.get(body[0]) if body else None
    if layout is None:
        return _unpack_other(raw)
    if crc32(raw) != _RESIDUE:
        return Damaged(raw, "bad CRC")
    if not 0 <= len(body) - layout.size <= MAX_PAYLOAD:
        return Damaged(raw, "wrong length")
    frame: Frame = layout.unpack(body)
    return frame


def _unpack_other(raw: bytes) -> Frame:
    """A channel and a capture count a frame of an unknown kind as damaged."""
    found = v2.unpack(raw)
    if not isinstance(found, Foreign):
        return found
    if crc32(raw) != _RESIDUE:
        return Damaged(raw, "bad CRC")
    version = found.head >> 4
    is_known = version in (VERSION, v2.VERSION)
    return Damaged(raw, "unknown kind" if is_known else f"wire version {version}", version)


def encode(frames: Sequence[Frame]) -> bytes:
    """Frames as they go on a line or a socket."""
    return b"".join(Cobs().encode(pack(frame)) for frame in frames)


class Decoder:
    """Finds the frames in such a stream, however it is cut into reads."""

    def __init__(self) -> None:
        self.framing = Cobs()

    def feed(self, data: bytes) -> list[Frame]:
        return self.framing.feed(data, unpack)
