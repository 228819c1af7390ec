"""The application API: a program joins a network as a node, and sends and receives bytes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Self

from macstack.core.frames import BROADCAST, Incoming
from macstack.errors import InputError
from macstack.net import limits
from macstack.net.driver import NodeDriver, station_at
from macstack.net.links import baud_at
from macstack.net.links.link import Address, Rts, SerialOptions
from macstack.net.packet_socket import PacketSocket
from macstack.protocols.base import MAX_NODES


@dataclass(frozen=True, slots=True)
class Packet:
    """What a node received. `dst` is None where it went to all."""

    src: int
    dst: int | None
    payload: bytes


def packet_of(frame: Incoming) -> Packet:
    return Packet(frame.src, None if frame.dst == BROADCAST else frame.dst, frame.payload)


class Endpoint:
    """A node that a program drives. `join` makes one; `async for` gives its packets."""

    def __init__(self, socket: PacketSocket) -> None:
        self.id = socket.id
        self._socket = socket

    @property
    def nodes(self) -> int:
        """The size of the network."""
        return self._socket.nodes

    @property
    def max_payload(self) -> int:
        return self._socket.mtu

    @property
    def dropped(self) -> int:
        """Packets that arrived while the receive buffer was full."""
        return self._socket.dropped

    @dropped.setter
    def dropped(self, packets: int) -> None:
        self._socket.dropped = packets

    async def send(self, payload: bytes, to: int | None = None, *, wait: bool = False) -> None:
        """Queue a packet for a node, or for all others. Waits while the queue is full.

        With `wait`, also waits for the packet's fate. On a hub's line it returns once the
        destination has confirmed the packet, and raises if that fails. Elsewhere, and for a
        broadcast, it returns once the packet has got through, and raises if that is known not to
        arrive. A cancelled call has either queued the packet, which will then be sent, or done
        nothing.
        """
        await self._socket.send(bytes(memoryview(payload)), to, wait=wait)

    async def flush(self) -> None:
        """Wait until every queued packet has got through.

        Raises if this task has lost one, and for other tasks' losses that nobody has been told of.
        """
        await self._socket.flush()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Packet:
        """The next packet. After the run or `join`'s block, it ends with the last that came."""
        frame = await self._socket.receive()
        if frame is None:
            raise StopAsyncIteration
        return packet_of(frame)


def check_sizes(queue: int, buffer: int) -> None:
    if min(queue, buffer) < 1:
        raise InputError("queue and buffer must hold at least one packet")


@asynccontextmanager
async def join(
    url: Address,
    id: int,
    *,
    queue: int = 64,
    buffer: int = 1024,
    secret: str | None = None,
    protocol: str = "",
    baud: int | None = None,
    rts: Rts = False,
    network: int = 0,
    persist: bool = False,
) -> AsyncIterator[Endpoint]:
    """Join the channel or the hub at `url` as node `id`, waiting for it if need be.

    `queue` and `buffer` are the most packets that wait to be sent and to be read. Leaving the
    block waits until the queued packets have got through. With `persist`, the node waits for the
    next hub or channel when one ends its run. `baud` is 115200, or that of a simulation's line.
    """
    if not 1 <= id <= MAX_NODES:
        raise InputError(f"a node's id is from 1 to {MAX_NODES}, not {id}")
    check_sizes(queue, buffer)
    limits.check_number("network", network)
    limits.check_rts(rts)
    station = station_at(url, id, protocol, network, persist)
    driver = NodeDriver(station, url, SerialOptions(baud_at(url, baud), rts), secret)
    async with PacketSocket(driver, queue, buffer).open() as socket:
        yield Endpoint(socket)
