"""Frames to bytes and back: a version and kind, the fields, and a CRC-32, framed with COBS."""

import struct
from collections.abc import Sequence
from typing import Any, get_type_hints
from zlib import crc32

import construct
from cobs import cobs

from macstack.wire.frames import KINDS, MAX_PAYLOAD, VERSION, Damaged, Data, Frame


class Layout:
    """A frame's construct, and the one `struct` format that its fixed fields come to.

    Even compiled, construct makes several containers for each frame, which halves the
    speed of a lock-step run. The tests hold the two to the same bytes.
    """

    def __init__(self, kind: type[Any]) -> None:
        hints = get_type_hints(kind, include_extras=True)
        fields = {name: hint.__metadata__[0] for name, hint in hints.items()}
        fixed = [field for field in fields.values() if field is not construct.GreedyBytes]
        formats = (getattr(field, "fmtstr", f"<{field.sizeof()}s")[1:] for field in fixed)
        self.kind = kind
        self.head = bytes([VERSION << 4 | KINDS.index(kind) + 1])
        self.construct = construct.Struct(**fields)
        self.fixed = struct.Struct("<" + "".join(formats))
        self.has_rest = len(fixed) < len(fields)


LAYOUTS: dict[type, Layout] = {kind: Layout(kind) for kind in KINDS}
_BY_HEAD = {layout.head[0]: layout for layout in LAYOUTS.values()}
_CRC = struct.Struct("<I")
_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32


def wire_size(kind: type, rest: int = 0) -> int:
    """The most bytes that a frame takes on a link, with `rest` bytes in its last field."""
    packed = 1 + LAYOUTS[kind].fixed.size + rest + 4
    return packed + 1 + packed // 254 + 2


MAX_ENCODED = wire_size(Data, MAX_PAYLOAD) - 2


def pack(frame: Frame) -> bytes:
    """A frame with its CRC, before COBS. Captures hold this form."""
    if type(frame) is Damaged:
        return frame.raw
    layout = LAYOUTS[type(frame)]
    if layout.has_rest:
        body = layout.head + layout.fixed.pack(*frame[:-1]) + frame[-1]  # type: ignore[operator]
    else:
        body = layout.head + layout.fixed.pack(*frame)
    return body + _CRC.pack(crc32(body))


def unpack(raw: bytes) -> Frame:
    if len(raw) < 5 or crc32(raw) != _RESIDUE:
        return Damaged(raw, "bad CRC")
    layout = _BY_HEAD.get(raw[0])
    if layout is None:
        version = raw[0] >> 4
        problem = "unknown kind" if version == VERSION else f"wire version {version}"
        return Damaged(raw, problem, version)
    rest = 1 + layout.fixed.size
    if not 0 <= len(raw) - 4 - rest <= MAX_PAYLOAD:
        return Damaged(raw, "wrong length")
    values = layout.fixed.unpack_from(raw, 1)
    frame: Frame = tuple.__new__(
        layout.kind, (*values, raw[rest:-4]) if layout.has_rest else values
    )
    return frame


def encode(frames: Sequence[Frame]) -> bytes:
    """Frames as they go on a link. The leading zero parts each from any junk before it."""
    return b"\0" + b"\0\0".join(map(cobs.encode, map(pack, frames))) + b"\0"


class Decoder:
    """Finds the frames in a byte stream, however it is cut into reads."""

    def __init__(self) -> None:
        self.pending = b""

    def feed(self, data: bytes) -> list[Frame]:
        chunks = (self.pending + data).split(b"\0")
        self.pending = chunks.pop()[: MAX_ENCODED + 1]
        return list(map(_decode, filter(None, chunks)))


def _decode(chunk: bytes) -> Frame:
    if len(chunk) > MAX_ENCODED:
        return Damaged(chunk[:MAX_ENCODED], "too long")
    try:
        return unpack(cobs.decode(chunk))
    except cobs.DecodeError:
        return Damaged(chunk, "bad framing")
