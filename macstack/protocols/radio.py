"""The forms that the protocols take on a medium that hides collisions, as most radios do.

There a collision is heard as `0`, or as the success of the stronger sender. Two nodes that
disagree could hide each other for good, so a node whose attempts go unheard tosses a coin. One of
them then gets through out of turn, and the hub's referee starts recovery.
"""

from macstack.protocols.base import COLLISION, Feedback, Protocol
from macstack.protocols.cima import Cima, CimaLast
from macstack.protocols.group import CimaGroup

UNHEARD_BEFORE_COIN = 2  # attempts in a row; a single one is more likely a lost frame
_MIXER = 0x9E3779B1  # 2^32 divided by the golden ratio
_32_BITS = 0xFFFF_FFFF


def is_heads(slot: int, node: int) -> bool:
    """A node's coin. It is a hash, so that C and Python toss alike, and with no seed."""
    bits = ((slot + (node << 16)) * _MIXER) & _32_BITS
    bits ^= bits >> 16
    return bool(((bits * _MIXER) & _32_BITS) >> 31)


class TossesCoin(Protocol):
    """After two attempts in a row have met `0` or another's success, it uses every other turn."""

    unheard = 0  # such attempts since it last got through
    has_failed = False  # in the slot whose feedback comes next

    def sends(self, slot: int, queued: int) -> bool:
        if self.unheard == UNHEARD_BEFORE_COIN and not is_heads(slot, self.node):
            return False
        return super().sends(slot, queued)  # type: ignore[safe-super]

    def tried(self, success: bool) -> None:
        self.has_failed = not success
        if success:
            self.unheard = 0
        super().tried(success)

    def hear(self, slot: int, feedback: Feedback) -> None:
        if self.has_failed and feedback is not COLLISION:
            self.unheard = min(self.unheard + 1, UNHEARD_BEFORE_COIN)
        self.has_failed = False
        super().hear(slot, feedback)


class RadioCima(TossesCoin, Cima):
    pass


class RadioCimaLast(TossesCoin, CimaLast):
    pass


class RadioCimaGroup(TossesCoin, CimaGroup):
    """Only an `e` halves a group, so here each group is one node."""

    def largest_group(self) -> int:
        return 1
