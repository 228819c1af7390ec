"""`unix://PATH`."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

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

MAX_PATH = 103  # bytes, on macOS; Linux has a few more


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    link = SocketLink("unix", socket_port(url), receiver)
    with connecting_to(url):
        await asyncio.get_running_loop().create_unix_connection(lambda: link, str(_path(url)))
    warn_of_serial_options(url, options)
    return link


@asynccontextmanager
async def listen(url: str, new_receiver: Callable[[], Receiver]) -> AsyncIterator[str]:
    path = _path(url)
    with ExitStack() as stack:
        try:
            sock = stack.enter_context(socket.socket(socket.AF_UNIX))
            _remove_if_stale(path)
            sock.bind(str(path))
            stack.callback(path.unlink, missing_ok=True)
            path.chmod(0o600)  # before it listens, so that nobody else ever gets in
            server = await asyncio.get_running_loop().create_unix_server(
                lambda: SocketLink("unix", socket_port("a unix client"), new_receiver()),
                sock=sock,
                backlog=LISTEN_BACKLOG,
            )
        except OSError as error:
            raise InputError(f"cannot listen on {url}: {reason(error)}") from None
        stack.callback(server.close)
        yield url


def is_private(url: str) -> bool:
    """Only its owner can use a Unix socket that `listen` has made."""
    return True


def _path(url: str) -> Path:
    if not hasattr(socket, "AF_UNIX"):
        raise InputError(f"{url}: this system has no Unix sockets; use tcp://127.0.0.1:PORT")
    path = url.partition("://")[2]
    if not 0 < len(path.encode()) <= MAX_PATH:
        raise InputError(f"{url}: the path of a Unix socket takes 1 to {MAX_PATH} bytes")
    return Path(path)


def _remove_if_stale(path: Path) -> None:
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(str(path))
            except ConnectionRefusedError:
                path.unlink()
    elif path.exists():
        raise InputError(f"cannot listen on unix://{path}: a file of that name exists")
