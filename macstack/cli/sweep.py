"""Run every combination of protocols, sizes, loads, faults and seeds, and compare them."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import prod
from pathlib import Path

from macstack.cli import options
from macstack.cli.emulation import add_interval
from macstack.cli.measuring import add_workers, caption, describe_runs, measure_all, warn
from macstack.cli.tables import table
from macstack.errors import InputError
from macstack.experiments.cells import NO_FAULT, Cell, Point, rate_key
from macstack.experiments.store import write_points
from macstack.experiments.sweep import MAX_CELLS, check_cells
from macstack.scenario import unused
from macstack.scenario.derived import load_of, load_warnings, offered_load, slots_of
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import DEFAULT_LOAD
from macstack.scenario.toml_file import ScenarioFile
from macstack.text import printable

LINK_SLOTS = 2000

# A sweep in lock-step has no links, so these replace what a scenario file says.
_NO_LINKS: dict[str, object] = {
    "link": "memory",
    "slot_time": None,
    "firmware": {},
    "attach": {},
    "latency": None,
    "noise": None,
}


def _seeds(text: str) -> Sequence[int]:
    """A list of seeds if there is a comma, and otherwise how many there are."""
    if "," in text:
        parse_seeds = options.list_of(options.whole(0, 2**64 - 1))
        return parse_seeds(text.rstrip(","))
    parse_count = options.whole(1, MAX_CELLS)
    return range(1, parse_count(text) + 1)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    numbers = options.list_of(float)
    add("scenario", nargs="?", metavar="SCENARIO.toml", help="the settings that do not vary")
    add("--protocols", type=options.list_of(str), metavar="A,B,...", help="(default cima)")
    add("--nodes", type=options.list_of(int), metavar="N1,N2,...", help="(default 4)")
    add("--loads", type=numbers, metavar="L1,L2,...", help=f"(default {DEFAULT_LOAD})")
    add(
        "--fault",
        action="append",
        metavar="KIND:key=value,...",
        help="repeatable: each is one case; join faults with +, and write none for a clean channel",
    )
    options.add_collisions(parser)
    add(
        "--seeds",
        type=_seeds,
        default="5",
        metavar="K|S1,S2,...",
        help="1 to K, or these (default 5)",
    )
    add(
        "--slots",
        type=int,
        metavar="T",
        help="of each run (default 20000, or until recorded arrivals are delivered)",
    )
    add("--rates", type=numbers, metavar="R1,R2,...", help="a rate a node, in place of --loads")
    add("--arrivals", metavar="FILE.csv", help="recorded arrivals, in place of --loads")
    add("--burst", type=float, metavar="B", help="on/off sources, with bursts of B on average")
    add("--out", type=Path, metavar="DIR", help="write CSV and a plot there, and resume from it")
    add_workers(parser)
    on_link = parser.add_argument_group("on wire 2, in virtual time")
    add = on_link.add_argument
    wholes = options.list_of(int)
    add("--link", choices=("rs485", "radio"), help=f"runs are then {LINK_SLOTS} slots by default")
    add(
        "--baud",
        "--bauds",
        "--air-rate",
        type=wholes,
        metavar="B1,B2,...",
        help="bits a second (default 115200, and 9600 on radios)",
    )
    add("--payload", "--payloads", type=wholes, metavar="P1,P2,...", help="bytes (default 16)")
    add("--noise", type=numbers, metavar="N1,N2,...", help="the share of bits that flip")
    add_interval(on_link)


def main(args: argparse.Namespace) -> int:
    file = ScenarioFile(args.scenario)
    is_on_link = args.link or file.settings.get("virtual_time")
    base = _base_on_link(args, file) if is_on_link else _base_in_lock_step(args, file)
    cells = _grid(args, base)
    check_cells(cells, base)

    all_faults = list(dict.fromkeys(fault for cell in cells for fault in cell.faults))
    warn(unused.in_sweep(file.settings, base, all_faults, args.seeds))
    highest_load = max(args.loads) if args.loads else offered_load(base, slots_of(base))
    warn(load_warnings(highest_load))

    points = measure_all(args, cells, base)
    print(
        describe_runs(points, base),
        _link_table(points) if is_on_link else _table(points),
        sep="\n\n",
    )
    if args.out:
        write_points(args.out / "summary.csv", points)
        names = ["cells.csv", "summary.csv", *_write_plots(args.out, points, base)]
        print(f"\nWrote {', '.join(names)} in {printable(str(args.out))}")
    return 0


def _base_in_lock_step(args: argparse.Namespace, file: ScenarioFile) -> Scenario:
    for key in ("baud", "payload", "noise", "interval"):
        if getattr(args, key):
            raise InputError(f"--{key} needs --link rs485 or radio")
    overrides = _overrides(args) | _NO_LINKS
    if file.settings.get("link") == "radio":
        overrides.setdefault("collisions", file.settings.get("collisions", "silent"))
    return file.build(Scenario, overrides)


def _base_on_link(args: argparse.Namespace, file: ScenarioFile) -> Scenario:
    overrides = _overrides(args) | {"virtual_time": True, "firmware": {}, "attach": {}}
    if args.link:
        overrides["link"] = args.link
    if args.payload:
        overrides["payload"] = args.payload[0]
    base = file.build(Scenario, overrides)
    return base if base.slots or base.arrivals else replace(base, slots=LINK_SLOTS)


def _overrides(args: argparse.Namespace) -> dict[str, object]:
    """The flags that change the base scenario. The first value of a list stands for all."""
    keys = ("slots", "rates", "arrivals", "burst", "collisions", "interval")
    flags = {key: getattr(args, key) for key in keys}
    if args.loads:
        flags["load"] = args.loads[0]
    if args.nodes:
        flags["nodes"] = args.nodes[0]
    return {key: value for key, value in flags.items() if value is not None}


def _grid(args: argparse.Namespace, base: Scenario) -> list[Cell]:
    protocols = args.protocols or [base.protocol]
    sizes = args.nodes or [base.nodes]
    loads = args.loads or [load_of(base)]
    base_fault = "+".join(base.faults) or NO_FAULT
    faults = [fault.strip() for fault in args.fault or [base_fault]]
    lists = [protocols, sizes, loads, faults, args.seeds]
    if base.virtual_time:
        bauds = args.baud or [getattr(base, rate_key(base))]
        lists += [bauds, args.payload or [base.payload], args.noise or [base.noise or 0.0]]
    axes = [dict.fromkeys(axis) for axis in lists]  # A value that is given twice counts once.
    runs = prod(len(axis) for axis in axes)
    if runs > MAX_CELLS:
        raise InputError(f"this grid has {runs:,} runs, and the limit is {MAX_CELLS:,}")
    return [Cell(*values) for values in product(*axes)]


def _write_plots(folder: Path, points: Sequence[Point], base: Scenario) -> list[str]:
    """Return the names of the files."""
    # matplotlib is slow to import, so a sweep without --out does without it.
    from macstack.experiments.plots import panels_of, plot

    paths = plot(folder / "delay.png", caption(points, base), panels_of(points))
    return [path.name for path in paths]


def _table(points: Sequence[Point]) -> str:
    header = ("protocol", "fault", "nodes", "load", "delivered", "collisions", "mean delay")
    rows = [_row(point) for point in points]
    return table([header, *rows], left=2)


def _row(point: Point) -> tuple[str, ...]:
    return (
        printable(point.protocol),
        printable(point.fault),
        str(point.nodes),
        "-" if point.load is None else f"{point.load:g}",
        f"{point.delivered_share:.1%}",
        f"{point.collisions:,.1f}".removesuffix(".0"),
        _delay(point, point.mean_delay, point.ci95),
    )


def _link_table(points: Sequence[Point]) -> str:
    settings = ("protocol", "fault", "nodes", "load", "baud", "payload", "noise")
    results = ("delivered", "packets/s", "mean delay in ms", "p99")
    return table([(*settings, *results), *map(_link_row, points)], left=2)


def _link_row(point: Point) -> tuple[str, ...]:
    *settings, delivered, _collisions, _delay_in_slots = _row(point)
    return (
        *settings,
        str(point.baud),
        str(point.payload),
        f"{point.noise:g}",
        delivered,
        f"{point.packets_a_second or 0:,.1f}",
        _delay(point, point.mean_delay_ms, point.ci95_ms),
        "-" if point.p99_delay_ms is None else f"{point.p99_delay_ms:,.1f}",
    )


def _delay(point: Point, mean: float | None, ci95: float | None) -> str:
    if point.unstable_seeds:
        return f"unstable ({point.unstable_seeds} of {point.seeds})"
    if point.cut_short_seeds:
        return f"cut short ({point.cut_short_seeds} of {point.seeds})"
    if mean is None:
        return "-"
    if ci95 is None:
        return f"{mean:,.2f}"
    return f"{mean:,.2f} +-{ci95:,.2f}"
