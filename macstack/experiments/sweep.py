"""Measures many cells at once, and skips those that an earlier sweep has done."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue

from macstack.experiments.cells import Cell, Result, measure
from macstack.experiments.executors import open_executor
from macstack.experiments.store import Store
from macstack.scenario.scenario import Scenario

MAX_CELLS = 100_000
_INTERRUPT_CHECK = 0.2  # seconds


def check_cells(cells: Iterable[Cell], base: Scenario) -> None:
    """Show bad input now, and not in a worker. One seed of each setting is enough for that."""
    for cell in dict.fromkeys(cell._replace(seed=0) for cell in cells):
        cell.scenario(base)


def run_sweep(
    cells: Sequence[Cell],
    base: Scenario,
    folder: Path | None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> dict[Cell, Result]:
    """The result of each cell. With a `folder`, results are kept there and taken from there."""
    with open_executor(jobs, scheduler) as executor:
        store = Store(folder, base) if folder else None
        results = dict(store.results) if store else {}
        missing = [cell for cell in dict.fromkeys(cells) if cell not in results]
        futures = {executor.submit(measure, cell, base): cell for cell in missing}
        done = len(cells) - len(missing)
        progress(done)
        for future in _as_completed(futures):
            cell = futures[future]
            results[cell] = future.result()
            if store:
                store.add(cell, results[cell])
            done += 1
            progress(done)
    if store:
        store.save()
    return {cell: results[cell] for cell in cells}


def _as_completed(futures: Collection[Future[Result]]) -> Iterator[Future[Result]]:
    """It waits in short spells, since on Windows Ctrl-C does not end a wait."""
    completed: SimpleQueue[Future[Result]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(completed.put)
    remaining = len(futures)
    while remaining:
        with suppress(Empty):
            yield completed.get(timeout=_INTERRUPT_CHECK)
            remaining -= 1
