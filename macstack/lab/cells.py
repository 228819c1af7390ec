"""One cell of a sweep, and what several seeds of it say together."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import fmean, stdev
from typing import NamedTuple

from macstack.lab.report import packet_fields
from macstack.lab.scenario import Scenario, slots_of
from macstack.lab.simulator import simulate
from macstack.mac.registry import blaming_protocols

NO_FAULT = "none"

# Student's t for a two-sided 95% interval, by degrees of freedom from 1.
_T = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


class Cell(NamedTuple):
    protocol: str
    nodes: int
    load: float | None  # None where the base scenario gives rates or arrivals
    fault: str  # faults joined by `+`
    seed: int

    def scenario(self, base: Scenario) -> Scenario:
        faults = [] if self.fault == NO_FAULT else self.fault.split("+")
        return replace(
            base,
            protocol=self.protocol,
            nodes=self.nodes,
            load=self.load,
            faults=faults,
            seed=self.seed,
        )


class Result(NamedTuple):
    slots: int
    arrived: int
    delivered: int
    queued: int
    dropped: int
    collisions: int
    throughput: float
    mean_delay: float | None  # None where the run is unstable, since it only tells its length
    p99_delay: int | None
    stable: bool


def measure(cell: Cell, base: Scenario) -> Result:
    scenario = cell.scenario(base)
    with blaming_protocols():
        outcome, slots = simulate(scenario), slots_of(scenario)
    fields = packet_fields(outcome.accounts, slots)
    overflowed = fields["drops"].get("full queue", 0) and scenario.queue >= Scenario.queue
    stable = not overflowed and (cell.load or 0) < 1 and not keeps_growing(outcome.backlog, slots)
    fields |= {"slots": slots, "collisions": outcome.collisions, "stable": stable}
    if not stable:
        fields |= {"mean_delay": None, "p99_delay": None}
    return Result._make(fields[name] for name in Result._fields)


def keeps_growing(backlog: Sequence[int], slots: int) -> bool:
    """Whether the last quarter's backlog is well above the second quarter's.

    Steady growth makes it 7/3 as large. Slower growth counts once the backlog is a hundredth of
    the run. The square root is how far chance alone can take a queue that is close to its limit.
    """
    quarter = len(backlog) // 4
    early, late = fmean(backlog[quarter : 2 * quarter]), fmean(backlog[-quarter:])
    factor = 1.1 if late > slots / 100 else 1.5
    return min(late, backlog[-1]) > factor * early + math.sqrt(slots) / 2


class Point(NamedTuple):
    """The seeds of one setting. One unstable seed makes it unstable."""

    protocol: str
    nodes: int
    load: float | None
    fault: str
    seeds: int
    unstable_seeds: int
    delivered_share: float
    collisions: float
    mean_delay: float | None
    ci95: float | None  # half the width of the interval; None with one seed


def summarize(results: Iterable[tuple[Cell, Result]]) -> list[Point]:
    groups: dict[Cell, list[Result]] = {}
    for cell, result in results:
        groups.setdefault(cell._replace(seed=0), []).append(result)
    return [_point(cell, runs) for cell, runs in groups.items()]


def _point(cell: Cell, runs: list[Result]) -> Point:
    unstable = sum(not run.stable for run in runs)
    delays = [] if unstable else [run.mean_delay for run in runs if run.mean_delay is not None]
    arrived = sum(run.arrived for run in runs)
    share = sum(run.delivered for run in runs) / arrived if arrived else 1.0
    collisions = fmean(run.collisions for run in runs)
    mean = fmean(delays) if delays else None
    return Point(*cell[:4], len(runs), unstable, share, collisions, mean, _half_width(delays))


def _half_width(values: Sequence[float]) -> float | None:
    if (freedom := len(values) - 1) < 1:
        return None
    t = _T[freedom - 1] if freedom <= len(_T) else 1.96 + 2.37 / freedom + 3 / freedom**2
    return t * stdev(values) / math.sqrt(len(values))
