"""Runs a V2Channel's slots with the driver of a hub, and asks the nodes for their counters."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress

from macstack.errors import MacstackError
from macstack.lockstep.realtime import Timer
from macstack.net.hub import HubDriver
from macstack.net.links.stream import SECOND_READER
from macstack.sim.agent_frames import Query, Status
from macstack.sim.hub_channel import V2Channel
from macstack.sim.medium import Medium
from macstack.sim.network import NEVER
from macstack.text import count, duration

TRIES = 12  # Queries for each node; on a noisy line half of them can fail
FIRST_CALLS = 3  # for each node before the first slot, since a first answer is often slow


class HubMedium(Medium):
    """It is its own clock. `timeout` is how long a run of a set length waits for its port."""

    channel: V2Channel

    def __init__(
        self, channel: V2Channel, driver: HubDriver, timeout: float | None, timer: Timer
    ) -> None:
        super().__init__()
        self.channel = channel
        self.driver = driver
        self._timeout = timeout
        self._now = timer.now
        self.port = driver.port
        self.port.on_frame = channel.note_frame
        if self.port.own_id:
            channel.roster.note_link(self.port.own_id, channel.link)

    async def run(self, until: int = NEVER) -> None:
        driver = self.driver
        while self.channel.slot < until:
            if not self.port.line.link.is_open:
                await self._wait_for_port(None if until == NEVER else self._timeout)
            await driver.prepare_slot()
            await driver.exchange(self.channel.open_slot(self._now()))
            driver.end_slot(self.channel.close_slot(self._now()))

    async def _wait_for_port(self, timeout: float | None) -> None:
        line = self.port.line
        try:
            await asyncio.wait_for(line.reopen(), timeout)
        except TimeoutError:
            waited = duration(timeout or 0)
            raise MacstackError(f"{line.port} was unplugged, and not back in {waited}") from None

    async def roll_call(self) -> set[int]:
        others = [node for node in self.channel.network.ids if node != self.port.own_id]
        present = self.port.roll_call.present
        for node in others:
            if node not in present:
                await self.driver.caller.call(node, is_expected=True)
        if present.issuperset(others) and not self.port.is_radio:
            for node in FIRST_CALLS * others:
                await self.driver.caller.call(node)
        await asyncio.sleep(0)  # a line that has been unplugged answers at once
        return present | ({self.port.own_id} - {0})

    async def collect(self, patience: float, final: bool) -> set[int]:
        channel = self.channel
        channel.is_slot_open = False
        await self.driver.end()
        reported: set[int] = set()
        if final and self.port.is_radio:
            patience += TRIES * len(channel.with_agent) * self.port.times.patience
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                for _ in range(TRIES):
                    await self._ask(channel.with_agent - reported, reported)
        channel.settle()
        for node in self.port.roll_call.gone:
            channel.disconnect(node, lost=False)
        # Only a node that has sent test packets is known to have an agent to ask.
        return reported | (channel.roster.linked - channel.with_agent)

    async def _ask(self, nodes: Iterable[int], reported: set[int]) -> None:
        for node in sorted(nodes):
            if node == self.port.own_id:
                reported.add(node)
                continue
            await self.port.send([Query(node, self.channel.network.guard)])
            for heard in await self.driver.caller.answers(self.port.times.patience, node):
                if type(heard.frame) is Status:
                    reported.add(heard.frame.src)

    def may_ignore_query(self, node: int) -> bool:
        return node in self.channel.with_application

    def close(self, done: bool) -> None:
        if done and not self.is_closed:
            self.driver.dismiss_nodes()
        self.is_closed = True

    def why_not_heard(self, node: int) -> str:
        if self.port.line.link.why_no_answer() == SECOND_READER:
            return SECOND_READER
        if garbled := self.port.health.garbled_slots:
            return f"{count(garbled, 'slot')} held bytes too garbled to tell who sent them"
        return ""

    def warnings(self) -> list[str]:
        return self.port.health.warnings(self.channel.slot)
