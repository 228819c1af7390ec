"""`tcp://HOST:PORT`."""

import asyncio
import ipaddress
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

from macstack.errors import InputError
from macstack.net.links.link import Link, Receiver, SerialOptions
from macstack.net.links.sockets import (
    LISTEN_BACKLOG,
    SocketLink,
    connecting_to,
    socket_port,
    warn_of_serial_options,
)
from macstack.text import reason

# Three probes, three seconds apart, after three seconds of silence. macOS has its own name for
# the first option.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 3, "TCP_KEEPALIVE": 3, "TCP_KEEPINTVL": 3, "TCP_KEEPCNT": 3}


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    link = SocketLink("tcp", socket_port(url), receiver)
    with connecting_to(url):
        await asyncio.get_running_loop().create_connection(lambda: link, *address_in(url))
        keep_alive(link.transport.get_extra_info("socket"))
    warn_of_serial_options(url, options)
    return link


@asynccontextmanager
async def listen(url: str, new_receiver: Callable[[], Receiver]) -> AsyncIterator[str]:
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _AcceptedLink("tcp", socket_port("a tcp client"), new_receiver()),
            *address_in(url),
            backlog=LISTEN_BACKLOG,
        )
    except OSError as error:
        raise InputError(f"cannot listen on {url}: {reason(error)}") from None
    try:
        port = server.sockets[0].getsockname()[1]
        yield f"{url.rpartition(':')[0]}:{port}"
    finally:
        server.close()  # from Python 3.12 on, wait_closed() would wait for the clients


def is_private(url: str) -> bool:
    try:
        found = socket.getaddrinfo(*address_in(url), type=socket.SOCK_STREAM)
    except OSError as error:
        raise InputError(f"cannot listen on {url}: {reason(error)}") from None
    return all(ipaddress.ip_address(address[0]).is_loopback for *_, address in found)


class _AcceptedLink(SocketLink):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if address := transport.get_extra_info("peername"):
            self.port = socket_port(f"a tcp client at {address[0]}")
        super().connection_made(transport)


def address_in(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.port is not None:
            return parts.hostname.encode("idna").decode(), parts.port
    except ValueError:
        pass
    scheme = url.partition("://")[0].lower()
    raise InputError(f"{url}: write {scheme}://HOST:PORT, with a port up to 65535")


def keep_alive(sock: socket.socket) -> None:
    """Without this, a peer whose host went down would be waited for in silence."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEP_ALIVE.items():
        if hasattr(socket, option):
            with suppress(OSError):  # An old Windows, or Wine, knows the name but not the option.
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
