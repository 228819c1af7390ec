"""The result of a run. docs/scenarios.md describes each field of its JSON form."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from macstack.sim.account import Account
from macstack.sim.watcher import Truth


class Spread(msgspec.Struct, frozen=True):
    """Times in microseconds."""

    p50: int
    p99: int
    max: int


class Packets(msgspec.Struct, frozen=True, kw_only=True):
    """What became of the packets of one node, or of all. Delays are in slots."""

    arrived: int
    delivered: int
    queued: int
    dropped: int
    drops: dict[str, int]
    throughput: float
    mean_delay: float | None
    p50_delay: int | None
    p99_delay: int | None
    max_delay: int | None
    # Where slots have no fixed length, the same in milliseconds.
    mean_delay_ms: float | None = None
    p50_delay_ms: float | None = None
    p99_delay_ms: float | None = None
    max_delay_ms: float | None = None


class NodeReport(Packets, frozen=True, kw_only=True):
    id: int
    link: str
    state: str
    received: int
    missed: int
    misses: dict[str, int] = {}
    duplicates: int
    damaged: int
    late: int
    late_answers: int
    beacon_lateness_us: Spread | None
    answer_time_us: Spread | None


class Report(Packets, frozen=True, kw_only=True):
    format: int = 1
    protocol: str
    seed: int
    slots: int
    slot_time: float | None
    answer_time: float | None = None  # of a hub, at the end
    load: float
    delay_bound: float | None
    idle: int
    successes: int
    collisions: int  # as these three were heard
    collisions_heard_as: str = "garbled"
    declared_collisions: int = 0  # by the referee
    truth: Truth | None = None
    missed: int = 0
    misses: dict[str, int] = {}
    duplicates: int
    late: int
    late_slots: int
    skipped_slots: int
    slots_per_second: float
    virtual_seconds: float | None = None  # from the first slot to the last, in virtual time
    interrupted: bool
    capture_missed: int
    warnings: list[str]
    failures: list[str]
    refusals: dict[str, int]
    nodes: list[NodeReport]

    def to_json(self) -> str:
        # The format goes first, so that a reader can check it before the rest.
        fields = {"format": self.format} | msgspec.structs.asdict(self)
        return msgspec.json.format(msgspec.json.encode(fields)).decode() + "\n"


def percentile(counts: Mapping[int, int], percent: int) -> int:
    """The smallest value that at least this share of the samples do not exceed."""
    samples = sum(counts.values())
    seen = 0
    for value in sorted(counts):
        seen += counts[value]
        if 100 * seen >= percent * samples:
            return value
    raise ValueError("there are no samples")


def spread(counts: Mapping[int, int] | None) -> Spread | None:
    if not counts:
        return None
    return Spread(p50=percentile(counts, 50), p99=percentile(counts, 99), max=max(counts))


def packet_fields(accounts: Iterable[Account], slots: int) -> dict[str, Any]:
    """The fields of `Packets` for some accounts together."""
    delays: defaultdict[int, int] = defaultdict(int)
    drops: Counter[str] = Counter()
    arrived = 0
    delivered = 0
    queued = 0
    for account in accounts:
        for delay, packets in account.delays.items():
            delays[delay] += packets
        drops.update(account.drops)
        arrived += account.arrived
        delivered += account.delivered
        queued += account.queued
    return {
        "arrived": arrived,
        "delivered": delivered,
        "queued": queued,
        "dropped": drops.total(),
        "drops": dict(drops),
        "throughput": delivered / slots if slots else 0.0,
        "mean_delay": _mean(delays) if delays else None,
        "p50_delay": percentile(delays, 50) if delays else None,
        "p99_delay": percentile(delays, 99) if delays else None,
        "max_delay": max(delays, default=None),
    }


def millisecond_fields(delays: Mapping[int, int]) -> dict[str, Any]:
    """The fields of `Packets` for delays that are given in microseconds."""
    if not delays:
        return {}
    return {
        "mean_delay_ms": round(_mean(delays)) / 1e3,
        "p50_delay_ms": percentile(delays, 50) / 1e3,
        "p99_delay_ms": percentile(delays, 99) / 1e3,
        "max_delay_ms": max(delays) / 1e3,
    }


def _mean(counts: Mapping[int, int]) -> float:
    return sum(value * times for value, times in counts.items()) / sum(counts.values())
