"""A stretch of slots as a picture: a row a node, with sends, collisions and bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from macstack.capture.records import Record
from macstack.capture.replay import Run, replay
from macstack.capture.slots import Slot
from macstack.errors import InputError
from macstack.protocols.base import COLLISION
from macstack.sim.watcher import UNSUCCESSFUL
from macstack.text import count

MAX_SLOTS = 200
LEGEND = "# got through   X did not   . silent owner   numbers: the bounds"
GROUP_LEGEND = "# got through   X did not   . silent member of the group   ? it may have sent"
V2_LEGEND = "+ got through, and nobody confirmed it   L sent too late"
_LABEL_WIDTH = 9


class Column(NamedTuple):
    slot: int
    feedback: str
    signs: dict[int, str]
    bounds: list[int] | None
    shows_all_senders: bool


@dataclass(slots=True)
class Stretch:
    run: Run
    columns: list[Column] = field(default_factory=list)
    has_other_runs: bool = False  # with slots of the same numbers

    def warnings(self) -> list[str]:
        warnings = []
        if self.has_other_runs:
            warnings.append("more than one run has these slots; the first is drawn")
        if self.run.contradiction:
            warnings.append(f"{self.run.contradiction}, so the picture may be wrong")
        if unknown := [column for column in self.columns if not column.shows_all_senders]:
            slots = count(len(unknown), "slot")
            warnings.append(f"the capture does not show all who sent in {slots} of these")
        return warnings


def find_stretch(records: Iterable[Record], protocol: str, first: int, last: int) -> Stretch:
    if not 0 <= last - first < MAX_SLOTS:
        raise InputError(f"a picture shows 1 to {MAX_SLOTS} slots, as FIRST-LAST")
    stretch = None
    for run, slot in replay(records, protocol):
        if not slot:
            continue
        if first <= slot.number <= last:
            stretch = stretch or Stretch(run)
            if run is stretch.run:
                stretch.columns.append(_column(slot, run.is_v2))
            else:
                stretch.has_other_runs = True
        if not stretch or run is not stretch.run:
            continue
        if slot.number >= last or len(stretch.columns) >= MAX_SLOTS:
            break
    if not stretch:
        raise InputError(f"the capture has no slot from {first} to {last}")
    return stretch


def _column(slot: Slot, has_receipts: bool) -> Column:
    signs = {}
    if slot.shows_all_senders:
        signs = dict.fromkeys(slot.owners, ".")
    elif slot.is_garbled_group:
        signs = dict.fromkeys(slot.owners, "?")
    for sender in slot.senders:
        mark = slot.frames.get(sender)
        is_lost = slot.feedback is COLLISION or mark in UNSUCCESSFUL
        signs[sender] = "X" if is_lost else "#"
    if has_receipts and slot.is_unconfirmed:
        signs[slot.got_through] = "+"
    for sender in slot.ignored_senders - slot.senders:
        signs[sender] = "L"
    symbol = "?" if slot.feedback is None else slot.feedback.symbol
    return Column(slot.number, symbol, signs, slot.bounds, slot.shows_all_senders)


def draw(stretch: Stretch, width: int) -> str:
    rows = _rows(stretch)
    cell_width = 1 + max(len(cell) for cells in rows.values() for cell in cells)
    cells_a_line = max(1, (width - _LABEL_WIDTH - 1) // cell_width)
    blocks = []
    for start in range(0, len(stretch.columns), cells_a_line):
        lines = []
        for label, cells in rows.items():
            text = "".join(cell.rjust(cell_width) for cell in cells[start : start + cells_a_line])
            lines.append(label.ljust(_LABEL_WIDTH) + text.rstrip())
        blocks.append("\n".join(lines))
    legend = GROUP_LEGEND if stretch.run.owners.collides_by_design else LEGEND
    if stretch.run.is_v2:
        legend += f"\n{V2_LEGEND}"
    return "\n\n".join([*blocks, legend])


def _rows(stretch: Stretch) -> dict[str, list[str]]:
    columns = stretch.columns
    nodes = list(range(1, stretch.run.nodes + 1))
    if not nodes:
        nodes = sorted({node for column in columns for node in column.signs})
    rows = {"slot": [str(column.slot) for column in columns]}
    for node in nodes:
        rows[f"node {node}"] = [_cell(column, node) for column in columns]
    rows["feedback"] = [column.feedback for column in columns]
    return rows


def _cell(column: Column, node: int) -> str:
    bound = str(column.bounds[node - 1]) if column.bounds else ""
    return column.signs.get(node, "") + bound
