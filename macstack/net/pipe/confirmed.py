"""A pipe's exchange with another pipe: drives a Stream between the standard streams and a node."""

import asyncio
import secrets
from contextlib import suppress

from macstack.core.frames import FLAG_SEGMENT
from macstack.errors import InputError, MacstackError
from macstack.net.event_loop import background
from macstack.net.packet_socket import LINGER_S, LINGER_SLOTS
from macstack.net.pipe import segments
from macstack.net.pipe.peer import Peer
from macstack.net.pipe.plain import is_from_new_pipe
from macstack.net.pipe.stdio import Input, Output
from macstack.net.pipe.stream import Stream


class ConfirmedExchange:
    def __init__(self, peer: Peer, stdin: Input, stdout: Output) -> None:
        self._peer = peer
        self._socket = peer.socket
        self._stdin = stdin
        self._stdout = stdout
        self._mtu = peer.socket.mtu
        self._stream = Stream(1 + secrets.randbelow(0xFFFF_FFFF), peer.id, self._mtu)
        self._may_send = asyncio.Event()
        self._may_read = asyncio.Event()

    async def run(self) -> None:
        if self._mtu < segments.MIN_PAYLOAD:
            needed = f"two pipes need {segments.MIN_PAYLOAD}"
            advice = self._socket.mtu_advice
            raise InputError(f"a slot carries {self._mtu} bytes, and {needed}; {advice}")
        self._socket.discard()  # the plain bytes that are still queued
        self._stdout.on_written = self._on_written
        try:
            async with background(self._read_input(), self._receive(), self._tick()):
                await self._send()
        except MacstackError:
            if not self._stream.is_complete:
                raise
        if self._stream.peer_is_complete:  # so it may have left, and all retries would be in vain
            with suppress(TimeoutError):
                timeout_s = self._socket.timeout_s(LINGER_S, LINGER_SLOTS)
                await asyncio.wait_for(self._socket.try_to_flush(), timeout_s)
            self._socket.discard()

    async def abort(self, why: str) -> None:
        """Tell the other end, so that it need not wait to find out."""
        self._socket.discard()
        if self._stream.paired:
            payload = segments.pack(segments.Abort(why.encode()))
            with suppress(MacstackError):
                await self._peer.send_segment(payload[: self._socket.mtu])

    async def _send(self) -> None:
        while not self._stream.is_closed:
            if self._socket.mtu < self._mtu:
                host = self._socket.host
                raise MacstackError(f"{host} was restarted with slots for smaller packets")
            if segment := self._stream.next_segment():
                await self._peer.send_segment(segments.pack(segment))
            else:
                self._may_send.clear()
                await self._may_send.wait()

    async def _read_input(self) -> None:
        stream = self._stream
        while not stream.paired:
            await self._wait_for_news()
        if not self._stdin.rewind():
            raise MacstackError(f"node {self._peer.id} came too late for the start of the input")
        while not stream.sender.ended:
            if stream.sender.has_room:
                stream.sender.add(await self._stdin.read(stream.chunk_size))
                self._may_send.set()
            else:
                await self._wait_for_news()

    async def _wait_for_news(self) -> None:
        self._may_read.clear()
        await self._may_read.wait()

    async def _receive(self) -> None:
        while packet := await self._peer.receive():
            if is_from_new_pipe(packet):
                self._stream.peer_restarted()
            elif packet.flags & FLAG_SEGMENT and (segment := segments.unpack(packet.payload)):
                for piece in self._stream.receive(segment):
                    self._stdout.put(piece)
            if self._stream.receiver.ended:
                self._stdin.end_if_typed()
            self._may_send.set()
            self._may_read.set()
        raise MacstackError(self._peer.ended_early)

    def _on_written(self, pieces: int) -> None:
        self._stream.wrote(pieces)
        self._may_send.set()

    async def _tick(self) -> None:
        while True:
            await self._peer.tick()
            if await self._peer.is_gone():
                self._stream.peer_gone("left before the transfer was complete")
            if self._stream.is_complete and not self._socket.has_host:
                # This only ends the wait: `run` ignores an error once the copies are whole.
                raise MacstackError(f"{self._socket.host} has gone")
            # While packets are stuck here, the silence is the network's and not the other end's.
            if not self._socket.queued:
                self._stream.tick()
            self._may_send.set()
