"""Late slots and late beacons, beside the same run on plain asyncio.sleep."""

import sys
from collections.abc import Iterator
from statistics import median
from typing import Any

from tools.benchmark.measuring import REPEATS, Row, run

PLAIN_SLEEP = """
import asyncio, sys, time
from macstack.cli import main
from macstack.lockstep.realtime import Timer
Timer.sleep_until = lambda self, deadline, _: asyncio.sleep(deadline - time.perf_counter())
sys.exit(main())
"""


def _beacon_lateness(report: Any) -> float:
    return float(median(node["beacon_lateness_us"]["p50"] for node in report["nodes"]))


def real_time() -> Iterator[Row]:
    for nodes, millis in ((4, 2), (16, 5)):
        flags = f"--nodes {nodes} --slot-time {millis}ms --slots {3000 // millis}"
        pairs = [
            (run(flags), run(flags, (sys.executable, "-c", PLAIN_SLEEP))) for _ in range(REPEATS)
        ]
        late, plain = (
            median(r["late_slots"] / r["slots"] for r in side) for side in zip(*pairs, strict=True)
        )
        setting = f"{nodes} nodes at {millis} ms"
        yield Row(f"late slots, {setting}", f"{late:.2%}", f"{plain:.2%}", "", "< 1%", late < 0.01)
        ours, theirs = (median(map(_beacon_lateness, side)) for side in zip(*pairs, strict=True))
        figures = f"{ours:.0f} us", f"{theirs:.0f} us", f"{ours / theirs:.2f}x"
        yield Row(f"median beacon, {setting}", *figures, "<= 0.1x", ours <= 0.1 * theirs)
