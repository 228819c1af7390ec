"""One link into the channel: its greeting, its answers, and what is done when they fail.

Waits are counted in ticks, so that time which the channel spends suspended is not held against
a node.
"""

import logging
import secrets
from collections.abc import Callable, Sequence
from typing import Protocol

from macstack.core import frames as v2
from macstack.core.frames import Damaged
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import Frame, encode, wire_size
from macstack.lockstep.connection_state import INVITING, PAUSED, TRANSITIONS, WAITING, Event
from macstack.lockstep.frames import Data, Pass, Reason
from macstack.lockstep.greeting import is_proven, prove
from macstack.lockstep.link import FrameLink
from macstack.lockstep.link_channel import LinkChannel
from macstack.lockstep.roster import objection
from macstack.sim.agent_frames import Query, Status
from macstack.sim.watcher import Mark
from macstack.text import duration

log = logging.getLogger("macstack")

TICK = 0.05  # seconds
INVITE_EVERY = 5  # a device that has just booted joins within a quarter of a second
DIAGNOSE_AFTER = 60  # longer than the 2 s for which a boot loader may ignore its input
SILENT_AFTER = 100  # a socket's client has 5 s to greet
PAUSE_AFTER_REFUSAL = 40
PAUSE_AFTER_SILENCE = 600  # a device that greets and never answers stalls every other node
FIRST_RETRY = 2  # the wait doubles from here
LONGEST_RETRY = 20
MAX_BACKLOG = 1 << 18  # bytes; several times the largest request

_CALLED = Event.CALLED
_ANSWERED = Event.ANSWERED


class Server(Protocol):
    """What a connection needs from the server that it belongs to."""

    channel: LinkChannel
    secret: bytes | None
    timeout: float | None

    def opened(self, connection: "Connection") -> None: ...
    def closed(self, connection: "Connection") -> None: ...
    def claim(self, node: int, connection: "Connection", session: int) -> bool: ...
    def answered(self, answer: Data | Pass) -> None: ...
    def reported(self, status: Status) -> None: ...
    def left(self, node: int) -> None: ...
    def lose(self, node: int, what: str, cause: str = "") -> None: ...
    def note_refusal(self, who: str, why: str) -> None: ...
    def progress(self) -> None: ...


