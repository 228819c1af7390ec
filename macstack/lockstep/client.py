"""A node as a client of the channel: frames in, and at most one frame out for each.

    Invite   -> Hello
    Welcome     starts a session, unless it is the one that the node is in
    Beacon   -> Data or Pass; on a bus Data or nothing; outside a session Hello
    Relay       brings a packet; on a bus, Data does
    Bye         ends the session
    Offer, Reset, and Query -> Status, are for the test agent

Frames of version 2 go to the node in `mac/v2`, whose test agent is the same.

Any of them may come twice without harm, so the channel can repeat what a link may have lost.
"""

import secrets
from collections.abc import Callable

from macstack.core import frames as v2
from macstack.core.counters import is_after, wrap
from macstack.core.frames import (
    FLAG_LAST,
    HIDES_COLLISIONS,
    MAX_PAYLOAD,
    SLOT_MASK,
    Damaged,
    protocol_name,
)
from macstack.core.outbox import Outgoing
from macstack.errors import InputError, MacstackError
from macstack.lockstep import frames as wire
from macstack.lockstep.agent import Agent
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import Beacon, Data, Miss, Pass, Relay
from macstack.lockstep.greeting import Greeting
from macstack.lockstep.node import Deliver
from macstack.protocols.base import Protocol
from macstack.protocols.recovery import form_for_medium
from macstack.sim.agent_frames import Offer, Query, Reset, Status
from macstack.sim.network import Mode
from macstack.text import printable

_BUS = int(Mode.BUS)
_MAX_QUIET_OF_DATA = 0xFF
_MAX_QUIET_OF_PASS = 0xFFFF
_MISSES = {
    Miss.ABSENT: "is not there",
    Miss.TOO_LARGE: "is built for smaller payloads",
    Miss.BACKLOG_FULL: "has not been taking its packets, and no more can wait for it",
}


