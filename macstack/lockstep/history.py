"""How a beacon of wire 1 packs the feedback of many slots.

A history has two bits a slot. The lowest two bits of its first byte are the newest slot.
"""

from collections.abc import Sequence
from itertools import chain

from macstack.protocols.base import LAST, SUCCESS, Feedback

SLOTS_A_BYTE = 4
HISTORY = 32  # every beacon repeats this many slots, so a shorter gap is repaired exactly
MAX_HISTORY = 256  # the most that one beacon can repeat

_USUAL_BYTES = HISTORY // SLOTS_A_BYTE
_MAX_BYTES = MAX_HISTORY // SLOTS_A_BYTE

# For each value of a byte, its four slots, oldest first.
_WITH_LAST = [tuple(Feedback((byte >> shift) & 3) for shift in (6, 4, 2, 0)) for byte in range(256)]
_WITHOUT_LAST = [
    tuple(SUCCESS if feedback is LAST else feedback for feedback in four) for four in _WITH_LAST
]


def pack_history(bits: int, slots: int) -> bytes:
    """At least the newest `slots` slots, as far as a beacon can hold them."""
    size = _USUAL_BYTES if slots <= HISTORY else (slots + SLOTS_A_BYTE - 1) // SLOTS_A_BYTE
    return bits.to_bytes(_MAX_BYTES, "little")[:size]


def unpack_history(history: bytes, slots: int, last: bool = True) -> Sequence[Feedback]:
    """The newest `slots` slots, oldest first. Without `last`, LAST reads as SUCCESS."""
    table = _WITH_LAST if last else _WITHOUT_LAST
    if slots <= SLOTS_A_BYTE:
        return table[history[0]][-slots:]
    needed = history[: (slots + SLOTS_A_BYTE - 1) // SLOTS_A_BYTE]
    return list(chain.from_iterable(map(table.__getitem__, reversed(needed))))[-slots:]
