"""Regenerate the paper's three figures and one on faults, and put its claims to the test."""

import argparse
from pathlib import Path

from macstack.cli import options
from macstack.cli.measuring import add_workers, caption, measure_all
from macstack.experiments import paper
from macstack.experiments.claims import claims
from macstack.experiments.plots import plot
from macstack.experiments.store import write_points
from macstack.scenario.scenario import Scenario
from macstack.text import printable

VERDICTS = {True: "holds", False: "DOES NOT HOLD", None: "unclear"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="for PNG and CSV; it resumes from it",
    )
    add(
        "--slots",
        type=int,
        default=paper.SLOTS,
        metavar="T",
        help="of each run (default 100000, as the paper)",
    )
    add(
        "--seeds",
        type=options.whole(2, 100),
        default=4,
        metavar="K",
        help="runs for each point (default 4)",
    )
    add_workers(parser)


def main(args: argparse.Namespace) -> int:
    base = Scenario(slots=args.slots, link="memory")
    points = measure_all(args, paper.cells(args.seeds), base)
    by_setting = {point.setting: point for point in points}
    for name, settings in paper.FIGURES.items():
        chosen = [by_setting[setting] for setting in settings]
        title, panels = paper.panels(name, chosen)
        write_points(args.out / f"{name}.csv", chosen)
        plot(args.out / f"{name}.png", f"{title}\n{caption(chosen, base)}", panels)
    for claim in claims(points, args.slots):
        print(f"{VERDICTS[claim.holds]:<13}  {claim.text}")
        print(f"{'':<13}  {claim.evidence}")
    print(f"\nWrote {len(paper.FIGURES)} figures, as PNG and CSV, in {printable(str(args.out))}")
    return 0
