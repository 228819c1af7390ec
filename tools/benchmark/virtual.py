"""Virtual time: how fast it runs, whether its memory stays flat, and how true it is."""

import asyncio
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median

import macstack
from firmware_sim import build
from tools.benchmark.measuring import REPEATS, Row, paired, run
from tools.benchmark.release import RELEASE, ROOT, released_python

PROGRAM = Path(__file__).with_name("virtual_network.py")
SLOTS = {4: 3000, 16: 1000, 64: 300}  # by the number of nodes
TARGET = 3
MEMORY_SLOTS = 1_000_000
UNO_SECONDS = 3

_COMPARED = {
    "2 busy nodes": "--link rs485 --nodes 2 --rates 1,1 --slots 600",
    "4 nodes at load 0.5": "--link rs485 --load 0.5 --slots 800",
    "the same with 128 bytes": "--link rs485 --load 0.5 --payload 128 --slots 300",
    "the same at 9600 baud": "--link rs485 --load 0.5 --baud 9600 --slots 100",
    "the same on radios": "--link radio --load 0.5 --air-rate 50000 --slots 200",
}


def _figures(python: Sequence[str], *arguments: object) -> list[float]:
    output = subprocess.check_output([*python, str(PROGRAM), *map(str, arguments)])
    return [float(word) for word in output.split()]


def _speed(python: Sequence[str], what: str, nodes: int, load: str) -> float:
    [slots_a_second] = _figures(python, what, nodes, load, SLOTS[nodes])
    return slots_a_second


def virtual_speed() -> Iterator[Row]:
    with released_python() as released:
        for nodes in SLOTS:
            for load in ("idle", "busy"):
                ours, theirs, ratio = paired(
                    partial(_speed, [sys.executable, "-P"], "simulation", nodes, load),
                    partial(_speed, released, "rig", nodes, load),
                )
                yield Row(
                    what=f"slots a second, {nodes} {load} nodes, against the rig of {RELEASE}",
                    measured=f"{ours:,.0f}",
                    baseline=f"{theirs:,.0f}",
                    result=f"{ratio:.2f}x",
                    target=f">= {TARGET}x",
                    met=ratio >= TARGET,
                )
    speed = median(_thermostat_speed() for _ in range(REPEATS))
    yield Row(
        "a gateway and two Unos, against real time", "", "", f"{speed:.2f}x", "> 1x", speed > 1
    )


def _thermostat_speed() -> float:
    async def gateway(simulation: macstack.Simulation) -> None:
        async with macstack.hub(simulation.port(), nodes=3, id=1):
            await asyncio.sleep(UNO_SECONDS)

    with macstack.Simulation() as simulation:
        for name in ("Thermometer", "Heater"):
            simulation.device(build("uno", sketch=ROOT / "examples/thermostat" / name))
        began = time.perf_counter()
        simulation.run(gateway(simulation))
        return simulation.now / (time.perf_counter() - began)


def virtual_memory() -> Iterator[Row]:
    early, late = _figures([sys.executable, "-P"], "memory", 4, "busy", MEMORY_SLOTS)
    yield Row(
        what=f"memory after {MEMORY_SLOTS:,} busy slots, against that after a fifth of them",
        measured=f"{late / 1e6:.1f} MB",
        baseline=f"{early / 1e6:.1f} MB",
        result=f"{late / early:.2f}x",
        target="<= 1.05x",
        met=late <= 1.05 * early,
    )


def virtual_truth() -> Iterator[Row]:
    """The baseline is real time, on a line of pseudo-terminals."""
    for what, flags in _COMPARED.items():
        virtual = run(f"{flags} --virtual-time")
        real = [run(flags) for _ in range(REPEATS)]
        figures = {
            "packets a second": (
                virtual["delivered"] / virtual["virtual_seconds"],
                median(each["throughput"] * each["slots_per_second"] for each in real),
            ),
            "mean delay in ms": (
                virtual["mean_delay_ms"],
                median(each["mean_delay_ms"] for each in real),
            ),
        }
        for figure, (ours, theirs) in figures.items():
            yield Row(
                f"{what}: {figure}", f"{ours:,.1f}", f"{theirs:,.1f}", f"{ours / theirs:.2f}x"
            )
