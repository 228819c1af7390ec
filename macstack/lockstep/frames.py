"""Every frame of version 1, field by field. Each annotation carries the construct that encodes it.

docs/wire-format.md says what the fields mean. This version is frozen.
"""

from enum import IntEnum
from typing import Annotated, NamedTuple

from construct import Bytes

from macstack.core.frames import MAX_PAYLOAD
from macstack.core.layout import U8, U16, U32, U64, Rest
from macstack.net.presence import Presence
from macstack.protocols.base import MAX_NODES
from macstack.sim.agent_frames import Offer, Query, Reset, Status

Token = Annotated[bytes, Bytes(16)]

VERSION = 1
NO_TOKEN = bytes(16)
# Flags of Pass.
FLAG_EMPTY = 1  # nothing is queued: let me sleep until that changes
FLAG_WAKE = 2  # not an answer: my application has queued a packet
# Flags of Hello.
FLAG_APPLICATION = 1  # I bring my own traffic: offer me no test packets
FLAG_WANTS_MISSES = 2  # with an acknowledgement, tell me if the packet cannot arrive
FLAG_IS_PIPE = 4
FLAG_SMALL_INPUT = 8  # I can buffer only 63 bytes, and may not read them for 10 ms

MISS_SHIFT = 12  # for a node that wants them, a Miss stands in the top bits of `ack_node`


class Reason(IntEnum):
    """Why a Bye was sent."""

    DONE = 0
    JUNK = 1
    SILENT = 2
    VERSION = 3
    SECRET = 4
    ID = 5
    TAKEN = 6
    PROTOCOL = 7
    SIZE = 8
    SOURCE = 9


class Miss(IntEnum):
    """Why a packet that got through cannot reach its destination."""

    ABSENT = 1
    TOO_LARGE = 2
    BACKLOG_FULL = 3


class Beacon(NamedTuple):
    """Opens a slot, and gives the feedback of the slots before it."""

    slot: U32
    nodes: U16
    protocol: U8
    mode: U8
    mtu: U16
    guard: U16
    ack_node: U16
    ack_boot: U16
    ack_seq: U16
    history: Rest

    @property
    def ack(self) -> tuple[int, int, int]:
        return self.ack_node, self.ack_boot, self.ack_seq

    def acknowledges(self, node: int, boot: int, seq: int) -> bool:
        return self.ack_seq == seq and self.ack_node == node and self.ack_boot == boot


class Data(NamedTuple):
    """A transmission: the one frame that can collide."""

    slot: U32
    src: U16
    dst: U16
    boot: U16
    seq: U16
    flags: U8
    age: U16
    quiet: U8
    relayed: U8
    payload: Rest


class Pass(NamedTuple):
    """The node does not send in this slot. `quiet` and `hurdles` promise for how long."""

    slot: U32
    src: U16
    flags: U8
    quiet: U16
    relayed: U8
    hurdles: Rest = b""


class Relay(NamedTuple):
    """A packet that got through, on its way from the channel to its destination."""

    number: U8
    src: U16
    dst: U16
    boot: U16
    seq: U16
    flags: U8
    payload: Rest


class Invite(NamedTuple):
    """Starts the greeting on a point-to-point link."""

    nonce: Token


class Hello(NamedTuple):
    """Who a node is, and what it can do."""

    node: U16
    session: U32 = 0
    boot: U16 = 0
    flags: U8 = 0
    nodes: U16 = 0
    max_nodes: U16 = MAX_NODES
    max_payload: U16 = MAX_PAYLOAD
    nonce: Token = NO_TOKEN
    proof: Token = NO_TOKEN
    protocols: Rest = b""


class Welcome(NamedTuple):
    """Admits a node."""

    node: U16
    session: U32
    nodes: U16
    mtu: U16
    seed: U64
    proof: Token
    name: Rest


class Bye(NamedTuple):
    """Ends a session, or refuses one."""

    reason: U8
    text: Rest = b""


# A frame's kind on the wire is its place here, from 1.
KINDS = (Beacon, Data, Pass, Relay, Offer, Invite, Hello, Welcome, Bye, Reset, Query, Status)

Frame = (
    Beacon | Data | Pass | Relay | Offer | Invite | Hello | Welcome | Bye | Reset | Query | Status
)


def is_wake(answer: Data | Pass) -> bool:
    return type(answer) is Pass and bool(answer.flags & FLAG_WAKE)


def presence_status(
    node: int,
    hello_flags: int = 0,
    max_payload: int = 0,
    waiting: int = 0,
    missed_there: int = 0,
    missed_here: int = 0,
) -> Status:
    """Wire 1 has no frame for a Presence, so that takes the places of a Status's first six fields.

    A channel of release 1.0.0 tells only `node`, and leaves the other fields at 0.
    """
    return Status(node, hello_flags, max_payload, waiting, missed_there, missed_here, 0, 0)


def presence_in(status: Status) -> Presence:
    node, hello_flags, max_payload, waiting, missed_there, missed_here, _, _ = status
    is_pipe = bool(hello_flags & FLAG_IS_PIPE)
    return Presence(node, is_pipe, max_payload, waiting, missed_there, missed_here)
