"""What an access protocol is: a rule for when to send, fed by the channel's feedback."""

from abc import ABC, abstractmethod
from enum import IntEnum
from functools import cached_property
from random import Random
from typing import ClassVar

from macstack.protocols.chance import stream


class Feedback(IntEnum):
    IDLE = 0
    SUCCESS = 1
    COLLISION = 2
    LAST = 3  # a success that emptied the sender's queue

    @property
    def symbol(self) -> str:
        """The paper's `0`, `1` or `e`."""
        return SYMBOLS[self]


IDLE, SUCCESS, COLLISION, LAST = Feedback
SYMBOLS = "01e1"
MAX_NODES = 1024  # in any network; a hub of wire 2 takes fewer


class Protocol(ABC):
    """One node's copy of an access protocol. Only `sends` is required."""

    hears_last: ClassVar[bool] = False
    """Whether `hear` gets Feedback.LAST. Otherwise such a slot is a plain SUCCESS."""

    def __init__(self, node: int, nodes: int, seed: int) -> None:
        self.node = node
        self.nodes = nodes
        self.seed = seed
        self.start()

    @cached_property
    def random(self) -> Random:
        """This node's own stream of the seed."""
        return stream(self.seed, "coins", self.node)

    def start(self) -> None:  # noqa: B027
        """Set up the state that a node has when it is switched on."""

    @abstractmethod
    def sends(self, slot: int, queued: int) -> bool:
        """Whether to send in this slot. Asked only while a packet is queued."""

    def tried(self, success: bool) -> None:  # noqa: B027
        """Learn the fate of this node's own packet, just before that slot's `hear`."""

    def hear(self, slot: int, feedback: Feedback) -> None:  # noqa: B027
        """Learn a slot's feedback. Called for every slot, in order."""

    def quiet(self, slot: int) -> int:
        """For how many slots, from this one on, `sends` is sure to say no.

        The channel lets the node sleep that long. A collision ends the promise.
        """
        return 0

    def quiet_after_success(self, slot: int) -> int:
        """What `quiet` would say in the next slot, if this node's packet got through."""
        return 0

    def hurdles(self, slot: int) -> bytes:
        """A finer promise, for a node that waits behind others: a number for each of them.

        Each of those keeps this node waiting until it has had that many successes, or one idle
        slot. With (3, 1), `sends` says no for at least 4 successes, or 2 idle slots, or one of
        each.
        """
        return b""


class Schedule(Protocol):
    """A protocol in which all nodes work out the same owner for each slot.

    The owner should follow from the seed and the feedback alone, or the nodes will disagree.
    """

    @abstractmethod
    def owner(self, slot: int) -> int:
        """The one node that may send in this slot."""

    def sends(self, slot: int, queued: int) -> bool:
        return self.owner(slot) == self.node
