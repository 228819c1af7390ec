"""The test agent's frames, which are the same on both wires, and the payload of a test packet.

docs/wire-format.md says what the fields mean.
"""

from typing import NamedTuple

from macstack.core.frames import CRC_SIZE, MAX_PAYLOAD, Foreign, with_crc
from macstack.core.layout import U8, U16, U32, Layout


class Offer(NamedTuple):
    """The test packets with serials `first` up to but not including `end` wait at a node."""

    node: U16
    dst: U16
    size: U16
    first: U32
    end: U32


class Reset(NamedTuple):
    """Makes a node act as if it had just been switched on."""

    node: U16
    boot: U16
    seq: U16


class Query(NamedTuple):
    """Asks a node for its Status."""

    node: U16
    guard: U16 = 0


class Status(NamedTuple):
    """A node's counters since its session began."""

    src: U16
    relayed: U8
    accepted: U32
    queued: U32
    received: U32
    duplicates: U32
    damaged: U32
    checksum: U32


AgentFrame = Offer | Reset | Query | Status
NO_OFFER = Offer(node=0, dst=0, size=0, first=0, end=0)

_BY_HEAD = {
    head: Layout(kind, head)
    for head, kind in [(0x15, Offer), (0x1A, Reset), (0x1B, Query), (0x1C, Status)]
}
_BY_KIND = {layout.kind: layout for layout in _BY_HEAD.values()}


def as_foreign(frame: AgentFrame) -> Foreign:
    """The form in which the core, which does not know these frames, passes them on."""
    return Foreign(with_crc(_BY_KIND[type(frame)].pack(frame)))


def from_foreign(foreign: Foreign) -> AgentFrame | None:
    layout = _BY_HEAD.get(foreign.head)
    body = foreign.raw[:-CRC_SIZE]
    if not layout or len(body) < layout.size:
        return None
    frame: AgentFrame = layout.unpack(body)
    return frame


MIN_TEST_PAYLOAD = 4
_RAMP = bytes(n % 256 for n in range(256 + MAX_PAYLOAD))


def payload_of(serial: int, size: int) -> bytes:
    """Its serial, then a ramp that starts at the serial."""
    start = serial % 256
    return serial.to_bytes(4, "little") + _RAMP[start : start + size - 4]


def serial_of(payload: bytes) -> int:
    return int.from_bytes(payload[:4], "little")
