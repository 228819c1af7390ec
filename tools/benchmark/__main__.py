"""Prints a Markdown table for one core and one for two. Exits 1 if a target is missed."""

import argparse
import os
import sys

from tools.benchmark.goodput import goodput
from tools.benchmark.lockstep import scaling, speed, start_up
from tools.benchmark.measuring import use_cores
from tools.benchmark.realtime import real_time
from tools.benchmark.sweeps import sweeps

PARTS = {part.__name__: part for part in (speed, start_up, scaling, real_time, sweeps, goodput)}


def main() -> int:
    parser = argparse.ArgumentParser("python -m tools.benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args, allowed, missed = parser.parse_args(), os.sched_getaffinity(0), False
    for cores, name in ((1, "one core"), (2, "two cores")):
        if use_cores(cores, allowed):
            print(f"\n| on {name} | macstack | baseline | result | target |\n{'|---' * 5}|")
            for row in (row for part in args.only for row in PARTS[part]()):
                verdict = " **missed**" if row.met is False else ""
                print(f"| {' | '.join(row[:5])}{verdict} |", flush=True)
                missed |= row.met is False
    return int(missed)


sys.exit(main())
