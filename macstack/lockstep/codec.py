"""Frames to bytes and back: a head byte, the fields and a CRC-32, framed with COBS."""

import struct
from collections.abc import Sequence
from zlib import crc32

from cobs import cobs

from macstack.core import frames as v2
from macstack.core.frames import MAX_PAYLOAD, Damaged
from macstack.core.layout import Layout
from macstack.lockstep import frames as v1
from macstack.lockstep.frames import KINDS, VERSION, Data

Frame = v1.Frame | v2.Frame | Damaged
Incoming = Data | v1.Relay | v2.Data  # a packet, as it reaches its destination

# The head has the version in its high four bits, and the kind in its low four.
LAYOUTS: dict[type, Layout] = {
    kind: Layout(kind, (VERSION << 4) | number) for number, kind in enumerate(KINDS, 1)
}
DELIMITER = b"\0"

_BY_HEAD = {layout.head[0]: layout for layout in LAYOUTS.values()}
_CRC = struct.Struct("<I")
_CRC_SIZE = _CRC.size
_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32
_EACH_BYTE = 0x01010101  # version 2 XORs the network id into each byte of the CRC
_COBS_BLOCK = 254


def packed_size(kind: type, rest: int = 0) -> int:
    """A frame's bytes without COBS, with `rest` bytes in its last field."""
    fixed = LAYOUTS[kind].size if kind in LAYOUTS else v2.SIZES[kind]
    return fixed + rest + _CRC_SIZE


def wire_size(kind: type, rest: int = 0) -> int:
    """The most bytes that a frame takes on a link, with `rest` bytes in its last field."""
    packed = packed_size(kind, rest)
    cobs_overhead = 1 + packed // _COBS_BLOCK
    return packed + cobs_overhead + 2 * len(DELIMITER)


def size_of(frame: Frame) -> int:
    return wire_size(type(frame), len(getattr(frame, "payload", b"")))


HEADS = frozenset(_BY_HEAD.keys() | v2.KINDS.keys())
MAX_ENCODED = wire_size(Data, MAX_PAYLOAD) - 2 * len(DELIMITER)


def pack(frame: Frame) -> bytes:
    """A frame with its CRC, before COBS. Captures hold this form."""
    if layout := LAYOUTS.get(type(frame)):
        body = layout.pack(frame)
        return body + _CRC.pack(crc32(body))
    if isinstance(frame, Damaged):
        return frame.raw
    assert isinstance(frame, v2.Frame)
    body = v2.build(frame)
    return body + _CRC.pack(crc32(body) ^ (frame.network * _EACH_BYTE))


def unpack(raw: bytes) -> Frame:
    body = raw[:-_CRC_SIZE]
    if body and body[0] in v2.KINDS:
        return _unpack_v2(raw, body)
    if not body or crc32(raw) != _RESIDUE:
        return Damaged(raw, "bad CRC")
    layout = _BY_HEAD.get(body[0])
    if layout is None:
        version = body[0] >> 4
        is_known = version in (VERSION, v2.VERSION)
        return Damaged(raw, "unknown kind" if is_known else f"wire version {version}", version)
    if not 0 <= len(body) - layout.size <= MAX_PAYLOAD:
        return Damaged(raw, "wrong length")
    frame: Frame = layout.unpack(body)
    return frame


def _unpack_v2(raw: bytes, body: bytes) -> Frame:
    (stored,) = _CRC.unpack_from(raw, len(body))
    network, remainder = divmod(stored ^ crc32(body), _EACH_BYTE)
    if remainder:
        return Damaged(raw, "bad CRC")
    if not 0 <= len(body) - v2.SIZES[v2.KINDS[body[0]]] <= MAX_PAYLOAD:
        return Damaged(raw, "wrong length", v2.VERSION)
    return v2.parse(body, network)


def encode(frames: Sequence[Frame]) -> bytes:
    """Frames as they go on a link. The leading delimiter parts each from any junk before it."""
    data = b""
    for frame in frames:
        data += DELIMITER + cobs.encode(pack(frame)) + DELIMITER
    return data


class Decoder:
    """Finds the frames in a byte stream, however it is cut into reads."""

    def __init__(self) -> None:
        self.pending = b""  # what has come since the last delimiter

    def feed(self, data: bytes) -> list[Frame]:
        chunks = (self.pending + data).split(DELIMITER)
        self.pending = chunks.pop()[: MAX_ENCODED + 1]
        frames: list[Frame] = []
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
