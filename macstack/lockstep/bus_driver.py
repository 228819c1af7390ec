"""Carries a BusChannel's frames on one serial port, and asks the nodes for their counters."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial

from macstack.errors import MacstackError
from macstack.lockstep import frames as wire
from macstack.lockstep.bus_channel import BusChannel
from macstack.lockstep.codec import Frame
from macstack.lockstep.link import FrameLink
from macstack.lockstep.timing import EVERYBODY
from macstack.net.links import kept_open
from macstack.net.links.link import SECOND_READER, SerialOptions
from macstack.sim.agent_frames import Query, Status
from macstack.sim.medium import Medium, line_warnings, why_garbled
from macstack.text import count, duration

log = logging.getLogger("macstack")

TRIES = 3  # Queries for each node
TRIAL_GUARDS = (2000, 8000, 32_000)  # microseconds; for a node that is not heard with less


class BusDriver(Medium):
    """`airtime` is how long the frames of one slot can take."""

    channel: BusChannel
    _link: FrameLink

    def __init__(self, channel: BusChannel, slot_time: float, airtime: float) -> None:
        super().__init__()
        self.channel = channel
        self.shortest_slot = airtime
        self._slot_time = slot_time
        self._port = ""  # until it has been opened
        self._reported: set[int] = set()  # the nodes that have answered a Query
        self._unplugged_slots = 0

    def attach(self, port: str, serial: SerialOptions) -> AbstractAsyncContextManager[None]:
        """Keep the port open, through unplugging."""
        return kept_open(port, lambda: FrameLink(self), serial, lambda: not self.is_closed)

    # What the link tells.

    def link_opened(self, link: FrameLink) -> None:
        if self._port:
            log.info("the bus %s is back", self._port)
        self._link = link
        self._port = link.name

    def link_closed(self) -> None:
        if not self.is_closed:
            log.warning("the bus %s was unplugged (slot %d)", self._port, self.channel.slot)

    def frames_received(self, frames: list[Frame]) -> None:
        channel = self.channel
        for frame in frames:
            channel.hear(frame)
            if type(frame) is Status and frame.src in channel.network.ids:
                self._reported.add(frame.src)
                self.news.set()
            elif type(frame) is wire.Data and frame.src in channel.network.ids and self.on_answer:
                self.on_answer(frame.src, channel.hub.slot_of(frame.slot))

    # For the clock.

    def prepare_slot(self) -> Mapping[int, Callable[[], None]]:
        if not self._link.is_open:
            self._unplugged_slots += 1
            self.channel.skip_slot()
            return {}
        frames = self.channel.open_slot()
        return {EVERYBODY: partial(self._send, frames)} if frames else {}

    def end_slot(self) -> None:
        self._link.end_frame()  # what has come without its closing zero was cut off
        self.channel.close_slot()

    def _send(self, frames: Sequence[Frame]) -> None:
        if self._link.is_open:
            self._link.send(frames)
            for frame in frames:
                self.channel.show(0, frame)

    # For the run.

    async def roll_call(self) -> set[int]:
        await self._ask_the_silent(self.channel.network.ids)
        return set(self._reported)

    async def collect(self, timeout_s: float, final: bool) -> set[int]:
        channel = self.channel
        last_beacon = channel.stop_listening()
        if not self._link.is_open:
            raise MacstackError(f"the bus {self._port} was unplugged, and did not come back")
        if final:
            self._send([last_beacon])
        # Those that have been heard come first, in case the time runs out.
        members = channel.roster.members
        nodes = sorted(channel.roster.linked, key=lambda node: (not members[node].link, node))
        self._reported.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await asyncio.sleep(self._slot_time)
                for _ in range(TRIES):
                    await self._ask_the_silent(nodes)
                for node in nodes:
                    if node not in self._reported:
                        await self._examine(node)
        return set(self._reported)

    async def _ask_the_silent(self, nodes: Sequence[int]) -> None:
        for node in nodes:
            if node not in self._reported:
                await self._ask(node, self.channel.network.guard)

    async def _examine(self, node: int) -> None:
        """Find out why a node does not answer, by letting it wait longer before it does."""
        health = self.channel.health
        guard = self.channel.network.guard
        was_garbled = []
        for longer in TRIAL_GUARDS:
            if longer <= guard:
                continue
            if await self._ask(node, longer):
                if not await self._ask(node, guard):
                    health.note("driver", _late_driver(node, longer / 1e6))
                self._reported.add(node)
                return
            was_garbled.append(health.is_garbled)
        if was_garbled and all(was_garbled):
            health.note_garbled_answers(node)

    async def _ask(self, node: int, guard: int) -> bool:
        """Send a Query, and return whether a Status came."""
        self._reported.discard(node)
        self.news.clear()
        self.channel.health.forget_junk()
        self._send([Query(node, guard)])
        await self.wait_for_news(2 * self._slot_time + guard / 1e6)
        await asyncio.sleep(self.channel.network.guard / 1e6)  # for the node's driver to let go
        if node not in self._reported:
            self._link.end_frame()
        return node in self._reported

    def may_ignore_query(self, node: int) -> bool:
        """It may have no test agent. Or it was a program, which cannot say that it leaves."""
        return node not in self.channel.with_agent or node in self.channel.with_application

    def close(self, done: bool) -> None:
        self.is_closed = True
        if self._port:
            if done:
                self._send([wire.Bye(wire.Reason.DONE)])
            self._link.close()

    def why_not_heard(self, node: int) -> str:
        if self._port and self._link.why_no_answer() == SECOND_READER:
            return SECOND_READER
        return why_garbled(self.channel.health)

    def warnings(self) -> list[str]:
        found = line_warnings(self.channel.health, self.channel)
        if self._unplugged_slots:
            slots = count(self._unplugged_slots, "slot")
            found.append(f"the bus {self._port} was unplugged for {slots}, which passed as idle")
        return found


def _late_driver(node: int, guard_s: float) -> str:
    return (
        f"node {node} is heard only if it waits before it answers: the channel's driver is"
        f" released too late; try --guard {duration(guard_s)}"
    )
