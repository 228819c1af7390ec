"""Feeds a run's feedback to its protocol, to learn who could send in each slot."""

from macstack.core import frames as v2
from macstack.core.frames import SLOT_MASK
from macstack.errors import InputError
from macstack.protocols.base import COLLISION, LAST, SUCCESS, Feedback, Protocol, Schedule
from macstack.protocols.baselines import Tdma
from macstack.protocols.cima import Cima, CimaPaper
from macstack.protocols.group import CimaGroup
from macstack.protocols.oracles import Oracle
from macstack.protocols.registry import find_installed, form_for_medium

Turns = Schedule | CimaGroup  # the protocols whose turns follow from the feedback


class Owners:
    def __init__(self, chosen: type[Protocol] | None) -> None:
        """`chosen` is the protocol that the user named, in place of the capture's."""
        self.has_turns = chosen is not None and _has_turns(chosen)
        self.why_unknown = "the capture has neither settings nor feedback to name the network"
        self.collides_by_design = False
        self.newcomers = Newcomers()
        self._chosen = chosen
        self.schedule: Turns | None = None
        self._in_step = True
        self._next_slot = 0
        self._collisions = 0  # in a row
        self._has_begun = False  # whether a slot has had a beacon, or may have
        self._slots_without_beacon = 0  # in a row

    @property
    def recovers(self) -> bool:
        """Whether the protocol has a rule that brings nodes into step."""
        return isinstance(self.schedule, Cima | CimaGroup)

    def start(
        self, name: str, nodes: int, seed: int | None, first_slot: int, hides_collisions: bool
    ) -> None:
        self._next_slot = first_slot
        try:
            # A capture must not make us import a module, so only installed protocols count.
            protocol = self._chosen or find_installed(name)
        except InputError:
            self.why_unknown = "its protocol is not installed here; name it with --protocol"
            return
        protocol = form_for_medium(name, protocol, hides_collisions)
        self.has_turns = _has_turns(protocol)
        self.collides_by_design = issubclass(protocol, CimaGroup) and not hides_collisions
        if not self.has_turns:
            self.why_unknown = f"{name} has no turns that follow from the feedback"
        elif seed is None and not issubclass(protocol, CimaPaper | CimaGroup | Tdma):
            self.why_unknown = f"the turns of {name} need the seed, which the capture lacks"
        else:
            assert issubclass(protocol, Turns)
            self.schedule = protocol(1, nodes, seed or 0)
            self.why_unknown = ""

    def schedule_in(self, slot: int, had_beacon: bool | None) -> Turns | None:
        """None if feedback that the owner depends on is missing. Ask for the slots in order."""
        if slot != self._next_slot or had_beacon is None:
            self._in_step = False
            self._collisions = 0
            self._has_begun = True
            self._slots_without_beacon = 0
        if had_beacon:
            self._hear_beacon()
        elif had_beacon is not None:
            self._slots_without_beacon += 1
        if self._in_step or type(self.schedule) is Tdma:
            return self.schedule
        return None

    def _hear_beacon(self) -> None:
        """Nodes reset at their first beacon, and at one whose history is too short."""
        if not self._has_begun or self._slots_without_beacon >= v2.HISTORY:
            if schedule := self.schedule:
                self.schedule = type(schedule)(1, schedule.nodes, schedule.seed)
            self._collisions = 0
            self._note_agreement()
        self._has_begun = True
        self._slots_without_beacon = 0

    def _note_agreement(self) -> None:
        self._in_step = True
        self.newcomers.note_agreement()

    def hear(self, slot: int, feedback: Feedback) -> None:
        self._next_slot = (slot + 1) & SLOT_MASK
        if not self.schedule:
            self._in_step = False
            self._has_begun = True
            return
        if feedback is LAST and not self.schedule.hears_last:
            feedback = SUCCESS
        self.schedule.hear(slot, feedback)
        self._collisions = self._collisions + 1 if feedback is COLLISION else 0
        # The recovery rule brings a listener into step just as it does a node.
        schedule = self.schedule
        if isinstance(schedule, Cima | CimaGroup) and self._collisions >= schedule.resets_after:
            self._note_agreement()


def owners_in(schedule: Turns | None, slot: int) -> list[int]:
    """The nodes that may send: one, or the members of a group. Empty if that is not known."""
    if isinstance(schedule, CimaGroup):
        return schedule.group()
    return [schedule.owner(slot)] if schedule else []


def bounds_of(schedule: Turns | None) -> list[int] | None:
    return schedule.bounds() if isinstance(schedule, CimaPaper) else None


def _has_turns(protocol: type[Protocol]) -> bool:
    return issubclass(protocol, Turns) and not issubclass(protocol, Oracle)


class Newcomers:
    def __init__(self) -> None:
        self.nodes: set[int] = set()
        self._heard: set[int] = set()
        self._could_join = False

    def note_announce(self) -> None:
        self._could_join = True

    def note_heard(self, node: int) -> None:
        if self._could_join and node not in self._heard:
            self.nodes.add(node)
        self._heard.add(node)

    def note_agreement(self) -> None:
        """All nodes that are there have the same state."""
        self.nodes.clear()
        self._could_join = False
