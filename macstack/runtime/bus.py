"""A half-duplex line that all nodes share. Collisions are physical: the channel only listens.

In each slot it sends test packets' Offers and the beacon, and turns what it hears into
feedback: silence is `0`, one good frame of this slot is `1`, and anything else is `e`.
"""

import asyncio
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from macstack.channel.channel import Channel
from macstack.channel.peer import Peer
from macstack.channel.watcher import Mark
from macstack.errors import MacstackError
from macstack.links import Link
from macstack.runtime.medium import Medium
from macstack.runtime.timing import OFFERS_PER_SLOT
from macstack.wire import frames as wire
from macstack.wire.codec import Decoder, encode
from macstack.wire.feedback import HISTORY
from macstack.wire.frames import Data, Frame

_OWN = (wire.Beacon, wire.Offer, wire.Reset, wire.Query, wire.Bye)  # heard again if it echoes


class Bus(Medium, Link):
    def __init__(self, channel: Channel, name: str, slot_time: float, airtime: float) -> None:
        Medium.__init__(self, channel)
        Link.__init__(self, name)
        self.shortest_slot, self._slot_time = airtime, slot_time
        self._decoder = Decoder()
        self._turns = deque(channel.peers.values())  # who has gone longest without an Offer
        self._beacon_slot = 0
        self._listening = self._noise = False
        for peer in self._turns:
            channel.connect(peer)

    def begin_slot(self) -> None:
        channel = self.channel
        if not self.is_open:
            raise MacstackError(f"the bus {self.name} was unplugged")
        channel.open_slot(call=False)
        self._listening = True
        if channel.strikes.deaf:
            return
        beacon = channel.beacon(channel.ack, HISTORY + channel.slot - self._beacon_slot - 1)
        self._beacon_slot = channel.slot
        assert self.timing
        self.timing.send_beacons({0: partial(self._send, [*self._orders(), beacon])})

    def _orders(self) -> list[Frame]:
        """News for a few nodes. With none, an Offer is repeated: a node may have rebooted."""
        stale = [peer for peer in self._turns if peer.offered != peer.account.end]
        chosen = [peer for peer in self._turns if peer.reset][:1] or stale[:OFFERS_PER_SLOT]
        orders = []
        for peer in chosen or [self._turns[0]]:
            peer.offered = None
            orders += self.channel.orders(peer)
            self._turns.remove(peer)
            self._turns.append(peer)
        return orders

    def end_slot(self) -> None:
        if self._decoder.pending:  # cut off by the deadline
            self.data_received(b"\0")
        self.channel.close_slot(self._noise)
        self._noise = False

    def data_received(self, data: bytes) -> None:
        for frame in self._decoder.feed(data):
            peer = self.channel.peers.get(getattr(frame, "src", 0))
            if peer and type(frame) is wire.Status:
                peer.link = "bus"
                self.channel.show(peer.id, frame)
                if self.channel.slot:
                    self.channel.settle(peer, frame)
                else:  # the roll call: these are the counters of an earlier run
                    peer.status = frame
                self.changed.set()
            elif self._listening and not isinstance(frame, _OWN):
                self._hear(peer, frame)

    def _hear(self, peer: Peer | None, frame: Frame) -> None:
        if peer and type(frame) is Data:
            peer.link = "bus"
            if self.timing:
                self.timing.answered(peer.id, frame)
            if self.channel.slot_of(frame) == self.channel.slot:
                self.channel.transmit(peer.id, frame)
                return
            self.channel.late(peer, frame)
        else:
            self.channel.show(0, frame, Mark.DAMAGED)
        self._noise = True

    async def roll_call(self) -> set[int]:
        peers = self.channel.peers.values()
        await self._poll([peer for peer in peers if not peer.status])
        return {peer.id for peer in peers if peer.status}

    async def collect(self, patience: float, final: bool = True) -> None:
        self._listening = False
        peers = self.channel.peers.values()
        for peer in peers:
            peer.status = None
        if final:
            self._send([self.channel.beacon(self.channel.ack, HISTORY)])
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await asyncio.sleep(self._slot_time)
                for _ in range(3):
                    await self._poll([p for p in peers if not p.status and not p.lost])

    async def _poll(self, peers: list[Peer]) -> None:
        for peer in peers:
            self.changed.clear()
            self._send([wire.Query(peer.id, self.channel.network.guard)])
            await self.news(2 * self._slot_time)
            await asyncio.sleep(self.channel.network.guard * 1e-6)

    def close(self, done: bool = False) -> None:
        if done:
            self._send([wire.Bye(wire.Reason.DONE)])
        Link.close(self)

    def _send(self, frames: Sequence[Frame]) -> None:
        if self.is_open:
            self.write(encode(frames))
            for frame in frames:
                self.channel.show(0, frame)
