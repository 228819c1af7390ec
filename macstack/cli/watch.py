"""The live view: a strip of recent slots, and a line or a cell for each node."""

import asyncio
import math
import os
import sys
from collections import deque
from contextlib import redirect_stderr
from io import TextIOBase
from typing import NamedTuple

from macstack.channel.channel import Channel
from macstack.channel.watcher import Watcher
from macstack.cli.table import table
from macstack.emulator.emulation import Emulation
from macstack.text import printable
from macstack.wire.feedback import COLLISION, IDLE, Feedback

REDRAW = 0.25  # seconds
_ENTER = "\x1b[?1049h\x1b[?25l"  # switches to the other screen, and hides the cursor
_LEAVE = "\x1b[?25h\x1b[?1049l"
_HOME = "\x1b[H"
_CLEAR_LINE = "\x1b[2K"
_CLEAR_BELOW = "\x1b[J"
_RED_X = "\x1b[1;31mX\x1b[m"
_STATES = {"up": "+", "away": "~", "left": "-", "lost": "!", "unseen": "?"}
_CELL_WIDTH = 20


class Strip(Watcher):
    """A sign for each recent slot."""

    def __init__(self) -> None:
        self._signs: deque[str] = deque(maxlen=256)

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        if sender:
            self._signs.append(str(sender))
        else:
            self._signs.append("X" if feedback is COLLISION else ".")

    def draw(self, nodes: int, width: int) -> str:
        size = 1 if nodes < 10 else len(str(nodes)) + 1
        signs = list(self._signs)[-(width // size) :]
        return "".join(sign.rjust(size) for sign in signs).replace("X", _RED_X)


class _NodeFigures(NamedTuple):
    id: int
    link: str
    state: str
    throughput: float
    delay: float | None
    late: int
    queued: int | None  # None where only the node knows


class _Messages(TextIOBase):
    """Holds what is logged while the view has the screen."""

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=200)

    def write(self, text: str) -> int:
        self.lines.extend(filter(None, text.splitlines()))
        return len(text)


async def show_live(emulation: Emulation) -> None:
    terminal = sys.stderr
    strip = Strip()
    messages = _Messages()
    emulation.channel.add_watcher(strip)
    try:
        terminal.write(_ENTER)
        with redirect_stderr(messages):
            while True:
                width, height = os.get_terminal_size(terminal.fileno())
                latest = messages.lines[-1] if messages.lines else ""
                lines = _render(emulation.channel, strip, latest, width or 80, height or 24)
                screen = "\r\n".join(_CLEAR_LINE + line for line in lines)
                terminal.write(_HOME + screen + _CLEAR_BELOW)
                terminal.flush()
                await asyncio.sleep(REDRAW)
    finally:
        terminal.write(_LEAVE + "".join(f"{line}\n" for line in messages.lines))
        terminal.flush()


def _render(channel: Channel, strip: Strip, message: str, width: int, height: int) -> list[str]:
    network = channel.network
    collisions = channel.hub.tally[COLLISION]
    successes = channel.slot - channel.hub.tally[IDLE] - collisions
    head = (
        f"{printable(network.protocol)}  seed {network.seed}  slot {channel.slot:,}"
        f"  throughput {successes / max(1, channel.slot):.3f}  collisions {collisions:,}"
    )
    legend = "recent slots: the sender, . idle, X collision"
    top = [head[:width], legend[:width], strip.draw(network.nodes, width), ""]
    room = max(2, height - len(top) - 1)
    nodes = [_figures(channel, node) for node in network.ids]
    body = _as_lines(nodes) if len(nodes) < room else _as_cells(nodes, width, room)
    return [*top, *(line[:width] for line in [*body, message])][:height]


def _figures(channel: Channel, node: int) -> _NodeFigures:
    account = channel.traffic.accounts[node]
    delivered = account.delivered
    return _NodeFigures(
        id=node,
        link=channel.roster.members[node].link,
        state=channel.state(node),
        throughput=delivered / max(1, channel.slot),
        delay=account.total_delay / account.timed if account.timed else None,
        late=channel.late[node],
        queued=None if node in channel.roster.applications or account.untimed else account.queued,
    )


def _as_lines(nodes: list[_NodeFigures]) -> list[str]:
    rows = [("node", "link", "state", "throughput", "delay", "late", "queue")]
    for node in nodes:
        throughput = f"{node.throughput:.3f}"
        delay = "-" if node.delay is None else f"{node.delay:,.1f}"
        queued = "?" if node.queued is None else f"{node.queued:,}"
        rows.append(
            (str(node.id), node.link, node.state, throughput, delay, f"{node.late:,}", queued)
        )
    return table(rows, left=3).splitlines()


def _as_cells(nodes: list[_NodeFigures], width: int, room: int) -> list[str]:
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


def _cell(node: _NodeFigures) -> str:
    percent = 100 * node.throughput
    share = f"{percent:4.1f}" if percent < 9.95 else f"{percent:4.0f}"
    figures = f"{share}{_short(node.delay):>4}{_short(node.late, 2):>3}{_short(node.queued):>4}"
    return f"{node.id:>2}{node.link[:1] or ' '}{_STATES[node.state]}{figures}"


def _short(number: float | None, size: int = 3) -> str:
    """The number in at most `size` characters, as in 980, 12k or 3M."""
    if number is None:
        return "-"
    forms = (f"{number:.0f}", f"{max(number / 1e3, 1):.0f}k", f"{max(number / 1e6, 1):.0f}M")
    return next((form for form in forms if len(form) <= size), ">" * size)
