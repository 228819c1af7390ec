"""Compare the parameters of `atdma`, `pgd-csma` and `dcsma` with a grid of other values.

Run it as `python -m tools.tune_baselines`. A setting's score is the geometric mean of its mean
delays at 4 nodes, over the loads at which the built-in setting has a delay. Lower is better.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import inf
from statistics import geometric_mean

from macstack import Scenario
from macstack.experiments.cells import NO_FAULT, Cell, measure, summarize
from macstack.protocols import baselines
from macstack.protocols.registry import BUILT_IN, find_protocol

NODES = 4
LOADS = (0.1, 0.3, 0.5, 0.7, 0.9)
SEEDS = (1, 2)
SLOTS = 50_000

# The keys are the class attributes in macstack.protocols.baselines.
GRIDS: dict[str, dict[str, Sequence[float]]] = {
    "atdma": {"step": (0.1, 0.5, 0.9, 0.99, 1), "floor": (0.001, 0.01, 0.1, 0.3)},
    "pgd-csma": {"gain": (1, 3, 10, 30, 100, 1000)},
    "dcsma": {"lag": (2, 8, 32, 128, 512), "gain": (1, 10, 100, 1000)},
}

Setting = Mapping[str, float]
Delays = Mapping[float, float]  # by load


def settings_of(protocol: str) -> Iterator[Setting]:
    grid = GRIDS[protocol]
    for values in product(*grid.values()):
        yield dict(zip(grid, values, strict=True))


def describe(setting: Setting) -> str:
    return " ".join(f"{key}={value:g}" for key, value in setting.items())


def measure_delays(protocol: str, setting: Setting) -> Delays:
    """Leaves out the loads at which a seed is unstable or cut short."""
    name = f"{protocol} {describe(setting)}"
    # Only a built-in protocol gets the fastest engine, and new parameters do not rule that out.
    setattr(baselines, name, type(name, (find_protocol(protocol),), dict(setting)))
    BUILT_IN[name] = f"baselines:{name}"
    base = Scenario(slots=SLOTS, link="memory")
    cells = [Cell(name, NODES, load, NO_FAULT, seed) for load, seed in product(LOADS, SEEDS)]
    points = summarize((cell, measure(cell, base)) for cell in cells)
    return {point.load: point.mean_delay for point in points if point.load and point.mean_delay}


def score(delays: Delays, loads: Sequence[float]) -> float:
    if any(load not in delays for load in loads):
        return inf
    return geometric_mean(delays[load] for load in loads)


def tune(protocol: str) -> None:
    built_in = {key: getattr(find_protocol(protocol), key) for key in GRIDS[protocol]}
    built_in_delays = measure_delays(protocol, built_in)
    loads = list(built_in_delays)
    print(f"{protocol}, scored at loads {', '.join(map(str, loads))}")

    scores = {}
    for setting in settings_of(protocol):
        delays = measure_delays(protocol, setting)
        label = describe(setting)
        scores[label] = score(delays, loads)
        coverage = f"a delay at {len(delays)} of {len(LOADS)} loads"
        print(f"  {label:<24}{scores[label]:8.2f}  {coverage}", flush=True)

    best = min(scores, key=lambda label: scores[label])
    built_in_score = score(built_in_delays, loads)
    excess = built_in_score / scores[best] - 1
    print(f"  best: {best}, {scores[best]:.2f}")
    print(f"  built in: {describe(built_in)}, {built_in_score:.2f} ({excess:+.1%})\n")


if __name__ == "__main__":
    for protocol in GRIDS:
        tune(protocol)
