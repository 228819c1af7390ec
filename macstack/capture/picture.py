"""A stretch of slots as a picture: a row a node, with sends, collisions and bounds."""

from typing import NamedTuple

from macstack.capture.replay import Replay
from macstack.errors import InputError
from macstack.wire.feedback import COLLISION

MAX_SLOTS = 200
LEGEND = "# got through   X lost in an e   . silent owner   numbers: the bounds"


class Column(NamedTuple):
    slot: int
    feedback: str
    signs: dict[int, str]
    bounds: list[int] | None


def columns(replay: Replay, first: int, last: int) -> list[Column]:
    if not 0 <= last - first < MAX_SLOTS:
        raise InputError(f"a picture shows 1 to {MAX_SLOTS} slots, as FIRST-LAST")
    found = []
    for slot in replay:
        if first <= slot.number <= last:
            signs = {owner: "."} if (owner := slot.owner) else {}
            signs |= dict.fromkeys(slot.senders, "X" if slot.feedback is COLLISION else "#")
            symbol = "?" if slot.feedback is None else slot.feedback.symbol
            found.append(Column(slot.number, symbol, signs, slot.bounds))
        if found and (slot.number >= last or len(found) >= MAX_SLOTS):
            break
    if not found:
        raise InputError(f"the capture has no slot from {first} to {last}")
    return found


def draw(found: list[Column], nodes: int, width: int) -> str:
    def cell(column: Column, node: int) -> str:
        return column.signs.get(node, "") + (str(column.bounds[node - 1]) if column.bounds else "")

    rows = {"slot": [str(column.slot) for column in found]}
    shown = range(1, nodes + 1) if nodes else sorted({n for c in found for n in c.signs})
    rows |= {f"node {node}": [cell(column, node) for column in found] for node in shown}
    rows["feedback"] = [column.feedback for column in found]
    size = 1 + max(len(text) for cells in rows.values() for text in cells)
    step = max(1, (width - 10) // size)
    blocks = [
        "\n".join(
            f"{name:<9}"
            + "".join(text.rjust(size) for text in cells[start : start + step]).rstrip()
            for name, cells in rows.items()
        )
        for start in range(0, len(found), step)
    ]
    return "\n\n".join([*blocks, LEGEND])
