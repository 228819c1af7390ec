"""A node as a pipe: standard input goes to one node, and that node's bytes to standard output."""

import asyncio
from contextlib import suppress

from macstack.errors import InputError, MacstackError
from macstack.net.driver import Driver
from macstack.net.event_loop import background
from macstack.net.packet_socket import LINGER_S, PacketSocket
from macstack.net.pipe.confirmed import ConfirmedExchange
from macstack.net.pipe.peer import Peer
from macstack.net.pipe.plain import PeerIsPipeError, PlainExchange
from macstack.net.pipe.stdio import Input, Output

QUEUE = 8  # short, so that a report of progress does not wait behind many chunks
BUFFER = 4096


async def run_pipe(driver: Driver, to: int) -> None:
    """Returns only if both copies are whole."""
    async with PacketSocket(driver, QUEUE, BUFFER, is_pipe=True).open() as socket:
        socket.check_destination(to)
        if to == socket.id:
            raise InputError(f"node {to} cannot be both ends of a pipe")
        peer = Peer(socket, to)
        stdin = Input()
        stdout = Output()
        confirmed = None
        try:
            async with background(stdout.run()):
                try:
                    await PlainExchange(peer, stdin, stdout).run()
                except PeerIsPipeError:
                    confirmed = ConfirmedExchange(peer, stdin, stdout)
                    await confirmed.run()
                except MacstackError:
                    with suppress(TimeoutError):  # what did come is not thrown away
                        await asyncio.wait_for(stdout.drain(), LINGER_S)
                    raise
                await stdout.drain()
        except (MacstackError, asyncio.CancelledError) as error:
            if confirmed:
                await confirmed.abort(str(error) or "it was interrupted")
            raise
        # The copies are whole, whatever becomes of the last packet, which only says so.
        await socket.try_to_flush()
