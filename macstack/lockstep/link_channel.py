"""The channel with a link to each node. It wakes only those that could send, and relays packets."""

from collections import Counter
from collections.abc import Iterable

from macstack.core.counters import wrap
from macstack.core.frames import FLAG_LAST, is_test
from macstack.lockstep import frames as wire
from macstack.lockstep.channel import V1Channel
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import (
    FLAG_EMPTY,
    FLAG_WAKE,
    Beacon,
    Data,
    Miss,
    Pass,
    presence_status,
)
from macstack.lockstep.history import HISTORY
from macstack.lockstep.link_faults import LinkInjector
from macstack.lockstep.relays import BACKLOG, WINDOW, RelayQueue
from macstack.lockstep.roster import SessionRoster
from macstack.lockstep.wake import MAX_SLEEP, WakeSchedule
from macstack.protocols.base import COLLISION, Feedback
from macstack.sim.agent_frames import Status
from macstack.sim.channel import Reception
from macstack.sim.fault_schedule import NO_FAULTS
from macstack.sim.faults import Fault
from macstack.sim.network import NEVER, Mode, Network
from macstack.sim.traffic import Arrivals
from macstack.sim.watcher import Truth

# In real time a serial link has room in a slot for one relay, and one more to catch up.
PACED_RELAYS = 2

_MISS_REASONS = {
    Miss.ABSENT: "absent",
    Miss.TOO_LARGE: "too large",
    Miss.BACKLOG_FULL: "backlog full",
}


