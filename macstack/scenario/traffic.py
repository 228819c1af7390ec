"""Generated arrivals and a user's offers, as (slot, node) in the order of their slots."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from random import Random
from typing import NamedTuple

from macstack.errors import InputError
from macstack.protocols.chance import hits, stream
from macstack.scenario.settings import Settings
from macstack.sim.faults import read_pairs, whole
from macstack.sim.network import NEVER

_BATCH = 16  # About this many packets a node are drawn at a time.


def paper_split(load: float, nodes: int) -> list[float]:
    """The first half of the nodes get 1.4 times an even share, and the second half 0.6 times."""
    share = load / nodes
    busy = [1.4 * share] * (nodes // 2)
    middle = [share] if nodes % 2 else []
    quiet = [0.6 * share] * (nodes // 2)
    return busy + middle + quiet


def generate(rates: Sequence[float], seed: int, burst: float | None) -> Iterator[tuple[int, int]]:
    sources = []
    for node, rate in enumerate(rates, 1):
        random = stream(seed, "traffic", node)
        if burst and 0 < rate < 1:
            sources.append(_on_off(random, rate, burst))
        else:
            sources.append(hits(random, rate))
    window = math.ceil(_BATCH * len(rates) / max(1, sum(rates)))
    return chain.from_iterable(_batches(sources, window))


def _batches(sources: list[Iterator[int]], window: int) -> Iterator[Iterator[tuple[int, int]]]:
    """Merge the nodes' slots, `window` slots at a time.

    Sorting a window costs less than a heap, at any number of nodes. An arrival is sorted as the
    one number `slot * radix + node`, since numbers compare faster than pairs.
    """
    radix = len(sources) + 1
    next_slots = [next(source, NEVER) for source in sources]
    while (end := min(next_slots) + window) < NEVER:
        batch = []
        for node, source in enumerate(sources, 1):
            slot = next_slots[node - 1]
            while slot < end:
                batch.append(slot * radix + node)
                slot = next(source, NEVER)
            next_slots[node - 1] = slot
        yield map(divmod, sorted(batch), repeat(radix))


def _on_off(random: Random, rate: float, burst: float) -> Iterator[int]:
    """A packet in every slot while on. Both periods are geometric, and an off may be empty."""
    mean_off = burst * (1 - rate) / rate
    chance_to_start = 1 / (1 + mean_off)
    chance_to_stop = 1 / burst
    end = 0
    while True:
        start = next(hits(random, chance_to_start, end), None)
        if start is None:
            return
        end = next(hits(random, chance_to_stop, start)) + 1
        yield from range(start, end)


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
    return [_parse_offer(text) for text in settings.offers]


def offered_arrivals(settings: Settings) -> Iterator[tuple[int, int]]:
    """A packet can be sent from the slot after its arrival, which may therefore be slot -1."""
    for batch in sorted(batches_of(settings), key=lambda batch: batch.slot):
        yield from repeat((batch.slot - 1, batch.node), batch.packets)


def _parse_offer(text: str) -> Batch:
    try:
        given = {"packets": "1"} | read_pairs(text.lower(), tuple(_LEAST))
        if "node" not in given or "slot" not in given:
            raise ValueError("say where and when, as in node=2,slot=100,packets=5")
        return Batch(**{key: whole(key, given[key], least) for key, least in _LEAST.items()})
    except ValueError as error:
        raise InputError(f"offer {text[:80]!r}: {error}") from None
