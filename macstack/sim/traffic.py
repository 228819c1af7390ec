"""The test traffic: it arrives in the channel, and Offers tell each node what waits at it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from macstack.core.counters import wrap
from macstack.core.frames import Incoming, is_test
from macstack.sim.account import Account
from macstack.sim.agent_frames import Offer, serial_of
from macstack.sim.network import NEVER, Network

Arrivals = Iterator[tuple[int, int]]  # slot and node, in the order of the slots
MAX_AGE = 0xFFFF  # slots; a packet of this age may be older
NO_ARRIVAL = (NEVER, 0)


class Traffic:
    def __init__(self, network: Network, arrivals: Arrivals) -> None:
        self.accounts = {node: Account(network.queue) for node in network.ids}
        self.waits = Waits(network.ids)
        # It is told each delivered packet, and the slots of its arrival and its departure.
        self.on_departure: Callable[[Incoming, int | None, int], None] | None = None
        self.has_own_packets = False  # whether an application has had one delivered
        self.gateway = 0  # the node to which all others send, if there is one
        self._network = network
        self._added: list[int] = []  # the nodes of packets that arrive beside the scenario's
        self._arrivals = arrivals
        self._next_slot, self._next_node = next(arrivals, NO_ARRIVAL)
        # The end of each node's latest Offer. A node is missing here if that may have been lost.
        self._offered = dict.fromkeys(network.ids, 0)

    @property
    def has_ended(self) -> bool:
        return self._next_slot == NEVER and not self._added

    def add_arrivals(self, node: int, packets: int) -> None:
        """They come with the next arrivals."""
        self._added += [node] * packets

    def take_arrivals(self, slot: int) -> list[int]:
        """The node of each packet that arrives in this slot."""
        nodes = self._added
        self._added = []
        while self._next_slot <= slot:
            nodes.append(self._next_node)
            self._next_slot, self._next_node = next(self._arrivals, NO_ARRIVAL)
        return nodes

    def depart(self, data: Incoming, slot: int, age: int | None = None) -> int | None:
        """A packet has been delivered for the first time. Returns its arrival, if that is known.

        `age` is how many slots an application's packet has waited, which only wire 1 tells.
        """
        account = self.accounts[data.src]
        if is_test(data):
            arrival = account.depart_serial(slot, serial_of(data.payload))
            if arrival is None:
                return None
            delay = slot - arrival
        elif age is not None:
            delay = age
            account.depart_own(delay)
            self.has_own_packets = True
            arrival = None if delay == MAX_AGE else slot - delay
        else:
            delay = 0
            account.depart_own(None)
            arrival = None
        self.waits.note_departure(data.src, delay)
        if self.on_departure:
            self.on_departure(data, arrival, slot)
        return arrival

    def destination_of(self, node: int) -> int:
        """Each test packet goes to the next node, and the last node's to node 1."""
        if self.gateway not in (0, node):
            return self.gateway
        return node % self._network.nodes + 1

    def has_news(self, node: int) -> bool:
        account = self.accounts[node]
        return self._offered.get(node) != account.first_serial + len(account.queue)

    def offered(self, node: int) -> int:
        """How many of the waiting packets the node has been told of."""
        return self._offered.get(node, 0) - self.accounts[node].first_serial

    def offer(self, node: int) -> Offer:
        account = self.accounts[node]
        end = account.first_serial + len(account.queue)
        self._offered[node] = end
        neighbour = self.destination_of(node)
        return Offer(node, neighbour, self._network.payload, wrap(account.first_serial), wrap(end))

    def repeat_offer(self, node: int) -> None:
        self._offered.pop(node, None)


RISE = 1.25  # A wait is a rise if it is this many times as long as the last rise.


@dataclass(frozen=True, slots=True)
class WaitRecord:
    longest: int = 0
    rises: int = 0
    last_rise: int = 0

    def after(self, wait: int) -> "WaitRecord":
        longest = max(wait, self.longest)
        if wait > RISE * self.last_rise:
            return WaitRecord(longest, self.rises + 1, wait)
        return WaitRecord(longest, self.rises, self.last_rise)


class Waits:
    def __init__(self, nodes: Iterable[int]) -> None:
        self.records = {node: WaitRecord() for node in nodes}
        self._departures = 0  # of all nodes
        # The number of departures at the earliest time at which each node's wait can have begun.
        self._began = dict.fromkeys(self.records, 0)

    def note_departure(self, node: int, delay: int) -> None:
        # The packet may have come long after its node's last. Its delay then limits its wait.
        wait = self._departures - self._began[node]
        longest = self.records[node].longest
        if wait > longest and delay > longest:
            self.records[node] = self.records[node].after(min(wait, delay))
        self._departures += 1
        self._began[node] = self._departures

    def begin_wait(self, node: int) -> None:
        """The node had no packet waiting until now."""
        self._began[node] = self._departures

    def current(self, node: int) -> int:
        """The longest that the first packet of the node's queue can have waited."""
        return self._departures - self._began[node]
