"""Unix and TCP sockets."""

import asyncio
import ipaddress
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from urllib.parse import urlsplit

from macstack.errors import InputError
from macstack.links.link import Link, LinkDown
from macstack.text import reason

_BACKLOG = 1100  # every node of the largest network may knock at once


def _unix_path(url: str) -> Path | None:
    if not url.lower().startswith("unix://"):
        return None
    if not hasattr(socket, "AF_UNIX"):
        raise InputError(f"{url}: this system has no Unix sockets; use tcp://127.0.0.1:PORT")
    if not 0 < len(url[7:].encode()) < 104:
        raise InputError(f"{url}: the path of a Unix socket takes 1 to 103 bytes")
    return Path(url[7:])


def _address(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.port is not None:
            return parts.hostname.encode("idna").decode(), parts.port
    except ValueError:
        pass
    raise InputError(f"{url}: write tcp://HOST:PORT, with a port up to 65535")


def is_private(url: str) -> bool:
    """Whether only this machine can reach the URL."""
    if _unix_path(url):
        return True
    try:
        found = socket.getaddrinfo(*_address(url), type=socket.SOCK_STREAM)
    except OSError as error:
        raise InputError(f"cannot listen on {url}: {reason(error)}") from None
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


async def connect(url: str, link: Link) -> None:
    loop, path = asyncio.get_running_loop(), _unix_path(url)
    try:
        if path:
            await loop.create_unix_connection(lambda: link, str(path))
        else:
            await loop.create_connection(lambda: link, *_address(url))
            # Without this, a channel whose host went down would be waited for in silence.
            sock = link.transport.get_extra_info("socket")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option in ("TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT"):
                if hasattr(socket, option):
                    sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), 3)
    except (PermissionError, socket.gaierror) as error:
        raise InputError(f"cannot connect to {url}: {reason(error)}") from None
    except OSError as error:
        raise LinkDown(reason(error)) from None


@asynccontextmanager
async def listen(url: str, factory: Callable[[], Link]) -> AsyncIterator[str]:
    """Accept links. Gives the URL to connect to, which differs where the port was 0."""
    loop, path = asyncio.get_running_loop(), _unix_path(url)
    with ExitStack() as stack:
        try:
            if path:
                sock = stack.enter_context(socket.socket(socket.AF_UNIX))
                _remove_if_stale(path)
                sock.bind(str(path))
                stack.callback(path.unlink, missing_ok=True)
                path.chmod(0o600)  # before it listens, so nobody else ever gets in
                server = await loop.create_unix_server(factory, sock=sock, backlog=_BACKLOG)
            else:
                server = await loop.create_server(factory, *_address(url), backlog=_BACKLOG)
                url = f"{url.rpartition(':')[0]}:{server.sockets[0].getsockname()[1]}"
        except OSError as error:
            raise InputError(f"cannot listen on {url}: {reason(error)}") from None
        stack.callback(server.close)  # not wait_closed(): from Python 3.12 it waits for clients
        yield url


def _remove_if_stale(path: Path) -> None:
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(str(path))
            except ConnectionRefusedError:
                path.unlink()
    elif path.exists():
        raise InputError(f"cannot listen on unix://{path}: a file of that name exists")
