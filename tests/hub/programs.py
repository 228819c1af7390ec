"""Programs such as users write, to run on a `macstack.Simulation`."""

import asyncio
from collections import defaultdict

import macstack
from macstack.lockstep.codec import encode
from macstack.runner import media
from macstack.runner.emulation import Emulation, RunPlan
from tests.nodes import plain_node

HUB = 0  # its port
USB_HOLD = 0.016

# What each hands over at once: after so much idle time, or at so many bytes.
RECEIVERS = {
    "usb": {"idle": 0.001, "fifo": 256},
    "usb with echo": {"idle": 0.001, "fifo": 256, "echo": True},
    "esp32": {"idle": 0.0002, "fifo": 120},
    "server": {"idle": 0.005, "fifo": 1024, "latency": 0.001},
}


class Programs:
    """Node k is at port k, unless it is told otherwise. A port is made at its first use."""

    def __init__(self, simulation):
        self.ports = defaultdict(simulation.port)
        self.inboxes = defaultdict(list)  # by node, over all its lives
        self.test_nodes = {}  # their tasks, by id
        self._simulation = simulation

    def use_ports(self, numbers, **adapter):
        self.ports |= {number: self._simulation.port(**adapter) for number in numbers}

    def hub(self, nodes=4, port=HUB, **settings):
        return macstack.hub(self.ports[port], nodes=nodes, id=1, **settings)

    def join(self, id, port=None, **settings):
        return macstack.join(self.ports[port or id], id, **settings)

    def start(self, joining, program=None):
        """A program that keeps what it receives, and runs `program` beside that."""

        async def live():
            async with joining as node:
                reading = asyncio.create_task(self._read(node))
                try:
                    if program:
                        await program(node)
                    await asyncio.shield(reading)
                finally:
                    reading.cancel()

        return asyncio.create_task(live())

    async def _read(self, node):
        async for packet in node:
            self.inboxes[node.id].append(packet)

    async def hub_command(self, scenario, ids, **outputs):
        """What `macstack hub` does, with a plain `macstack node` for each of `ids`."""
        medium = media.hub_medium(scenario)

        async def open_links(stack):
            await stack.enter_async_context(medium.driver.open(self.ports[HUB]))
            for id in ids:
                self.test_nodes[id] = asyncio.create_task(plain_node(id, self.ports[id]).run())
                stack.callback(self.test_nodes[id].cancel)

        plan = RunPlan(medium, open_links, 0, 10, scenario.slots)
        return await Emulation(scenario, plan).play(**outputs)

    def frames(self, kind, port=None, since=0):
        return [
            frame
            for frame in self._simulation.frames
            if frame.kind == kind and frame.time >= since
            if port is None or frame.port is self.ports[port]
        ]

    def payloads(self, node, src=None):
        return [packet.payload for packet in self.inboxes[node] if src in (None, packet.src)]

    def replace(self, predicate, send, count=None):
        """Each such frame is lost, and `send(port, its bytes)` can put something in its place."""
        is_replacing = False

        def send_instead(frame):
            nonlocal is_replacing
            if is_replacing or not predicate(frame):
                return False
            is_replacing = True
            send(frame.port, encode([frame._frame]))
            is_replacing = False
            return True

        self._simulation.drop(send_instead, count)


def is_kind(kind):
    return lambda frame: frame.kind == kind


def later(seconds, function, *args):
    asyncio.get_running_loop().call_later(seconds, function, *args)


class Sender:
    """A program that sends numbered packets one by one, and keeps the fate of each."""

    def __init__(self, to, packets=10**9, pause=0):
        self.confirmed, self.failed, self.errors = [], [], set()
        self.unknown = []  # it crashed while it waited for these
        self._to, self._left, self._pause = to, packets, pause
        self._number = 0
        self.done = asyncio.Event()

    async def __call__(self, node):
        while self._left:
            self._left -= 1
            self._number += 1
            payload = b"%016d" % self._number
            self.unknown.append(payload)
            try:
                await node.send(payload, to=self._to, wait=True)
                self.confirmed.append(payload)
            except macstack.MacstackError as error:
                self.failed.append(payload)
                self.errors.add(str(error))
            self.unknown.pop()
            if self._pause:
                await asyncio.sleep(self._pause)
        self.done.set()

    def check(self, received):
        """Each arrived at most once and in order, and each confirmed one did."""
        assert received == sorted(set(received))
        assert set(self.confirmed) <= set(received)
        assert set(received) <= {*self.confirmed, *self.failed, *self.unknown}
