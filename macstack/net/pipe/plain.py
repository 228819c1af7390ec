"""A pipe's exchange with a program or a device: plain bytes, and an empty packet at their end.

Nothing is sent again here, so the exchange fails wherever a loss can be seen.

Every pipe begins this way, because on a bus it cannot tell a device that only listens from a
pipe that has not started yet. Meanwhile it sends probes, which only a pipe gets to see.
"""

import asyncio
import logging

from macstack.core.counters import distance, packet_number
from macstack.core.frames import FLAG_FROM_PIPE, FLAG_SEGMENT, Incoming, is_probe
from macstack.errors import MacstackError
from macstack.net.event_loop import background
from macstack.net.pipe import segments
from macstack.net.pipe.peer import TICK_S, Peer
from macstack.net.pipe.stdio import Input, Output
from macstack.net.presence import Presence
from macstack.text import count

log = logging.getLogger("macstack")

MAX_BACKLOG = 96 << 20  # bytes that wait for standard output; nothing can slow a plain sender
LONGEST_PROBE_PAUSE_S = 8.0
HINT_AFTER_TICKS = 4  # before the user is told that the other node is not there
HINT_AFTER_S = 5.0  # before the user is told that its input has not ended
RESTART_GAP = 1 << 16  # a packet's number jumps by at least this when its sender restarts


class PeerIsPipeError(Exception):
    """The other end is a pipe too, so the two can confirm what they copy."""


def is_from_new_pipe(packet: Incoming) -> bool:
    """Whether this comes from a pipe that has not yet found out that we are one."""
    return is_probe(packet) or bool(packet.flags & FLAG_FROM_PIPE)


