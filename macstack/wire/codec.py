"""Frames to bytes and back: a version and kind, the fields, and a CRC-32, framed with COBS."""

from collections.abc import Sequence
from typing import Any, get_type_hints
from zlib import crc32

import construct
from cobs import cobs

from macstack.wire.frames import KINDS, MAX_PAYLOAD, VERSION, Damaged, Data, Frame


class Layout:
    """The compiled construct of a named tuple whose annotations carry constructs."""

    def __init__(self, record: type[Any]) -> None:
        hints = get_type_hints(record, include_extras=True)
        self.fields = {name: hint.__metadata__[0] for name, hint in hints.items()}
        self.size: int = sum(
            field.sizeof() for field in self.fields.values() if field is not construct.GreedyBytes
        )
        compiled: Any = construct.Sequence(*self.fields.values()).compile()
        self.make, self.parse, self.build = record._make, compiled.parse, compiled.build


LAYOUTS: dict[type, Layout] = {kind: Layout(kind) for kind in KINDS}
_HEADS = {kind: bytes([VERSION << 4 | code]) for code, kind in enumerate(KINDS, 1)}
_BY_HEAD = {head[0]: LAYOUTS[kind] for kind, head in _HEADS.items()}
_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32


def wire_size(kind: type, rest: int = 0) -> int:
    """The most bytes that a frame takes on a link, with `rest` bytes in its last field."""
    packed = 1 + LAYOUTS[kind].size + rest + 4
    return packed + 1 + packed // 254 + 2


MAX_ENCODED = wire_size(Data, MAX_PAYLOAD) - 2


def pack(frame: Frame) -> bytes:
    """A frame with its CRC, before COBS. Captures hold this form."""
    if type(frame) is Damaged:
        return frame.raw
    body: bytes = _HEADS[type(frame)] + LAYOUTS[type(frame)].build(frame)
    return body + crc32(body).to_bytes(4, "little")


def unpack(raw: bytes) -> Frame:
    # A compiled construct checks no lengths, so every check comes before it.
    if len(raw) < 5 or crc32(raw) != _RESIDUE:
        return Damaged(raw, "bad CRC")
    layout = _BY_HEAD.get(raw[0])
    if layout is None:
        version = raw[0] >> 4
        problem = "unknown kind" if version == VERSION else f"wire version {version}"
        return Damaged(raw, problem, version)
    if not 0 <= len(raw) - 5 - layout.size <= MAX_PAYLOAD:
        return Damaged(raw, "wrong length")
    frame: Frame = layout.make(layout.parse(raw[1:-4]))
    return frame


def encode(frames: Sequence[Frame]) -> bytes:
    """Frames as they go on a link. The leading zero parts each from any junk before it."""
    return b"".join([b"\0%b\0" % cobs.encode(pack(frame)) for frame in frames])


class Decoder:
    """Finds the frames in a byte stream, however it is cut into reads."""

    def __init__(self) -> None:
        self.pending = b""

    def feed(self, data: bytes) -> list[Frame]:
        *chunks, rest = (self.pending + data).split(b"\0")
        self.pending = rest[: MAX_ENCODED + 1]
        return [_decode(chunk) for chunk in chunks if chunk]


def _decode(chunk: bytes) -> Frame:
    if len(chunk) > MAX_ENCODED:
        return Damaged(chunk[:MAX_ENCODED], "too long")
    try:
        return unpack(cobs.decode(chunk))
    except cobs.DecodeError:
        return Damaged(chunk, "bad framing")
