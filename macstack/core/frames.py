"""The frames of wire 2."""

from enum import IntEnum
from functools import cache
from io import BytesIO
from math import inf
from typing import Any, NamedTuple, Protocol

from construct import (
    Computed,
    Const,
    GreedyBytes,
    Int8ul,
    Int16ul,
    Int32ul,
    Rebuild,
    Struct,
    this,
)

from macstack.core.counters import wrap
from macstack.protocols.base import Feedback

MAX_PAYLOAD = 1500
BROADCAST = 0xFFFF
SLOT_MASK = 0xFFFF_FFFF

# Flags of Data and Relay.
FLAG_LAST = 1  # the sender has nothing queued behind this packet
FLAG_TEST = 2  # made from an Offer, and not handed to applications
FLAG_IP = 4  # the payload is an IPv4 or IPv6 packet
FLAG_FROM_PIPE = 8  # plain bytes from a pipe, which another pipe does not take
FLAG_SEGMENT = 16  # the payload is a segment between two pipes
FLAGS_PROBE = FLAG_TEST | FLAG_SEGMENT  # a pipe looks for another; no other application sees it

# A beacon names a built-in protocol by its place here, and any other by 0.
PROTOCOLS = (
    "",
    "cima",
    "cima-paper",
    "cima-last",
    "tdma",
    "atdma",
    "backoff",
    "round-robin",
    "cima-group",
)


# A bit of a beacon's `mode`, and on version 2 of an Announce's `protocol`. Firmware of release
# 1.0.0 refuses a protocol that it does not know, but ignores the mode on a link of its own.
HIDES_COLLISIONS = 0x80


def protocol_code(name: str, hides_collisions: bool = False) -> int:
    code = PROTOCOLS.index(name) if name in PROTOCOLS else 0
    return (code | HIDES_COLLISIONS) if hides_collisions else code


def protocol_name(code: int) -> str:
    code &= ~HIDES_COLLISIONS
    return PROTOCOLS[code] if code < len(PROTOCOLS) else ""


class Damaged(NamedTuple):
    """Not a frame: bytes between two delimiters that could not be read as one."""

    raw: bytes
    problem: str
    version: int = 1


class Flagged(Protocol):
    """A packet of either version."""

    @property
    def flags(self) -> int: ...


def is_test(packet: Flagged) -> bool:
    return (packet.flags & FLAGS_PROBE) == FLAG_TEST


def is_probe(packet: Flagged) -> bool:
    return (packet.flags & FLAGS_PROBE) == FLAGS_PROBE


def packet_number(boot: int, seq: int) -> int:
    """A sender's packets count up in this number, since `seq` carries into `boot`."""
    return (boot << 16) | seq


BITS_A_SLOT = 2


VERSION = 2
MAX_NODES = 254
MAX_NETWORK = 255
DEFAULT_MTU = 256  # what the C node takes by default
DEFAULT_RADIO_MTU = 64  # on a radio, an idle slot lasts as long as the largest packet
HISTORY = 8  # the slots whose feedback a beacon repeats
SLOT_BITS = 16  # of a beacon's slot number
TAG_BITS = 4  # of the slot number in Data, and of `seq` in a beacon
ANSWER_TIME_UNIT = 100e-6  # seconds
NOBODY = 0  # this and the next stand in place of an id, in a call
NEW_NODES = 255
MAX_AGE = 7


class Receipt(IntEnum):
    """What the destination says of a packet."""

    NONE = 0
    TAKEN = 1
    FULL = 2
    TOO_LARGE = 3
    RESTARTED = 4


class Beacon(NamedTuple):
    """Opens a slot, and tells how the slots before it went."""

    slot: int
    history: int
    winner: int = 0  # the node that got through in the slot before
    receipt: int = 0  # of its packet
    seq: int = 0  # of its packet, the low bits
    network: int = 0


class Ack(NamedTuple):
    """The destination's answer to Data."""

    src: int
    dst: int  # the packet's sender
    receipt: int
    boot: int  # this and `seq` are the packet's
    seq: int
    network: int = 0


class Announce(NamedTuple):
    """Tells what seldom changes, and calls one node, or all new ones, to answer."""

    slot: int
    nodes: int
    protocol: int
    mtu: int
    guard: int
    answer_time: int
    called: int
    network: int = 0


class Here(NamedTuple):
    """A node's answer to a call."""

    src: int
    slot: int  # the Announce's, the low eight bits
    boot: int
    max_payload: int
    refusal: int = 0  # why it cannot take part, as a Reason of version 1
    network: int = 0


class End(NamedTuple):
    """Tells what a beacon tells, but opens no slot."""

    slot: int
    history: int
    winner: int = 0
    receipt: int = 0
    seq: int = 0
    done: int = 0  # 1 if the run is over, so that a node may exit
    network: int = 0


class Data(NamedTuple):
    """A transmission. `flags` and a `dst` of BROADCAST have the values of version 1."""

    age: int
    slot: int  # the beacon's, the low bits
    flags: int
    src: int
    dst: int
    boot: int
    seq: int
    payload: bytes
    network: int = 0


Frame = Beacon | Ack | Announce | Here | End | Data

_DATA_HEAD = 0x28  # plus the age

