"""Seeded randomness. Every user of chance has its own stream, so none disturbs another."""

from collections.abc import Iterator
from math import log, log1p
from random import Random


def stream(seed: int, *name: object) -> Random:
    return Random("/".join(map(str, (seed, *name))))


def hits(random: Random, rate: float, start: int = 0) -> Iterator[int]:
    """The slots from `start` on in which an event with this probability a slot happens.

    Drawing the gaps makes the cost follow the events and not the slots.
    """
    if rate < 1e-300:  # so rare that the gap would overflow
        return
    scale = 1 / log1p(-rate) if rate < 1 else 0.0
    draw, slot = random.random, start - 1
    while True:
        slot += 1 + int(log(1 - draw()) * scale)
        yield slot
