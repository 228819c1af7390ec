"""Checks that every node in a capture kept to its turn."""

from collections import Counter
from dataclasses import dataclass, field

from macstack.capture.replay import Replay, Slot
from macstack.errors import InputError
from macstack.text import count, name_nodes, printable
from macstack.wire.feedback import COLLISION
from macstack.wire.frames import SLOT_MASK


@dataclass(slots=True)
class Verdict:
    offence: str = ""  # the first
    offences: int = 0
    slots: int = 0
    span: int = 0  # from the first slot to the last, with those that are missing
    checked: int = 0
    collisions: int = 0
    delivered: Counter[int] = field(default_factory=Counter)
    unknowns: list[str] = field(default_factory=list)


def verify(replay: Replay) -> Verdict:
    verdict, first_unchecked, latest, unexplained = Verdict(), None, 0, 0
    for slot in replay:
        step = slot.number - latest & SLOT_MASK
        verdict.span += step if verdict.slots and step <= SLOT_MASK // 2 else 1
        verdict.slots, latest = verdict.slots + 1, slot.number
        unexplained += slot.feedback is COLLISION and not slot.senders
        verdict.collisions += slot.feedback is COLLISION
        if slot.delivered:
            verdict.delivered[slot.delivered] += 1
        if slot.schedule:
            verdict.checked += 1
        elif first_unchecked is None:
            first_unchecked = slot.number, verdict.slots == 1
        if not replay.no_turns and (offence := _offence(slot)):
            verdict.offence = verdict.offence or f"slot {slot.number}: {offence}"
            verdict.offences += 1
    if not verdict.slots:
        raise InputError("the capture holds no slot to check")
    if replay.no_turns:
        verdict.unknowns.append(f"turns were not checked: {printable(replay.no_turns)}")
    elif first_unchecked:
        number, at_start = first_unchecked
        where = "starts mid-run, at" if at_start else "has a gap before"
        verdict.unknowns.append(
            f"the capture {where} slot {number}. The owners follow from all the feedback before,"
            f" so in {count(verdict.slots - verdict.checked, 'slot')} only two senders at once"
            " could be caught"
        )
    if verdict.span > verdict.slots:
        verdict.unknowns.append(f"{verdict.span - verdict.slots:,} slots in between are missing")
    if unexplained:
        verdict.unknowns.append(
            f"the capture does not show who sent in {count(unexplained, 'slot')} with feedback e"
        )
    if replay.source.startswith("node"):
        verdict.unknowns.append(
            f"this is what {printable(replay.source)} heard; it does not show who else sent"
        )
    return verdict


def _offence(slot: Slot) -> str:
    if slot.schedule is None:
        return f"{name_nodes(slot.senders)} sent at once" if len(slot.senders) > 1 else ""
    owner = slot.owner
    wrong = [node for node in slot.senders if node != owner]
    return f"{name_nodes(wrong)} sent out of turn; the owner was node {owner}" if wrong else ""
