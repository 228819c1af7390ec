"""An application's hold on its node: packets out, packets in, and the wait for either."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Self

from macstack.core.frames import BROADCAST, is_probe
from macstack.core.outbox import Outgoing
from macstack.errors import InputError, MacstackError
from macstack.lockstep.codec import Incoming
from macstack.lockstep.frames import Presence
from macstack.net.driver import Driver
from macstack.text import count

log = logging.getLogger("macstack")

# When a block ends, a node waits so many seconds for a beacon to confirm what it has received.
# After an exception, its queued packets get as long.
LINGER = 1.0
LINGER_SLOTS = 16  # in its place on a slow medium
RECEIPT_POLL = 0.005  # seconds


class PacketSocket:
    """`queue` and `buffer` are the most packets that wait to be sent and to be received.

    Unlike an Endpoint it shows the flags of the wire, which are no part of the public API.
    """

    def __init__(self, driver: Driver, queue: int, buffer: int, is_pipe: bool = False) -> None:
        self.client = driver.client
        self.dropped = 0  # packets that arrived while the buffer was full
        self.queued = 0  # packets that wait to be sent
        self._driver = driver
        self._queue = queue
        self._buffer = buffer
        self._is_pipe = is_pipe
        self._is_leaving = False
        self._received: deque[Incoming] = deque()
        self._losses: Counter[str] = Counter()  # of its own packets, by reason; not yet raised
        self._changed = asyncio.Event()
        self.client.deliver_to(self._keep, is_pipe, self._has_room)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Self]:
        """Join the channel. Leaving the block waits until the queued packets have got through."""
        self._running = asyncio.create_task(self._driver.run())
        joining = asyncio.create_task(self._driver.joined.wait())
        tasks = (self._running, joining)
        for task in tasks:
            task.add_done_callback(lambda _: self._changed.set())
        try:
            await self._until(joining.done)
            yield self
            await self.flush()
            await self._give_last_receipts()
        except BaseException:
            with suppress(TimeoutError, MacstackError):
                await asyncio.wait_for(self.flush(), self._linger())
            await self._give_last_receipts()
            raise
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _linger(self) -> float:
        return self.client.at_least(LINGER, LINGER_SLOTS)

    async def _give_last_receipts(self) -> None:
        """If the last Ack is lost, its packet comes again, and somebody has to be here for it."""
        self._is_leaving = True  # nobody would read a new packet
        with suppress(TimeoutError):
            async with asyncio.timeout(self._linger()):
                while self.client.owes_receipt and not self._running.done():
                    await asyncio.sleep(RECEIPT_POLL)

    def check_destination(self, to: int) -> None:
        client = self.client
        if not 1 <= to <= client.nodes:
            raise InputError(f"there is no node {to} in a network of {client.nodes}")
        if to == client.id and client.on_bus:
            raise InputError(f"node {to} cannot send to itself on a bus")

    async def send(
        self, payload: bytes, to: int | None, flags: int = 0, wait: bool = False
    ) -> None:
        """Queue a packet once there is room. With `wait`, go on to wait for its fate."""
        if len(payload) > self.client.mtu:
            limit = f"this channel carries at most {self.client.mtu}"
            raise InputError(f"the payload has {len(payload)} bytes, and {limit}")
        if to is not None:
            self.check_destination(to)
        await self._until(lambda: self.queued < self._queue and not self._running.done())
        fate: str | None = None

        def done(problem: str) -> None:
            nonlocal fate
            fate = problem
            self.queued -= 1
            if problem:
                self._losses[problem] += 1
            self._changed.set()

        self.queued += 1
        packet = Outgoing(to or BROADCAST, payload, flags, done)
        if wake := self.client.send(packet):
            self._driver.send(wake)
        if not wait:
            return
        try:
            await self._until(lambda: fate is not None)
        except MacstackError:  # the node has ended, and `flush` need not tell of this packet again
            packet.done = None
            self.queued -= 1
            raise
        if fate:
            loss = Counter({fate: 1})
            self._losses -= loss
            raise self._error(loss)

    async def flush(self) -> None:
        """Wait until the queue is empty. Raises if a packet was lost."""
        await self._until(lambda: not self.queued)
        self.raise_losses()

    def raise_losses(self) -> None:
        if losses := self._losses:
            self._losses = Counter()
            raise self._error(losses)

    def discard(self) -> None:
        """Forget the queued packets and the lost ones, for an application that expects losses."""
        self.client.discard("they were discarded")
        self._losses.clear()

    async def receive(self) -> Incoming | None:
        """The next packet, or None once the channel has ended its run or this node has left."""
        await self._until(
            lambda: bool(self._received) or self.client.finished or self._running.cancelled()
        )
        return self._received.popleft() if self._received else None

    async def presence(self, other: int) -> Presence | None:
        """What the channel knows of another node. None on a bus, and after the run."""
        return await self._driver.presence(other)

    def has_missed_packet_of(self, sender: int) -> bool:
        """On a bus, whether this node has failed to hear one."""
        return self.client.has_missed_packet_of(sender)

    def _has_room(self) -> bool:
        return len(self._received) < self._buffer and not self._is_leaving

    def _keep(self, packet: Incoming) -> None:
        if self._is_leaving or (is_probe(packet) and not self._is_pipe):
            return
        if self._has_room():
            self._received.append(packet)
            self._changed.set()
            return
        if not self.dropped:
            unread = count(self._buffer, "packet")
            log.warning("node %d has %s unread, and drops what comes", self.client.id, unread)
        self.dropped += 1
        self.client.agent.count_dropped()
        if not self.client.on_bus:  # the channel tells the report, and a pipe that asks
            self._driver.send(self.client.status())

    def _error(self, losses: Counter[str]) -> MacstackError:
        lost = count(losses.total(), "packet")
        return MacstackError(f"node {self.client.id} lost {lost}: {'; '.join(losses)}")

    async def _until(self, ready: Callable[[], bool]) -> None:
        while not ready():
            if self._running.cancelled():
                raise MacstackError(f"node {self.client.id} has left the channel")
            if self._running.done():
                self._running.result()
                raise MacstackError(f"{self.client.host} has ended its run")
            self._changed.clear()
            await self._changed.wait()
