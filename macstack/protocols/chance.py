"""Seeded randomness. Every user of chance has its own stream, so none disturbs another."""

from collections.abc import Iterator
from math import log, log1p
from random import Random

_LEAST_RATE = 1e-300  # The gaps of a rarer event would overflow.


def stream(seed: int, *name: object) -> Random:
    """The same seed and name always give the same numbers."""
    return Random("/".join(str(part) for part in (seed, *name)))


def hits(random: Random, rate: float, start: int = 0) -> Iterator[int]:
    """The slots from `start` on in which an event with this probability a slot happens.

    The gaps between them are geometric. Drawing those makes the cost follow the number of
    events, and not the number of slots.
    """
    if rate < _LEAST_RATE:
        return
    scale = 1 / log1p(-rate) if rate < 1 else 0.0
    uniform = random.random
    slot = start - 1
    while True:
        slot += 1 + int(log(1 - uniform()) * scale)
        yield slot
