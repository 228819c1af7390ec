"""A slot's feedback, and how a beacon packs the feedback of many slots."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import chain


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

HISTORY = 32  # every beacon repeats this many slots, so a shorter gap is repaired exactly
MAX_HISTORY = 256  # a node that slept gets up to this many in one beacon

_WITH_LAST = [tuple(Feedback(byte >> shift & 3) for shift in (6, 4, 2, 0)) for byte in range(256)]
_WITHOUT_LAST = [tuple(SUCCESS if f is LAST else f for f in four) for four in _WITH_LAST]


def pack_history(bits: int, slots: int) -> bytes:
    """At least `slots` slots of `bits`, which has two bits a slot and the newest lowest."""
    size = (min(max(slots, HISTORY), MAX_HISTORY) + 3) // 4
    return (bits & (1 << 8 * size) - 1).to_bytes(size, "little")


def unpack_history(history: bytes, slots: int, last: bool = True) -> Sequence[Feedback]:
    """The newest `slots` slots, oldest first. Without `last`, LAST reads as SUCCESS."""
    table = _WITH_LAST if last else _WITHOUT_LAST
    if slots <= 4:
        return table[history[0]][-slots:]
    needed = history[: (slots + 3) // 4]
    return list(chain.from_iterable(map(table.__getitem__, reversed(needed))))[-slots:]
