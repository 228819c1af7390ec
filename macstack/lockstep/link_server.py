"""Carries a LinkChannel's frames: it holds a connection to each node, or the node itself."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager

from macstack.lockstep import frames as wire
from macstack.lockstep.codec import Frame
from macstack.lockstep.connection import TICK, Connection
from macstack.lockstep.frames import Data, Pass
from macstack.lockstep.in_process import InProcessNode, start_in_process
from macstack.lockstep.link import FrameLink
from macstack.lockstep.link_channel import LinkChannel
from macstack.net import links
from macstack.net.links.link import SerialOptions
from macstack.protocols.registry import find_protocol
from macstack.sim.agent_frames import Query, Status
from macstack.sim.medium import Medium

log = logging.getLogger("macstack")

ROLL_CALL = 0.1  # seconds that a roll call waits for a node to join
ASK_AGAIN = 1.0  # seconds before a Query that has no answer is repeated


class LinkServer(Medium):
    """`timeout` is how long a node may owe an answer; None waits for ever, for a debugger."""

    channel: LinkChannel

    def __init__(self, channel: LinkChannel, timeout: float | None, secret: bytes | None) -> None:
        super().__init__()
        self.channel = channel
        self.timeout = timeout
        self.secret = secret
        self.nodes: dict[int, Connection | InProcessNode] = {}  # those that have joined
        self._connections: set[Connection] = set()
        self._reported: set[int] = set()  # the nodes that have answered the latest Query
        self._ignoring_queries: set[int] = set()  # not worth waiting for again
        self._has_sent_last_beacon = False
        self._answered_last_beacon: set[int] = set()
        self._on_progress: Callable[[], None] = self.news.set
        self._ticker: asyncio.TimerHandle | None = None

    # Making links.

    def listen(self, url: str) -> AbstractAsyncContextManager[str]:
        return links.listen(url, lambda: FrameLink(Connection(self, needs_proof=True)))

    def attach(
        self, url: str, node: int, serial: SerialOptions
    ) -> AbstractAsyncContextManager[None]:
        """Keep a serial port open, through unplugging. With `node` 0 the device names itself."""

        def new_receiver() -> FrameLink:
            # Whoever can reach a serial port is at the machine, so firmware needs no secret.
            return FrameLink(Connection(self, needs_proof=links.is_socket(url), attached_as=node))

        return links.kept_open(url, new_receiver, serial, lambda: not self.is_closed)

    def start_in_process(self, ids: Iterable[int]) -> None:
        protocol = find_protocol(self.channel.network.protocol)
        self.nodes.update(start_in_process(self.channel, protocol, ids))

    # For the clocks.

    def begin_slot(self) -> None:
        for node, frames in self.channel.open_slot().items():
            self.nodes[node].request(frames)

    def prepare_slot(self) -> Mapping[int, Callable[[], None]]:
        requests = self.channel.open_slot()
        return {node: self.nodes[node].prepare(frames) for node, frames in requests.items()}

    def end_slot(self) -> None:
        self.channel.close_slot()

    def waits_for_outside(self, is_endless: bool) -> bool:
        return self.channel.waits_for_outside(is_endless)

    def report_progress_to(self, listener: Callable[[], None] | None) -> None:
        self._on_progress = listener or self.news.set

    # For the connections.

    def opened(self, connection: Connection) -> None:
        self._connections.add(connection)
        if not self._ticker:
            self._ticker = asyncio.get_running_loop().call_later(TICK, self._tick)

    def closed(self, connection: Connection) -> None:
        self._connections.discard(connection)

    def claim(self, node: int, connection: Connection, session: int) -> bool:
        """Give a node's id to a connection, unless another node holds it."""
        holder = self.nodes.get(node)
        if holder and holder is not connection:
            is_same_node = session == self.channel.roster.sessions[node]
            if not isinstance(holder, Connection) or not is_same_node:
                return False
            holder.drop()  # the node is on a new link, before the old one was seen to die
            self.channel.stop_waiting([node])
        self.nodes[node] = connection
        self.news.set()
        return True

    def answered(self, answer: Data | Pass) -> None:
        is_wake = wire.is_wake(answer)
        if is_wake:
            self.channel.traffic.waits.begin_wait(answer.src)
        elif self._has_sent_last_beacon:
            self._answered_last_beacon.add(answer.src)
            self.channel.confirm_relays(answer)
        self.channel.receive(answer)
        if self.on_answer and not is_wake:
            self.on_answer(answer.src, self.channel.hub.slot_of(answer.slot))

    def reported(self, status: Status) -> None:
        self.channel.take_status(status)
        self._reported.add(status.src)
        self.news.set()

    def left(self, node: int) -> None:
        log.info("node %d left", node)
        self._drop(node)
        self.channel.disconnect(node, lost=False)
        self.news.set()

    def lose(self, node: int, what: str, cause: str = "") -> None:
        self._drop(node)
        super().lose(node, what, cause)
        self._on_progress()

    def progress(self) -> None:
        self._on_progress()

    def _drop(self, node: int) -> None:
        holder = self.nodes.pop(node, None)
        if isinstance(holder, Connection):
            holder.drop()

    def _tick(self) -> None:
        self._ticker = asyncio.get_running_loop().call_later(TICK, self._tick)
        for connection in list(self._connections):
            connection.tick()

    # For the run.

    async def roll_call(self) -> set[int]:
        if len(self.nodes) < self.channel.network.nodes:
            await self.wait_for_news(ROLL_CALL)
        return set(self.nodes)

    async def collect(self, timeout_s: float, final: bool) -> set[int]:
        channel = self.channel
        channel.stop_waiting(channel.network.ids)
        now = asyncio.get_running_loop().time
        deadline = now() + timeout_s
        self._has_sent_last_beacon = final
        reported: set[int] = set()
        owing = set(self.nodes)
        while owing and now() < deadline:
            self._reported.clear()
            for node in owing:
                self._ask(node, final)
            if not final:
                owing -= self._ignoring_queries
            ask_again = min(deadline, now() + ASK_AGAIN)
            while (owing & self.nodes.keys()) - self._reported and now() < ask_again:
                await self.wait_for_news(ask_again - now())
            reported |= self._reported
            owing = {node for node in owing & self.nodes.keys() if self._owes_more(node)}
        self._ignoring_queries = channel.roster.applications - reported
        return reported

    def _owes_more(self, node: int) -> bool:
        if self.channel.relays[node].waiting:
            return True
        if node in self.channel.roster.applications and self.may_ignore_query(node):
            return False
        return node not in self._reported

    def may_ignore_query(self, node: int) -> bool:
        """A node that answers the last beacon is alive, and only has no test agent."""
        return node in self._answered_last_beacon

    def _ask(self, node: int, final: bool) -> None:
        frames: list[Frame] = []
        if final:
            frames += self.channel.request(node)
        else:
            frames += self.channel.relays[node].take(self.channel.slot)
        holder = self.nodes[node]
        holder.request([*frames, Query(node)])
        if isinstance(holder, InProcessNode):  # it has answered already
            self._reported.add(node)

    def close(self, done: bool) -> None:
        self.is_closed = True
        if self._ticker:
            self._ticker.cancel()
        for connection in list(self._connections):
            connection.close(done)

    def why_not_heard(self, node: int) -> str:
        for connection in self._connections:
            if node in (connection.node, connection.attached_as):
                return connection.why_not_heard()
        return ""

    def refused_nodes(self) -> set[int]:
        return {connection.attached_as for connection in self._connections if connection.refusal}
