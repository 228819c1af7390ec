"""A hub's line in simulated time. Programs use `macstack.hub` and `macstack.join` on its ports."""

import asyncio
import functools
import inspect
from collections import defaultdict
from contextlib import suppress

import macstack
from macstack.lockstep.codec import Decoder
from macstack.net.links.link import LinkDown, serial_link
from macstack.runner import media
from macstack.runner.emulation import Emulation, RunPlan
from tests.nodes import plain_node
from tests.simulated_time import Line, Loop, Timer, Transport, simulated_ports

HUB = 0  # its port
USB_HOLD = 0.016


def now():
    return asyncio.get_running_loop().time()


def simulated(test):
    """Runs an async test in simulated time."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        with (
            simulated_ports(lambda *link: Net.current.open_link(*link)),
            asyncio.Runner(loop_factory=Loop) as runner,
        ):
            runner.run(test(*args, **kwargs))

    run.__signature__ = inspect.signature(test)
    del run.__wrapped__
    return run


class Net:
    """`sent` has the time, port and frame of all that was written."""

    def __init__(self, ports=6, baud=115_200, **options):
        self.line = Line(list(range(ports)), shared=True, baud=baud, **options)
        self.line.spoil = self._spy
        self.spoil = lambda port, frames, data: data
        self.sent = []
        self.unplugged = set()
        self.usb = set()  # these ports hand over what they have received every 16 ms
        self.delays = {}  # and these each byte after so many seconds
        self.inboxes = defaultdict(list)  # by node, over all its lives
        self._transports = {}
        Net.current = self

    def url(self, port):
        return f"sim://{port}"

    def hub(self, nodes=4, port=HUB, **settings):
        return macstack.hub(self.url(port), nodes=nodes, id=1, **settings)

    def join(self, id, port=None, **settings):
        return macstack.join(self.url(port or id), id, **settings)

    def start(self, joining, program=None):
        """A program that keeps what it receives, and runs `program` beside that."""

        async def live():
            async with joining as node:
                reading = asyncio.create_task(self._read(node))
                try:
                    if program:
                        await program(node)
                    await asyncio.shield(reading)
                except asyncio.CancelledError:
                    node._socket.discard()  # as in a crash, nothing more is sent
                    node._socket.driver.station._inbox._unconfirmed.clear()
                    raise
                finally:
                    reading.cancel()

        return asyncio.create_task(live())

    async def _read(self, node):
        async for packet in node:
            self.inboxes[node.id].append(packet)

    async def crash(self, task, port):
        self._transports[port].write = lambda data: None
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task

    def unplug(self, port):
        self.unplugged.add(port)
        self._transports[port].abort()

    def frames(self, kind, port=None, since=0):
        return [
            frame
            for time, sender, frame in self.sent
            if type(frame) is kind and port in (None, sender) and time >= since
        ]

    def payloads(self, node, src=None):
        return [packet.payload for packet in self.inboxes[node] if src in (None, packet.src)]

    async def run(self, scenario, ids=None, **outputs):
        """What `macstack run --link rs485` does. Node k is at port k."""
        self.medium = media.hub_medium(scenario)
        self.nodes = {}

        async def open_links(stack):
            await stack.enter_async_context(self.medium.driver.open("sim://0"))
            for port, id in enumerate(ids or range(1, scenario.nodes + 1), 1):
                driver = plain_node(id, f"sim://{port}", scenario.network)
                self.nodes[port] = asyncio.create_task(driver.run())
                stack.callback(self.nodes[port].cancel)

        min_nodes = 0 if ids else scenario.nodes
        plan = RunPlan(self.medium, open_links, min_nodes, 10, scenario.slots)
        return await Emulation(scenario, plan, Timer()).play(**outputs)

    def _spy(self, port, data):
        frames = Decoder().feed(data)
        self.sent += [(now(), port, frame) for frame in frames]
        return self.spoil(port, frames, data)

    async def open_link(self, url, receiver, options):
        port = int(url.removeprefix("sim://"))
        if port in self.unplugged:
            raise LinkDown("it is unplugged")
        link = serial_link(url, receiver, options)
        self._transports[port] = Transport(self.line, port, link)
        self.line.listeners[port] = self._adapter(port, link)
        return link

    def _adapter(self, port, link):
        loop = asyncio.get_running_loop()
        held = bytearray()

        def hand_over():
            data = bytes(held)
            held.clear()
            link.data_received(data)

        def receive(data):
            if port in self.usb:
                if not held:
                    loop.call_later(USB_HOLD - (now() + port / 300) % USB_HOLD, hand_over)
                held.extend(data)
            elif port in self.delays:
                loop.call_later(self.delays[port], link.data_received, data)
            else:
                link.data_received(data)

        return receive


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
