"""Slots a second, start-up, memory, and the cost of long runs and of captures."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from statistics import median

import psutil

from tools.benchmark import barrier
from tools.benchmark.measuring import MACSTACK, Row, paired, run

TARGETS = {4: 0.6, 16: 1.5, 64: 3.0}


def slots_a_second(flags: str, program: Sequence[str] = MACSTACK) -> float:
    return float(run(flags, program)["slots_per_second"])


def _barrier(nodes: int) -> float:
    argv = [sys.executable, barrier.__file__, str(nodes), str(40_000 // nodes)]
    return float(subprocess.check_output(argv))


def speed() -> Iterator[Row]:
    for nodes, target in TARGETS.items():
        flags = f"--nodes {nodes} --slots 8000"
        ours, theirs, ratio = paired(partial(slots_a_second, flags), partial(_barrier, nodes))
        figures = f"{ours:,.0f}", f"{theirs:,.0f}", f"{ratio:.2f}x"
        yield Row(f"slots a second, {nodes} nodes", *figures, f">= {target}x", ratio >= target)
    yield Row("slots a second, 256 nodes", f"{slots_a_second('--nodes 256 --slots 4000'):,.0f}")


def _wall_time(*commands: list[str]) -> float:
    began = time.perf_counter()
    silent = partial(subprocess.Popen, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    for process in [silent(argv) for argv in commands]:
        assert process.wait() == 0
    return time.perf_counter() - began


def start_up() -> Iterator[Row]:
    ours, theirs, ratio = paired(
        partial(_wall_time, [*MACSTACK, "run", "--nodes", "64", "--slots", "1"]),
        partial(_wall_time, *[[sys.executable, "-c", "import asyncio, construct"]] * 64),
    )
    figures = f"{ours:.2f} s", f"{theirs:.2f} s", f"{ratio:.2f}x"
    yield Row("start-up of 64 nodes", *figures, "<= 0.5x", ratio <= 0.5)
    _, share = _watch("--nodes 64 --slots 8000")
    yield Row(
        "a node's share of memory", f"{share / 1e6:.1f} MB", target="< 15 MB", met=share < 15e6
    )


def _watch(flags: str) -> tuple[float, float]:
    """The peak memory of all of a run's processes, and of its median node, as PSS."""
    launcher = psutil.Popen([*MACSTACK, "run", *flags.split()], stdout=subprocess.DEVNULL)
    total = 0.0
    share = 0.0
    while launcher.poll() is None:
        with suppress(psutil.Error):
            family = [launcher, *launcher.children(recursive=True)]
            sizes = [process.memory_full_info().pss for process in family]
            node_sizes = sizes[2:]  # after the launcher and the fork server
            total = max(total, sum(sizes))
            share = max(share, median(node_sizes or [0]))
        time.sleep(0.2)
    return total, share


def scaling() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        capture = f"--capture {folder}/c.pcapng"
        outputs = f"--trace {folder}/t.csv {capture}"
        long = f"--slots 50000 {outputs}"
        short = f"--slots 5000 {outputs}"
        ours, theirs, ratio = paired(
            lambda: 50_000 / slots_a_second(long), lambda: 5000 / slots_a_second(short)
        )
        figures = f"{ours:.2f} s", f"{theirs:.2f} s", f"{ratio:.1f}x"
        yield Row("time for ten times the slots", *figures, "9x to 11x", 9 <= ratio <= 11)
        ours, _ = _watch(long)
        theirs, _ = _watch(short)
        figures = f"{ours / 1e6:.1f} MB", f"{theirs / 1e6:.1f} MB", f"{ours / theirs:.2f}x"
        yield Row("memory for ten times the slots", *figures, "<= 1.02x", ours <= 1.02 * theirs)
        plain = "--slots 15000"
        ours, theirs, ratio = paired(
            partial(slots_a_second, f"{plain} {capture}"), partial(slots_a_second, plain)
        )
        figures = f"{ours:,.0f}", f"{theirs:,.0f}", f"{ratio:.2f}x"
        yield Row("slots a second with a capture", *figures, ">= 0.83x", ratio >= 1 / 1.2)
