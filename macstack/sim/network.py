"""The settings that a channel runs with."""

import sys
from dataclasses import dataclass
from enum import IntEnum

from macstack.core.frames import MAX_PAYLOAD


class Mode(IntEnum):
    LOCK_STEP = 0
    REAL_TIME = 1
    BUS = 2


NEVER = sys.maxsize  # a slot that no run reaches


@dataclass(frozen=True, slots=True)
class Network:
    nodes: int
    protocol: str  # only a name, to pass on to the nodes
    seed: int
    payload: int  # of a test packet
    queue: int  # the most test packets that wait at a node
    mode: Mode = Mode.LOCK_STEP
    mtu: int = MAX_PAYLOAD
    guard: int = 0  # microseconds that a node on a bus waits after the beacon
    first_slot: int = 0  # the first slot's number on the wire, to test the wrap
    first_seq: int = 0  # the first sequence number after a reboot, likewise
    wire: int = 1  # the version
    network: int = 0  # its id, on version 2
    collisions: str = "garbled"

    @property
    def hides_collisions(self) -> bool:
        return self.collisions != "garbled"

    @property
    def ids(self) -> range:
        return range(1, self.nodes + 1)
