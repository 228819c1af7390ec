"""The live view: a strip of recent slots, and a line or a cell for each node."""

import asyncio
import math
import sys
from collections import deque
from contextlib import redirect_stderr
from io import TextIOBase

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from macstack.cli.tables import node_table
from macstack.protocols.base import COLLISION, Feedback
from macstack.runner.control import Control
from macstack.runner.status import NodeStatus, RunStatus
from macstack.sim.channel import Channel
from macstack.sim.watcher import Watcher
from macstack.text import printable

REDRAW = 0.25  # seconds
_LEGEND = "recent slots: the sender, . idle, X collision, _ skipped"
_STATES = {"up": "+", "away": "~", "left": "-", "lost": "!", "unseen": "?"}
_CELL_WIDTH = 20


class Strip(Watcher):
    """A sign for each recent slot."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._signs: deque[str] = deque(maxlen=256)

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        if slot == self._channel.skipped_slot:
            self._signs.append("_")
        elif sender:
            self._signs.append(str(sender))
        else:
            self._signs.append("X" if feedback is COLLISION else ".")

    def draw(self, width: int) -> Text:
        nodes = self._channel.network.nodes
        size = 1 if nodes < 10 else len(str(nodes)) + 1
        signs = list(self._signs)[-(width // size) :]
        strip = Text("".join(sign.rjust(size) for sign in signs))
        strip.highlight_regex("X+", "bold red")
        strip.highlight_regex("_+", "bold yellow")
        return strip


class _Messages(TextIOBase):
    """Holds what is logged while the view has the screen."""

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=200)

    def write(self, text: str) -> int:
        self.lines.extend(filter(None, text.splitlines()))
        return len(text)


async def show_live(control: Control, message: str) -> None:
    """The last line shows the `message`, until a newer one is logged."""
    console = Console(file=sys.stderr)
    strip = Strip(control.channel)
    messages = _Messages()
    control.channel.add_watcher(strip)
    # No refresh thread: it would take the interpreter's lock from a real-time clock.
    live = Live(
        console=console,
        screen=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    try:
        with live, redirect_stderr(messages):
            while True:
                latest = messages.lines[-1] if messages.lines else message
                live.update(_render(control.status(), strip, latest, *console.size), refresh=True)
                await asyncio.sleep(REDRAW)
    finally:
        sys.stderr.writelines(f"{line}\n" for line in messages.lines)
        sys.stderr.flush()


def _render(status: RunStatus, strip: Strip, message: str, width: int, height: int) -> Group:
    top = [Text(_heading(status)), Text(_LEGEND), strip.draw(width), Text()]
    room = max(2, height - len(top) - 1)
    nodes = status.nodes
    body = node_table(nodes).splitlines() if len(nodes) < room else _as_cells(nodes, width, room)
    lines = [*top, *map(Text, body), Text(message)]
    for line in lines:
        line.truncate(width, overflow="crop")
    return Group(*lines)


def _heading(status: RunStatus) -> str:
    parts = [
        printable(status.protocol),
        f"seed {status.seed}",
        f"slot {status.slot:,}",
        f"throughput {status.successes / max(1, status.slot):.3f}",
        f"collisions {status.collisions:,}",
    ]
    if status.clock == "real time":
        parts.append(f"skipped {status.skipped_slots:,}")
    if status.state != "running":
        parts.append(status.state)
    return "  ".join(parts)


def _as_cells(nodes: list[NodeStatus], width: int, room: int) -> list[str]:
    """Several nodes abreast, for a network that has more nodes than the screen has lines."""
    columns = max(1, width // _CELL_WIDTH)
    rows = min(max(1, room - 2), math.ceil(len(nodes) / columns))
    cells = [_cell(node) for node in nodes[: columns * rows]]
    more = f"; {len(nodes) - len(cells)} more" if len(nodes) > len(cells) else ""
    return [
        " ".join(["id   thr% dly lt  q"] * columns),
        *(" ".join(cells[row::rows]) for row in range(rows)),
        f"after the id: link's initial; + up ~ away - left ! lost ? unseen{more}",
    ]


def _cell(node: NodeStatus) -> str:
    percent = 100 * node.throughput
    share = f"{percent:4.1f}" if percent < 9.95 else f"{percent:4.0f}"
    figures = (
        f"{share}{_short(node.mean_delay):>4}{_short(node.late, 2):>3}{_short(node.queued):>4}"
    )
    return f"{node.id:>2}{node.link[:1] or ' '}{_STATES[node.state]}{figures}"


def _short(number: float | None, size: int = 3) -> str:
    """The number in at most `size` characters, as in 980, 12k or 3M."""
    if number is None:
        return "-"
    forms = (f"{number:.0f}", f"{max(number / 1e3, 1):.0f}k", f"{max(number / 1e6, 1):.0f}M")
    return next((form for form in forms if len(form) <= size), ">" * size)
