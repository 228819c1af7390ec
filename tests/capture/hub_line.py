"""A hub's line in simulated time, with a port that only listens."""

import asyncio

from macstack import Scenario
from macstack.capture.listener import tap_frames
from macstack.net.links.link import serial_link
from macstack.runner import media
from macstack.runner.emulation import Emulation, RunPlan
from tests.nodes import agent_station, plain_node
from tests.simulated_time import Line, Loop, Timer, Transport, simulated_ports

PASSIVE = 99  # the port of the listener


class HubLine:
    """Port 0 is the hub's, and port k is node k's. `starts` has the second at which some start.

    After `record`, `tapped[k]` has what node k heard and sent.
    """

    def __init__(self, own_id=0, starts=None, echo=False, noise=0, **settings):
        self.scenario = scenario = Scenario(link="rs485", **settings)
        self.starts = starts or {}
        ids = range(1, scenario.nodes + 1)
        self.ids = [id for id in ids if id != own_id]
        own_node = agent_station(own_id, scenario.network) if own_id else None
        self.medium = media.hub_medium(scenario, own_node=own_node)
        ports = [0, *self.ids, PASSIVE]
        self.line = Line(ports, shared=True, baud=scenario.baud, echo=echo, noise=noise)
        self.tapped = {id: [] for id in self.ids}

    def record(self, folder):
        """Writes the hub's capture as `hub`, and a dump of the line's bytes as `line`."""
        dump = bytearray()
        self.line.listeners[PASSIVE] = dump.extend
        at_start = self.scenario.nodes - len(self.starts)
        plan = RunPlan(self.medium, self._open_links, at_start, 10, self.scenario.slots)
        with (
            simulated_ports(self._open),
            asyncio.Runner(loop_factory=Loop) as runner,
        ):
            report = runner.run(
                Emulation(self.scenario, plan, Timer()).play(capture=folder / "hub")
            )
            runner.run(asyncio.sleep(0.1))  # The last frame is still on the line.
        (folder / "line").write_bytes(dump)
        return report

    async def _open(self, url, receiver, options):
        link = serial_link(url, receiver, options)
        Transport(self.line, int(url.removeprefix("sim://")), link)
        return link

    async def _open_links(self, stack):
        for id in self.ids:
            stack.callback(asyncio.create_task(self._run_node(id)).cancel)
        await stack.enter_async_context(self.medium.driver.open("sim://0"))

    async def _run_node(self, id):
        await asyncio.sleep(self.starts.get(id, 0))
        driver = plain_node(id, f"sim://{id}", self.scenario.network, self.scenario.baud)
        tap_frames(driver, self.tapped[id].append)
        await driver.run()
