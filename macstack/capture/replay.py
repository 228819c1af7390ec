"""Replays a capture's feedback through the protocol, to learn who owned each slot."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from macstack.capture.records import NETWORK, Kind, Record
from macstack.channel.watcher import Mark
from macstack.errors import InputError
from macstack.mac.baselines import Tdma
from macstack.mac.cima import Cima, CimaPaper
from macstack.mac.protocol import Oracle, Schedule
from macstack.mac.registry import find_installed, find_protocol
from macstack.wire.codec import unpack
from macstack.wire.feedback import COLLISION, LAST, SUCCESS, Feedback
from macstack.wire.frames import MAX_NODES, SLOT_MASK, Data, protocol_name


@dataclass(slots=True)
class Slot:
    number: int
    feedback: Feedback | None = None  # None where it was filtered out or cut off
    senders: list[int] = field(default_factory=list)
    delivered: int = 0  # the node whose packet got through for the first time, if it is known
    schedule: Schedule | None = None  # as it stood in this slot, if that can be known

    @property
    def owner(self) -> int | None:
        return self.schedule.owner(self.number) if self.schedule else None

    @property
    def bounds(self) -> list[int] | None:
        return self.schedule.bounds() if isinstance(self.schedule, CimaPaper) else None


class Replay:
    """Use each slot before taking the next: they share one schedule, which moves on."""

    def __init__(self, records: Iterable[Record], protocol: str = "") -> None:
        self.nodes, self.protocol, self.source = 0, protocol, ""
        self.no_turns = ""  # why turns cannot be checked anywhere in this capture
        self._records, self._chosen = records, bool(protocol)
        self._seed: int | None = None
        self._schedule: Schedule | None = None
        self._in_step = False
        self._next = 0  # the slot that the schedule expects
        self._collided = False
        if protocol:
            find_protocol(protocol)

    def __iter__(self) -> Iterator[Slot]:
        slot, repeat = None, False
        for record in self._records:
            if record.kind == Kind.SETTINGS:
                self._take_settings(record)
            is_feedback = record.kind == Kind.FEEDBACK
            sender = 0 if is_feedback else _sender(record)
            if not is_feedback and not sender:
                continue
            if slot and slot.number != record.slot:
                yield self._placed(slot)
                slot = None
            if not slot:
                slot, repeat = Slot(record.slot), False
            if sender:
                if sender not in slot.senders:
                    slot.senders.append(sender)
                repeat |= record.mark == Mark.REPEAT
                slot.delivered = sender if record.mark == Mark.SUCCESS else slot.delivered
                continue
            if not self.nodes and len(record.body) >= NETWORK.size:
                nodes, code = NETWORK.unpack_from(record.body)
                self._begin(nodes, protocol_name(code), 0)
            slot.feedback = Feedback(record.mark & 3)
            if record.node and record.node not in slot.senders:
                slot.senders.append(record.node)
            slot.delivered = 0 if repeat else record.node
            yield self._placed(slot)
            self._hear(slot.number, slot.feedback)
            slot = None
        if slot:
            yield self._placed(slot)

    def _take_settings(self, record: Record) -> None:
        settings = record.settings()
        nodes, first, seed = (settings.get(key) for key in ("nodes", "first_slot", "seed"))
        self._seed, self.source = (
            seed if isinstance(seed, int) else None,
            str(settings.get("source")),
        )
        if isinstance(nodes, int):
            self._begin(
                nodes, str(settings.get("protocol")), first if isinstance(first, int) else 0
            )

    def _begin(self, nodes: int, name: str, first_slot: int) -> None:
        if not 1 <= nodes <= MAX_NODES:
            raise InputError(f"the capture claims a network of {nodes} nodes")
        self.nodes, self._next, self._in_step = nodes, first_slot, True
        self.protocol = self.protocol if self._chosen else name
        try:
            protocol = (find_protocol if self._chosen else find_installed)(self.protocol)
        except InputError:
            self.no_turns = "its protocol is not installed here; name it with --protocol"
            return
        if not issubclass(protocol, Schedule) or issubclass(protocol, Oracle):
            self.no_turns = f"{self.protocol} has no turns that follow from the feedback"
        elif self._seed is None and not issubclass(protocol, CimaPaper | Tdma):
            self.no_turns = f"the turns of {self.protocol} need the seed, which the capture lacks"
        else:
            self._schedule = protocol(1, nodes, self._seed or 0)

    def _placed(self, slot: Slot) -> Slot:
        if slot.number != self._next:
            self._in_step = self._collided = False
        if self._in_step or type(self._schedule) is Tdma:
            slot.schedule = self._schedule
        return slot

    def _hear(self, number: int, feedback: Feedback) -> None:
        schedule, self._next = self._schedule, number + 1 & SLOT_MASK
        if schedule:
            schedule.hear(
                number, SUCCESS if feedback is LAST and not schedule.hears_last else feedback
            )
        # The recovery rule brings a listener into step just as it does a node.
        self._in_step |= isinstance(schedule, Cima) and self._collided and feedback is COLLISION
        self._collided = feedback is COLLISION


def _sender(record: Record) -> int:
    """Who made this transmission in this slot; 0 for any other record."""
    if record.kind != Kind.FRAME or record.mark in (Mark.LATE, Mark.REFUSED):
        return 0
    frame = unpack(record.body)
    return frame.src if type(frame) is Data and frame.slot == record.slot else 0
