"""The paper's three figures and one on faults: their cells, their plots, and the claims."""

from collections.abc import Iterator, Sequence
from itertools import product
from statistics import correlation
from typing import NamedTuple

from macstack.lab.cells import NO_FAULT, Cell, Point
from macstack.lab.plots import Panel, group

SLOTS = 100_000
LOADS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
SIZES = (2, 4, 8, 16, 32, 64)
SIZE_LOADS = (0.5, 0.7, 0.9)
FAULT_RATES = {"mishear": (0, 0.0001, 0.001, 0.003, 0.01), "erase": (0, 0.025, 0.05, 0.1)}
RIVALS, CSMA = ("tdma", "atdma", "backoff"), ("pgd-csma", "dcsma")

Setting = tuple[str, int, float | None, str]


def _faults(kind: str) -> list[str]:
    return [f"{kind}:rate={rate}" if rate else NO_FAULT for rate in FAULT_RATES[kind]]


_CLEAN = (NO_FAULT,)
_ALL_FAULTS = dict.fromkeys(fault for kind in FAULT_RATES for fault in _faults(kind))
FIGURES: dict[str, list[Setting]] = {
    "delay-vs-nodes": list(product(("cima", "round-robin"), SIZES, SIZE_LOADS, _CLEAN)),
    "delay-vs-load": list(product(("cima", *RIVALS, "cima-last", "central"), (4,), LOADS, _CLEAN)),
    "delay-vs-csma": list(product(("cima", *CSMA), (4,), LOADS, _CLEAN)),
    "delay-vs-faults": list(product(("cima", "cima-paper"), (4,), (0.8,), _ALL_FAULTS)),
}


def cells(seeds: int) -> list[Cell]:
    settings = dict.fromkeys(setting for figure in FIGURES.values() for setting in figure)
    return [Cell(*setting, seed) for setting in settings for seed in range(1, seeds + 1)]


def panels(name: str, points: Sequence[Point]) -> tuple[str, list[Panel]]:
    """A figure's title and panels."""
    if name == "delay-vs-nodes":
        lines = group([p for p in points if p.protocol == "cima"], lambda p: f"load {p.load}")
        panel = Panel("", "nodes", lambda p: p.nodes, lines, log=False)
        return "CIMA's delay grows linearly with the network", [panel]
    if name == "delay-vs-faults":
        return "Delay under faults: 4 nodes, load 0.8", [
            _fault_panel(points, "mishear", "misheard feedback (per node and slot)"),
            _fault_panel(points, "erase", "erased frames"),
        ]
    lines = group(points, lambda point: point.protocol)
    panel = Panel("", "load (packets a slot)", lambda point: point.load or 0, lines)
    rivals = "CSMA" if name == "delay-vs-csma" else "TDMA and back-off"
    return f"CIMA against {rivals}: 4 nodes", [panel]


def _fault_panel(points: Sequence[Point], kind: str, label: str) -> Panel:
    rates = dict(zip(_faults(kind), FAULT_RATES[kind], strict=True))
    lines = group([point for point in points if point.fault in rates], lambda p: p.protocol)
    return Panel("", label, lambda point: f"{100 * rates[point.fault]:g}%", lines, log=False)


class Claim(NamedTuple):
    text: str
    holds: bool | None  # None: the runs were too short to tell
    evidence: str


def claims(points: Sequence[Point], slots: int) -> Iterator[Claim]:
    clean = [point for point in points if point.fault == NO_FAULT]
    delays = {(p.protocol, p.nodes, p.load): p.mean_delay or float("inf") for p in clean}
    cima = [point for point in clean if point.protocol == "cima"]

    collisions = sum(point.collisions * point.seeds for point in cima)
    runs = sum(point.seeds for point in cima)
    yield Claim(
        "CIMA never collides", not collisions, f"{collisions:.0f} collisions in {runs} runs"
    )

    unstable = sum(point.unstable_seeds for point in cima)
    evidence = f"{unstable} of {runs} runs unstable, at loads up to {max(LOADS)}"
    unsettled = unstable and slots < SLOTS

    def judge(text: str, holds: bool, evidence: str) -> Claim:
        if unsettled:
            return Claim(
                text, None, f"{unstable} of {runs} runs have not settled; use more --slots"
            )
        return Claim(text, holds, evidence)

    yield judge("Its queues are stable below load 1 (Theorem 1)", not unstable, evidence)

    share = max(delays["cima", p.nodes, p.load] * (1 - (p.load or 0)) / (2 * p.nodes) for p in cima)
    evidence = f"at most {share:.0%} of the bound"
    yield judge("Its mean delay is at most 2N/(1-load) (Theorem 2)", share <= 1, evidence)

    lines = ([min(delays["cima", n, load], 1e12) for n in SIZES] for load in SIZE_LOADS)
    fit = min(correlation(SIZES, line) ** 2 for line in lines)
    yield judge("Its delay is linear in N", fit > 0.99, f"R squared is at least {fit:.4f}")

    for rival in (*RIVALS, *CSMA):
        ratios = {load: delays[rival, 4, load] / delays["cima", 4, load] for load in LOADS}
        lost = [load for load, ratio in ratios.items() if ratio < 1]
        load = min(ratios, key=ratios.__getitem__)
        closest = f"{delays[rival, 4, load]:.2f} against {delays['cima', 4, load]:.2f} at {load}"
        where = f"{rival} wins at load {', '.join(map(str, lost))}" if lost else "at every load"
        yield Claim(f"Its delay is below {rival}'s", not lost, f"{where}; {closest}")

    large = [(n, load) for n in SIZES if n >= 16 for load in SIZE_LOADS]
    lead = max(delays["round-robin", *key] / delays["cima", *key] - 1 for key in large)
    evidence = f"round robin is within {lead:.1%} at 16 nodes and more"
    yield judge("It is well ahead of round robin, which the paper leaves out", lead > 0.1, evidence)
