"""One cell of a sweep, and what several seeds of it say together."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import fmean, stdev
from typing import Any, NamedTuple

from macstack.experiments.on_link import simulate_on_link
from macstack.experiments.simulator import Outcome, simulate
from macstack.protocols.plugins import blaming_protocols
from macstack.runner import backlog
from macstack.runner.report import millisecond_fields, packet_fields
from macstack.scenario.derived import SUSTAINED, offered_load
from macstack.scenario.links import is_radio
from macstack.scenario.scenario import Scenario
from macstack.sim.faults import split_faults

NO_FAULT = "none"

# A cell without its seed: the protocol, nodes, load and fault.
Setting = tuple[str, int, float | None, str]

# Student's t for a two-sided 95% interval, by degrees of freedom from 1.
_STUDENT_T = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


# The columns that only a sweep on a link has.
LINK_COLUMNS = (
    "baud",
    "payload",
    "noise",
    "packets_a_second",
    "mean_delay_ms",
    "ci95_ms",
    "p99_delay_ms",
)


def rate_key(scenario: Scenario) -> str:
    """The setting that a cell's `baud` stands for."""
    return "air_rate" if is_radio(scenario) else "baud"


class Cell(NamedTuple):
    """What sets one run of a sweep apart from the others."""

    protocol: str
    nodes: int
    load: float | None  # It is None where the base scenario gives rates or arrivals.
    fault: str  # Several faults are joined by `+`.
    seed: int
    # These three are None in lock-step. On radios, `baud` is the air rate.
    baud: int | None = None
    payload: int | None = None
    noise: float | None = None

    @property
    def faults(self) -> list[str]:
        return split_faults(self.fault)

    def scenario(self, base: Scenario) -> Scenario:
        on_link: dict[str, Any] = {}
        if base.virtual_time:
            on_link = {rate_key(base): self.baud, "payload": self.payload, "noise": self.noise}
        return replace(
            base,
            protocol=self.protocol,
            nodes=self.nodes,
            load=self.load,
            faults=self.faults,
            seed=self.seed,
            **on_link,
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
    packets_a_second: float | None = None
    mean_delay_ms: float | None = None
    p99_delay_ms: float | None = None

    @property
    def cut_short(self) -> bool:
        """Whether the run ended too early to tell the delay, though its backlog was not growing."""
        return self.stable and self.mean_delay is None and self.queued > 0


def measure(cell: Cell, base: Scenario) -> Result:
    scenario = cell.scenario(base)
    with blaming_protocols():
        outcome = simulate_on_link(scenario) if scenario.virtual_time else simulate(scenario)
    stable = _is_stable(scenario, outcome)
    fields = packet_fields(outcome.accounts, outcome.slots)
    fields |= {"slots": outcome.slots, "collisions": outcome.collisions, "stable": stable}
    fields |= millisecond_fields(outcome.delays_us)
    if outcome.seconds:
        fields["packets_a_second"] = round(fields["delivered"] / outcome.seconds, 3)
    if not stable or backlog.is_cut_short(scenario, outcome.accounts, outcome.slots):
        fields |= dict.fromkeys(("mean_delay", "p99_delay", "mean_delay_ms", "p99_delay_ms"))
    return Result._make(fields.get(name) for name in Result._fields)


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
    baud: int | None = None
    payload: int | None = None
    noise: float | None = None
    packets_a_second: float | None = None
    mean_delay_ms: float | None = None
    ci95_ms: float | None = None
    p99_delay_ms: float | None = None  # the highest of all seeds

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
    timed = [] if unstable or cut_short else runs
    delays = [run.mean_delay for run in timed if run.mean_delay is not None]
    delays_ms = [run.mean_delay_ms for run in timed if run.mean_delay_ms is not None]
    p99_delays_ms = [run.p99_delay_ms for run in timed if run.p99_delay_ms is not None]
    rates = [run.packets_a_second for run in runs if run.packets_a_second is not None]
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
        baud=cell.baud,
        payload=cell.payload,
        noise=cell.noise,
        packets_a_second=fmean(rates) if rates else None,
        mean_delay_ms=fmean(delays_ms) if delays_ms else None,
        ci95_ms=_half_width(delays_ms),
        p99_delay_ms=max(p99_delays_ms, default=None),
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
