"""What `sweep` and `paper` share: their workers' flags, a progress bar, warnings and captions."""

import argparse
import logging
import signal
from collections.abc import Mapping, Sequence

from macstack.cli import options
from macstack.cli.progress import progress_bar
from macstack.errors import MacstackError
from macstack.experiments.cells import Cell, Point, Result, summarize
from macstack.experiments.sweep import run_sweep
from macstack.scenario import unused
from macstack.scenario.derived import runs_until_delivered, slots_of
from macstack.scenario.scenario import Scenario
from macstack.text import count

log = logging.getLogger("macstack")

_MEDIA = {"silent": ", with silent collisions", "capture": ", with capture"}


def add_workers(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--jobs", type=options.whole(1, 1024), metavar="J", help="processes (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on the cluster of this Dask scheduler")


def measure_all(args: argparse.Namespace, cells: list[Cell], base: Scenario) -> list[Point]:
    if args.jobs and args.scheduler:
        warn([unused.ignored("--jobs", "the --scheduler's workers run the sweep")])
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # SIGTERM then acts as Ctrl-C.
    try:
        with progress_bar(len(cells), "runs") as update:
            results = run_sweep(
                cells,
                base,
                args.out,
                jobs=args.jobs,
                scheduler=args.scheduler,
                progress=lambda done: update(done, ""),
            )
    except KeyboardInterrupt:
        resume = "; the finished runs are kept, and the same command resumes" if args.out else ""
        raise MacstackError(f"interrupted{resume}") from None
    points = summarize(results.items())
    warn(_result_warnings(results, points))
    return points


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning("warning: %s", warning)


def _result_warnings(results: Mapping[Cell, Result], points: Sequence[Point]) -> list[str]:
    warnings = []
    # More slots would not help a setting that is unstable.
    cut_short = sum(point.cut_short_seeds for point in points if not point.unstable_seeds)
    if cut_short:
        warnings.append(
            f"no delay is given for {count(cut_short, 'run')} that ended while packets still"
            " waited; use more --slots, unless the protocol never sends them"
        )
    lossy = [result for result in results.values() if result.dropped and result.mean_delay]
    if lossy:
        worst_share = max(result.dropped / result.arrived for result in lossy)
        shown_share = max(worst_share, 0.001)  # A smaller one could be printed as 0.0%.
        warnings.append(
            f"the delays of {count(len(lossy), 'run')} leave out dropped packets, up to"
            f" {shown_share:.1%} of all"
        )
    return warnings


def describe_runs(points: Sequence[Point], base: Scenario) -> str:
    """Such as `5 seeds of 20,000 slots`."""
    seeds = count(points[0].seeds, "seed")
    text = f"{seeds} of {count(slots_of(base), 'slot')}"
    if runs_until_delivered(base):
        text = f"{seeds}, each until the arrivals are delivered"
    if base.virtual_time:
        text += f" on {base.link}"
    if base.interval:
        text += f", with a packet from each sensor every {base.interval}"
    return text + _MEDIA.get(base.collisions or "", "")


def caption(points: Sequence[Point], base: Scenario) -> str:
    text = describe_runs(points, base)
    if points[0].seeds > 1:
        text += "; bars are 95% confidence intervals"
    return text
