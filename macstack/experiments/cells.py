"""One cell of a sweep, and what several seeds of it say together."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import fmean, stdev
from typing import NamedTuple

from macstack.experiments.simulator import Outcome, simulate
from macstack.protocols.plugins import blaming_protocols
from macstack.runner import backlog
from macstack.runner.report import packet_fields
from macstack.scenario.derived import SUSTAINED, offered_load
from macstack.scenario.scenario import Scenario
from macstack.sim.faults import split_faults

NO_FAULT = "none"

# A cell without its seed: the protocol, nodes, load and fault.
Setting = tuple[str, int, float | None, str]

# Student's t for a two-sided 95% interval, by degrees of freedom from 1.
_STUDENT_T = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


class Cell(NamedTuple):
    """What sets one run of a sweep apart from the others."""

    protocol: str
    nodes: int
    load: float | None  # It is None where the base scenario gives rates or arrivals.
    fault: str  # Several faults are joined by `+`.
    seed: int

    @property
    def faults(self) -> list[str]:
        return split_faults(self.fault)

    def scenario(self, base: Scenario) -> Scenario:
        return replace(
            base,
            protocol=self.protocol,
            nodes=self.nodes,
            load=self.load,
            faults=self.faults,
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
    mean_delay: float | None  # It is None where the run is unstable or cut short.
    p99_delay: int | None
    stable: bool

    @property
    def cut_short(self) -> bool:
        """Whether the run ended too early to tell the delay, though its backlog was not growing."""
        return self.stable and self.mean_delay is None and self.queued > 0


def measure(cell: Cell, base: Scenario) -> Result:
    scenario = cell.scenario(base)
    with blaming_protocols():
        outcome = simulate(scenario)
    stable = _is_stable(scenario, outcome)
    fields = packet_fields(outcome.accounts, outcome.slots)
    fields |= {"slots": outcome.slots, "collisions": outcome.collisions, "stable": stable}
    if not stable or backlog.is_cut_short(scenario, outcome.accounts, outcome.slots):
        fields |= {"mean_delay": None, "p99_delay": None}
    return Result._make(fields[name] for name in Result._fields)


def _is_stable(scenario: Scenario, outcome: Outcome) -> bool:
    # A short queue may overflow by chance. The default one fills up only under overload.
    overflowed = any(account.drops["full queue"] for account in outcome.accounts)
    if overflowed and scenario.queue >= Scenario.queue:
        return False
    slots = outcome.sampled_slots
    if scenario.arrivals is not None:
        is_batch = slots < SUSTAINED
        return is_batch or not backlog.grows_throughout(outcome.backlog, slots)
    if offered_load(scenario, slots) >= 1:
        return False
    return not backlog.keeps_growing(outcome.backlog, slots)


class Point(NamedTuple):
    """The seeds of one setting. It has no delay if one seed is unstable or cut short."""

    protocol: str
    nodes: int
    load: float | None
    fault: str
    seeds: int
    unstable_seeds: int
    delivered_share: float
    collisions: float
    mean_delay: float | None
    ci95: float | None  # This is half the width of the interval, or None with one seed.
    cut_short_seeds: int = 0

    @property
    def setting(self) -> Setting:
        return self.protocol, self.nodes, self.load, self.fault


def summarize(results: Iterable[tuple[Cell, Result]]) -> list[Point]:
    groups: dict[Cell, list[Result]] = {}
    for cell, result in results:
        groups.setdefault(cell._replace(seed=0), []).append(result)
    return [_point(cell, runs) for cell, runs in groups.items()]


def _point(cell: Cell, runs: list[Result]) -> Point:
    unstable = [run for run in runs if not run.stable]
    cut_short = [run for run in runs if run.cut_short]
    delays = []
    if not unstable and not cut_short:
        delays = [run.mean_delay for run in runs if run.mean_delay is not None]
    arrived = sum(run.arrived for run in runs)
    delivered = sum(run.delivered for run in runs)
    return Point(
        protocol=cell.protocol,
        nodes=cell.nodes,
        load=cell.load,
        fault=cell.fault,
        seeds=len(runs),
        unstable_seeds=len(unstable),
        delivered_share=delivered / arrived if arrived else 1.0,
        collisions=fmean(run.collisions for run in runs),
        mean_delay=fmean(delays) if delays else None,
        ci95=_half_width(delays),
        cut_short_seeds=len(cut_short),
    )


def _half_width(values: Sequence[float]) -> float | None:
    """Half the width of the 95% confidence interval of the values' mean."""
    if len(values) < 2:
        return None
    return _student_t(len(values) - 1) * stdev(values) / math.sqrt(len(values))


def _student_t(freedom: int) -> float:
    if freedom <= len(_STUDENT_T):
        return _STUDENT_T[freedom - 1]
    # Beyond the table, a short series around the normal distribution's 1.96 is close enough.
    return 1.96 + 2.37 / freedom + 3 / freedom**2
