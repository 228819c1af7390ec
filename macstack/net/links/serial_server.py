"""`socket://HOST:PORT`: a serial port behind a TCP server, such as ser2net or a Moxa NPort.

A KISS modem on TCP is connected to in the same way.
"""

import asyncio
import socket
import sys
from contextlib import suppress

from macstack.core.framing import Cobs
from macstack.core.health import is_text, quote
from macstack.core.machine import Port
from macstack.errors import InputError
from macstack.net.links import tcp
from macstack.net.links.link import Link, LinkDown, Receiver, SerialOptions, TurnedAway
from macstack.net.links.sockets import SocketLink, connecting_to

CONNECT_TIMEOUT_S = 3.0  # The system would retry a silent host ever more seldom.
GREETING_S = 0.1  # and two round trips: a server that turns a client away has done so by then
TURNED_AWAY_PAUSE_S = 1.0
UNACKNOWLEDGED_S = 12  # sent bytes, after which the server counts as gone
IN_USE = "another program may be using its port"
LATEST_REFUSAL_S = 5.0

_MAX_GREETING = 256  # bytes
_TCP_RXT_CONNDROPTIME = 0x80  # macOS's
_TCP_MAXRT = 5  # Windows's

_lasted_s: dict[str, float] = {}  # by URL, the latest connection, if its server has soon hung up


class ServerLink(SocketLink):
    """A server may be slow to turn a client away. The next connection then waits for that."""

    server: tuple[str, float] | None = None  # its URL, and when this connected

    def connection_lost(self, exc: Exception | None) -> None:
        if self.server and self.is_open:
            url, connected_at = self.server
            lasted_s = asyncio.get_running_loop().time() - connected_at
            if lasted_s < LATEST_REFUSAL_S:
                _lasted_s[url] = lasted_s
        super().connection_lost(exc)


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    refuse_rts(url, options)
    link = ServerLink("serial", Port(url, Cobs(), options.baud), receiver, options.listen_only)
    await connect(url, link)
    return link


def refuse_rts(url: str, options: SerialOptions) -> None:
    if options.rts:
        raise InputError(
            f"cannot use --rts on {url}: RTS can be timed only on a local serial port;"
            " use an adapter that switches direction by itself"
        )


async def connect(url: str, link: ServerLink) -> None:
    """The link learns of the connection only once the server has kept it."""
    loop = asyncio.get_running_loop()
    began_at = loop.time()
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            with connecting_to(url):
                transport, greeting = await loop.create_connection(_Greeting, *tcp.address_in(url))
    except TimeoutError:
        raise LinkDown("its host does not answer") from None
    try:
        notice_dead_server(transport.get_extra_info("socket"))
        await asyncio.sleep(GREETING_S + 2 * (loop.time() - began_at + _lasted_s.get(url, 0)))
        if transport.is_closing():
            await asyncio.sleep(TURNED_AWAY_PAUSE_S)
            said = f" after {quote(greeting.text)}" if is_text(greeting.text) else ""
            raise TurnedAway(f"the server hangs up{said}: {IN_USE}")
    except BaseException:
        transport.abort()
        raise
    _lasted_s.pop(url, None)
    link.server = (url, began_at)
    transport.set_protocol(link)
    link.connection_made(transport)


def notice_dead_server(sock: socket.socket) -> None:
    """Keep-alive probes do that only while no sent bytes wait, and a hub sends all the time."""
    with suppress(OSError):  # The connection may be closed already.
        tcp.keep_alive(sock)
        if sys.platform == "linux":
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * UNACKNOWLEDGED_S)
        elif sys.platform == "darwin":
            sock.setsockopt(socket.IPPROTO_TCP, _TCP_RXT_CONNDROPTIME, UNACKNOWLEDGED_S)
        elif sys.platform == "win32":
            sock.setsockopt(socket.IPPROTO_TCP, _TCP_MAXRT, UNACKNOWLEDGED_S)


class _Greeting(asyncio.Protocol):
    """What a server says first is a banner, a refusal, or bytes that are too old to answer."""

    text = b""

    def data_received(self, data: bytes) -> None:
        self.text = (self.text + data)[:_MAX_GREETING]
