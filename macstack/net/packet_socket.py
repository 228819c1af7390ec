"""An application's hold on its node: packets out, packets in, and the wait for either."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Self

from macstack.core.frames import BROADCAST, VERSION, Incoming, is_probe
from macstack.core.machine import Fate, Outgoing, Output, Received, Signal
from macstack.errors import InputError, MacstackError
from macstack.net.driver import Driver
from macstack.net.losses import Losses, Task, this_task
from macstack.text import count

log = logging.getLogger("macstack")

# When a block ends, a node waits so long for a beacon to confirm what it has received. After an
# exception, its queued packets get as long.
LINGER_S = 1.0
LINGER_SLOTS = 16
RECEIPT_POLL_S = 0.005
HUB_POLL_S = 0.25


class PacketSocket:
    """`queue` and `buffer` are the most packets that wait to be sent and to be received.

    Unlike an Endpoint it shows the flags of the wire, which are no part of the public API.
    """

    def __init__(self, driver: Driver, queue: int, buffer: int, is_pipe: bool = False) -> None:
        self.driver = driver
        self.id = driver.node.id
        self.dropped = 0  # packets that arrived while the buffer was full
        self._queue_limit = queue
        self._buffer_limit = buffer
        self._is_leaving = False
        self._queued: dict[Outgoing, Task] = {}  # each with its sender
        self._received: deque[Incoming] = deque()
        self._awaited: dict[Outgoing, str | None] = {}  # each packet's error, once it has a fate
        self._losses = Losses()
        self._changed = asyncio.Event()
        driver.is_pipe = is_pipe
        driver.on_output = self._take
        self._tell_room()

    # The network, once the node has joined.

    @property
    def nodes(self) -> int:
        return self.driver.node.choice.nodes

    @property
    def mtu(self) -> int:
        return self.driver.node.mtu

    @property
    def uses_wire_2(self) -> bool:
        return self.driver.node.wire == VERSION

    @property
    def session(self) -> int:
        """Its number with a channel of wire 1. A shared medium has no sessions, and gives 0."""
        return self.driver.wire_1.session if self.driver.wire_1 else 0

    @property
    def has_ended(self) -> bool:
        """Whether the hub or the channel has ended its run."""
        return self.driver.has_ended

    @property
    def has_host(self) -> bool:
        """Whether the hub or the channel is there, as far as the node can tell."""
        driver = self.driver
        assert driver.station
        return driver.is_open and (bool(self.session) or driver.station.watch.expects_beacon)

    @property
    def host(self) -> str:
        """What messages call whoever sends the beacons."""
        return "the hub" if self.uses_wire_2 else "the channel"

    @property
    def mtu_advice(self) -> str:
        """How to make a slot carry more."""
        return "raise the hub's --mtu" if self.uses_wire_2 else "lengthen it"

    def timeout_s(self, seconds: float, idle_slots: int) -> float:
        """Whichever of the two is longer, so that a timeout also suits a slow medium."""
        return max(seconds, idle_slots * self.driver.node.idle_slot_s)

    def has_missed_packet_of(self, sender: int) -> bool:
        """On a shared medium, whether this node has failed to get one."""
        return self.driver.node.has_missed_packet_of(sender)

    def has_restarted(self, destination: int) -> bool:
        """Whether it has refused a packet that was sent with `needs_same_life`."""
        return self.driver.node.has_restarted(destination)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Self]:
        """Join the network. Leaving the block waits until the queued packets have got through."""
        self._running = asyncio.create_task(self.driver.run())
        joining = asyncio.create_task(self.driver.joined.wait())
        tasks = (self._running, joining)
        for task in tasks:
            task.add_done_callback(lambda _: self._changed.set())
        try:
            await self._until(joining.done)
            yield self
            self._losses.forget_told()
            await self.flush()
            await self._give_last_receipts()
        except BaseException:
            with suppress(TimeoutError, MacstackError):
                await asyncio.wait_for(self.flush(), self.timeout_s(LINGER_S, LINGER_SLOTS))
            await self._give_last_receipts()
            raise
        finally:
            for task in tasks:
                task.cancel()
            self._tell_of_unread()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _tell_of_unread(self) -> None:
        unread = sum(packet.dst != BROADCAST for packet in self._received)
        if unread and self.uses_wire_2 and not self.driver.is_pipe:
            log.warning(
                "node %d has left with %s unread; `async for` still gives what is left",
                self.id,
                count(unread, "confirmed packet"),
            )

    async def _give_last_receipts(self) -> None:
        """If the last Ack is lost, its packet comes again, and somebody has to be here for it."""
        self._is_leaving = True  # nobody would read a new packet
        self._tell_room()
        with suppress(TimeoutError):
            async with asyncio.timeout(self.timeout_s(LINGER_S, LINGER_SLOTS)):
                while self.driver.node.owes_receipt and not self._running.done():
                    await asyncio.sleep(RECEIPT_POLL_S)

    # Sending.

    @property
    def queued(self) -> int:
        return len(self._queued)

    def check_destination(self, to: int) -> None:
        if not 1 <= to <= self.nodes:
            raise InputError(f"there is no node {to} in a network of {self.nodes}")
        if to == self.id and not self.session:
            raise InputError(f"node {to} cannot send to itself on a bus")

    async def send(
        self,
        payload: bytes,
        to: int | None,
        flags: int = 0,
        wait: bool = False,
        needs_same_life: bool = False,
    ) -> None:
        """Queue a packet once there is room. With `wait`, go on to wait for its fate."""
        if len(payload) > self.mtu:
            limit = f"this channel carries at most {self.mtu}"
            raise InputError(f"the payload has {len(payload)} bytes, and {limit}")
        if to is not None:
            self.check_destination(to)
        await self._until(lambda: self.queued < self._queue_limit and not self._running.done())
        packet = Outgoing(to or BROADCAST, payload, flags, needs_same_life)
        self._queued[packet] = this_task()
        if wait:
            self._awaited[packet] = None
        self.driver.node.send(packet)
        self.driver.flush()
        if wait:
            await self._await_fate(packet)

    async def _await_fate(self, packet: Outgoing) -> None:
        try:
            await self._until(lambda: self._awaited[packet] is not None)
        except MacstackError:  # the node has ended, and `flush` need not tell of this packet again
            self._queued.pop(packet, None)
            raise
        except asyncio.CancelledError:
            if untold := self._awaited[packet]:
                self._losses.add(this_task(), untold)
            raise
        finally:
            error = self._awaited.pop(packet)
        if error:
            raise self._error(Counter({error: 1}))

    async def flush(self) -> None:
        """Wait until the queue is empty. Raises if a packet was lost."""
        with self._losses.flushing():
            await self._until(lambda: not self.queued)
            self.raise_losses()

    async def try_to_flush(self) -> None:
        """For packets that the application can do without. It waits for no new hub."""
        while self.queued and self.has_host and not self._running.done():
            with suppress(TimeoutError, MacstackError):
                await asyncio.wait_for(self.flush(), HUB_POLL_S)
        self.discard()

    def raise_losses(self) -> None:
        if losses := self._losses.take():
            raise self._error(losses)

    def discard(self) -> None:
        """Forget the queued packets and the lost ones, for an application that expects losses."""
        self.driver.node.discard("they were discarded")
        self.driver.flush()
        self._losses.clear()

    # Receiving.

    async def receive(self) -> Incoming | None:
        """The next packet, or None once the run has ended or this node has left."""
        await self._until(
            lambda: bool(self._received) or self.has_ended or self._running.cancelled()
        )
        if not self._received:
            return None
        packet = self._received.popleft()
        self._tell_room()
        return packet

    def _tell_room(self) -> None:
        self.driver.node.set_room(
            0 if self._is_leaving else self._buffer_limit - len(self._received)
        )

    def _take(self, output: Output) -> None:
        if type(output) is Received:
            if self.driver.is_pipe or not is_probe(output.packet):
                self._received.append(output.packet)
            self._tell_room()
        elif type(output) is Fate and output.packet in self._queued:
            sender = self._queued.pop(output.packet)
            if output.packet in self._awaited:
                self._awaited[output.packet] = output.error
            elif output.error:
                self._losses.add(sender, output.error)
        elif output is Signal.DROPPED and not self._is_leaving:
            if not self.dropped:
                unread = count(self._buffer_limit, "packet")
                log.warning("node %d has %s unread, and drops what comes", self.id, unread)
            self.dropped += 1
        self._changed.set()

    def _error(self, losses: Counter[str]) -> MacstackError:
        lost = count(losses.total(), "packet")
        return MacstackError(f"node {self.id} lost {lost}: {'; '.join(losses)}")

    async def _until(self, is_ready: Callable[[], bool]) -> None:
        while not is_ready():
            if self._running.cancelled():
                raise MacstackError(f"node {self.id} has left the channel")
            if self._running.done():
                self._running.result()
                raise MacstackError(f"{self.host} has ended its run")
            self._changed.clear()
            await self._changed.wait()