class LinkChannel(V1Channel):
    """`max_sleep` is the most slots for which a node is left without a beacon."""

    roster: SessionRoster
    roster_class = SessionRoster
    injector: LinkInjector
    injector_class = LinkInjector

    def __init__(
        self,
        network: Network,
        arrivals: Arrivals,
        faults: Iterable[Fault] = (),
        max_sleep: int = MAX_SLEEP,
    ) -> None:
        super().__init__(network, arrivals, faults)
        self.truth = Truth()
        self.wakes = WakeSchedule(network.ids, max_sleep)
        self.relays = {node: RelayQueue() for node in network.ids}
        self.is_lock_step = network.mode == Mode.LOCK_STEP
        self._misses: dict[int, Miss] = {}  # of each node's latest packet, if it wants to know

    # Sessions.

    def admit(self, node: int, hello: wire.Hello, link: str, proof: bytes) -> wire.Welcome:
        if self.roster.is_new_session(node, hello):
            self._start_session(node, hello)
        self.roster.note_hello(node, hello)
        self.roster.note_link(node, link)
        self.roster.connect(node)
        self.traffic.repeat_offer(node)
        self.relays[node].go_back()
        self.wakes.wake_now(node)
        network = self.network
        session = self.roster.sessions[node]
        name = network.protocol.encode()
        return wire.Welcome(node, session, network.nodes, network.mtu, network.seed, proof, name)

    def _start_session(self, node: int, hello: wire.Hello) -> None:
        if self.roster.sessions[node]:
            for relays in self.relays.values():
                relays.forget_misses_from(node)
        self.roster.start_session(node)
        self.traffic.accounts[node].end_session()
        self.relays[node].end_session()
        self.hub.forget(node)
        self.injector.note_boot(node, hello.boot)
        self._misses.pop(node, None)
        self.waiting.discard(node)

    def stop_waiting(self, nodes: Iterable[int]) -> None:
        self.waiting.difference_update(nodes)

    # Opening a slot.

    def open_slot(self) -> dict[int, list[Frame]]:
        """What to send to which nodes. The slot is complete once nobody is `waiting`."""
        self._begin_slot_and_wake()
        faults = self.injector.now
        linked = self.roster.linked
        requests = {}
        for node in self.wakes.open_slot(self.hub.slot, faults.deaf):
            if node in linked and node not in faults.away:
                requests[node] = self.request(node)
                self.waiting.add(node)
        if faults.garbled:
            for node in filter(self.is_present, sorted(faults.garbled)):
                requests[node] = [self.injector.flip_bit(self.hub.beacon(self.hub.ack_of(node)))]
        return requests

    def skip_slot(self) -> None:
        super().skip_slot()
        self._begin_slot_and_wake()
        self.wakes.open_slot(self.hub.slot, unreachable=self.network.ids)

    def _begin_slot_and_wake(self) -> None:
        for node in self.begin_slot():
            self.wakes.wake_now(node)
        for node in self.injector.now.deaf:
            if self.injector.deaf_for(node) >= HISTORY:
                # No radio would repeat more than HISTORY slots, so this node gets no more either.
                self.wakes.note_beacon(node, self.hub.slot)
                self.wakes.wake_now(node)

    def request(self, node: int) -> list[Frame]:
        """All that the node has to know, and then its beacon."""
        slot = self.hub.slot
        is_paced = not self.is_lock_step and self.roster.members[node].link == "serial"
        frames: list[Frame] = [*self.orders(node)]
        if is_paced and self.roster.hellos[node].flags & wire.FLAG_SMALL_INPUT:
            # Its bytes trickle, so the beacon goes first. The next slot's answer counts the relays.
            frames.append(self._beacon_for(node))
            frames += self._take_relays(node, slot + 1, PACED_RELAYS)
        else:
            if self.relays[node].waiting:
                frames += self._take_relays(node, slot, PACED_RELAYS if is_paced else WINDOW)
            frames.append(self._beacon_for(node))
        self.wakes.note_beacon(node, slot)
        if not self.is_lock_step:  # it may never answer, and so make no promise
            self.wakes.wake_by(node, slot + 1 if is_paced else NEVER)
        return frames

    def _take_relays(self, node: int, slot: int, most: int) -> Iterable[Frame]:
        """They arrive before the beacon of `slot`."""
        relays = self.relays[node].take(slot, most)
        if node in self.injector.bit_errors:
            return [self.injector.transmit(relay, node, slot) for relay in relays]
        return relays

    def _beacon_for(self, node: int) -> Beacon:
        hub = self.hub
        last_beacon = self.wakes.last_beacon(node)
        beacon = hub.beacon(hub.ack_of(node), hub.slot - last_beacon)
        if node in self._misses:
            beacon = beacon._replace(ack_node=node | (self._misses[node] << wire.MISS_SHIFT))
        if node in self.injector.misheard:
            beacon = self.injector.falsify(beacon, node, hub.slot, since=last_beacon)
        return beacon

    # Answers.

    def receive(self, answer: Data | Pass) -> None:
        node = answer.src
        if type(answer) is Pass and answer.flags & FLAG_WAKE:
            self.wakes.wake_now(node)
            return
        slot = self.hub.slot_of(answer.slot)
        is_timely = slot == self.hub.slot and node in self.waiting
        if self.is_lock_step and not is_timely:
            return  # the second answer to a beacon that was repeated
        self.roster.note_answer(node)
        if self.relays[node].waiting:
            self.relays[node].confirm(answer.relayed, slot)
        if not is_timely:
            self.wakes.wake_now(node)
            if type(answer) is Data and slot != self.hub.slot:
                self.note_late(answer)
            return
        self.waiting.remove(node)
        if not isinstance(answer, Data):
            self._take_promise(node, answer.quiet, bool(answer.flags & FLAG_EMPTY), answer.hurdles)
        elif node in self.injector.bit_errors:
            self.transmit(node, self.injector.transmit(answer, node, slot))
        else:
            self.transmit(node, answer)

    def confirm_relays(self, answer: Data | Pass) -> None:
        """For an answer to the beacon that follows the last slot."""
        self.relays[answer.src].confirm(answer.relayed, self.hub.slot_of(answer.slot))

    def note_damaged(self, node: int) -> None:
        self.damaged[node] += 1

    def take_status(self, status: Status) -> None:
        super().take_status(status)
        self.relays[status.src].confirm(status.relayed, self.hub.slot)
        self.relays[status.src].take_count(status.received)

    def _take_promise(self, node: int, quiet: int, is_empty: bool, hurdles: bytes = b"") -> None:
        if is_empty and self.traffic.accounts[node].queue:  # its Offer was lost
            self.traffic.repeat_offer(node)
            is_empty = False
        self.wakes.take_promise(node, quiet, is_empty, hurdles)
        if self.relays[node].is_urgent():
            self.wakes.wake_now(node)

    # Closing a slot.

    def close_slot(self) -> None:
        slot = self.hub.slot
        senders = list(self.sent)
        outcome = self.judge_slot()
        if packet := outcome.packet:
            if not outcome.is_duplicate:
                self._pass_on(packet)
            self.wakes.note_success()
            self._take_promise(packet.src, packet.quiet, bool(packet.flags & FLAG_LAST))
            if not is_test(packet):  # an application may be waiting for the acknowledgement
                self.wakes.wake_now(packet.src)
        elif outcome.feedback is COLLISION:
            self.wakes.note_collision()
        for node in senders:
            if not packet or node != packet.src:  # it has made no promise for this case
                self.wakes.wake_now(node)
        if self.injector.now is not NO_FAULTS:
            self._mishear(slot, outcome.feedback)
        self.finish_slot(slot, outcome.feedback, outcome.packet.src if outcome.packet else 0)

    def offer(self, node: int, slot: int) -> None:
        super().offer(node, slot)
        self.wakes.note_arrival(node)

    def _mishear(self, slot: int, feedback: Feedback) -> None:
        for node in filter(self.is_present, self.injector.now.misheard):
            self.injector.note_mishearing(node, slot, feedback)
            self.wakes.wake_now(node)

    def _pass_on(self, packet: Data) -> None:
        self._misses.pop(packet.src, None)
        for node in self.destinations(packet):
            relays = self.relays[node]
            if miss := self._why_not_to(node, packet):
                relays.miss(packet, _MISS_REASONS[miss])
                sender = self.roster.hellos.get(packet.src)
                if packet.dst == node and sender and sender.flags & wire.FLAG_WANTS_MISSES:
                    self._misses[packet.src] = miss
            else:
                relays.add(packet)
                if relays.is_urgent():
                    self.wakes.wake_now(node)

    def _why_not_to(self, node: int, packet: Data) -> Miss | None:
        """A node that was lost may come back in the same session. One that has left cannot."""
        roster = self.roster
        hello = roster.hellos.get(node)
        if not hello or (node not in roster.linked and node not in roster.lost):
            return Miss.ABSENT
        if len(packet.payload) > hello.max_payload:
            return Miss.TOO_LARGE
        if len(self.relays[node].waiting) >= BACKLOG:
            return Miss.BACKLOG_FULL
        return None

    # Questions.

    def waits_for_outside(self, is_endless: bool) -> bool:
        """Whether slots would race by, empty, until a program sends or a node joins."""
        linked = self.roster.linked
        applications = self.roster.applications
        if not self.traffic.has_ended and not linked <= applications:
            return False
        if not is_endless and linked and linked.isdisjoint(applications):
            return False  # the run has only its end to wait for
        away = self.injector.now.away
        comes_back = self.hub.slot <= self.injector.last_return
        if comes_back and any(self.relays[node].has_application_packet for node in away):
            return False
        return all(map(self.wakes.is_idle, linked - away))

    def has_application_traffic(self) -> bool:
        return bool(self.roster.applications)

    def reception(self, node: int) -> Reception:
        relays = self.relays[node]
        others = Counter({"buffer full": relays.dropped, "still waiting": len(relays.waiting)})
        return Reception(relays.confirmed - relays.dropped, relays.misses + others)

    def presence(self, asker: int, node: int) -> Status:
        hello = self.roster.hellos.get(node)
        if not hello:
            return presence_status(0)
        relays = self.relays[node]
        return presence_status(
            node=node if node in self.roster.linked else 0,
            hello_flags=hello.flags,
            max_payload=hello.max_payload,
            waiting=sum(relay.src == asker for relay in relays.waiting),
            missed_there=wrap(relays.missed_from[asker] + relays.dropped),
            missed_here=wrap(self.relays[asker].missed_from[node]),
        )
