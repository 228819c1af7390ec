"""The application API: a program joins a channel as a node, and sends and receives bytes."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Self

from macstack.errors import InputError, MacstackError
from macstack.links.link import DEFAULT_BAUD, SerialOptions
from macstack.mac.node import Node
from macstack.mac.outbox import Outgoing
from macstack.runtime.node import NodeDriver
from macstack.text import count
from macstack.wire.frames import BROADCAST, MAX_NODES, Data, Relay

LINGER = 1.0  # seconds that accepted packets still get when the block ends by an exception


@dataclass(frozen=True, slots=True)
class Packet:
    """What a node received. `dst` is None where it went to all."""

    src: int
    dst: int | None
    payload: bytes


def packet_of(frame: Data | Relay) -> Packet:
    return Packet(frame.src, None if frame.dst == BROADCAST else frame.dst, frame.payload)


class Endpoint:
    """A node that a program drives. `join` makes one; `async for` gives its packets."""

    def __init__(self, driver: NodeDriver, queue: int, buffer: int) -> None:
        self.id = driver.node.id
        self.dropped = 0
        """Packets that arrived while the receive buffer was full."""
        self._driver, self._node = driver, driver.node
        self._queue, self._buffer = queue, buffer
        self._packets: deque[Packet] = deque()
        self._lost = 0  # of its own packets, and not yet reported
        self._changed = asyncio.Event()
        self._node.deliver_to(self._receive)

    @property
    def nodes(self) -> int:
        """The size of the network."""
        return self._node.nodes

    @property
    def max_payload(self) -> int:
        return self._node.mtu

    async def send(self, payload: bytes, to: int | None = None, *, wait: bool = False) -> None:
        """Queue a packet for a node, or for all others. Waits while the queue is full.

        With `wait`, also waits until the packet has got through the channel. A cancelled call
        has either queued the packet, which will then be sent, or done nothing.
        """
        await self._submit(payload, to, 0, wait)

    async def _submit(self, payload: bytes, to: int | None, flags: int, wait: bool = False) -> None:
        payload = bytes(memoryview(payload))
        if len(payload) > self.max_payload:
            limit = f"this channel carries at most {self.max_payload}"
            raise InputError(f"the payload has {len(payload)} bytes, and {limit}")
        if to is not None and not 1 <= to <= self.nodes:
            raise InputError(f"there is no node {to} in a network of {self.nodes}")
        await self._until(lambda: len(self._node.outbox.packets) < self._queue and not self._over)
        fate: list[bool] = []

        def done(success: bool) -> None:
            fate.append(success)
            self._lost += not success
            self._changed.set()

        if wake := self._node.send(Outgoing(to or BROADCAST, payload, flags, done)):
            self._driver.send(wake)
        if wait:
            await self._until(lambda: bool(fate))
            if not fate[0]:
                self._lost -= 1
                raise self._loss(1)

    async def flush(self) -> None:
        """Wait until every queued packet has got through. Raises if any was dropped instead."""
        await self._until(lambda: not self._node.outbox.packets)
        if (lost := self._lost) > 0:
            self._lost = 0
            raise self._loss(lost)

    def _loss(self, packets: int) -> MacstackError:
        return MacstackError(
            f"node {self.id} dropped {count(packets, 'packet')} that may not have got through:"
            " it was rebooted, or the channel's payloads have shrunk"
        )

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Packet:
        """The next packet. The iteration ends when the channel ends its run."""
        await self._until(lambda: bool(self._packets) or self._node.finished)
        if not self._packets:
            raise StopAsyncIteration
        return self._packets.popleft()

    def _receive(self, frame: Data | Relay) -> None:
        if len(self._packets) < self._buffer:
            self._packets.append(packet_of(frame))
            self._changed.set()
        else:
            self.dropped += 1

    @property
    def _over(self) -> bool:
        return self._task.done()

    async def _until(self, ready: Callable[[], bool]) -> None:
        while not ready():
            if self._over:
                if self._task.cancelled():
                    raise MacstackError(f"node {self.id} has left the channel")
                self._task.result()
                raise MacstackError("the channel has ended its run")
            self._changed.clear()
            await self._changed.wait()

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[Self]:
        self._task = asyncio.create_task(self._driver.run())
        joined = asyncio.create_task(self._driver.joined.wait())
        tasks = (self._task, joined)
        for task in tasks:
            task.add_done_callback(lambda _: self._changed.set())
        try:
            await self._until(joined.done)
            yield self
            await self.flush()
        except BaseException:
            with suppress(TimeoutError, MacstackError):
                await asyncio.wait_for(self.flush(), LINGER)
            raise
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def join(
    url: str,
    id: int,
    *,
    queue: int = 64,
    buffer: int = 1024,
    secret: str | None = None,
    protocol: str = "",
    baud: int = DEFAULT_BAUD,
    rts: bool = False,
) -> AsyncIterator[Endpoint]:
    """Join the channel at `url` as node `id`, waiting for the channel if need be.

    `queue` and `buffer` are the most packets that wait to be sent and to be read. Leaving the
    block waits until the queued packets have got through.
    """
    if not 1 <= id <= MAX_NODES:
        raise InputError(f"a node's id is from 1 to {MAX_NODES}, not {id}")
    if min(queue, buffer) < 1:
        raise InputError("queue and buffer must hold at least one packet")
    node = Node(id, protocol=protocol, secret=secret.encode() if secret else None)
    driver = NodeDriver(node, url, SerialOptions(baud, rts))
    async with Endpoint(driver, queue, buffer)._running() as endpoint:
        yield endpoint