class PlainExchange:
    def __init__(self, peer: Peer, stdin: Input, stdout: Output) -> None:
        self._peer = peer
        self._socket = peer.socket
        self._stdin = stdin
        self._stdout = stdout
        self._at_start = Presence(0)
        self._session: int | None = None  # the one in which the other node proved to be plain
        self._latest_number: int | None = None  # of its packets
        self._lacks_start = False  # it was sending before this pipe was there
        self._has_confirmed = False  # on a hub's line, a probe has arrived there
        self._sent = 0  # bytes
        self._input_taken = False  # the other node is known to have all of it

    async def run(self) -> None:
        """Raises PeerIsPipeError before anything has been written to the output."""
        self._at_start = await self._peer.presence() or Presence(0)
        async with background(self._probe(), self._watch(), self._send(), self._receive()) as tasks:
            _, _, sending, receiving = tasks
            await asyncio.wait([sending])
            await asyncio.wait([receiving], timeout=HINT_AFTER_S)
            if not receiving.done():
                log.info(
                    "the input has been sent; waiting for node %d to end its own", self._peer.id
                )
                await asyncio.wait([receiving])
        # The other node may leave without waiting for the end of this pipe's input.
        await self._socket.try_to_flush()
        self._check_for_restart()
        if self._sent and not self._input_taken:
            unconfirmed = "node %d is no pipe, and nothing confirms that it heard the %s sent"
            log.warning(unconfirmed, self._peer.id, count(self._sent, "byte"))

    def _note_plain(self) -> None:
        if self._session is None:
            self._session = self._socket.session

    async def _probe(self) -> None:
        """Look for a pipe, until the other node has proved to be none."""
        pause = TICK_S
        while self._session is None and not self._socket.has_ended:
            presence = await self._peer.presence()
            if presence and not presence.node:
                await asyncio.sleep(TICK_S)
            elif presence and presence.is_plain:
                self._note_plain()
            else:
                self._has_confirmed |= await self._peer.probe()
                await asyncio.sleep(pause)
                if self._socket.uses_wire_2 and not self._has_confirmed:
                    continue  # the input is waiting for it
                pause = min(2 * pause, LONGEST_PROBE_PAUSE_S)

    async def _watch(self) -> None:
        """Notice a loss after which no packet would come to show it."""
        while not self._socket.has_ended:
            await asyncio.sleep(TICK_S)
            self._check_for_restart()
            if self._session is None:
                continue
            self._check_for_holes()
            if await self._peer.is_gone():
                raise MacstackError(f"node {self._peer.id} left before the transfer was complete")

    # Sending.

    async def _send(self) -> None:
        size = await self._wait_for_plain_node()
        while data := await self._stdin.read(size):
            await self._peer.send_plain(data)
            self._sent += len(data)
            self._socket.raise_losses()
        # The end is marked only if all went well, so that the other node fails too if not.
        await self._socket.flush()
        await self._wait_until_taken()
        await self._peer.send_plain(b"")

    async def _wait_for_plain_node(self) -> int:
        """Returns the size of the largest packet that it takes."""
        ticks = 0
        while self._must_wait(presence := await self._peer.presence()):
            ticks += 1
            if ticks == HINT_AFTER_TICKS:
                log.info("waiting for node %d", self._peer.id)
            await asyncio.sleep(TICK_S)
        if presence and presence.is_plain:
            self._note_plain()
            return min(self._socket.mtu, presence.max_payload)
        if self._socket.uses_wire_2:
            return await self._peer.find_packet_size()
        return self._socket.mtu

    def _must_wait(self, presence: Presence | None) -> bool:
        if presence:
            return not presence.node or presence.is_pipe
        is_known = self._has_confirmed or self._session is not None
        return self._socket.uses_wire_2 and not is_known and not self._socket.has_ended

    async def _wait_until_taken(self) -> None:
        self._input_taken = self._socket.uses_wire_2
        while (presence := await self._peer.presence()) and presence.max_payload:
            self._check_for_holes()
            if presence.waiting:  # until the last has been taken, the count of misses can grow
                await asyncio.sleep(TICK_S / 10)
                continue
            if (missed := presence.missed_there - self._at_start.missed_there) > 0:
                raise MacstackError(f"node {self._peer.id} missed {count(missed, 'packet')}")
            self._input_taken = True
            return

    # Receiving.

    async def _receive(self) -> None:
        while packet := await self._peer.receive():
            if is_from_new_pipe(packet) or packet.flags & FLAG_SEGMENT:
                self._on_pipe(packet)
                continue
            self._on_plain(packet)
            if not packet.payload:
                await self._check_at_end()
                self._stdin.end_if_typed()
                return
            self._stdout.put(packet.payload)
        # A node that only listens never marks an end, so the channel's end has to do.
        only_listened = self._latest_number is None and self._sent and self._input_taken
        if not only_listened:
            raise MacstackError(self._peer.ended_early)

    def _on_pipe(self, packet: Incoming) -> None:
        is_open = isinstance(segments.unpack(packet.payload), segments.Open)
        if not is_from_new_pipe(packet) and not is_open:
            return  # it is meant for an earlier run of this pipe
        if self._latest_number is not None:
            raise MacstackError(f"node {self._peer.id} was restarted as a pipe")
        raise PeerIsPipeError

    def _on_plain(self, packet: Incoming) -> None:
        number = packet_number(packet.boot, packet.seq)
        if self._latest_number is None:
            self._note_plain()
            self._stdin.forget()
            # A reply to our input cannot have begun before that input.
            self._lacks_start = not self._sent and self._was_sending_earlier(packet)
        elif distance(self._latest_number, number) >= RESTART_GAP:
            raise MacstackError(f"node {self._peer.id} was restarted in the middle of its input")
        self._latest_number = number
        self._check_for_holes()

    def _was_sending_earlier(self, first: Incoming) -> bool:
        return self._at_start.missed_here > 0 if self._socket.session else first.seq != 0

    def _check_for_restart(self) -> None:
        if self._socket.has_restarted(self._peer.id):
            raise MacstackError(f"node {self._peer.id} was restarted before it had all the input")

    def _check_for_holes(self) -> None:
        if self._socket.dropped or self._stdout.backlog > MAX_BACKLOG:
            raise MacstackError(f"standard output is too slow for node {self._peer.id}")
        if self._socket.has_missed_packet_of(self._peer.id):
            raise MacstackError(f"a packet from node {self._peer.id} was not heard on the bus")
        if self._session is not None and self._session != self._socket.session:
            raise MacstackError("the channel was restarted, and the packets in it are lost")

    async def _check_at_end(self) -> None:
        if self._lacks_start:
            raise MacstackError(
                f"node {self._peer.id} was sending before this pipe started, so the copy may lack"
                " its beginning"
            )
        presence = await self._peer.presence()
        if presence and (missed := presence.missed_here - self._at_start.missed_here) > 0:
            lost = count(missed, "packet")
            raise MacstackError(f"{lost} from node {self._peer.id} never arrived")
