"""The test agent's frames."""

from typing import NamedTuple

from macstack.core.frames import (
    MAX_PAYLOAD,
)
from macstack.core.layout import U8, U16, U32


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


MIN_TEST_PAYLOAD = 4
_RAMP = bytes(n % 256 for n in range(256 + MAX_PAYLOAD))


def payload_of(serial: int, size: int) -> bytes:
    start = serial % 256
    return serial.to_bytes(4, "little") + _RAMP[start : start + size - 4]


def serial_of(payload: bytes) -> int:
    return int.from_bytes(payload[:4], "little")
