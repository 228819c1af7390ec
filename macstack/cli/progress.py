"""Progress bars. They show on a terminal only, and leave nothing behind."""

import asyncio
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from macstack.protocols.base import COLLISION
from macstack.runner.emulation import Emulation
from macstack.text import count


@contextmanager
def progress_bar(total: int | None, unit: str) -> Iterator[Callable[[int, str], None]]:
    """Gives a function that takes how much is done, and a remark."""
    if not sys.stderr.isatty():
        yield lambda done, remark: None
        return
    from rich import progress
    from rich.console import Console

    of = f" of {total:,}" if total else ""
    columns = (
        progress.BarColumn(24),
        progress.TextColumn(f"{{task.completed:,}}{of} {unit}"),
        progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
    )
    # No refresh thread: it would take the interpreter's lock from a real-time clock.
    with progress.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, remark: bar.update(
            task, completed=done, description=remark, refresh=True
        )


async def show_progress(emulation: Emulation) -> None:
    hub = emulation.channel.hub
    with progress_bar(emulation.slots, "slots") as update:
        while sys.stderr.isatty():
            if emulation.has_started:
                collisions = count(hub.tally[COLLISION], "collision")
                update(hub.slot, f"{collisions}, paused" if emulation.is_paused else collisions)
            else:
                update(0, "waiting for nodes")
            await asyncio.sleep(0.5 if emulation.slot_time else 0.2)