class Client:
    """It insists on `protocol` and `nodes` where they are given, and otherwise takes the channel's.

    `find_protocol` gives the class for a protocol's name.
    """

    def __init__(
        self,
        id: int,
        find_protocol: Callable[[str], type[Protocol]],
        *,
        protocol: str = "",
        nodes: int = 0,
        seed: int = 1,
        network: int = 0,
        secret: bytes | None = None,
    ) -> None:
        self.id = id
        self.protocol_name = protocol
        self.nodes = nodes
        self.seed = seed
        self.network = network
        self.other_network: int | None = None  # the latest id that was heard, and is not its own
        self.has_heard_hub = False  # or anybody else of its own network, on version 2
        self.version = wire.VERSION  # of the wire, as the hub or the channel speaks it
        self.mtu = MAX_PAYLOAD
        self.session = 0  # it stays 0 on a bus, which has no greeting
        self.joined = False
        self.finished = False
        self.agent = Agent(id, secrets.randbits(16), self._start_protocol)
        self.node = self.agent.node
        self._find_protocol = find_protocol
        self._protocol_class = find_protocol(protocol) if protocol else None
        self._insists_on_protocol = bool(protocol)
        self._insists_on_nodes = nodes
        self._greeting = Greeting(wire.Hello(id, nodes=nodes, protocols=protocol.encode()), secret)
        self._relayed = 0  # how many relays it has taken in this session, on the wire
        self._answer: Data | Pass | None = None  # to the latest beacon
        self._said_empty = False  # so the channel may leave it asleep
        self._ignores_invite = False  # a hub sends one to find devices that lack version 2

    @property
    def on_bus(self) -> bool:
        return self.joined and not self.session

    @property
    def is_confirmed(self) -> bool:
        """Whether destinations confirm their packets."""
        return self.version == v2.VERSION

    @property
    def owes_receipt(self) -> bool:
        """Whether a sender has yet to learn that its packet has arrived here."""
        return self.is_confirmed and bool(self.agent.v2_node.inbox.untold)

    @property
    def host(self) -> str:
        """What messages call whoever sends the beacons."""
        return "the hub" if self.is_confirmed else "the channel"

    @property
    def mtu_advice(self) -> str:
        """How to make a slot carry more."""
        return "raise the hub's --mtu" if self.is_confirmed else "lengthen it"

    @property
    def latest_slot(self) -> int | None:
        """That of the latest beacon, if there has been one."""
        if self.is_confirmed:
            return self.agent.v2_node.slot
        return self.node.beacon.slot if self.node.beacon else None

    def at_least(self, seconds: float, slots: int) -> float:
        """A wait of so many seconds, or of so many idle slots where those take longer."""
        announce = self.agent.v2_node.announce
        if not announce or not self.is_confirmed:
            return seconds
        return max(seconds, slots * announce.answer_time * v2.ANSWER_TIME_UNIT)

    def start_link(self, needs_proof: bool) -> None:
        self.joined = False
        self._greeting.restart(needs_proof)

    def deliver_to(
        self, deliver: Deliver, is_pipe: bool = False, has_room: Callable[[], bool] = lambda: True
    ) -> None:
        """Give the node an application, which brings all of the node's traffic."""
        self.agent.deliver_to(deliver, has_room)
        flags = wire.FLAG_APPLICATION | wire.FLAG_WANTS_MISSES
        if is_pipe:
            flags |= wire.FLAG_IS_PIPE
        self._greeting.set_flags(flags)

    def send(self, packet: Outgoing) -> Pass | None:
        """Queue an application's packet. Returns the frame that wakes the channel, if one must."""
        self.agent.send(packet)
        must_wake = self._said_empty and self.joined
        self._said_empty = False
        if must_wake:
            return Pass(slot=0, src=self.id, flags=wire.FLAG_WAKE, quiet=0, relayed=0)
        return None

    def discard(self, problem: str) -> None:
        """Empty the queue."""
        outbox = self.agent.v2_outbox if self.is_confirmed else self.agent.outbox
        outbox.drop_all(problem)

    def has_missed_packet_of(self, sender: int) -> bool:
        node = self.agent.v2_node if self.is_confirmed else self.node
        return sender in node.inbox.senders_with_gaps

    def status(self) -> Status:
        return self.agent.status(self._relayed)

    def receive(self, frame: Frame) -> Frame | None:
        """Raises MacstackError where the channel refuses this node, or is the wrong one."""
        if not self.joined and self._greeting.demands_proof:
            return self._on_session_frame(frame) if _is_greeting(frame) else None
        if type(frame) is Beacon:
            return self._on_beacon(frame)
        if type(frame) is Offer:
            if frame.node == self.id:
                outbox = self.agent.v2_outbox if self.is_confirmed else self.agent.outbox
                outbox.take_offer(frame)
        elif type(frame) is Relay:
            self._on_relay(frame)
        elif type(frame) is Data:
            if self.joined:
                self.node.hear_data(frame)
        elif type(frame) is Reset:
            if frame.node == self.id:
                self.agent.reset(frame)
        elif type(frame) is Query:
            return self.status() if frame.node == self.id else None
        elif isinstance(frame, v2.Frame):
            return self._on_v2(frame)
        else:
            return self._on_session_frame(frame)
        return None

    def _on_v2(self, frame: v2.Frame) -> Frame | None:
        self._ignores_invite = True
        if frame.network != self.network:
            self.other_network = frame.network
            return None
        self.has_heard_hub = True
        node = self.agent.v2_node
        if type(frame) is v2.Announce:
            if not self.is_confirmed or is_after(node.slot, frame.slot):  # this is a new hub
                self._use_version(v2.VERSION)
            self.mtu = frame.mtu
        elif not self.is_confirmed:
            return None
        elif type(frame) is v2.End and frame.done:
            self.finished = True
        answer = node.hear(frame)
        self.joined = self.joined or node.protocol is not None
        return answer

    def _use_version(self, version: int) -> None:
        self.version = version
        self.session = 0
        self._said_empty = False
        self._start_session()

    # Sessions.

    def _on_session_frame(self, frame: Frame) -> Frame | None:
        match frame:
            case wire.Invite() if self._ignores_invite:
                self._ignores_invite = False
            case wire.Invite():
                if self.is_confirmed:
                    self._use_version(wire.VERSION)
                self.joined = False  # the channel may be a new one, on a link that never closed
                self._greeting.hear_invite(frame)
                return self._hello()
            case wire.Welcome():
                self._on_welcome(frame)
            case wire.Bye() if self.is_confirmed:
                pass
            case wire.Bye(reason=wire.Reason.DONE):
                self.finished = True
            case wire.Bye():
                raise MacstackError(f"the channel refused node {self.id}: {printable(frame.text)}")
            case Damaged() if frame.version not in (wire.VERSION, v2.VERSION):
                raise MacstackError(f"the channel speaks {frame.problem}, not 1 or 2")
            case Damaged():
                self.agent.count_damaged()
        return None

    def _hello(self) -> wire.Hello:
        return self._greeting.hello(self.session, self.node.outbox.boot)

    def _on_welcome(self, welcome: wire.Welcome) -> None:
        self._greeting.check(welcome)
        self.joined = True
        if welcome.session == self.session:
            return
        self.session = welcome.session
        self.seed = welcome.seed
        self.nodes = welcome.nodes
        self.mtu = welcome.mtu
        self._adopt_protocol(welcome.name.decode(errors="replace"))
        self._start_session()

    def _start_session(self) -> None:
        self._relayed = 0
        self.agent.start_session()

    def _adopt_protocol(self, name: str) -> None:
        if name == self.protocol_name:
            return
        if not self._insists_on_protocol:
            self._protocol_class = self._find_protocol(name)
            self.protocol_name = name
        elif name:
            ours = self.protocol_name
            raise InputError(f"{self.host} runs {printable(name)}, and this node {ours}")

    def _start_protocol(self, beacon: Beacon | v2.Announce) -> Protocol:
        expected = self._insists_on_nodes or beacon.nodes
        if beacon.nodes != expected or not self.id <= beacon.nodes <= wire.MAX_NODES:
            raise InputError(f"node {self.id} does not fit {self.host}'s {beacon.nodes} nodes")
        had_no_greeting = isinstance(beacon, v2.Announce) or beacon.mode == _BUS
        if had_no_greeting and (name := protocol_name(beacon.protocol)):
            self._adopt_protocol(name)
        if self._protocol_class is None:
            raise InputError(f"{self.host}'s protocol is not built in; name it with --protocol")
        self.joined = True
        self.nodes = beacon.nodes
        self.mtu = beacon.mtu
        bits = beacon.protocol if isinstance(beacon, v2.Announce) else beacon.mode
        hides_collisions = bool(bits & HIDES_COLLISIONS)
        form = form_for_medium(self.protocol_name, self._protocol_class, hides_collisions)
        return form(self.id, self.nodes, self.seed)

    # Slots.

    def _on_relay(self, relay: Relay) -> None:
        """Take relays in order only. The channel repeats those that the count does not cover."""
        if self.joined and relay.number == self._relayed:
            self._relayed = wrap(self._relayed + 1, 8)
            self.node.inbox.accept(relay)

    def _on_beacon(self, beacon: Beacon) -> Frame | None:
        if self.version != wire.VERSION:
            self._use_version(wire.VERSION)
        if beacon.mode == _BUS:
            return self._on_bus_beacon(beacon)
        if not self.joined:
            return self._hello()
        node = self.node
        if node.protocol and node.beacon and beacon.slot == node.beacon.slot:
            return self._answer
        if beacon.ack_node > wire.MAX_NODES:
            beacon = self._take_miss(beacon)
        data = node.hear_beacon(beacon)
        assert node.protocol
        if data:
            self._answer = self._with_promise(data, node.protocol)
        else:
            self._answer = self._pass(beacon.slot, node.protocol)
        return self._answer

    def _on_bus_beacon(self, beacon: Beacon) -> Data | None:
        before = self.node.beacon
        if before and is_after(before.slot, beacon.slot):
            self._start_session()  # time ran backwards, so this is a new channel
        elif before and beacon.ack != before.ack and beacon.ack_node != self.id:
            self.node.inbox.overhear_ack(*beacon.ack)
        self._said_empty = False
        return self.node.hear_beacon(beacon)

    def _take_miss(self, beacon: Beacon) -> Beacon:
        """Tell the application that its packet cannot arrive. Returns the plain beacon."""
        miss, ack_node = divmod(beacon.ack_node, 1 << wire.MISS_SHIFT)
        beacon = beacon._replace(ack_node=ack_node)
        outbox = self.node.outbox
        is_for_head = outbox.packets and beacon.acknowledges(self.id, outbox.boot, outbox.seq)
        if is_for_head and miss in _MISSES:
            outbox.pop(f"node {outbox.packets[0].dst} {_MISSES[Miss(miss)]}")
        return beacon

    # Promises, which let the channel leave this node asleep.

    def _with_promise(self, data: Data, protocol: Protocol) -> Data:
        slot, src, dst, boot, seq, flags, age, _, _, payload = data
        self._said_empty = bool(flags & FLAG_LAST)
        quiet = min(protocol.quiet_after_success(slot), _MAX_QUIET_OF_DATA)
        return Data(slot, src, dst, boot, seq, flags, age, quiet, self._relayed, payload)

    def _pass(self, slot: int, protocol: Protocol) -> Pass:
        self._said_empty = not self.node.outbox.count()
        flags = wire.FLAG_EMPTY if self._said_empty else 0
        # No promise crosses the wrap of the slot's number, where turns such as TDMA's jump.
        quiet = min(protocol.quiet(slot) - 1, SLOT_MASK - slot, _MAX_QUIET_OF_PASS)
        return Pass(slot, self.id, flags, max(quiet, 0), self._relayed, protocol.hurdles(slot))


def _is_greeting(frame: Frame) -> bool:
    is_refusal = type(frame) is wire.Bye and frame.reason != wire.Reason.DONE
    return is_refusal or isinstance(frame, wire.Invite | wire.Welcome | Damaged)
