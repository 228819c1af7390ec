"""Test packets that a user hands to a node at one time: `node=2,slot=100,packets=5`."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

from macstack.channel.faults import read_pairs, whole
from macstack.errors import InputError
from macstack.scenario.fields import Settings

MAX_OFFERS = 10_000
MAX_PACKETS = 1_000_000  # in all of them

_LEAST = {"node": 1, "slot": 0, "packets": 1}


class Batch(NamedTuple):
    node: int
    slot: int  # the first in which they can be sent
    packets: int

    def __str__(self) -> str:
        return f"node={self.node},slot={self.slot},packets={self.packets}"


def batches_of(settings: Settings) -> list[Batch]:
    return [_parse(text) for text in settings.offers]


def arrivals_of(settings: Settings) -> Iterator[tuple[int, int]]:
    """A packet can be sent from the slot after its arrival, which may therefore be slot -1."""
    for batch in sorted(batches_of(settings), key=lambda batch: batch.slot):
        yield from repeat((batch.slot - 1, batch.node), batch.packets)


def _parse(text: str) -> Batch:
    try:
        given = {"packets": "1"} | read_pairs(text.lower(), tuple(_LEAST))
        if "node" not in given or "slot" not in given:
            raise ValueError("say where and when, as in node=2,slot=100,packets=5")
        return Batch(**{key: whole(key, given[key], least) for key, least in _LEAST.items()})
    except ValueError as error:
        raise InputError(f"offer {text[:80]!r}: {error}") from None
