"""Drives one node over a link, and opens the link again when it is lost."""

import asyncio
import logging
from collections.abc import Callable
from math import inf
from typing import Protocol

from macstack.errors import InputError
from macstack.lockstep import frames as wire
from macstack.lockstep.client import Client
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import Presence
from macstack.net.answering import Answerer
from macstack.net.links import is_packet_radio, open_link
from macstack.net.links.link import Link, LinkDown, SerialOptions
from macstack.protocols.registry import find_installed, find_protocol
from macstack.sim.agent_frames import Query, Status
from macstack.text import duration

log = logging.getLogger("macstack")

RECONNECT = 0.1  # seconds between tries
ASK_AGAIN = 1.0  # seconds before a Query that has no answer is repeated
BUS_SILENCE = 5.0  # seconds
HINT_AFTER = 3.0  # seconds on an open link without a beacon
HINT_AFTER_ON_RADIO = 15.0


def new_client(
    id: int,
    *,
    protocol: str = "",
    nodes: int = 0,
    seed: int = 1,
    network: int = 0,
    secret: str | None = None,
) -> Client:
    """Only a protocol that the user has named may be imported, and never one that a link names."""
    find = find_protocol if protocol else find_installed
    key = secret.encode() if secret else None
    return Client(id, find, protocol=protocol, nodes=nodes, seed=seed, network=network, secret=key)


class Driver(Protocol):
    """What an application needs of whatever drives its node."""

    client: Client
    joined: asyncio.Event

    async def run(self) -> None: ...

    def send(self, *frames: Frame) -> None: ...

    async def presence(self, other: int) -> Presence | None: ...


class NodeDriver:
    def __init__(self, client: Client, url: str, serial: SerialOptions | None = None) -> None:
        self.client = client
        self.joined = asyncio.Event()
        self._url = url
        self._serial = serial or SerialOptions()
        self._link: Link | None = None
        self._tap: Callable[[Frame], None] | None = None
        self._answerer = Answerer(self.send)
        self._asking = asyncio.Lock()
        self._presence: asyncio.Future[Presence] | None = None

    def tap(self, listener: Callable[[Frame], None]) -> None:
        """Show the frames of both directions to this function."""
        self._tap = listener

    async def run(self) -> None:
        """Until the channel ends its run. Raises MacstackError if it refuses the node."""
        has_told_of_wait = False
        while not self.client.finished:
            self._link_ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            try:
                link = await open_link(self._url, self, self._serial)
            except (LinkDown, InputError) as error:
                # A port that is missing is bad input at first, and unplugged later.
                if isinstance(error, InputError) and not self.joined.is_set():
                    raise
                if not has_told_of_wait:
                    log.info("waiting for the channel at %s (%s)", self._url, error)
                has_told_of_wait = True
            else:
                await self._serve(link)
                if self.client.joined:
                    has_told_of_wait = False
            if not self.client.finished:
                await asyncio.sleep(RECONNECT)

    def send(self, *frames: Frame) -> None:
        if self._link and self._link.is_open:
            self._link.send(frames)
            if self._tap:
                for frame in frames:
                    self._tap(frame)

    async def presence(self, other: int) -> Presence | None:
        """Ask the channel about another node. None on a bus, and once the run has ended."""
        async with self._asking:
            self._presence = asyncio.get_running_loop().create_future()
            while self.client.session and not self.client.finished:
                if self.client.joined:
                    self.send(Query(other))
                await asyncio.wait([self._presence], timeout=ASK_AGAIN)
                if self._presence.done():
                    return self._presence.result()
            return None

    def link_opened(self, link: Link) -> None:
        self._link = link
        # Whoever can reach a cable is at the machine, and a bus has no greeting at all.
        self.client.start_link(needs_proof=not link.is_cable)

    def frames_received(self, frames: list[Frame]) -> None:
        if self._link_ended.done():
            return
        try:
            self._answer(frames)
        except Exception as error:  # the event loop would only log it
            self._link_ended.set_exception(error)
            return
        if self.client.finished:
            self.link_closed()
        if self.client.joined and not self.joined.is_set():
            self.joined.set()

    def link_closed(self) -> None:
        if not self._link_ended.done():
            self._link_ended.set_result(None)

    def _answer(self, frames: list[Frame]) -> None:
        client = self.client
        # On a bus, only the latest call is still open, and its answer waits for the guard time.
        bus_answer = None
        guard = 0
        read_at = asyncio.get_running_loop().time() if client.is_confirmed else inf
        for frame in frames:
            if self._tap:
                self._tap(frame)
            answer = client.receive(frame)
            if client.is_confirmed:
                self._answerer.note(frame, answer)
            elif answer and (client.session or type(answer) is wire.Hello):
                self.send(answer)
            elif type(frame) is Status:
                if self._presence and not self._presence.done():
                    self._presence.set_result(Presence.from_status(frame))
            elif not client.session and isinstance(frame, wire.Beacon | Query):
                bus_answer = answer
                guard = frame.guard
        if bus_answer and guard:
            asyncio.get_running_loop().call_later(guard / 1e6, self.send, bus_answer)
        elif bus_answer:
            self.send(bus_answer)
        elif self._link and (announce := client.agent.v2_node.announce):
            self._answerer.answer(frames, len(self._link.unfinished_frame()), read_at, announce)

    async def _serve(self, link: Link) -> None:
        hint_after = HINT_AFTER_ON_RADIO if is_packet_radio(self._url) else HINT_AFTER
        hint = asyncio.get_running_loop().call_later(hint_after, self._hint, link)
        watch = asyncio.create_task(self._watch_bus())
        try:
            await self._link_ended
        except asyncio.CancelledError:
            if self.client.joined and self.client.session:
                self.send(self.client.status(), wire.Bye(wire.Reason.DONE))
            raise
        finally:
            hint.cancel()
            watch.cancel()
            link.close()

    async def _watch_bus(self) -> None:
        """A bus stays open when its channel has gone, so only the beacons tell."""
        latest = None
        reported = None
        while not self.client.session:
            silence = self.client.at_least(BUS_SILENCE, slots=4)
            await asyncio.sleep(silence)
            slot = self.client.latest_slot
            if slot is not None and slot == latest and slot != reported:
                log.info("no beacon on %s for %s; waiting", self._url, duration(silence))
                reported = slot
            latest = slot

    def _hint(self, link: Link) -> None:
        other = self.client.other_network
        if self.client.has_heard_hub:  # it only waits for an Announce
            return
        if not self.client.joined and other is not None:
            log.warning(
                "the hub on %s has the network id %d, and this node %d; set --network",
                self._url,
                other,
                self.client.network,
            )
        elif not self.client.joined:
            rate = f" at {self._serial.baud} baud" if link.airtime(1) else ""
            log.warning("%s is open, but no channel speaks there%s", self._url, rate)
        elif self.client.latest_slot is None:
            waiting = "node %d has joined; the channel waits for its other nodes, or is paused"
            log.warning(waiting, self.client.id)
