"""Drives a hub's slots on a shared line. A slot lasts as long as its exchange does."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from math import inf

from macstack.core import strangers
from macstack.core.frames import Ack, Data, Receipt
from macstack.core.slots import Hub, Outcome
from macstack.errors import MacstackError
from macstack.lockstep.codec import Frame
from macstack.lockstep.realtime import Timer
from macstack.net.calls import Caller
from macstack.net.hub_port import HubPort, HubTimes
from macstack.net.links.link import SerialOptions
from macstack.net.own_node import OwnNode

SETTLE = 0.1  # seconds in which the last frames of an earlier hub can still arrive
LISTEN_FIRST = 0.15  # and then for another hub, whose pauses are shorter
PATIENT_ACKS = 1.0  # seconds after a long wait for an Ack that never came, until the next


class HubDriver:
    def __init__(
        self,
        hub: Hub,
        serial: SerialOptions,
        times: HubTimes,
        own_node: OwnNode | None = None,
        timer: Timer | None = None,
    ) -> None:
        timer = timer or Timer()
        self.hub = hub
        self.port = HubPort(hub.settings, serial, times, own_node, timer)
        self.caller = Caller(hub, self.port)
        self._slot_time = times.slot_time or 0
        self._now = timer.now
        self._began = 0.0
        self._next_slot_at = 0.0
        self._next_patient_ack = 0.0

    @asynccontextmanager
    async def open(self, url: str) -> AsyncIterator[None]:
        """Raises MacstackError if the line has a hub already."""
        await self.port.line.open(url)
        try:
            await self._listen_for_another_hub()
            self._began = self._now()
            yield
        finally:
            self.port.line.close()

    async def run(self) -> None:
        """Until it is cancelled."""
        while True:
            await self.prepare_slot()
            await self.exchange([self.hub.beacon()])
            self.end_slot(self.hub.close_slot())

    async def end(self) -> None:
        """Tell how the last slot went, when no other follows."""
        await self.port.send([self.hub.end(done=False)])
        await asyncio.sleep(self.port.line.sent_until - self._now())  # closing could cut it off

    def dismiss_nodes(self) -> None:
        """Tell them that the run is over, so that they do not wait for another hub."""
        self.port.send_at_once([self.hub.end(done=True)])

    # The steps of a slot.

    async def prepare_slot(self) -> None:
        """Wait until a slot may begin, and make a call if one is due."""
        port = self.port
        await port.line.reopen()
        await self._wait_out_slot_time()
        since_start = self._now() - self._began
        if port.roll_call.is_due(since_start, self.hub.slot):
            await self.caller.call(port.roll_call.next_call(since_start, self.hub.slot))

    async def exchange(self, frames: Sequence[Frame]) -> None:
        """Send frames that end with the beacon, and listen until the slot's exchange is over."""
        hub = self.hub
        times = self.port.times
        own_data = await self.port.send(frames)
        self._next_slot_at = self._now() + self._slot_time
        # A hub cannot hear while it sends, so its own node goes only if no other node does.
        is_busy = await self._listen_for_data(times.wait)
        if type(own_data) is Data:
            await self._send_own(own_data, collides=is_busy)
        elif not is_busy and hub.expected_senders:
            await self._listen_for_data(times.grace)
        if hub.packet and (ack := self.port.tell_own_node(hub.packet)):
            assert type(ack) is Ack
            hub.hear_ack(ack)
        if hub.packet and not hub.is_over:
            await self._listen_for_ack(hub.packet)

    def end_slot(self, outcome: Outcome) -> None:
        health = self.port.health
        self.port.roll_call.note_slot(health.is_garbled)
        health.end_slot(success=outcome.packet is not None)

    async def _wait_out_slot_time(self) -> None:
        """What comes meanwhile is too late for the slot, but the port still checks and times it."""
        while await self.port.receive(silence=inf, limit=self._next_slot_at):
            pass

    async def _listen_for_data(self, silence: float) -> bool:
        """Until a packet has got through, or the line is silent. Returns whether anybody sent."""
        hub = self.hub
        port = self.port
        limit = port.limit(silence)
        while not hub.packet and (heard := await port.receive(silence, limit)):
            if type(heard.frame) is Data:
                hub.hear_data(heard.frame)
            elif port.health.is_garbled:
                hub.hear_noise()
        return hub.is_busy

    async def _send_own(self, data: Data, collides: bool) -> None:
        hub = self.hub
        if collides:
            self.port.on_frame(data)
            hub.declare_collision()
        else:
            await self.port.send([data])
            hub.hear_data(data)
        if not hub.packet:  # a destination may yet answer
            await self._listen_for_data(self.port.times.wait)

    async def _listen_for_ack(self, data: Data) -> None:
        hub = self.hub
        port = self.port
        times = port.times
        may_be_slow = data.age > 0 or data.dst not in times.by_node
        is_patient = may_be_slow and self._now() >= self._next_patient_ack
        silence = times.patience if is_patient else times.wait
        limit = port.limit(silence)
        data_end = port.line.busy_until
        while heard := await port.receive(silence, limit):
            if type(heard.frame) is Ack:
                hub.hear_ack(heard.frame)
            if hub.is_over:
                # The Data reached the hub as late as the Ack, so its adapter's share is missing.
                times.note_at_least(data.dst, heard.began - data_end)
                return
        if is_patient:
            self._next_patient_ack = self._now() + PATIENT_ACKS
        here = port.roll_call.answers.get(data.dst)
        if here and len(data.payload) > here.max_payload:
            hub.take_receipt(Receipt.TOO_LARGE)  # to that node the frame is only damage

    async def _listen_for_another_hub(self) -> None:
        line = self.port.line
        start = self._now()
        while heard := await line.receive(SETTLE + LISTEN_FIRST, start + SETTLE + LISTEN_FIRST):
            hub = strangers.other_hub(heard.frame, self.hub.settings.network)
            if hub and heard.began > start + SETTLE and not self.port.is_neighbours(heard.frame):
                raise MacstackError(f"{hub} sends beacons on {line.port}: stop it first")
