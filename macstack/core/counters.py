"""Arithmetic on counters that wrap on the wire. `bits` is the size of the counter's field."""

from collections.abc import Iterable


def wrap(count: int, bits: int = 32) -> int:
    """The number that stands for a count on the wire."""
    return count % (1 << bits)


def distance(start: int, end: int, bits: int = 32) -> int:
    """How many steps forward lead from one number to the other. From 255 to 1 in 8 bits: 2."""
    return (end - start) % (1 << bits)


def is_after(number: int, other: int, bits: int = 32) -> bool:
    """Whether `number` is the later one. The shorter way round the circle decides."""
    return 0 < distance(other, number, bits) <= (1 << (bits - 1))


def numbers_from(start: int, count: int, bits: int = 32) -> Iterable[int]:
    """So many numbers in a row."""
    counts = range(start, start + count)
    return counts if counts.stop <= (1 << bits) else [wrap(number, bits) for number in counts]


def packet_number(boot: int, seq: int) -> int:
    """A sender's packets count up in this number, since `seq` carries into `boot`."""
    return (boot << 16) | seq