# The two low flags are those of version 1. The two high ones say what the payload is.
_CONTENTS = {0: 0x0, FLAG_IP: 0x4, FLAG_FROM_PIPE: 0x8, FLAG_SEGMENT: 0xC}
_FLAGS_TO_WIRE = {flag | low: bits | low for flag, bits in _CONTENTS.items() for low in range(4)}
_FLAGS_FROM_WIRE = {bits: flags for flags, bits in _FLAGS_TO_WIRE.items()}
_BROADCAST_ON_WIRE = 255


def _nibbles(high: str, low: str) -> tuple[Any, ...]:
    """Two fields in one byte. A BitStruct cannot be compiled, and takes five times as long."""
    return (
        "nibbles" / Rebuild(Int8ul, 16 * this[high] + this[low]),
        high / Computed(this.nibbles // 16),
        low / Computed(this.nibbles % 16),
    )


_OUTCOME = ("slot" / Int16ul, "history" / Int16ul, "winner" / Int8ul, *_nibbles("receipt", "seq"))

CONSTRUCTS: dict[type[Frame], Struct] = {
    Beacon: Struct(Const(b"\x21"), *_OUTCOME),
    Ack: Struct(
        Const(b"\x22"),
        "src" / Int8ul,
        "dst" / Int8ul,
        "receipt" / Int8ul,
        "boot" / Int16ul,
        "seq" / Int8ul,
    ),
    Announce: Struct(
        Const(b"\x23"),
        "slot" / Int32ul,
        "nodes" / Int8ul,
        "protocol" / Int8ul,
        "mtu" / Int16ul,
        "guard" / Int16ul,
        "answer_time" / Int16ul,
        "called" / Int8ul,
    ),
    Here: Struct(
        Const(b"\x24"),
        "src" / Int8ul,
        "slot" / Int8ul,
        "boot" / Int16ul,
        "max_payload" / Int16ul,
        "refusal" / Int8ul,
    ),
    End: Struct(Const(b"\x25"), *_OUTCOME, "done" / Int8ul),
    Data: Struct(
        "head" / Rebuild(Int8ul, _DATA_HEAD + this.age),
        "age" / Computed(this.head - _DATA_HEAD),
        *_nibbles("slot", "flags"),
        "src" / Int8ul,
        "dst" / Int8ul,
        "boot" / Int16ul,
        "seq" / Int8ul,
        "payload" / GreedyBytes,
    ),
}

KINDS: dict[int, type[Frame]] = {0x21: Beacon, 0x22: Ack, 0x23: Announce, 0x24: Here, 0x25: End}
KINDS |= {_DATA_HEAD + age: Data for age in range(MAX_AGE + 1)}

# Each kind's bytes without a payload, and without the CRC.
SIZES = {
    kind: sum(field.sizeof() for field in struct.subcons if field.name != "payload")
    for kind, struct in CONSTRUCTS.items()
}


# The compiled functions are called directly. construct's `parse` and `build` would make a context
# for each frame, which no field needs, and which takes as long as the rest.
_NO_CONTEXT = {"_params": None}


@cache
def _compiled(struct: Struct) -> Any:
    """Compiled at its first use, which a node on version 1 never comes to."""
    return struct.compile()


def build(frame: Frame) -> bytes:
    """The head and the fields."""
    fields = frame._asdict()
    if type(frame) is Data:
        fields["flags"] = _FLAGS_TO_WIRE[frame.flags]
        fields["dst"] = _BROADCAST_ON_WIRE if frame.dst == BROADCAST else frame.dst
    body = BytesIO()
    _compiled(CONSTRUCTS[type(frame)]).buildfunc(fields, body, _NO_CONTEXT)
    return body.getvalue()


def parse(body: bytes, network: int) -> Frame:
    """`body` begins with a head in KINDS, and has at least the size of its kind."""
    kind = KINDS[body[0]]
    fields = _compiled(CONSTRUCTS[kind]).parsefunc(BytesIO(body), _NO_CONTEXT)
    fields["network"] = network
    if kind is Data:
        fields["flags"] = _FLAGS_FROM_WIRE[fields["flags"]]
        if fields["dst"] == _BROADCAST_ON_WIRE:
            fields["dst"] = BROADCAST
    return kind._make([fields[name] for name in kind._fields])


def feedback_in(beacon: Beacon | End, slots: int) -> list[Feedback]:
    """That of the newest slots in a beacon's history, oldest first."""
    ages = reversed(range(slots))
    return [Feedback((beacon.history >> (BITS_A_SLOT * age)) & 3) for age in ages]


def tag(number: int) -> int:
    """The low bits that stand for a slot in Data, or for a packet in a beacon."""
    return wrap(number, TAG_BITS)


def ack_of(data: Data, receipt: int) -> Ack:
    return Ack(data.dst, data.src, receipt, data.boot, data.seq, data.network)


def next_id(boot: int, seq: int) -> tuple[int, int]:
    """The id of the next packet to the same destination. Only the very first has the `seq` 0."""
    if seq < 255:
        return boot, seq + 1
    return wrap(boot + 1, 16), 1


def slots_of(age: int) -> float:
    """A packet of this `age` may have arrived at most so many slots ago."""
    return inf if age == MAX_AGE else 4**age


def age_of(slots: int) -> int:
    return next(age for age in range(1, MAX_AGE + 1) if slots <= slots_of(age))
