"""The channel: a hub with test traffic, faults and accounts around it.

This is what its three forms share. On wire 1, LinkChannel has a link to each node, and
BusChannel one line that all share. HubChannel is on a shared line too, with wire 2. A driver
repeats three steps, on whatever clock it has: it opens a slot and sends what that gives, passes
on the frames that come back, and closes the slot.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from macstack.core.slots import SlotHistory
from macstack.protocols.base import Feedback
from macstack.sim.agent_frames import Offer, Reset, Status
from macstack.sim.faults import Fault
from macstack.sim.injector import Injector
from macstack.sim.network import Network
from macstack.sim.traffic import Arrivals, Traffic
from macstack.sim.watcher import Mark, ShownFrame, Truth, Watcher


class Reception(NamedTuple):
    """What became of the packets that got through to a node."""

    received: int
    misses: Counter[str]  # by reason


@dataclass(slots=True)
class Member:
    link: str = ""  # as in the report; empty until the node has been heard
    status: Status | None = None  # the latest


class Roster:
    """Who is in the network."""

    def __init__(self, network: Network) -> None:
        self.members = {node: Member() for node in network.ids}
        self.linked: set[int] = set()
        self.lost: set[int] = set()  # their link ended without a Bye
        self.applications: set[int] = set()  # they have said that they bring their own traffic
        self.changes = 0  # how often a node has come, gone or restarted

    def note_link(self, node: int, link: str) -> None:
        self.members[node].link = link

    def note_status(self, status: Status) -> None:
        self.members[status.src].status = status

    def connect(self, node: int) -> None:
        if node not in self.linked:
            self.changes += 1
        self.linked.add(node)
        self.lost.discard(node)

    def disconnect(self, node: int, lost: bool) -> None:
        self.changes += 1
        self.linked.discard(node)
        if lost:
            self.lost.add(node)


class Channel(ABC):
    roster_class = Roster
    injector_class = Injector

    def __init__(
        self, network: Network, hub: SlotHistory, arrivals: Arrivals, faults: Iterable[Fault]
    ) -> None:
        self.network = network
        self.hub = hub
        self.roster = self.roster_class(network)
        self.traffic = Traffic(network, arrivals)
        self.injector = self.injector_class(faults, network)
        self.watchers: list[Watcher] = []
        self.waiting: set[int] = set()  # the nodes that owe an answer in the open slot
        self.is_slot_open = False
        self.skipped_slot: int | None = None  # the latest that was over before it could begin
        self.late: Counter[int] = Counter()  # each node's Data that missed its slot
        self.damaged: Counter[int] = Counter()  # its frames that could not be read
        self.collided: Counter[int] = Counter()  # its transmissions that collided or were `e`
        self.lost: Counter[int] = Counter()  # those that were alone, and heard as silence
        self.truth: Truth | None = None  # unless the medium is one that it can only listen to
        self.misaddressed = 0  # packets that got through, for a node that the network lacks

    @property
    def slot(self) -> int:
        """The open slot, or else the next, counted from the start of the run."""
        return self.hub.slot

    @property
    def next_slot(self) -> int:
        """The first that has not been opened."""
        return self.slot + 1 if self.is_slot_open else self.slot

    @abstractmethod
    def has_application_traffic(self) -> bool: ...

    @abstractmethod
    def reception(self, node: int) -> Reception: ...

    def add_watcher(self, watcher: Watcher) -> None:
        self.watchers.append(watcher)

    def is_present(self, node: int) -> bool:
        return node in self.roster.linked and node not in self.injector.now.away

    def state(self, node: int) -> str:
        """As in the report."""
        if node in self.roster.lost:
            return "lost"
        if not self.roster.members[node].link:
            return "unseen"
        if node not in self.roster.linked:
            return "left"
        return "up" if self.is_present(node) else "away"

    def disconnect(self, node: int, lost: bool) -> None:
        self.roster.disconnect(node, lost)
        self.waiting.discard(node)

    def offer(self, node: int, slot: int) -> None:
        """A test packet arrives in `slot`."""
        self.traffic.accounts[node].arrive(slot, self.is_present(node))

    def take_status(self, status: Status) -> None:
        self.roster.note_status(status)
        self.traffic.accounts[status.src].settle(status)

    def show(self, node: int, frame: ShownFrame, mark: Mark = Mark.CONTROL) -> None:
        for watcher in self.watchers:
            watcher.on_frame(self.hub.slot, node, frame, mark)

    # The steps of a slot, for the forms.

    def book_failure(self, node: int, senders: int, is_garbled: bool) -> Mark:
        """For a transmission that did not get through, in a slot with so many senders."""
        if senders == 1 and not is_garbled:
            self.lost[node] += 1
            return Mark.LOST
        self.collided[node] += 1
        return Mark.COLLIDED if senders > 1 else Mark.ERASED

    def begin_slot(self) -> Sequence[int]:
        """Returns the nodes that a fault has switched off or on."""
        if self.hub.slot == 0:
            self._take_arrivals(-1)  # what was offered before the run
        self.is_slot_open = True
        switched = self.injector.open_slot(self.hub.slot)
        for node in switched:
            is_away = node in self.injector.now.away
            self.traffic.accounts[node].reset("absent" if is_away else "reboot")
        return switched

    def orders(self, node: int) -> list[Offer | Reset]:
        """The Reset and the Offer that the node has not been sent yet."""
        if node in self.injector.resets:
            return [self.injector.take_reset(node), self.traffic.offer(node)]
        if self.traffic.has_news(node):
            return [self.traffic.offer(node)]
        return []

    def finish_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        """Let the slot's test packets arrive, and tell the watchers."""
        self._take_arrivals(slot)
        for watcher in self.watchers:
            watcher.on_slot(slot, feedback, sender)

    def _take_arrivals(self, slot: int) -> None:
        for node in self.traffic.take_arrivals(slot):
            if node not in self.roster.applications:
                self.offer(node, slot)