class Connection:
    """`attached_as` is the id that the user gave this port, or 0.

    A connection that `needs_proof` admits only a node that knows the server's secret. One that
    `is_watched` leads to a process whose failure the launcher reports.
    """

    _link: FrameLink

    def __init__(
        self, server: Server, *, needs_proof: bool, attached_as: int = 0, is_watched: bool = False
    ) -> None:
        self.state = INVITING
        self.node = 0  # the one that has joined on it
        self.attached_as = attached_as
        self.refusal = ""  # the latest, until a node is admitted
        self._server = server
        self._channel = server.channel
        self._needs_proof = needs_proof
        self._is_watched = is_watched
        self._nonce = secrets.token_bytes(len(wire.NO_TOKEN))
        self._request: Sequence[Frame] = ()  # the latest
        self._ticks_in_state = 0
        self._pause = 0  # ticks
        self._retry_at = 0  # ticks in WAITING
        self._has_replied = False  # in this tick: however much arrives, it gets one reply a tick

    def _change(self, event: Event) -> None:
        if state := TRANSITIONS[self.state].get(event):
            self.state = state
            self._ticks_in_state = 0
            self._retry_at = FIRST_RETRY

    # What the server asks for.

    def request(self, frames: Sequence[Frame]) -> None:
        self._note_request(frames)
        self._link.send(frames)

    def prepare(self, frames: Sequence[Frame]) -> Callable[[], None]:
        """Do all the work of `request` but the sending."""
        self._note_request(frames)
        return self._link.prepare(frames)

    def _note_request(self, frames: Sequence[Frame]) -> None:
        self._request = frames
        if self.node in self._channel.waiting:
            self._change(_CALLED)
        if self._link.is_cable:
            self._show_sent(frames)

    def drop(self) -> None:
        """Part from the node. A socket is closed, and a cable stays open for the next."""
        if self.state is WAITING and self.node not in self._channel.roster.answering:
            self._pause = PAUSE_AFTER_SILENCE
            self._change(Event.TURNED_AWAY)
        else:
            self._change(Event.DROPPED)
        self.node = 0
        if not self._link.is_cable:
            self._link.close()

    def close(self, done: bool) -> None:
        if done and self.node:
            self._send(wire.Bye(Reason.DONE))
        self.node = 0
        self._link.close()

    def why_not_heard(self) -> str:
        if self.node:
            return self._link.why_no_answer()
        if self.refusal:
            return f"{self._link.name} was refused: {self.refusal}"
        return f"{self._link.name} {self._link.why_no_frames()}"

    # What the link tells.

    def link_opened(self, link: FrameLink) -> None:
        self._link = link
        self._server.opened(self)
        self._send(wire.Invite(self._nonce))

    def link_closed(self) -> None:
        self._change(Event.LINK_CLOSED)
        self._server.closed(self)
        if self.node:
            what = "was unplugged" if self._link.is_cable else "closed its link"
            self._server.lose(self.node, what)

    def frames_received(self, frames: list[Frame]) -> None:
        channel = self._channel
        for frame in frames:
            if self._link.is_cable and type(frame) is not Data:  # its slot's end shows Data
                self._show(frame, Mark.DAMAGED if type(frame) is Damaged else Mark.CONTROL)
            if (type(frame) is Pass or type(frame) is Data) and 0 < frame.src == self.node:
                self._on_answer(frame)
            elif self._link.is_open:
                self._on_other(frame)
        if not channel.waiting:
            self._server.progress()

    def _on_answer(self, answer: Data | Pass) -> None:
        channel = self._channel
        self._server.answered(answer)
        # In real time, even a late answer shows that the node lives.
        if self.node not in channel.waiting or not channel.is_lock_step:
            self._change(_ANSWERED)

    def _on_other(self, frame: Frame) -> None:
        match frame:
            case wire.Hello():
                self._on_hello(frame)
            case Damaged() if frame.version != wire.VERSION:
                why = f"it speaks wire version {frame.version}, not {wire.VERSION}"
                self._refuse(Reason.VERSION, why)
            case v2.Beacon() | v2.Announce():
                self._refuse(Reason.VERSION, "it is a hub of wire version 2, and not a node")
            case _ if not self.node:
                if not self._link.is_cable:  # on a cable it may be boot text
                    self._refuse(Reason.JUNK, "it sent something other than a greeting")
            case Damaged():
                self._on_damaged()
            case Pass() | Data() | Status() if frame.src != self.node:
                if type(frame) is Data:
                    self._show(frame, Mark.REFUSED)
                self._refuse(Reason.SOURCE, f"node {self.node} sent a frame as node {frame.src}")
            case Status():
                self._stop_waiting_if_not_wanted()
                self._server.reported(frame)
            case Query():
                self._send(self._channel.presence(self.node, frame.node))
            case wire.Bye():
                self._server.left(self.node)

    def _on_damaged(self) -> None:
        self._channel.note_damaged(self.node)
        if not self._has_replied and not self._link.unfinished_frame():
            self._has_replied = True
            self._retry()

    def _stop_waiting_if_not_wanted(self) -> None:
        if self.node not in self._channel.waiting:
            self._change(Event.ANSWERED)

    # The greeting.

    def _on_hello(self, hello: wire.Hello) -> None:
        node = hello.node or self.attached_as
        if refusal := self._objection(hello, node):
            self._refuse(*refusal)
        elif not self._server.claim(node, self, hello.session):
            self._refuse(Reason.TAKEN, f"node {node} has joined already")
        elif not (self.node and self._has_replied):
            self._welcome(hello, node)

    def _objection(self, hello: wire.Hello, node: int) -> tuple[Reason, str] | None:
        secret = self._server.secret if self._needs_proof else None
        if not is_proven(hello.proof, secret, b"node", self._nonce, hello.nonce):
            return Reason.SECRET, "it does not know the channel's secret"
        if refusal := objection(hello, self._channel.network, self.attached_as):
            return refusal
        if self.node and self.node != node:
            return Reason.ID, f"node {self.node} greeted as node {node}"
        return None

    def _welcome(self, hello: wire.Hello, node: int) -> None:
        old_session = self._channel.roster.sessions[node]
        had_left = self._channel.state(node) == "left"
        proof = prove(self._server.secret, b"channel", self._nonce, hello.nonce)
        welcome = self._channel.admit(node, hello, self._link.kind, proof)
        self._channel.traffic.waits.begin_wait(node)
        if had_left:
            log.info("node %d has joined again", node)
        elif old_session and welcome.session != old_session:
            log.info("node %d has rebooted", node)
        elif old_session and not self.node:
            log.info("node %d is back", node)
        self.node = node
        self.refusal = ""
        self._change(Event.WELCOMED)
        self._stop_waiting_if_not_wanted()
        self._has_replied = True
        if hello.flags & wire.FLAG_SMALL_INPUT:
            self._link.trickle(may_fall_behind=self._channel.is_lock_step)
        self._send(welcome)

    def _refuse(self, reason: Reason, why: str) -> None:
        """A node that has joined is only told. Anybody else is turned away."""
        self._server.note_refusal(self._link.name, why)
        self.refusal = why
        if not self._has_replied:
            self._has_replied = True
            self._send(wire.Bye(reason, why.encode()))
        if not self.node:
            self._pause = PAUSE_AFTER_REFUSAL
            self._change(Event.TURNED_AWAY)
            if not self._link.is_cable:
                self._link.close()

    # The passing of time.

    def tick(self) -> None:
        self._ticks_in_state += 1
        self._has_replied = False
        if self.state is PAUSED and self._ticks_in_state >= self._pause:
            self._change(Event.PAUSE_ENDED)
        if self.state is INVITING:
            self._invite()
        elif self.node and self._has_stopped_reading():
            self._server.lose(self.node, "stopped reading")
        elif self.state is WAITING:
            self._wait()

    def _invite(self) -> None:
        link = self._link
        ticks = self._ticks_in_state
        if not link.is_cable and ticks >= SILENT_AFTER:
            self._refuse(Reason.SILENT, f"it sent no greeting in {duration(SILENT_AFTER * TICK)}")
        elif ticks % INVITE_EVERY == 0 and not link.backlog():
            self._send(wire.Invite(self._nonce))
        if link.is_cable and ticks == DIAGNOSE_AFTER and not self._is_watched:
            log.warning("%s", self.why_not_heard())

    def _has_stopped_reading(self) -> bool:
        waits_for_ever = self._channel.is_lock_step and not self._server.timeout
        return not waits_for_ever and self._link.backlog() > MAX_BACKLOG

    def _wait(self) -> None:
        timeout = self._server.timeout
        exchange = len(encode(self._request)) + wire_size(Data, self._channel.network.payload)
        waited = self._ticks_in_state - self._link.airtime(exchange) / TICK
        if timeout and waited * TICK > timeout:
            what = f"gave no answer for {duration(timeout)}"
            self._server.lose(self.node, what, self._link.why_no_answer())
        elif waited >= self._retry_at:
            self._retry_at = self._ticks_in_state + min(self._ticks_in_state, LONGEST_RETRY)
            self._retry()

    def _retry(self) -> None:
        """In lock-step, a request or an answer that real noise has hit would stall everybody."""
        channel = self._channel
        if channel.is_lock_step and self.node in channel.waiting and not self._link.backlog():
            self._send(*self._request)

    # Sending. A device cannot capture its own link, so the channel shows all frames on a cable.

    def _send(self, *frames: Frame) -> None:
        if self._link.is_cable:
            self._show_sent(frames)
        self._link.send(frames)

    def _show_sent(self, frames: Sequence[Frame]) -> None:
        for frame in frames:
            self._show(frame, Mark.CONTROL)

    def _show(self, frame: Frame, mark: Mark) -> None:
        self._channel.show(self.node or self.attached_as, frame, mark)
