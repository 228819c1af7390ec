"""A scenario's hub and nodes in one process, on a virtual clock.

The event loop stays real, for the page, `ctl` and signals. The clock runs only while the run waits
for its hub, so nothing that happens on that loop can change what happens on the medium.
"""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from functools import partial
from math import inf

from macstack.core.hub import Hub
from macstack.net.driver import Driver
from macstack.net.gateway import HubDriver
from macstack.protocols.plugins import blaming_protocols
from macstack.runner import media
from macstack.runner.images import build_with_ids, without_test_agent
from macstack.runner.local_node import LocalNode, agent_station
from macstack.runner.virtual_channel import VirtualChannel
from macstack.scenario.links import GATEWAY, is_radio
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import seconds
from macstack.sim.hub_medium import HubMedium
from macstack.sim.network import NEVER
from macstack.virtual.board import Boards
from macstack.virtual.clock import Clock
from macstack.virtual.media import DEFAULT_TURNAROUND_S, Line, Medium, Radios
from macstack.virtual.port import Port

EVENTS_A_TURN = 200  # of the event loop


class _ClockDriver(HubDriver):
    """To wait, it runs the clock."""

    def __init__(self, hub: Hub, clock: Clock) -> None:
        super().__init__(hub)
        self._clock = clock
        self._events = 0

    async def until(self, is_ready: Callable[[], bool]) -> None:
        with blaming_protocols():
            while not self.error and not is_ready():
                has_run = self._clock.step()
                assert has_run, "a hub that is at work has a deadline"
                self._events += 1
                if not self._events % EVENTS_A_TURN:
                    await asyncio.sleep(0)
            if self.error:
                raise self.error


class VirtualHub(HubMedium):
    channel: VirtualChannel

    def __init__(self, scenario: Scenario) -> None:
        own_node = agent_station(scenario, GATEWAY) if scenario.interval else None
        super().__init__(VirtualChannel(scenario), own_node, rts=False, timeout_s=None)
        self.clock = Clock()
        self.driver = _ClockDriver(self.hub, self.clock)
        self.nodes: dict[int, Driver] = {GATEWAY: self.driver} if own_node else {}  # in Python
        self.seconds = 0.0  # that its slots have taken
        self._scenario = scenario
        turnaround_s = seconds(scenario, "turnaround")
        self._turnaround_s = DEFAULT_TURNAROUND_S if turnaround_s is None else turnaround_s
        self._medium = self._new_medium()
        self._medium.intercept = self.channel.intercept

    async def launch(self, stack: AsyncExitStack) -> None:
        """Port k is node k's, as the air's losses name them. The hub has port 0."""
        scenario = self._scenario
        channel = self.channel
        images = await build_with_ids(scenario)
        channel.roster.applications |= without_test_agent(scenario)
        boards = stack.enter_context(closing(Boards(self._medium, self._turnaround_s)))
        hubs_port = self._new_port()
        for id in channel.network.ids:
            channel.roster.note_link(id, scenario.link)
            channel.taps[id] = boards.boot(images[id]) if id in images else self._start_node(id)
        await stack.enter_async_context(self.driver.open(hubs_port))

    async def run(self, until: int = NEVER) -> None:
        began = self.clock.now
        try:
            await self.driver.carry_out(partial(self.hub.run, until_slot=until))
        finally:
            self.seconds += self.clock.now - began

    def stop_early(self) -> None:
        self.hub.until_slot = 0

    async def collect(self, timeout_s: float, final: bool) -> set[int]:
        """A timeout in real time would make the capture depend on the machine."""
        self.channel.cut_off(set())
        return await super().collect(inf, final)

    def _new_medium(self) -> Medium:
        scenario = self._scenario
        if not is_radio(scenario):
            return Line(self.clock, scenario.baud, scenario.noise or 0, scenario.seed)
        radios = Radios(self.clock, media.air_settings(scenario))
        media.report_misses(radios.air, self.channel)
        return radios

    def _new_port(self) -> Port:
        scenario = self._scenario
        if is_radio(scenario):  # The air has the latency.
            return Port(self._medium, self._turnaround_s)
        latency_s = seconds(scenario, "latency") or 0
        return Port(self._medium, self._turnaround_s, latency_s, echo=scenario.echo)

    def _start_node(self, id: int) -> Port:
        port = self._new_port()
        if id not in self.nodes:
            driver = LocalNode(self._scenario, id, port, self._fail_later)
            self.nodes[id] = driver
            port.open_link(driver, driver.serial)
            if self._scenario.interval and driver.station:
                self.channel.sensors[id] = driver.station
        return port

    def _fail_later(self, error: Exception) -> None:
        """The nodes all run the same code, so an error of one ends the run."""
        self.clock.call_later(0, self.driver.fail, error)
