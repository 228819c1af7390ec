"""What the parts of the benchmark share."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any, NamedTuple

MACSTACK = (sys.executable, "-m", "macstack")
REPEATS = 7


class Row(NamedTuple):
    what: str
    measured: str
    baseline: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None


def run(flags: str, program: Sequence[str] = MACSTACK) -> Any:
    """The report of `macstack run`."""
    argv = [*program, "run", *flags.split(), "--json", "-"]
    return json.loads(subprocess.check_output(argv, stderr=subprocess.DEVNULL))


def paired(ours: Callable[[], float], theirs: Callable[[], float]) -> tuple[float, float, float]:
    """The medians of both, and of their ratio. They take turns, so that noise hits both."""
    pairs = [(ours(), theirs()) for _ in range(REPEATS)]
    ours_all, theirs_all = zip(*pairs, strict=True)
    return median(ours_all), median(theirs_all), median(a / b for a, b in pairs)


def use_cores(count: int, allowed: set[int]) -> bool:
    os.sched_setaffinity(0, sorted(allowed)[-count:])
    return len(allowed) >= count
