"""The channel state machine. A driver repeats three steps, on whatever clock it has:

    open_slot()    names the nodes to call; each one's `request` ends with its beacon
    receive()      takes an answer; in lock-step the slot is complete once nobody is `waiting`
    close_slot()   turns the transmissions into feedback, and lets packets arrive

In lock-step a node sleeps for as long as it promised not to send, or while it has nothing
queued. A collision or a fault aimed at it ends the promise, so sleep never changes a trace.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import accumulate

from macstack.channel.account import Account
from macstack.channel.faults import Fault
from macstack.channel.injector import CALM, Injector
from macstack.channel.network import Network
from macstack.channel.peer import NEVER, Peer
from macstack.channel.relays import WINDOW
from macstack.channel.watcher import Mark, Watcher
from macstack.wire import frames as wire
from macstack.wire.feedback import HISTORY, LAST, MAX_HISTORY, SUCCESS, Feedback, pack_history
from macstack.wire.frames import SERIAL_MASK, SLOT_MASK, Beacon, Data, Frame, Mode, Pass
from macstack.wire.pattern import serial_of

MAX_SLEEP = MAX_HISTORY - HISTORY  # leaves room in one beacon for a gap that can be repaired
_HISTORY_MASK = (1 << 2 * MAX_HISTORY) - 1
_NO_ARRIVAL = (NEVER, 0)


class Channel:
    def __init__(
        self, network: Network, arrivals: Iterator[tuple[int, int]], faults: Iterable[Fault] = ()
    ) -> None:
        self.network = network
        self.peers = {k: Peer(k, Account(network.queue)) for k in range(1, network.nodes + 1)}
        self.injector = Injector(faults, network.nodes, network.seed)
        self.watchers: list[Watcher] = []
        self.slot = 0  # the open slot, or else the next
        self.waiting: set[Peer] = set()
        self.tally = [0] * len(Feedback)
        self.strikes = CALM
        self.ack = (0, 0, 0)  # of the latest success
        self._arrivals = arrivals
        self._arrival = next(arrivals, _NO_ARRIVAL)
        self._lock_step = network.mode == Mode.LOCK_STEP
        self._relays = network.mode != Mode.BUS  # there the destination hears the sender
        self._code = wire.protocol_code(network.protocol)
        self._history = self._successes = 0
        self._next = 0  # the next slot to be opened
        self._calendar: defaultdict[int, list[Peer]] = defaultdict(list)
        self._sent: list[tuple[int, Frame]] = []

    @property
    def has_traffic(self) -> bool:
        """Whether test packets are still to come."""
        return self._arrival is not _NO_ARRIVAL

    @property
    def is_closed(self) -> bool:
        """Whether this is a moment between two slots."""
        return self._next == self.slot

    @property
    def is_idle(self) -> bool:
        """Whether the next slot has nothing to do, unless a packet arrives."""
        present = (peer for peer in self.peers.values() if peer.present)
        return all(peer.empty and peer.due > self._next for peer in present)

    def connect(self, peer: Peer) -> None:
        peer.linked, peer.lost, peer.offered = True, False, None
        peer.relays.rewind()
        self.rouse(peer)

    def disconnect(self, peer: Peer, lost: bool) -> None:
        peer.linked, peer.lost = False, lost
        self.waiting.discard(peer)

    def open_slot(self, call: bool = True) -> list[Peer]:
        """Without `call` no beacons are made: the slot is over already, or they are shared."""
        slot, before = self.slot, self.strikes
        self._next = slot + 1
        strikes = self.strikes = self.injector.strikes(slot)
        if strikes is not CALM or before is not CALM:
            self._strike(before.away)
        due = self._calendar.pop(slot, ())
        if not call:
            return []
        called = []
        for peer in due if self._lock_step else self.peers.values():
            if peer.due == slot or not self._lock_step:
                peer.due = NEVER
                if peer.id in strikes.deaf:
                    self._call(peer, slot + 1)
                elif peer.hurdles and (left := self._hurdles_left(peer)) > 0:
                    self._call(peer, slot + left)
                elif peer.linked and not peer.away:
                    self.prepare(peer)
                    called.append(peer)
        self.waiting = set(called)
        for node in strikes.garbled and sorted(strikes.garbled):
            if (peer := self.peers[node]).present:
                peer.request = [self.injector.flip(self.beacon(peer.ack, HISTORY))]
                called.append(peer)
        return called

    def _hurdles_left(self, peer: Peer) -> int:
        """At best the idle slots hit the highest, and the successes went to the lowest."""
        slept, successes = self.slot - peer.heard, self._successes - peer.successes
        cleared = slept - successes + bisect(peer.hurdles, successes)
        return len(peer.hurdles) - cleared if slept < MAX_SLEEP else 0

    def prepare(self, peer: Peer) -> None:
        """Make the peer's `request`: all that it has to know, then its beacon."""
        slot = self.slot
        request = peer.request = self.orders(peer)
        if peer.relays.waiting:
            # In real time a slot has room for the one new packet and one to catch up.
            for relay in peer.relays.take(slot, WINDOW if self._lock_step else 2):
                request.append(self.injector.transmit(relay, peer.id, slot))
        flips = 0
        if peer.misheard:
            peer.misheard = [entry for entry in peer.misheard if entry[0] >= peer.heard]
            flips = sum(bits << 2 * (slot - 1 - when) for when, bits in peer.misheard)
        request.append(self.beacon(peer.ack, slot - peer.heard, flips))
        peer.heard, peer.hurdles = slot, ()

    def orders(self, peer: Peer) -> list[Frame]:
        """The Reset and the Offer that the peer has not been sent yet."""
        orders: list[Frame] = []
        if peer.reset:
            orders.append(peer.reset)
            peer.reset = peer.offered = None
        if peer.offered != (end := peer.account.end):
            peer.offered, first = end, peer.account.first & SERIAL_MASK
            neighbour = peer.id % self.network.nodes + 1
            orders.append(wire.Offer(peer.id, neighbour, self.network.payload, first, end))
        return orders

    def beacon(self, ack: tuple[int, int, int], slots: int, flips: int = 0) -> Beacon:
        net = self.network
        history = pack_history(self._history ^ flips, slots)
        number = net.first_slot + self.slot & SLOT_MASK
        return Beacon(number, net.nodes, self._code, net.mode, net.mtu, net.guard, *ack, history)

    def slot_of(self, answer: Data | Pass) -> int:
        """The slot that an answer is for, counted from the start of the run."""
        return self.slot - (self.network.first_slot + self.slot - answer.slot & SLOT_MASK)

    def receive(self, peer: Peer, answer: Data | Pass) -> None:
        if type(answer) is Pass and answer.flags & wire.FLAG_WAKE:
            self.rouse(peer)
            return
        slot = self.slot_of(answer)
        timely = slot == self.slot and peer in self.waiting
        if self._lock_step and not timely:
            return  # the second answer to a beacon that was repeated
        peer.spoke = True
        if peer.relays.waiting:
            peer.relays.confirm(answer.relayed, slot)
        if not timely:
            if type(answer) is Data and slot != self.slot:
                self.late(peer, answer)
            return
        self.waiting.remove(peer)
        if isinstance(answer, Data):
            self.transmit(peer.id, self.injector.transmit(answer, peer.id, slot))
        else:
            peer.promise, peer.successes = slot + 1 + answer.quiet, self._successes
            if answer.hurdles and self._lock_step:
                peer.hurdles = list(accumulate(sorted(answer.hurdles)))
            self._rest(peer, bool(answer.flags & wire.FLAG_EMPTY))

    def transmit(self, node: int, frame: Frame) -> None:
        """Something is on the air in this slot. Anything but Data is heard as a collision."""
        self._sent.append((node, frame))

    def late(self, peer: Peer, data: Data) -> None:
        peer.late += 1
        self.show(peer.id, data, Mark.LATE)

    def show(self, node: int, frame: Frame, mark: Mark = Mark.CONTROL) -> None:
        for watcher in self.watchers:
            watcher.on_frame(self.slot, node, frame, mark)

    def close_slot(self, noise: bool = False) -> None:
        """With `noise`, something that was not a transmission of this slot was heard in it."""
        slot, sent, strikes, sender = self.slot, self._sent, self.strikes, 0
        feedback = strikes.feedback([node for node, _ in sent])
        if feedback is SUCCESS and not noise and type(data := sent[0][1]) is Data:
            sender = data.src
            self._succeed(self.peers[sender], data)
            feedback = LAST if data.flags & wire.FLAG_LAST else SUCCESS
        elif feedback or noise:
            feedback = Feedback.COLLISION
            self._collide()
        sent.clear()
        self.waiting.clear()
        self.tally[feedback] += 1
        self._history = (self._history << 2 | feedback) & _HISTORY_MASK
        for node in strikes.misheard:
            peer = self.peers[node]
            if peer.present:
                wrong = (slot, feedback ^ strikes.heard_by(node, feedback))
                peer.misheard = [*peer.misheard[-MAX_HISTORY:], wrong]
                self.rouse(peer)
        while self._arrival[0] <= slot:
            peer = self.peers[self._arrival[1]]
            if not peer.application:
                self.offer(peer, slot)
            self._arrival = next(self._arrivals, _NO_ARRIVAL)
        self.slot = slot + 1
        for watcher in self.watchers:
            watcher.on_slot(slot, feedback, sender)

    def offer(self, peer: Peer, slot: int) -> None:
        """A test packet arrives in `slot`."""
        peer.account.arrive(slot, peer.linked and not peer.away)
        if peer.empty:
            peer.empty = False
            self._call(peer, peer.promise)

    def settle(self, peer: Peer, status: wire.Status) -> None:
        peer.status = status
        peer.account.settle(status)
        peer.relays.confirm(status.relayed, self.slot)

    def rouse(self, peer: Peer) -> None:
        """End the peer's promise, and call it in the next slot."""
        peer.promise, peer.hurdles, peer.empty = 0, (), False
        self._call(peer, self._next)

    def _call(self, peer: Peer, slot: int) -> None:
        slot = max(self._next, min(slot, peer.heard + MAX_SLEEP))
        if slot < peer.due:
            peer.due = slot
            self._calendar[slot].append(peer)

    def _rest(self, peer: Peer, empty: bool) -> None:
        if empty and peer.account.queue:
            peer.offered, empty = None, False
        peer.empty = empty
        self._call(peer, NEVER if empty else peer.promise)
        if len(peer.relays.waiting) >= WINDOW:
            self.rouse(peer)

    def _succeed(self, peer: Peer, data: Data) -> None:
        self.ack = (peer.id, data.boot, data.seq)
        repeat, peer.ack, peer.boot = peer.ack == self.ack, self.ack, data.boot
        test = bool(data.flags & wire.FLAG_TEST)
        if self.watchers:
            self.show(peer.id, data, Mark.REPEAT if repeat else Mark.SUCCESS)
        if not repeat:
            if test:
                peer.account.depart_serial(self.slot, serial_of(data.payload))
            else:
                peer.account.depart_own(data.age)
            if self._relays:
                self._relay(data, urgent=not test)
        self._successes += 1
        peer.promise = self.slot + 1 + data.quiet
        self._rest(peer, bool(data.flags & wire.FLAG_LAST))
        if not test:
            self.rouse(peer)  # an application may be waiting for the acknowledgement

    def _relay(self, data: Data, urgent: bool) -> None:
        if data.dst == wire.BROADCAST:
            targets = [peer for peer in self.peers.values() if peer.id != data.src]
        else:
            targets = [self.peers[data.dst]] if data.dst in self.peers else []
        for peer in targets:
            if peer.hello and len(data.payload) <= peer.hello.max_payload:
                peer.relays.add(data)
                if urgent or len(peer.relays.waiting) >= WINDOW:
                    self.rouse(peer)
            else:
                peer.relays.missed += 1

    def _collide(self) -> None:
        mark = Mark.COLLIDED if len(self._sent) > 1 else Mark.ERASED
        for node, frame in sorted(self._sent, key=lambda entry: entry[0]):
            if node and type(frame) is not Data:
                self.peers[node].damaged += 1
            self.show(node, frame, mark if type(frame) is Data else Mark.DAMAGED)
        for peer in self.peers.values():
            peer.promise, peer.hurdles = 0, ()
            if not peer.empty:
                self._call(peer, self._next)

    def _strike(self, were_away: set[int]) -> None:
        """Apply the faults that act at the start of a slot."""
        slot, strikes = self.slot, self.strikes
        for node in strikes.rebooted | (strikes.away ^ were_away):
            peer = self.peers[node]
            peer.away = node in strikes.away
            peer.account.drop("absent" if peer.away else "reboot", len(peer.account.queue))
            peer.boot = peer.boot + 2 & 0xFFFF  # its own may have just been carried into
            peer.reset = wire.Reset(node, peer.boot, self.network.first_seq)
            self._call_now(peer)
        for node in strikes.deaf:
            peer = self.peers[node]
            peer.deaf = range(peer.deaf.start if peer.deaf.stop == slot else slot, slot + 1)
            if len(peer.deaf) >= HISTORY:
                # No radio would repeat more than HISTORY, so the long batch is withheld.
                peer.heard = slot
                self._call_now(peer)

    def _call_now(self, peer: Peer) -> None:
        peer.promise, peer.hurdles, peer.empty, peer.due = 0, (), False, self.slot
        self._calendar[self.slot].append(peer)
